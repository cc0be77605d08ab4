"""Continuously updated GMM whose S is HAC or centred, and which is therefore no GEL."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.core as pyo
from scipy import linalg

from optmodels.base.errors import ConvergenceError, SpecificationError
from optmodels.engine.formulation import (
    Adjoint,
    Constants,
    Covariance,
    Inference,
    Owners,
    Preparation,
    Solved,
)
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.conditions import Conditions
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Row, write_values
from optmodels.estimators.moment_program import MomentProgram, efficient_variance
from optmodels.estimators.moment_starts import MomentStarts
from optmodels.sample.dependence import TimeSeries
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solver import Solver
from optmodels_solvers.templates import RowVar

_FACTOR, _OWN = "(factor)", "(own)"
_RIDGE = 1e-11  # against the sum of a kernel's weights; the quadratic spectral K is singular
_MOST_TERMS = 30_000_000  # rows times lags times moments, at which a fit takes gigabytes


def _windows(sample: Sample, moments: int) -> Sample:
    """Return clusters whose sums e have ``sum e e' = S``, and in which `_OWN` marks each row once.

    With a kernel's ``K = C'C``, cluster r holds the rows t, each with the `_FACTOR` ``C[r, t]``.
    """
    if not isinstance(series := sample.dependence, TimeSeries):
        return sample.with_columns(dict.fromkeys((_FACTOR, _OWN), np.ones(len(sample))))
    count = len(sample)
    weights = np.trim_zeros(series.kernel.weights(count), "b")
    if count * len(weights) * moments > _MOST_TERMS:
        raise SpecificationError(
            f"CUE would pair each of {count:,} rows with {len(weights):,} others, which is too "
            "many. Use hac='bartlett' or 'parzen' with a smaller bandwidth, or 'iterated'."
        )
    weights[0] += _RIDGE * weights.sum()
    periods = np.arange(count) if series.counted is None else np.flatnonzero(series.counted)
    later = np.minimum(np.add.outer(np.arange(len(weights)), np.arange(count)), count - 1)
    gaps = np.minimum(periods[later] - periods, len(weights))
    bands = linalg.cholesky_banded(np.append(weights, 0.0)[gaps], lower=True).T
    window, lag = np.nonzero(np.add.outer(np.arange(count), np.arange(len(weights))) < count)
    copies = replace(
        sample.take(window + lag), clusters=window, cluster_labels=pd.RangeIndex(count)
    )
    weighted = replace(
        copies, weights=None if sample.weights is None else sample.weights[window + lag]
    )
    return weighted.with_columns({_FACTOR: bands[window, lag], _OWN: 1.0 * (lag == 0)})


class ContinuousUpdating(MomentProgram):
    """The minimum of ``g(theta)' inv(S(theta)) g(theta)``, where g sums the rows' moments.

    S is a sum of squares, of ``e_r = sum_t C[r, t] g_t``. So this is::

        minimise    sum_r loading[r]^2                          over theta and the loadings
        subject to  sum_r loading[r] e_rj(theta) = g_j(theta)   for each moment j

    Centring takes the mean off each ``g_t`` in e. That multiplies the right side by a variable
    ``level = 1 + sum_r loading[r] sum_t C[r, t] / n``.

    The bandwidth is fixed beforehand. The ``"qs"`` kernel pairs every two rows, so it is refused
    where the squared number of rows times the number of moments exceeds 30 million.
    """

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        if conditions.equilibrium is not None and not conditions.sample.dependence.independent:
            raise SpecificationError("CUE with hac= cannot have an equilibrium. Use 'iterated'.")
        self.title = "continuously updated GMM" + (", centred" if conditions.centred else "")
        self.windows = _windows(conditions.sample, len(conditions.names))

    @property
    def window_weights(self) -> Floats:
        """Each ``sum_t C[r, t] w_t``, for the sampling weights w."""
        windows = self.windows
        return windows.by_unit(windows.weighted(windows.matrix([_FACTOR])))[:, 0]

    def state(self) -> PyomoModel:
        rows = replace(self.conditions, sample=self.windows).row_model(self.title)
        model, level = rows.model, 1
        model.loading = loading = RowVar(rows.units, lower=None)
        if self.conditions.centred:
            model.level = level = pyo.Var(initialize=1.0)
            mean = rows.total(
                lambda row: row[_OWN] * (level - 1) - row[_FACTOR] * row.of_unit(loading)
            )
            model.centring = pyo.Constraint(expr=mean == 0)

        def gaps(row: Row) -> dict[str, Expression]:
            net = row[_OWN] * level - row[_FACTOR] * row.of_unit(loading)
            return {j: net * g for j, g in self.conditions.weighted(row, rows.theta).items()}

        sums = rows.totals(gaps)
        model.objective = pyo.Objective(expr=rows.unit_total(loading, lambda q: q**2))
        model.moment = pyo.Constraint(model.moments, rule={j: sums[j] == 0 for j in model.moments})
        return model

    def scaling(self, model: PyomoModel) -> Scaling:
        at, centred = self.at(model), self.conditions.centred
        if not at.finite:
            return Scaling()
        size = np.linalg.norm(self.windows.by_unit(self.windows.matrix([_FACTOR])))
        return Scaling(
            units=[
                (model.loading, 1.0),
                *([([model.level], size / len(at.rows))] if centred else []),
            ],
            roots=[(model.theta, at.slope)],
            whiteners=[
                (model.moment, at.whitener),
                *([([model.centring], np.array([[1 / size]]))] if centred else []),
            ],
            objective=0.5,
            separable=[model.loading],
        )

    def owners(self, sample: Sample) -> Owners:
        """Give a row's copies half its weight, as a pair in S has the mean of two rows' weights."""
        if sample.dependence.independent:
            return super().owners(sample)
        window = self.windows.unit_of_row
        lag = np.arange(len(window)) - np.flatnonzero(self.windows.columns[_OWN])[window]
        return Owners(window + lag, np.full(len(sample), len(sample)), share=0.5)

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        """Add the other half for the row's own term ``level g_t``, which has its whole weight."""
        if self.conditions.sample.dependence.independent:
            return Constants()
        model, at = solved.model, self.at(solved.model)
        multipliers = [
            solved.solution.multipliers([model.moment[j]])[0] if j in model.moment else 0.0
            for j in model.moments
        ]
        parts = at.rows @ adjoint.of_constraints(model.moment, model.moments)
        parts += at.gradients(np.array(multipliers)) @ adjoint.of_variables(model.theta)
        if self.conditions.centred:
            parts *= model.level.value
            parts += np.outer(at.rows @ multipliers, adjoint.of_variables([model.level]))
        return Constants(parts / 2)

    def covariances(self) -> dict[str, Covariance]:
        description = f"efficient sandwich, inv(G' inv(S) G)/n with S {self.conditions.centring}"
        return {"robust": Covariance(description, efficient_variance)}

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        conditions, at = self.conditions, self.at(solved.model)
        conditions.require_invertible(at)
        free = at.free_directions(solved.binding.jacobian, conditions.parameters)
        test = HypothesisTest.chi_square(solved.objective, len(at.total) - free.shape[1])
        return Inference(covariance.compute(at, free), {"J": test})


class LoadingStarts(MomentStarts):
    """Starts from the loadings that are best for the parameters."""

    program: ContinuousUpdating

    def initialise(self, model: PyomoModel) -> None:
        write_values(model.loading, np.zeros(self.program.count))

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        at, windows = self.program.at(model), self.program.windows
        if not at.finite:
            raise ConvergenceError("The moments are not finite at this starting point.")
        lambdas, factors = at.whitener.T @ (at.whitener @ at.total), windows.columns[_FACTOR]
        v = replace(self.conditions, sample=windows).at(at.theta).rows @ lambdas
        if self.conditions.centred:
            v -= at.j_statistic / len(at.rows)
        loadings = windows.by_unit((factors * v)[:, None])[:, 0]
        write_values(model.loading, loadings)
        multipliers = [(model.moment, 2 * lambdas)]
        if self.conditions.centred:
            model.level.set_value(1 + factors @ windows.by_row(loadings) / len(at.rows))
            multipliers.append(([model.centring], np.array([-2 * at.j_statistic / len(at.rows)])))
        return Preparation(multipliers)
