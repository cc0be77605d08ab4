"""Linear regression, with or without instruments."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.base.errors import DataError, IdentificationError, listing
from optmodels.base.types import Data
from optmodels.engine.fit import Fit, Method, Methods, Remarks, Settings, Step, Tabulation
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.conditions import Conditions
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.gmm import TwoStageLeastSquares
from optmodels.estimators.moment_methods import GIVEN_WEIGHT, MomentSpecification
from optmodels.estimators.moment_starts import gmm_estimator
from optmodels.inference.marginal import (
    ChosenValues,
    EffectsRequest,
    Groups,
    Mean,
    Response,
    effects_table,
    identity,
)
from optmodels.moments.first_stage import (
    first_stage_notes,
    first_stage_table,
    weak_instrument_warnings,
)
from optmodels.moments.iv_tests import iv_tests
from optmodels.moments.liml import InstrumentProjection, fuller, liml
from optmodels.moments.result import MomentResult
from optmodels.numerics.linalg import (
    dependent_columns,
    describe_dependence,
    left_inverse,
    orthogonaliser,
    triangular_root,
)
from optmodels.numerics.sandwich import identified_directions
from optmodels.sample.absorbing import (
    absorbed_among,
    effects_of,
    informative,
    require_variation,
    with_effects,
    within,
)
from optmodels.sample.changes import Scenario
from optmodels.sample.equation import Equation, free_columns
from optmodels.sample.frames import as_frame
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import Clusters, select_rows
from optmodels.sample.sample import Sample
from optmodels.sample.user_rows import UserRows
from optmodels_solvers.arrays import Expression, Floats


class LinearSpecification(MomentSpecification):
    """``E z (y - x'theta) = 0``, where `instruments` holds the column of each moment's z.

    With absorbed effects, the sample's columns are their residuals from those.
    """

    outcome: str
    regressors: LinearIndex
    instruments: list[str]
    user_rows: UserRows | None = None

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        residual = row[self.outcome] - self.regressors(row, theta)
        pairs = zip(self.names, self.instruments, strict=True)
        return {name: row[z] * residual for name, z in pairs}

    @cached_property
    def conditions(self) -> Conditions:
        root = self.detached().classical_root
        return replace(super().conditions, linear=True, classical_root=root)

    @cached_property
    def _columns(self) -> dict[str, int]:
        """The place of each instrument, and then of each other column, in `_root`."""
        names = dict.fromkeys([*self.instruments, *self.parameters, self.outcome])
        return {name: at for at, name in enumerate(names)}

    @cached_property
    def _root(self) -> Floats:
        return self.sample.root(self._columns)

    def _root_of(self, names: list[str]) -> Floats:
        """Return the triangular root of some columns, if possible with no pass over the rows."""
        known = list(self._columns)[: len(names)] == names
        return self._root[: len(names), : len(names)] if known else self.sample.root(names)

    @property
    def instrument_root(self) -> Floats:
        return self._root[: len(self.instruments), : len(self.instruments)]

    def first_weight(self, theta: Floats | None = None) -> Weight:
        """Return the weight of two-stage least squares."""
        return Weight.of_instruments(self.sample, self._rooted, self.instrument_root)

    def _rooted(self) -> list[Floats]:
        return [self.sample.rooted(self.instruments)]

    def plain_start(self) -> Floats:
        return np.zeros(len(self.parameters))

    def start(self) -> Floats:
        names = self.parameters
        places = [self._columns[name] for name in (*names, self.outcome)]
        cross = self._root[: len(self.instruments), places]  # on an orthonormal basis of Z
        identified_directions(cross[:, :-1], np.empty((0, len(names))), names)
        return left_inverse(cross[:, :-1]) @ cross[:, -1]

    def own_methods(self) -> Methods:
        return {
            "2sls": Method(LinearSpecification.first_step, GIVEN_WEIGHT),
            "liml": Method(LinearSpecification._liml, GIVEN_WEIGHT),
            "fuller": Method(LinearSpecification._fuller, GIVEN_WEIGHT),
        }

    @property
    def _projection(self) -> InstrumentProjection:
        return InstrumentProjection(
            conditions=self.conditions, outcome=self.outcome, instruments=self.instruments
        )

    def _liml(self, settings: Settings) -> Step:
        return liml(self, self._projection, settings)

    def _fuller(self, settings: Settings) -> Step:
        return fuller(self, self._projection, settings)

    def diagnostics(self, fit: Fit) -> dict[str, HypothesisTest]:
        tests = iv_tests(self.sample, self.outcome, self.parameters, self.names)
        reason = fit.estimates.binding.invalidated
        return dict.fromkeys(tests, HypothesisTest.withheld(reason)) if reason else tests

    def first_step(self, settings: Settings) -> Step:
        title = "least squares" if self.names == self.parameters else "two-stage least squares"
        gmm = TwoStageLeastSquares(self.conditions, self.first_weight(), title)
        return self.inefficient_step(gmm_estimator(gmm, self.initial(settings), self))

    def classical_root(self, theta: Floats, free: int) -> Floats:
        sample, residuals = (
            self.sample,
            self.residuals(dict(zip(self.parameters, theta, strict=True))),
        )
        if (spare := len(residuals) - free - sample.absorbed) <= 0:
            raise IdentificationError("There are no more rows than parameters.")
        deviation = math.sqrt(sample.row_weights @ residuals**2 / spare)
        if sample.weights is None:
            return deviation * self.instrument_root
        return deviation * triangular_root(sample.weighted(sample.matrix(self.instruments)))

    def on(self, sample: Sample) -> Self:
        if sample.effects is not None:
            # What was taken out before is among the effects of any rows, so residuals serve.
            sample = within(informative(sample)[0], list(sample.columns), self.outcome)
            require_variation(sample, self.parameters)
        drawn = super().on(sample)
        if dependent := dependent_columns(drawn.instrument_root, self.names):
            raise IdentificationError(f"In these rows, {describe_dependence(dependent)}.")
        return drawn

    def orthogonalised(self) -> Self:
        """Orthogonalise nearly collinear instruments, such as a year and its square.

        The moments say the same, and ``Z'X`` keeps the digits that it would lose twice over.
        """
        if (mix := orthogonaliser(self.instrument_root)) is None:
            return self
        changed = [line.any() for line in np.tril(mix, -1)]
        keys = [
            f"{z} (orthogonalised)" if new else z
            for z, new in zip(self.names, changed, strict=True)
        ]
        mixed = zip(keys, mix @ self.sample.matrix(self.names).T, strict=True)
        sample = self.sample.with_columns(dict(compress(mixed, changed)))
        return replace(self, sample=sample, instruments=keys, mix=mix)

    @cached_property
    def first_stage(self) -> pd.DataFrame:
        return first_stage_table(self.sample, self.parameters, self.names, self._root_of)

    def residuals(self, params: Mapping[str, float]) -> Floats:
        """Return ``y - x'theta``, less any effects."""
        return self.sample.columns[self.outcome] - self.regressors.predict(
            params, self.sample, None
        )

    @property
    def y(self) -> Floats:
        """The outcome, with any effects put back."""
        y, effects = self.sample.columns[self.outcome], self.sample.effects
        return y if effects is None else y + effects.dummies @ effects.removed[self.outcome]

    def predict(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Floats:
        """Return ``x'theta`` with any effects, on the rows of `data` or else of the sample."""
        if data is None:
            return self.y - self.residuals(params)
        index = self.regressors.predict(params, self.sample, data)
        if (effects := self.sample.effects) is None:
            return index
        levels = effects.removed[self.outcome] - self.regressors(effects.removed, params)
        return index + effects_of(data, effects, levels)

    @cached_property
    def total_squares(self) -> float:
        """The outcome's sum of squares: about its mean, if the model spans a constant."""
        sample, y, w = self.sample, self.y, self.sample.row_weights
        columns = np.column_stack([sample.matrix(self.parameters), np.ones(len(sample))])
        if sample.effects is not None or dependent_columns(columns, [*self.parameters, "(one)"]):
            y = y - np.average(y, weights=w) if np.ptp(y) else 0 * y
        return float(w @ y**2)

    @property
    def tabulation(self) -> Tabulation:
        return super().tabulation._replace(outcomes={"": self.outcome}, measures=self._measures)

    def rsquared(self, theta: Floats) -> float:
        residuals = self.residuals(dict(zip(self.parameters, theta, strict=True)))
        left = self.sample.row_weights @ residuals**2
        return float(1 - left / self.total_squares) if self.total_squares else math.nan

    def _measures(self, theta: Floats) -> dict[str, float]:
        strengths = self.first_stage["effective_F"]
        titles = [f"First-stage F ({name})" for name in strengths.index]
        if len(titles) == 1:
            titles = ["First-stage F"]
        return {"R²": self.rsquared(theta), **dict(zip(titles, strengths, strict=True))}

    def remarks(self, theta: Floats) -> Remarks:
        table = self.first_stage
        return Remarks(list(first_stage_notes(table)), list(weak_instrument_warnings(table)))


class LinearIVResult(MomentResult):
    """A fit of `LinearIV`.

    The endogeneity and Kleibergen-Paap tests allow for weights, clusters and ``hac=``; the first
    takes S from the OLS residuals. In a short panel with absorbed effects they are withheld unless
    it is clustered. They concern the model without constraints, are the same for every method, and
    are computed when `tests` or the summary is first read. In `first_stage` the robust and
    effective F allow for clusters and HAC, and several endogenous regressors are each conditional
    on the others, as in Sanderson and Windmeijer. `predict` codes new rows as the sample was, so
    ``center(x)`` keeps its mean.

    For GEL, ``cov="many_weak"`` is ``inv(H) D'inv(S)D inv(H)/n``, where H is the exact Hessian of
    the criterion and D is G under the implied weights, which sum to one. Stata's ``nwind`` does not
    rescale CUE's weights, so its standard errors are these times ``1 - J/n``. For LIML and Fuller
    it is Bekker's covariance with each row's own squared residual, and ``"robust"`` has the bread
    ``inv(X'(I - kappa Mz)X)`` and the scores of 2SLS. Fuller takes ``1/(n - instruments - absorbed
    effects)`` off LIML's kappa, which the summary shows.
    """

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the excluded instruments for each endogenous regressor.

        The columns are ``partial_r2``, the homoskedastic ``F``, the ``robust_F`` (Wald's statistic
        over its degrees of freedom) and the ``effective_F`` of Montiel Olea and Pflueger. With
        several such regressors each is conditional on the others, as in Sanderson and Windmeijer.
        """
        return self._fit.specified(LinearSpecification).first_stage.copy()

    @property
    def residuals(self) -> pd.Series:
        """The outcome less `predict`, for the rows used. Sampling weights do not scale them."""
        model = self._fit.specified(LinearSpecification)
        values = model.residuals(self._estimates.values)
        return pd.Series(values, model.sample.index, name="residual")

    @property
    def rsquared(self) -> float:
        """One less the share of the outcome's variation that is left in the `residuals`.

        It has the sampling weights, and counts absorbed effects as explaining. Without a constant,
        variation is measured from zero. With instruments it can be negative.
        """
        return self._fit.specified(LinearSpecification).rsquared(self._fit.theta)

    def marginal_effects(
        self, level: float = 0.95, *, at: ChosenValues = None, by: Groups = None
    ) -> pd.DataFrame:
        """Return each variable's average effect on ``x'b``, through all its terms.

        Exogenous and endogenous variables have a row; instruments and absorbed effects have none.

        Parameters
        ----------
        level : float, default 0.95
        at, by : optional
            As for a `Probit`: values to set in every row, and columns to group by.

        Returns
        -------
        pandas.DataFrame
            The columns of `to_frame`, by the delta method with the regressors held fixed.
        """
        model = self._fit.specified(LinearSpecification)

        def responses(scenario: Scenario) -> list[Response]:
            scenario.moves(model.regressors)  # refuses values at which a term is not defined
            # The level of a linear mean plays no part in its changes.
            index = np.zeros(len(scenario.rows))
            mean = Mean(curve=identity, index=index, slopes={}, estimates=self._estimates)
            return [Response(mean, scenario.changes(model.regressors))]

        request = EffectsRequest(level, at, by)
        return effects_table(model.user_rows, [model.regressors], responses, request)

    def predict(self, data: Data | None = None) -> pd.Series:
        """Return ``x'b`` plus any absorbed effects, for the rows of the sample or for other rows.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            By default the rows used. It needs neither the outcome nor the excluded instruments.

        Returns
        -------
        pandas.Series
            NaN for a row that lacks a regressor. A row in a category or group that the sample
            lacked, or with a term that is not finite, is NaN too, with a warning.
        """
        model = self._fit.specified(LinearSpecification)
        data = None if data is None else as_frame(data)
        values = model.predict(self._estimates.values, data)
        return pd.Series(values, (model.sample if data is None else data).index, name="mean")


class LinearIV(Model[LinearIVResult]):
    """The linear model ``E z (y - x'theta) = 0``.

    The methods are ``"el"`` (the default), ``"et"``, ``"cue"``, ``"hellinger"``, `CressieRead`,
    ``"etel"``, ``"ael"``, ``"2sls"``, ``"liml"``, ``"fuller"``, ``"onestep"``, ``"twostep"`` and
    ``"iterated"``.

    The degrees of freedom of absorbed effects are the rank of their dummies. It is exact for one or
    two effects, and for more with up to 4,000 levels beside the largest effect's. Beyond that it
    may be slightly too high, which errs toward wider intervals.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + [x2 ~ z1 + z2]"``. Without a bracket it is least squares, and ``"y ~ 1"`` is a
        mean. An instrument that is a combination of earlier ones is dropped with a warning.
        ``| firm + industry:year`` at the end absorbs those effects, and drops their singletons.
    data : pandas.DataFrame
        Rows with a missing value are dropped, and counted in the summary.
    cluster : str or list of two str, optional
        The column whose values mark independent groups of rows. Two columns give two-way
        clusters, for GMM only.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's moments.

    Examples
    --------
    >>> import optmodels as om
    >>> model = om.LinearIV("lwage ~ exper + [educ ~ motheduc + fatheduc]", om.data.load("mroz"))
    >>> model.fit("el").nobs
    428
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        cluster: Clusters = None,
        sample_weights: str | None = None,
    ) -> None:
        others = free_columns(data, cluster, sample_weights)
        data = as_frame(data)
        equation = Equation.parse(formula, instruments=True, absorbs=True, others=others)
        frame, sample = select_rows(
            data,
            equation.variables(data),
            cluster=cluster,
            sample_weights=sample_weights,
            two_way=True,
        )
        frame, sample = with_effects(frame, sample, equation.effects)
        outcome, y, regressors, x, z = equation.code(frame)
        columns = {outcome: y, **z, **x}
        sample = within(sample.with_columns(columns), columns, outcome)
        sample.require_rows(len(z))
        require_variation(sample, list(x))
        redundant = sample.dependent(z)
        if (effects := sample.effects) is not None:
            if absorbed_among(sample, [outcome]):
                raise DataError(f"The effects {listing(effects.names)} absorb all of {outcome!r}.")
            redundant |= dict.fromkeys(absorbed_among(sample, z), effects.names)
        specification = LinearSpecification(
            name=type(self).__name__,
            description=equation.text,
            parameters=list(x),
            sample=sample,
            names=list(z),
            outcome=outcome,
            regressors=regressors,
            user_rows=UserRows.of(frame, sample, regressors.variables),
            instruments=[name for name in z if name not in redundant],
        )
        super().__init__(
            specification.without(redundant, "instrument").orthogonalised(), LinearIVResult
        )
