"""Whether the regressors of a linear model need instruments, and whether those identify it."""

from collections.abc import Sequence

import numpy as np

from optmodels.engine.hypothesis import HypothesisTest
from optmodels.estimators.squares import remaining_distance
from optmodels.numerics.linalg import inverse_transpose, left_inverse, lengths, triangular_root
from optmodels.numerics.tolerances import RANK_TOLERANCE
from optmodels.sample.absorbing import short_panel_warnings
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats

_NAMES = ("endogeneity", "KP LM", "KP Wald")


def iv_tests(
    sample: Sample, outcome: str, regressors: Sequence[str], instruments: Sequence[str]
) -> dict[str, HypothesisTest]:
    """Return the endogeneity test and Kleibergen and Paap's two, if any regressor is endogenous."""
    endogenous = [name for name in regressors if name not in instruments]
    if not endogenous:
        return {}
    if short_panel_warnings(sample, len(regressors)):
        reason = (
            "The endogeneity and Kleibergen-Paap tests would reject too often with so many "
            "absorbed effects. Cluster by the effect with the most levels."
        )
        return dict.fromkeys(_NAMES, HypothesisTest.withheld(reason))
    ordered = sorted(instruments, key=lambda name: name not in regressors)
    columns = sample.rooted([*ordered, *endogenous, outcome])
    root = triangular_root(columns)
    if (np.abs(np.diag(root)) <= RANK_TOLERANCE * lengths(root)).any():
        reason = "An equation fits exactly, so there is no endogeneity or Kleibergen-Paap test."
        return dict.fromkeys(_NAMES, HypothesisTest.withheld(reason))
    # The exogenous regressors are partialled out. The basis spans the excluded instruments, then
    # the first-stage residuals, then what is left of the outcome.
    included = len(regressors) - len(endogenous)
    excluded = len(instruments) - included
    basis = columns @ inverse_transpose(root).T[:, included:]
    d, y = root[included:, len(ordered) : -1], root[included:, -1]
    first_stage = d * (np.arange(len(d)) >= excluded)[:, None]
    tests = (
        _endogeneity(sample, basis, d, y, excluded),
        _rank(sample, basis, d[:excluded], d),
        _rank(sample, basis, d[:excluded], first_stage),
    )
    return dict(zip(_NAMES, tests, strict=True))


def _whitener(sample: Sample, instruments: Floats, errors: Floats) -> Floats | None:
    """Return a lower triangle that whitens the moments, unless their covariance is singular."""
    moments = sample.by_unit(instruments * errors[:, None])
    if sample.dependence.indefinite(moments):
        return None
    root = sample.dependence.root(moments)
    sizes = np.linalg.svd(root, compute_uv=False)
    usable = len(sample.units) > len(root) and sizes[-1] > RANK_TOLERANCE * sizes[0]
    return inverse_transpose(root) if usable else None


def _singular(sample: Sample) -> HypothesisTest:
    return HypothesisTest.withheld(
        f"The {sample.unit_name} are too few for the endogeneity or Kleibergen-Paap tests: the "
        "covariance of their moments is singular or indefinite."
    )


def _endogeneity(
    sample: Sample, basis: Floats, d: Floats, y: Floats, excluded: int
) -> HypothesisTest:
    """Return J with the endogenous regressors as instruments, less J without; both with one S."""
    residuals = basis @ (y - d @ (left_inverse(d) @ y))
    if (whitener := _whitener(sample, basis[:, :-1], residuals)) is None:
        return _singular(sample)
    slope, gap = whitener @ d[:-1], whitener @ y[:-1]
    rise = remaining_distance(slope, gap) - remaining_distance(slope[:excluded], gap[:excluded])
    return HypothesisTest.chi_square(rise, d.shape[1])


def _rank(sample: Sample, basis: Floats, fitted: Floats, errors: Floats) -> HypothesisTest:
    """Test that the first stage's coefficients `fitted` lack one of their full rank.

    `fitted` is Pi, of shape (excluded instruments, endogenous regressors). With `errors`
    standardised, v is the direction in which Pi is weakest, and A spans what the other directions
    leave of the instruments. This tests ``A' Pi v = 0`` (Kleibergen and Paap 2006): by Wald if
    `errors` are the first stage's residuals, and by LM if they are the regressors themselves.
    """
    standardise = inverse_transpose(triangular_root(errors)).T
    left, _, right = np.linalg.svd(fitted @ standardise)
    spare, weakest = left[:, fitted.shape[1] - 1 :], standardise @ right[-1]
    whitener = _whitener(sample, basis[:, : len(fitted)] @ spare, basis @ (errors @ weakest))
    if whitener is None:
        return _singular(sample)
    statistic = np.sum((whitener @ spare.T @ fitted @ weakest) ** 2)
    return HypothesisTest.chi_square(statistic, spare.shape[1])
