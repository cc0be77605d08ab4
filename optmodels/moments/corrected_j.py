"""The test of overidentifying restrictions in moments that read earlier steps' estimates."""

import numpy as np
import pandas as pd

from optmodels.engine.formulation import Solved
from optmodels.engine.given import Given
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.conditions import Conditions
from optmodels.estimators.squares import remaining_distance
from optmodels.numerics.linalg import lengths, rank_of, triangular_root


def corrected_j(conditions: Conditions, given: Given, solved: Solved) -> HypothesisTest:
    """Return the least ``(g + G d)' inv(S) (g + G d)`` over the free directions d.

    g and G are the plain sums of the moments and their Jacobian, at an estimate by any method. S is
    the uncentred sum of squares of the shares ``g_i + (dg/dgiven) given_i``.
    """
    at = conditions.at(solved.theta)
    free = at.free_directions(solved.binding.jacobian, conditions.parameters)
    df = len(at.total) - free.shape[1]
    if not df:
        return HypothesisTest.chi_square(0.0, 0)
    slopes = conditions.at_freed(solved.theta).jacobian[:, len(solved.theta) :]
    shares = given.added_to(pd.DataFrame(at.units, conditions.sample.units), slopes.T).matrix
    if len(shares) <= len(at.total) or rank_of(triangular_root(shares / lengths(shares))) < len(
        at.total
    ):
        return HypothesisTest.withheld(
            f"The covariance of the moments is singular, once it allows for {given.cause}."
        )
    whitener = np.linalg.inv(triangular_root(shares)).T
    statistic = remaining_distance(whitener @ at.jacobian @ free, whitener @ at.total)
    return HypothesisTest.chi_square(statistic, df)
