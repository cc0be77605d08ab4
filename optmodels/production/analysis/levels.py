"""Levels of productivity: performers of R&D against non-performers."""

import math

import numpy as np
import pandas as pd
from scipy import special

from optmodels.api.result import Result
from optmodels.production.analysis.productivity import (
    Column,
    mean,
    means_within,
    panel_column,
    productivity_of,
    variance,
)
from optmodels_solvers.arrays import Flags, Floats, Ints

_FEWEST_FIRMS = 20


def levels(
    fit: Result,
    *,
    by: Column | None = None,
    weights: Column | None = None,
    rd: Column | None = None,
) -> pd.DataFrame:
    """Compare the expected productivity g of performers and non-performers.

    The t and F tests compare rows. Kolmogorov-Smirnov compares firms, each by its mean over the
    years that follow R&D, or over all years if it has none; it needs 20 firms of each kind. All
    treat g as data.

    The one-sided Kolmogorov-Smirnov statistic is ``max(G - F)``, G being the performers'
    distribution. The paper prints the opposite sign.

    Parameters
    ----------
    fit : Result
    by : str or Series, optional
        A column such as a size class. Each of its values gets a row.
    weights : str or Series, optional
        Survey weights. The tests then use effective sample sizes, ``sum(w)^2 / sum(w^2)``.
    rd : str or Series, optional
        R&D spending, for a fit of the exogenous model.

    Returns
    -------
    pandas.DataFrame
        ``difference`` is the performers' mean less the others'. ``t_pvalue`` is for the hypothesis
        that their mean is greater, ``F_pvalue`` that their variance is, ``ks_pvalue`` that the
        distributions are equal, and ``dominance_pvalue`` that theirs dominates.
    """
    found = productivity_of(fit)
    performs, w = found.performers(rd), found.weights(weights)[found.rows]
    groups = {"all": np.ones(len(w), dtype=bool)}
    if by is not None:
        codes, labels = pd.factorize(
            panel_column(found.model, by, "by").iloc[found.rows], sort=True
        )
        groups = {label: codes == code for code, label in enumerate(labels)}
    table = {
        label: _moments(found.g[at], w[at], performs[at])
        | _distributions(found.g[at], w[at], performs[at], found.firms[at])
        for label, at in groups.items()
    }
    return pd.DataFrame.from_dict(table, orient="index")


def ks_pvalues(two_sided: float, one_sided: float) -> tuple[float, float]:
    """Return the limiting p-values of the scaled Kolmogorov-Smirnov statistics."""
    return float(special.kolmogorov(two_sided)), math.exp(-2 * one_sided**2)


def _effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


@np.errstate(all="ignore")
def _moments(g: Floats, weights: Floats, performs: Flags) -> dict[str, float]:
    both = [weights * ~performs, weights * performs]
    n, means = np.array([_effective_size(w) for w in both]), [mean(g, w) for w in both]
    variances = np.array([variance(g, w) for w in both]) * n / (n - 1)
    t, f = (means[0] - means[1]) / np.sqrt(np.sum(variances / n)), variances[0] / variances[1]
    return {
        "difference": means[1] - means[0],
        "std_nonperformers": np.sqrt(variances[0]),
        "std_performers": np.sqrt(variances[1]),
        "t": t,
        "t_pvalue": special.stdtr(n.min() - 1, -t),
        "F": f,
        "F_pvalue": special.fdtrc(n[0] - 1, n[1] - 1, f),
    }


def _distributions(g: Floats, weights: Floats, performs: Flags, firms: Ints) -> dict[str, float]:
    ever = np.bincount(firms, performs)[firms] > 0
    counted = (performs == ever).astype(float)
    first = np.unique(firms, return_index=True)[1]
    values, w = (means_within(firms, each, counted)[first] for each in (g, weights))
    order = np.argsort(values)
    both = [(w * ~ever[first])[order], (w * ever[first])[order]]
    counts = [int(np.count_nonzero(each)) for each in both]
    two_sided = one_sided = math.nan
    if min(counts) >= _FEWEST_FIRMS:
        gap = np.cumsum(both[1]) / both[1].sum() - np.cumsum(both[0]) / both[0].sum()
        gap = gap[np.append(np.diff(values[order]) > 0, True)]  # after the last of any ties
        scale = math.sqrt(1 / sum(1 / _effective_size(each) for each in both))
        two_sided, one_sided = scale * np.abs(gap).max(), scale * max(gap.max(), 0.0)
    equal, dominates = ks_pvalues(two_sided, one_sided)
    return {
        "nonperformers": counts[0],
        "performers": counts[1],
        "ks": two_sided,
        "ks_pvalue": equal,
        "dominance": one_sided,
        "dominance_pvalue": dominates,
    }
