"""The bias of order 1/n of GEL and efficient GMM (Newey and Smith 2004, section 4).

In sums over units, with ``V = inv(G' inv(S) G)``, ``H = V G' inv(S)`` and
``P = inv(S) - inv(S) G H``, its parts are::

    from the moments' curvature     H (sum_i G_i H g_i - a),  a_j = trace(V d2 g_j)/2
    from estimating G               -V sum_i G_i' P g_i
    from estimating S               H sum_i g_i g_i' P g_i
    from the first step             H sum_j dS/dtheta_j P sum_i g_i psi_ij

where psi_i is unit i's part in the first step's error. GMM has all four. GEL has the first, and
``(1 + power)/2`` times the third, so that EL has only the first.
"""

import numpy as np

from optmodels.base.errors import SpecificationError
from optmodels.engine.fit import Fit
from optmodels.equations.conditions import Conditions
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.estimators.moment_program import BiasTerms, MomentProgram
from optmodels.numerics.linalg import left_inverse
from optmodels_solvers.arrays import Floats


def analytic_bias(fit: Fit) -> Floats:
    """Return the estimated bias of each parameter."""
    conditions = fit.specified(MomentSpecification).conditions
    terms, at = _terms(fit, conditions), conditions.at(fit.theta)
    inverse = left_inverse(at.slope)
    v, h = inverse @ inverse.T, inverse @ at.whitener
    p = at.whitener.T @ (at.whitener - at.slope @ h)
    shares, leftovers = at.units @ h.T, at.units @ p
    functions = conditions.functions

    own = sum(at.weighted_jacobian(column)[:, j] for j, column in enumerate(shares.T))
    curvature = np.array([np.sum(v * functions.hessian(at.theta, line)) / 2 for line in h])
    bias: Floats = h @ own - curvature
    from_covariance = np.sum(at.units * leftovers, axis=1) @ shares
    bias += terms.from_covariance * from_covariance
    if not terms.from_jacobian:
        return bias
    bias -= v @ sum(at.weighted_jacobian(column)[j] for j, column in enumerate(leftovers.T))
    if (first := fit.step.first) is not None:
        errors = first.unit_errors()
        for j, direction in enumerate(errors.T @ leftovers):
            bias += h @ at.covariance_slope(direction)[:, j]
    return bias


def _terms(fit: Fit, conditions: Conditions) -> BiasTerms:
    """Return those that the fit has, or refuse a case without a formula."""
    terms = fit.program(MomentProgram).bias_terms()
    if fit.specification.given is not None:
        case = fit.specification.given.cause
    elif fit.estimates.no_ratio or len(fit.estimates.binding.jacobian):
        case = "a fit whose constraints or edits bind"
    elif not conditions.sample.dependence.independent:
        case = "time series or two-way clusters"
    elif conditions.sample.effects is not None:
        case = "absorbed effects"
    elif isinstance(terms, str):
        case = terms
    else:
        return terms
    raise SpecificationError(f"Newey and Smith's formulas for the bias do not cover {case}.")
