"""Weighted summaries that the analyses share."""

from __future__ import annotations

import math

import numpy as np

from optmodels.numerics.errors import SpecificationError
from optmodels_solvers.arrays import Flags, Floats, Ints

Trim = float | tuple[float, float]


def mean(values: Floats, weights: Floats) -> float:
    """Return the weighted mean, or NaN if nothing has weight."""
    return float(values @ weights / weights.sum()) if weights.any() else math.nan


def variance(values: Floats, weights: Floats) -> float:
    """Return the weighted mean squared deviation."""
    return mean((values - mean(values, weights)) ** 2, weights)


def quantiles(values: Floats, weights: Floats, levels: list[float]) -> Floats:
    """Return quantiles of the distribution in which each value is repeated by its weight."""
    if not weights.any():
        return np.full(len(levels), np.nan)
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")


def shares_within(groups: Ints, weights: Floats) -> Floats:
    """Scale weights to sum to one in each group, so that a mean counts the groups equally."""
    codes = np.unique(groups, return_inverse=True)[1]
    totals = np.bincount(codes, weights)[codes]
    return weights / np.where(totals > 0, totals, 1.0)


def means_within(groups: Ints, values: Floats, weights: Floats) -> Floats:
    """Return the mean of each row's group; the groups are numbered from zero."""
    return np.bincount(groups, values * shares_within(groups, weights)).astype(float)[groups]


def untrimmed(values: Floats, weights: Floats, trim: Trim) -> Flags:
    """Mark the values left after cutting a share from each tail, or (left, right) shares."""
    try:
        left, right = np.broadcast_to(np.asarray(trim, dtype=float), 2)
    except (TypeError, ValueError):
        left = right = math.nan
    if not (left >= 0 and right >= 0 and left + right < 1):
        raise SpecificationError(
            f"trim= is the share to cut from each tail, such as 0.025, or a pair; got {trim!r}."
        )
    lowest, highest = (
        quantiles(values, weights, [left])[0],
        -quantiles(-values, weights, [right])[0],
    )
    kept: Flags = (values >= lowest) & (values <= highest)
    return kept
