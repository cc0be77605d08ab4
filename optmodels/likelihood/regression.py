"""What the models with linear indices share: reading a formula, and prediction."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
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
from optmodels.likelihood.changes import Change, changes, kept_variables
from optmodels.likelihood.marginal import Mean, probability
from optmodels.sample.absorbing import require_variation, with_effects, within
from optmodels.sample.equation import Equation, free_columns
from optmodels.sample.frames import as_frame
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import select_rows
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats

Predictions = Mapping[str, Callable[[], Floats]]


class Predictor(Specification):
    """A model that can predict.

    Attributes
    ----------
    frame : pandas.DataFrame or None
        The user's variables in the sample's rows, for marginal effects. A step of another model,
        which is given columns that are coded already, has none.
    """

    sample: Sample
    frame: pd.DataFrame | None = None

    def plain_start(self) -> Floats:
        """Return no effects, with the scale of the errors, which the outcome's units set."""
        scales = np.isin(self.parameters, ["sigma", "alpha"]) & ~np.isin(
            self.parameters, list(self.sample.columns)
        )
        return np.where(scales, self.start(), 0.0)

    @abstractmethod
    def predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        """Return the kinds of prediction for the rows of `data`, or else of the sample."""

    def changes(self, index: LinearIndex, offset: str | None = None) -> Iterator[Change]:
        """Return how the columns of an index change with each of its variables."""
        if self.frame is None:
            raise SpecificationError(
                "This fit is a step of another model, and does not know which of its columns "
                "belong to one variable. Use marginal_effects() of the whole model's fit."
            )
        return changes(index, self.frame, offset, self.sample.effects)


class Nonlinear(Predictor):
    """A model whose coefficients are not its effects."""

    @abstractmethod
    def marginal_effects(self, fit: Fit, level: float) -> pd.DataFrame:
        """Return the table of `NonlinearResult.marginal_effects`."""

    def chance(self, link: Link, index: LinearIndex, fit: Fit) -> Mean:
        """Return the probability of a binary choice."""
        return Mean(
            curve=probability(link),
            index=index.predict(fit.estimates.values, self.sample, None),
            slopes={name: self.sample.columns[name] for name in index.names},
            estimates=fit.estimates,
            weights=self.sample.row_weights,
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
    own = kept_variables(frame, index.variables) if isinstance(formula, str) else None
    return parts | {"description": equation.text, "outcome": outcome, "frame": own}, frame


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
    """A `Result` that can predict, and has marginal effects."""

    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return each variable's average effect on the expected outcome.

        The effect is the derivative through all the variable's terms. For a 0/1 variable it is
        the change from 0 to 1, and for a category that from the base. The average has the sampling
        weights. In `Heckman` the effects are those on the probability of selection.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            The columns of `to_frame`, by the delta method. A variable in which the outcome has no
            derivative, as in ``x + I(x > 0)``, is NaN, with a warning.

        Examples
        --------
        >>> import optmodels as om
        >>> fit = om.Probit("inlf ~ educ + exper + I(exper**2)", om.data.load("mroz")).fit()
        >>> list(fit.marginal_effects().index)
        ['educ', 'exper']
        """
        return cast(Nonlinear, self._fit.specification).marginal_effects(self._fit, level)
