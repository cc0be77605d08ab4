"""The moments of Arellano and Bond (1991) and of Blundell and Bond (1998).

With the error ``u_it = y_it - x_it'theta``, which holds the unit's effect::

    E z_it (u_it - u_i,t-1) = 0     for each instrument of the differences
    E z_it u_it = 0                 for each instrument of the levels, in a system

A row is one unit's equations in one period, a cell is a period, and a cluster is a unit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.csgraph import maximum_bipartite_matching

from optmodels.base.errors import IdentificationError, InferenceWarning, OptModelsError, listing
from optmodels.base.types import WeightChoice
from optmodels.engine.fit import (
    Fit,
    FitRequest,
    InfluenceCheck,
    Method,
    Methods,
    Remarks,
    Settings,
    Step,
    Tabulation,
)
from optmodels.engine.formulation import Estimator, Solved, Variance
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.jackknife import JACKKNIFE
from optmodels.equations.conditions import Conditions
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_methods import GIVEN_WEIGHT, MomentSpecification
from optmodels.estimators.steps import FirstStep
from optmodels.moments.dynamic.bias import onestep_bias
from optmodels.moments.dynamic.lags import taken
from optmodels.moments.subset import subset_test
from optmodels.numerics.linalg import (
    cholesky_root,
    dependent_columns,
    left_inverse,
    standard_errors,
    triangular_root,
)
from optmodels.numerics.sandwich import identified_directions
from optmodels.sample.panel import Panel
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats, Ints

PERIOD, DIFFERENCED = "(period)", "(differenced)"
# For errors that take an estimated weight as known. 1.25 times too small, they cover 88%.
_UNCORRECTED = InfluenceCheck(1.25, "Use 'twostep', or 'cue' with cov='many_weak'.", always=True)
# With fewer units than this for each surplus instrument, a system's 95% interval covers about 91%.
_UNITS_AN_INSTRUMENT = 8
# One-step system GMM covers about 92% where its estimated bias is so many standard errors.
_BIASED = 0.25
_FEWER = "Use collapse=True, or a last lag in gmm=."


def change(name: str) -> str:
    """Name the column of first differences, which is zero in a row that has none."""
    return f"D({name})"


class Instrument(NamedTuple):
    """A `column` that multiplies the error in `levels` or its change, in one `cell` or in all.

    Each of its `variables` names it in a test of a subset.
    """

    column: str
    levels: bool
    cell: str | None = None
    variables: frozenset[str] = frozenset()


class DynamicSpecification(MomentSpecification):
    """Difference or system GMM, with the `instruments` of each moment.

    Attributes
    ----------
    needing_levels : sequence of str
        The regressors that are constant within units or within periods, such as time effects.
        Their moments in levels are not tested.
    """

    outcome: str
    instruments: Mapping[str, Instrument]
    notes: Sequence[str]
    needing_levels: Sequence[str] = ()
    preferred_covariance = "windmeijer"

    @property
    def tabulation(self) -> Tabulation:
        effects = (str(self.sample.units.name),)
        return Tabulation({"": self.outcome}, effects, shows_diagnostics=True)

    @property
    def groups(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in self.names:
            for variable in self.instruments[name].variables:
                groups.setdefault(variable, []).append(name)
        if self._system:
            levels = [name for name in self.names if self.instruments[name].levels]
            groups["levels"] = [
                name for name in levels if self.instruments[name].column not in self.needing_levels
            ]
        return groups

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        def error(levels: bool) -> Expression:
            y, *x = (row[k if levels else change(k)] for k in (self.outcome, *self.parameters))
            return y - sum(theta[k] * value for k, value in zip(self.parameters, x, strict=True))

        own = {j: z for j in self.names if (z := self.instruments[j]).cell in (None, row.cell)}
        errors = {levels: error(levels) for levels in {z.levels for z in own.values()}}
        return {j: row[z.column] * errors[z.levels] for j, z in own.items()}

    @cached_property
    def conditions(self) -> Conditions:
        return replace(super().conditions, linear=True)

    @cached_property
    def _panel(self) -> Panel:
        sample, period = self.sample, self.sample.columns[PERIOD].astype(np.int64)
        return Panel(
            data=pd.DataFrame(), units=sample.units, unit=sample.unit_of_row, period=period
        )

    def _loadings(self) -> list[sparse.csr_array]:
        """Return ``M'Z``: what multiplies each row's error in levels, and any before its first.

        The rows of a unit are in the order of time. An instrument of a period is zero elsewhere.
        """
        sample, follows = self.sample, 1.0 * (self._panel.previous >= 0)
        instruments, every = [self.instruments[name] for name in self.names], np.arange(len(sample))
        rows = [
            every if z.cell is None else sample.cells.get(z.cell, every[:0]) for z in instruments
        ]
        values = [sample.columns[z.column][at] for z, at in zip(instruments, rows, strict=True)]
        parts = np.concatenate(values), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        whole = sparse.csc_array(parts, (len(sample), len(instruments))).tocsr()
        in_differences = whole @ sparse.diags_array([float(not z.levels) for z in instruments])
        of_next_row = sparse.diags_array(follows[1:], offsets=1) @ in_differences
        return [whole - of_next_row, sparse.diags_array(1 - follows) @ in_differences]

    @cached_property
    def _root(self) -> Floats:
        own, before = self._loadings()
        stacked = sparse.vstack([own, before[self._panel.previous < 0]])
        quick = cholesky_root((stacked.T @ stacked).toarray())
        return triangular_root(stacked.toarray()) if quick is None else quick

    def first_weight(self, theta: Floats | None = None) -> Weight:
        """Return ``inv(Z'MM'Z)``, which is efficient if the errors in levels are white noise."""
        return Weight.of_instruments(self.sample, self._loadings, self._root)

    @property
    def _redundant(self) -> dict[str, list[str]]:
        precision = self.sample.precision_of(self.instruments[name].column for name in self.names)
        return dependent_columns(self._root, self.names, precision)

    def independent(self) -> Self:
        """Leave out the instruments that repeat others, with a warning."""
        return self.without(self._redundant, "instrument")

    def on(self, sample: Sample) -> Self:
        """Leave out quietly what a draw has too few units for, as the sample itself would."""
        drawn = super().on(sample)
        if not (redundant := drawn._redundant):  # noqa: SLF001
            return drawn
        names = [name for name in self.names if name not in redundant]
        return replace(drawn, names=names, dropped=[*self.dropped, *redundant])

    def plain_start(self) -> Floats:
        return np.zeros(len(self.parameters))

    def start(self) -> Floats:
        at, root = self.conditions.at(self.plain_start()), self.first_weight().root
        identified_directions(root @ at.jacobian, np.empty((0, len(at.theta))), self.parameters)
        return -left_inverse(root @ at.jacobian) @ (root @ at.total)

    @cached_property
    def _crowded(self) -> str:
        """Say so if the moments' covariance has no inverse, for want of units."""
        moments, units = len(self.names), len(self.sample.units)
        if moments >= units:
            return f"There are {moments} instruments but only {units} units"
        # An inverse needs a unit of its own for each moment, among those in which it is not zero.
        having = [self._units_with(self.instruments[name]) for name in self.names]
        if min(map(len, having)) >= moments:
            return ""
        ends = np.cumsum([0, *map(len, having)])
        links = np.ones(ends[-1]), np.concatenate(having), ends
        matched = maximum_bipartite_matching(sparse.csr_array(links, (moments, units)), "column")
        left = [name for name, unit in zip(self.names, matched, strict=True) if unit < 0]
        if not left:
            return ""
        return f"Some periods have too few units for their instruments, such as {listing(left, 3)}"

    def _units_with(self, z: Instrument) -> Ints:
        sample = self.sample
        rows = slice(None) if z.cell is None else sample.cells.get(z.cell, slice(0))
        return np.unique(sample.unit_of_row[rows][sample.columns[z.column][rows] != 0])

    @property
    def _system(self) -> bool:
        return any(z.levels for z in self.instruments.values())

    @property
    def _too_many(self) -> bool:
        """Whether the count of the instruments alone is cause for a warning."""
        surplus, units = len(self.names) - len(self.parameters), len(self.sample.units)
        return bool(self._crowded) or (self._system and units < _UNITS_AN_INSTRUMENT * surplus)

    def methods(self) -> Methods:
        efficient = {
            name: method._replace(requires=(self._require_inverse, *method.requires))
            for name, method in super().methods().items()
        }
        return efficient | {"onestep": Method(DynamicSpecification._checked_onestep, GIVEN_WEIGHT)}

    def _checked_onestep(self, settings: Settings, *, weight: WeightChoice | None = None) -> Step:
        step = self.own_onestep(settings, weight=weight)
        if weight is not None or not self._system or self._too_many:
            return step
        return replace(step, checks=[*step.checks, self._bias_warning])

    def onestep_bias(self, theta: Floats) -> Floats:
        """Return the estimated bias of GMM with the `first_weight`."""
        return onestep_bias(self.conditions, theta, self._loadings(), self._root)

    def _bias_warning(self, solved: Solved, variance: Variance) -> Remarks:
        errors = standard_errors(variance.cov)
        if len(solved.binding.jacobian) or not (errors > 0).all():
            return Remarks()
        sizes = self.onestep_bias(solved.theta) / errors
        worst = int(np.argmax(np.abs(sizes)))
        if abs(sizes[worst]) < _BIASED:
            return Remarks()
        warning = InferenceWarning(
            f"One-step system GMM biases {self.parameters[worst]!r} by about {sizes[worst]:.1f} "
            "standard errors here, as its weight leaves out the units' effects, so its intervals "
            "cover too seldom. Use 'twostep', best with collapse=True."
        )
        return Remarks(warnings=[warning])

    def default_method(self, settings: Settings) -> str:
        return "onestep" if self._crowded and settings.cov in (None, JACKKNIFE) else "twostep"

    def _require_inverse(self, request: FitRequest) -> None:
        if self._crowded:
            raise IdentificationError(
                f"{self._crowded}, so the moments' covariance cannot be inverted and only "
                f"'onestep' applies. {_FEWER}"
            )

    def step(self, estimator: Estimator) -> Step:
        return replace(super().step(estimator), influence_check=_UNCORRECTED)

    def inefficient_step(self, estimator: Estimator) -> Step:
        return replace(super().inefficient_step(estimator), influence_check=InfluenceCheck())

    def twostep(self, settings: Settings, *, first_step: FirstStep = None) -> Step:
        step = super().twostep(settings, first_step=first_step)
        # With a first step of its own, its errors have Windmeijer's correction.
        return step if step.first is None else replace(step, influence_check=InfluenceCheck())

    def remarks(self, theta: Floats) -> Remarks:
        units, warnings = len(self.sample.units), []
        counts = f"There are {len(self.names)} instruments for {units:,} units."
        if self._crowded:
            warnings.append(
                InferenceWarning(
                    f"{self._crowded}. So many overfit the regressors, which biases the estimates, "
                    f"and they leave only one-step GMM, without a J test. {_FEWER}"
                )
            )
        elif self._too_many:
            warnings.append(
                InferenceWarning(
                    f"{counts} So many bias system GMM, by one step more than by two, and its "
                    f"intervals cover too seldom. {_FEWER}"
                )
            )
        return Remarks([counts, *self.notes], warnings)

    def residuals(self, theta: Floats) -> Floats:
        """Return the differenced errors, which are zero in a row that has only a level."""
        x = self.sample.matrix(map(change, self.parameters))
        return self.sample.columns[change(self.outcome)] - x @ theta

    def diagnostics(self, fit: Fit) -> dict[str, HypothesisTest]:
        tests = {f"AR({order})": self._serial_correlation(fit, order) for order in (1, 2)}
        if self._system:
            try:
                tests["levels"] = subset_test(fit, "levels")
            except OptModelsError as error:
                tests["levels"] = HypothesisTest.withheld(f"No test of the level moments. {error}")
        return tests

    def _serial_correlation(self, fit: Fit, order: int) -> HypothesisTest:
        """Test that the differenced errors are uncorrelated with their lag of some `order`.

        With e a unit's errors, w their lags, X the differenced regressors, and s the unit's share
        in the error of theta, whose covariance is V (Arellano and Bond 1991)::

            z = sum w'e / sqrt(sum (w'e)^2 - 2 d' sum s w'e + d'V d),    d = sum X'w, of shape (k,)
        """
        if reason := fit.estimates.binding.invalidated:
            return HypothesisTest.withheld(reason)
        sample = self.sample
        x = sample.matrix(map(change, self.parameters))
        errors = self.residuals(fit.theta)
        lagged = taken(errors, self._panel.earlier(order), 0.0)
        products, slope = sample.by_unit((lagged * errors)[:, None])[:, 0], lagged @ x
        if not products.any():
            return HypothesisTest.withheld(f"There are too few periods for the AR({order}) test.")
        covariance = products @ fit.unit_errors() @ slope
        variance = products @ products - 2 * covariance + slope @ fit.estimates.cov @ slope
        if not variance > 0:
            return HypothesisTest.withheld(f"The AR({order}) statistic has no positive variance.")
        z = float(products.sum() / np.sqrt(variance))
        return HypothesisTest(z, 1, float(2 * special.ndtr(-abs(z))), "It is a signed z.")
