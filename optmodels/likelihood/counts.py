"""Poisson and negative binomial regression."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from optmodels.api.model import Model
from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.base.types import Data
from optmodels.base.value import Latest
from optmodels.engine.estimates import estimate_table
from optmodels.engine.estimation import jackknife_covariance
from optmodels.engine.fit import Fit, Remarks, Settings, Step
from optmodels.engine.formulation import Starts
from optmodels.equations.density import Density
from optmodels.equations.expressions import exp, expm1, gammaln, log, log1p
from optmodels.equations.restrictions import Bounds
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.inference.marginal import EffectsRequest, Mean, exponential
from optmodels.likelihood.concentrated import (
    EFFECT,
    LikelihoodWithEffects,
    MeanWithEffects,
    PoissonEffects,
    StartsWithEffects,
)
from optmodels.likelihood.regression import (
    Nonlinear,
    NonlinearResult,
    Predictions,
    Regression,
    read_regression,
)
from optmodels.numerics.linalg import least_squares, lengths, null_space, standard_errors
from optmodels.numerics.tolerances import INVOLVED
from optmodels.sample.absorbing import (
    effects_of,
    informative,
    require_variation,
    separated_by,
    within,
)
from optmodels.sample.changes import OFFSET, Change, Columns, scenarios
from optmodels.sample.effects import Effects
from optmodels.sample.frames import numeric_column, require_columns
from optmodels.sample.mask import Clusters
from optmodels.sample.sample import Sample
from optmodels.sample.separation import refuse_separation, separation_error, span_everything
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.templates import call

_LEVEL = "(level of {})"
# The usual densities are small differences of terms like y log y. From this count on they are
# written in y - mu, so that those terms never arise.
_LARGE = 1000


def _ratio(x: Expression) -> Expression:
    """Return ``log(1 + x) / x``, which is one at zero."""
    return call("log1p_ratio", x)


def _stirling(t: Expression) -> Expression:
    """Return what Stirling's formula leaves of ``log Gamma(1/t)``, which is zero at zero."""
    return call("stirling_remainder", t)


class PoissonSpecification(Regression, Nonlinear):
    """``E y = exp(x'b + offset)``, where `offset` names the user's column."""

    offset: str | None

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        y, log_mu = row[self.outcome], self._log_mean(row, theta)
        if row.cell != "large":
            return y * log_mu - exp(log_mu) - gammaln(y + 1)
        gap = log_mu - log(y)
        return y * (gap - expm1(gap)) - log(2 * math.pi * y) / 2 - _stirling(1 / y)

    def _log_mean(self, row: Row, theta: Parameters) -> Expression:
        return self.index(row, theta) + (0 if self.offset is None else row[OFFSET])

    def _scoring(self, steps: int) -> tuple[Floats, Floats]:
        """Return the coefficients and the means after some Poisson scoring steps."""
        x, y, w = self.sample.named(self.index.names), self.y, self.sample.row_weights
        offset = self.sample.columns.get(OFFSET, 0.0)
        average = np.average(y, weights=w) or 1.0
        mean = (y + average) / 2
        for _ in range(steps):
            # Means kept near the data make each step safe, whatever the outliers.
            mean = np.clip(mean, np.maximum(y / 4, average / 10_000), max(y.max(), average))
            target = np.log(mean) - offset + y / mean - 1
            coefficients = least_squares(x, target, w * mean)
            index = self.index(x, dict(zip(x, coefficients, strict=True)))
            mean = np.exp(np.minimum(index + offset, 300))
        return coefficients, mean

    def start(self) -> Floats:
        return self._scoring(3)[0]

    def require_maximum(self, theta: Floats, held: Floats) -> None:
        held = held[:, : len(self.index.names)]
        self._refuse_separation(held[held.any(axis=1)])

    @cached_property
    def _refuse_separation(self) -> Callable[[Floats], None]:
        """It does not depend on theta, so the check at the end repeats that at the start."""
        return Latest(self.detached().require_no_separation)

    def require_no_separation(self, held: Floats) -> None:
        if span_everything(self.sample, self.index.names, self.y > 0):
            return
        outcome = f"a zero in {self.outcome!r}"
        refuse_separation(-self.x, self.y == 0, held, self.index.names, outcome, self.sample)

    def remarks(self, theta: Floats) -> Remarks:
        note = (
            f"{self.outcome!r} is not all whole numbers, so this is a pseudo-likelihood: only "
            "the robust covariance applies."
        )
        return Remarks([] if (self.y == np.floor(self.y)).all() else [note])

    def predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        linear = partial(self._linear, params, data)
        return {"mean": lambda: np.exp(linear()), "linear": linear}

    def _linear(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Floats:
        index = self.index.predict(params, self.sample, data)
        if data is None or self.offset is None:
            return index + (self.sample.columns.get(OFFSET, 0.0) if data is None else 0.0)
        require_columns(data, [self.offset])
        return index + numeric_column(data, self.offset, allow_missing=True)

    def marginal_effects(self, fit: Fit, request: EffectsRequest) -> pd.DataFrame:
        return self.effects_on(self.mean_at(fit), self.index, request, self.offset)

    def mean_at(self, fit: Fit) -> Mean:
        return Mean(
            curve=exponential,
            index=self._linear(fit.estimates.values, None),
            slopes={name: self.sample.columns[name] for name in self.index.names},
            estimates=fit.estimates,
        )


class AbsorbedPoisson(PoissonSpecification):
    """``E y = exp(x'b + offset + the effects of the row's groups)``."""

    @property
    def effects(self) -> Effects:
        assert self.sample.effects is not None
        return self.sample.effects

    def _log_mean(self, row: Row, theta: Parameters) -> Expression:
        effects = (row.entry(EFFECT, row[_LEVEL.format(name)]) for name in self.effects.names)
        return super()._log_mean(row, theta) + sum(effects)

    @cached_property
    def equilibrium(self) -> PoissonEffects:
        offset = self.sample.columns.get(OFFSET, 0.0)
        return PoissonEffects(self.effects, self.x, self.y, self.sample.row_weights, offset)

    @cached_property
    def density(self) -> Density:
        places: Any = zip(
            map(_LEVEL.format, self.effects.names), self.effects.positions, strict=True
        )
        return replace(super().density, sample=self.sample.with_columns(dict(places)))

    def start(self) -> Floats:
        return self.equilibrium.peak.copy()

    def plain_start(self) -> Floats:
        return np.zeros(len(self.parameters))

    def likelihood_starts(self, program: MaximumLikelihood) -> Starts:
        return StartsWithEffects(program, self.start, single_peaked=True)

    def maximum_likelihood(self, settings: Settings) -> Step:
        return self.step(self.estimator_for(LikelihoodWithEffects(self.density), settings))

    def require_no_separation(self, held: Floats) -> None:
        free = null_space(held, scale := lengths(self.x))
        rows, slopes = separated_by(self.effects, self.x @ free, self.y == 0)
        if rows.any():
            shares = np.abs(free @ slopes) * scale
            terms = list(compress(self.index.names, shares > INVOLVED * shares.max()))
            outcome = f"given the effects, a zero in {self.outcome!r}"
            raise separation_error(outcome, terms, self.sample, np.flatnonzero(rows))

    def on(self, sample: Sample) -> Self:
        sample = informative(sample, sample.columns[self.outcome] == 0)[0]
        sample = within(sample, self.index.names)
        require_variation(sample, self.index.names)
        return super().on(sample)

    def _linear(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Floats:
        index, effects = super()._linear(params, data), self.effects
        levels = self.equilibrium.at(np.array([params[name] for name in self.parameters])).x
        if data is None:
            return np.asarray(index + effects.dummies @ levels)
        return index + effects_of(data, effects, levels - self.index(effects.removed, params))

    def marginal_effects(self, fit: Fit, request: EffectsRequest) -> pd.DataFrame:
        if request.at or request.by is not None:
            raise SpecificationError(
                "at= and by= do not apply with absorbed effects, which are too noisy to hold "
                "fixed. Read the coefficients as proportional effects, or write dummies."
            )
        table = super().marginal_effects(fit, request)
        if not fit.moves or table["std_error"].isna().all():
            return table
        # The effects move with the rows too, so each refit has its own averages.
        assert self.user_rows is not None
        (scenario,) = scenarios(self.user_rows, [self.index], None)
        averages = partial(_average_effects, list(scenario.changes(self.index, self.offset)))
        errors = standard_errors(jackknife_covariance(fit, averages))
        errors[table["std_error"].isna()] = np.nan
        return estimate_table(table["estimate"], errors, request.level, table["df"].to_numpy())

    def mean_at(self, fit: Fit) -> Mean:
        x = self.x + self.effects.dummies @ self.equilibrium.at(fit.theta).response
        return MeanWithEffects(
            curve=exponential,
            index=self._linear(fit.estimates.values, None),
            slopes=dict(zip(self.parameters, x.T, strict=True)),
            estimates=fit.estimates,
            fit=fit,
            y=self.y,
        )


def _average_effects(changes: list[Change], again: Fit) -> pd.Series:
    """Return the average effects in a refit, whose rows are labelled by position in `changes`."""
    model = again.specified(AbsorbedPoisson)
    mean, rows = model.mean_at(again), model.sample.index.to_numpy()
    shares = sparse.csr_array(model.sample.row_weights[None] / len(rows))

    def kept(columns: Columns) -> Columns:
        return {name: x[rows] if isinstance(x, np.ndarray) else x for name, x in columns.items()}

    averages = {}
    for label, by, base, _ in changes:
        averages[label] = 0.0  # for a variable without an effect, whose error the caller withholds
        if by is not None:
            effect = mean.effect(kept(by), None if base is None else kept(base), shares)
            averages[label] = (shares @ effect.rows).item()
    return pd.Series(averages)


class NegativeBinomialSpecification(PoissonSpecification):
    """The same mean with NB2's variance. `alpha` is None where it is a parameter."""

    alpha: float | None

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        y, log_mu = row[self.outcome], self._log_mean(row, theta)
        mu, a = exp(log_mu), theta["alpha"] if self.alpha is None else self.alpha
        if row.cell == "zero":
            return -mu * _ratio(a * mu)
        remainders = _stirling(a / (1 + a * y)) - _stirling(a)
        if row.cell == "small":
            gammas = (y - 0.5) * log1p(a * y) + y * _ratio(a * y) - y + remainders
            return gammas - gammaln(y + 1) + y * (log_mu - log1p(a * mu)) - mu * _ratio(a * mu)
        gap = (mu - y) / (1 + a * y)
        at_peak = remainders - _stirling(1 / y) - log(2 * math.pi * y * (1 + a * y)) / 2
        return at_peak - y * log1p(-gap / mu) - gap * _ratio(a * gap)

    def start(self) -> Floats:
        coefficients, mean = self._scoring(3)
        if self.alpha is not None:
            return coefficients
        y, w = self.y, self.sample.row_weights
        alpha = w @ ((y - mean) ** 2 / np.maximum(mean, np.finfo(float).tiny) - 1) / (w @ mean)
        return np.append(coefficients, np.clip(alpha, 0.0, 3.0))


def _read_counts(
    formula: str,
    data: Data,
    offset: str | None,
    limits: Bounds,
    *,
    zeros_apart: bool,
    **design: Any,
) -> dict[str, Any]:
    """Return a specification's fields. `zeros_apart` if zeros have a density of their own."""
    parts, frame = read_regression(formula, data, limits, offset, **design)
    y = parts["sample"].columns[parts["outcome"]]
    if (y < 0).any():
        raise DataError(
            f"The count {parts['outcome']!r} is negative in rows {listing(frame.index[y < 0])}. "
            "Correct or drop those rows."
        )
    columns = {} if offset is None else {OFFSET: numeric_column(frame, offset)}
    if offset is not None:
        parts["description"] += f", offset {offset}"
        if np.ptp(columns[OFFSET]) > 100:
            raise DataError(
                f"The offset {offset!r} spans {np.ptp(columns[OFFSET]):.4g}, so it cannot be "
                "in logs. Pass a column that holds the logarithm of the exposure."
            )
    small, large = y < _LARGE, y >= _LARGE
    cells = {"small": small, "large": large} if large.any() else None
    if zeros_apart:
        cells = {"zero": y == 0, "small": small & (y > 0), "large": large}
    sample = parts["sample"].with_columns(columns, cells)
    return parts | {"sample": sample, "offset": offset, "single_peaked": not limits}


class Poisson(Model[NonlinearResult]):
    """Poisson regression. With ``mu = exp(x'theta + offset)``:

    ::

        maximise    sum_i y_i log mu_i - mu_i - log Gamma(y_i + 1)

    It needs only the mean to be right, so the outcome may be any number that is not negative.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``. ``| firm + industry:year`` at the end adds those effects to the index,
        and drops their singletons and their groups of zeros.
    data : pandas.DataFrame
        Rows with a missing value are dropped, and counted in the summary.
    offset : str, optional
        A column, already in logs, that enters the index with a coefficient of one.
    cluster : str or list of two str, optional
        The column whose values mark independent groups of rows; two give two-way clusters.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's log density.
    """  # noqa: D400

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        offset: str | None = None,
        cluster: Clusters = None,
        sample_weights: str | None = None,
    ) -> None:
        parts = _read_counts(
            formula,
            data,
            offset,
            {},
            zeros_apart=False,
            absorbs=True,
            cluster=cluster,
            sample_weights=sample_weights,
        )
        kind = PoissonSpecification if parts["sample"].effects is None else AbsorbedPoisson
        super().__init__(kind(name=type(self).__name__, **parts), NonlinearResult)


class NegativeBinomial(Model[NonlinearResult]):
    """NB2 regression: ``E y = mu = exp(x'b + offset)`` and ``Var y = mu + alpha mu^2``.

    ::

        maximise    sum_i log Gamma(y_i + 1/alpha) - log Gamma(1/alpha) - log Gamma(y_i + 1)
                          + y_i log(alpha mu_i) - (y_i + 1/alpha) log(1 + alpha mu_i)
        subject to  alpha >= 0

    The density is stated in a form that is exact down to ``alpha = 0``, where it is Poisson's.

    The density keeps its digits down to ``alpha = 0``, and for counts in the trillions.

    Parameters
    ----------
    formula, data, offset, cluster, sample_weights
        As in `Poisson`, but without absorbed effects.
    alpha : float, optional
        Hold the dispersion at this value. By default it is estimated, as the parameter ``alpha``.
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        offset: str | None = None,
        alpha: float | None = None,
        cluster: Clusters = None,
        sample_weights: str | None = None,
    ) -> None:
        if alpha is not None and not (isinstance(alpha, Real) and 0 <= alpha < math.inf):
            raise SpecificationError(
                f"alpha= must be a number from zero up, or None to estimate it; got {alpha!r}."
            )
        limits: Bounds = {"alpha": (0.0, None)} if alpha is None else {}
        parts = _read_counts(
            formula,
            data,
            offset,
            limits,
            zeros_apart=True,
            cluster=cluster,
            sample_weights=sample_weights,
        )
        parts["description"] += "" if alpha is None else f", alpha held at {alpha:g}"
        held = None if alpha is None else float(alpha)
        counts = NegativeBinomialSpecification(name=type(self).__name__, alpha=held, **parts)
        super().__init__(counts, NonlinearResult)
