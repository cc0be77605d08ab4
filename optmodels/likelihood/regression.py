"""What the models with linear indices share: reading a formula, and prediction."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from optmodels.api.result import Result
from optmodels.base.arguments import require_choice
from optmodels.base.errors import SpecificationError
from optmodels.base.types import Data
from optmodels.engine.fit import Fit, Specification, Tabulation
from optmodels.equations.links import Link
from optmodels.equations.restrictions import Bounds
from optmodels.estimators.likelihood_methods import LikelihoodSpecification
from optmodels.inference.marginal import (
    ChosenValues,
    EffectsRequest,
    Groups,
    Mean,
    Response,
    effects_table,
    probability,
)
from optmodels.sample.absorbing import require_variation, with_effects, within
from optmodels.sample.changes import Scenario
from optmodels.sample.equation import Equation, free_columns
from optmodels.sample.frames import as_frame
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import select_rows
from optmodels.sample.sample import Sample
from optmodels.sample.user_rows import UserRows
from optmodels_solvers.arrays import Floats

Predictions = Mapping[str, Callable[[], Floats]]


class Predictor(Specification):
    """A model that can predict.

    Attributes
    ----------
    user_rows : UserRows or None
        For marginal effects. A step of another model, whose columns are coded already, has none.
    """

    sample: Sample
    user_rows: UserRows | None = None

    def plain_start(self) -> Floats:
        """Return no effects, with the scale of the errors, which the outcome's units set."""
        scales = np.isin(self.parameters, ["sigma", "alpha"]) & ~np.isin(
            self.parameters, list(self.sample.columns)
        )
        return np.where(scales, self.start(), 0.0)

    @abstractmethod
    def predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        """Return the kinds of prediction for the rows of `data`, or else of the sample."""


class Nonlinear(Predictor):
    """A model whose coefficients are not its effects."""

    @abstractmethod
    def marginal_effects(self, fit: Fit, request: EffectsRequest) -> pd.DataFrame:
        """Return the table of `NonlinearResult.marginal_effects`."""

    def effects_on(
        self,
        mean: Mean,
        index: LinearIndex,
        request: EffectsRequest,
        offset: str | None = None,
        prefix: str = "",
    ) -> pd.DataFrame:
        """Return that table for the variables of an index, given the sample's `mean`."""

        def responses(scenario: Scenario) -> list[Response]:
            there = mean.moved(scenario.moves(index, offset))
            return [Response(there, scenario.changes(index, offset), prefix)]

        return effects_table(self.user_rows, [index], responses, request)

    def chance(self, link: Link, index: LinearIndex, fit: Fit) -> Mean:
        """Return the probability of a binary choice."""
        return Mean(
            curve=probability(link),
            index=index.predict(fit.estimates.values, self.sample, None),
            slopes={name: self.sample.columns[name] for name in index.names},
            estimates=fit.estimates,
        )


class Regression(LikelihoodSpecification, Predictor):
    """A likelihood in an `index`, whose coefficients are the first parameters."""

    outcome: str
    index: LinearIndex

    @property
    def tabulation(self) -> Tabulation:
        return super().tabulation._replace(outcomes={"": self.outcome})

    @property
    def x(self) -> Floats:
        return self.sample.matrix(self.index.names)

    @property
    def y(self) -> Floats:
        return self.sample.columns[self.outcome]


def read_regression(
    formula: Any,
    data: Data,
    limits: Bounds,
    *others: str | None,
    absorbs: bool = False,
    **design: Any,
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return the fields of a `Regression`, and its rows with the `others` columns.

    Only a model of counts `absorbs` effects. Its regressors are then their residuals from those,
    which changes the effects alone, and keeps the two from being nearly collinear.
    """
    free = free_columns(data, *others, *design.values())
    data = as_frame(data)
    equation = Equation.parse(formula, absorbs=absorbs, others=free)
    needed = [*equation.variables(data), *(name for name in others if name is not None)]
    frame, sample = select_rows(data, needed, two_way=True, **design)
    if equation.effects:
        zero = equation.response(frame)[1] == 0
        frame, sample = with_effects(frame, sample, equation.effects, zero)
    outcome, y, index, x, _ = equation.code(frame, clash="is both an outcome and a regressor")
    parts = regression_fields(within(sample.with_columns({outcome: y, **x}), x), index, limits)
    own = UserRows.of(frame, sample, index.variables) if isinstance(formula, str) else None
    return parts | {"description": equation.text, "outcome": outcome, "user_rows": own}, frame


def regression_fields(sample: Sample, index: LinearIndex, limits: Bounds) -> dict[str, Any]:
    """Name the parameters, and refuse collinear regressors."""
    if taken := [name for name in index.names if name in limits]:
        raise SpecificationError(
            f"{taken[0]!r} is the name of a parameter of this model. Rename the column."
        )
    require_variation(sample, index.names)
    parameters = [*index.names, *limits]
    return {"sample": sample, "index": index, "limits": limits, "parameters": parameters}


class RegressionResult(Result):
    """A `Result` that can predict."""

    def predict(self, data: Data | None = None, kind: str = "mean") -> pd.Series:
        """Return predictions for the rows of the sample, or for other rows.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            By default the rows used. It needs no outcome.
        kind : str, default "mean"
            ``"mean"`` is the expected outcome, a probability if that is binary. ``"linear"`` is
            ``x'b`` plus any offset. Each model lists its other kinds.

        Returns
        -------
        pandas.Series
            NaN for a row that lacks a regressor. A row in a category that the sample lacked, or
            with a term that is not finite, is NaN too, and new data get a warning for it.
        """
        model = cast(Predictor, self._fit.specification)
        data = None if data is None else as_frame(data)
        kinds = model.predictions(self._estimates.values, data)
        require_choice("kind", kind, kinds)
        with np.errstate(over="ignore", invalid="ignore"):
            return pd.Series(
                kinds[kind](), (model.sample if data is None else data).index, name=kind
            )


class NonlinearResult(RegressionResult):
    """A `Result` that can predict, and has marginal effects.

    In `marginal_effects`, a quantity has its derivative per unit of itself, through terms such as
    ``np.log(x)``, ``bs(x, df=4)`` or ``x:w``; at a kink, that to the right. A derivative leaves out
    the jump of a term such as ``I(x * (x > 5))``. Text, a categorical, ``C(x)`` or only
    ``C(np.minimum(x, 2))`` has a row for each level but the base. A variable that is only in a 0/1
    term such as ``I(x > 0)`` has that term's change from 0 to 1. One in any other step, with an
    infinite slope in some row, or spanned by absorbed effects is NaN, with a warning. A regressor
    that is also the offset acts through both. In `predict`, a row with a term that is not finite is
    NaN, with a warning.
    """

    def marginal_effects(
        self, level: float = 0.95, *, at: ChosenValues = None, by: Groups = None
    ) -> pd.DataFrame:
        """Return each variable's average effect on the expected outcome.

        The effect is the derivative through all the variable's terms. For a 0/1 variable it is
        the change from 0 to 1, and for a category that from the base. The average has the sampling
        weights. In `Heckman` the effects are those on the probability of selection.

        Parameters
        ----------
        level : float, default 0.95
        at : dict, optional
            A value, or several, for some regressors. Each combination is set in every row, and all
            terms are computed again. The sample decides which variables are 0/1 or categories.
        by : str or list of str, optional
            Any columns of the data, within whose groups to average. A row without a value is left
            out. A `Poisson` with absorbed effects takes neither `at` nor `by`.

        Returns
        -------
        pandas.DataFrame
            The columns of `to_frame`, by the delta method. A variable in which the outcome has no
            derivative, as in ``x + I(x > 0)``, is NaN, with a warning. With `at` or `by`, the
            index has a level for each of their columns, and then ``variable``.

        Examples
        --------
        >>> import optmodels as om
        >>> fit = om.Probit("inlf ~ educ + exper + I(exper**2)", om.data.load("mroz")).fit()
        >>> list(fit.marginal_effects().index)
        ['educ', 'exper']
        """
        model = self._fit.specification
        assert isinstance(model, Nonlinear)
        return model.marginal_effects(self._fit, EffectsRequest(level, at, by))
