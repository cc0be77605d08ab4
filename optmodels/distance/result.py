"""The result of a distance model, with the test and the set that hold under weak exclusions."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from optmodels.api.result import Result
from optmodels.base.arguments import require_choice
from optmodels.base.errors import SolveError, SpecificationError
from optmodels.base.types import Constraints
from optmodels.engine.fit import Fit
from optmodels.engine.formulation import Solved
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.instance import optimise
from optmodels.equations.distance import DistanceConditions
from optmodels.equations.restrictions import Restrictions
from optmodels.estimators.distance_continuous import in_weight, least_distance
from optmodels.estimators.distance_methods import DistanceSpecification
from optmodels.inference.inversion import accepted_set, under_null
from optmodels.numerics.linalg import lengths, null_space, rank_of
from optmodels_solvers.arrays import Floats

_FAR = 1e3  # in standard errors: beyond this, a parameter that multiplies pi makes Psi singular


def _lowest(
    conditions: DistanceConditions, centres: list[Solved], restrictions: Restrictions
) -> Solved:
    """Return the least distance that is found from any of the centres."""
    found, failures = [], []
    for centre in centres:
        try:
            found.append(least_distance(conditions, centre, restrictions))
        except SolveError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    return min(found, key=lambda optimum: optimum.criterion)


def _s_statistic(
    fit: Fit, null: Constraints | Restrictions, start: Floats
) -> tuple[HypothesisTest, Floats]:
    model, restrictions = fit.specification, under_null(fit, null)
    if not isinstance(model, DistanceSpecification):
        raise SpecificationError(
            "The S test is one of the restrictions on the reduced form, and this method has none. "
            "Take it from a fit by 'twostep' or 'iterated'."
        )
    conditions, solver = model.conditions, fit.settings.solver
    optimum = optimise(model.second_step(start), restrictions, solver, for_start=True)
    held, theta = optimum.binding.equalities, optimum.theta
    movable = null_space(held, lengths(held)).any(axis=1)
    if (scanned := movable & in_weight(conditions, theta)).any():
        # A grid along one parameter at a time can miss the lowest valley of several.
        nearer = np.where(optimum.binding.jacobian.any(axis=0), theta, start)
        centres = [theta, nearer] if scanned.sum() > 1 else [theta]
        optimum = _lowest(conditions, [replace(optimum, theta=x) for x in centres], restrictions)
    elif movable.any():  # Psi is now known, so one more step is the minimum
        optimum = optimise(model.second_step(theta), restrictions, solver)
    at, binding = conditions.at(optimum.theta), optimum.binding
    if binding.inequalities:
        return HypothesisTest.withheld(f"Under the null, {binding.inequalities[0]} binds."), theta
    df = len(at.total) - len(theta) + rank_of(binding.equalities)
    statistic = np.sum((at.efficient_weight.root @ at.total) ** 2)
    return HypothesisTest.chi_square(statistic, df), optimum.theta


class DistanceResult(Result):
    """A `Result` with inference that holds however weakly a parameter is identified."""

    def s_test(self, constraints: Constraints) -> HypothesisTest:
        """Test constraints and the model's restrictions together, as Anderson and Rubin do.

        S is the least ``g' inv(Psi) g`` under the null, with Psi at the same parameters as g. It
        has as many degrees of freedom as there are restrictions beyond the parameters left free.
        Its size holds however weakly the tested parameters are identified.

        The minimum is a certified local one, from the best point of a grid over each free parameter
        that Psi depends on. With several of those it is the lower of two such searches. It is the
        same whichever method gave the fit.

        Parameters
        ----------
        constraints : str, callable or list of them
            Equalities, as in ``fit``.

        Returns
        -------
        HypothesisTest
        """
        if not (null := self._estimates.null(constraints, "The S test")):
            return HypothesisTest.withheld(self._estimates.no_ratio)
        return _s_statistic(self._fit, null.restrictions, self._fit.theta)[0]

    def conf_set(self, param: str, level: float = 0.95, method: str = "S") -> pd.DataFrame:
        """Return the values of one parameter that `s_test` does not reject.

        Parameters
        ----------
        param : str
        level : float, default 0.95
        method : {"S"}

        Returns
        -------
        pandas.DataFrame
            A row for each piece, with ``lower`` and ``upper``, which may be infinite. A set
            without rows means that the data reject the model.
        """
        require_choice("method", method, ["S"])
        return accepted_set(self._fit, param, level, partial(_s_statistic, self._fit), "S", _FAR)
