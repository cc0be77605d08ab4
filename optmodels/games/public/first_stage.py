"""The two-step estimator's first step: each player's choice on a polynomial in all covariates."""

import math
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from optmodels.base.arguments import require_count
from optmodels.base.errors import IdentificationError, SpecificationError
from optmodels.base.limits import require_size
from optmodels.engine.fit import Settings
from optmodels.engine.instance import optimise
from optmodels.games.public.choices import Choices
from optmodels.games.public.markets import Markets
from optmodels.games.public.responses import density_of
from optmodels.numerics.linalg import dependent_columns, inverse_transpose, lengths, triangular_root
from optmodels.numerics.tolerances import RANK_TOLERANCE
from optmodels.sample.separation import SeparationError, separated_rows
from optmodels_solvers.arrays import Flags, Floats

_MOST_MONOMIALS = 2000  # beyond which finding the dependent ones takes minutes
_MANY_TERMS = 200  # beyond which finding that they predict every choice takes long


class Chances(NamedTuple):
    """One player's estimated chances of entry.

    Attributes
    ----------
    slopes : ndarray of shape (markets, coefficients)
        Their derivatives.
    errors : ndarray of shape (markets, coefficients)
        Each market's share in the error of the coefficients.
    certain : ndarray
        Marks the markets in which the polynomial predicts the choice perfectly.
    """

    values: Floats
    slopes: Floats
    errors: Floats
    certain: Flags


def _independent(x: Floats) -> list[bool]:
    names = [*map(str, range(x.shape[1]))]
    dependent = dependent_columns(x, names)
    return [name not in dependent for name in names]


def _least_rank(x: Floats) -> int:
    """Count the columns that clearly add to the earlier ones, as products of dummies do not."""
    root = np.linalg.qr(x / lengths(x), mode="r")
    return int((np.abs(np.diagonal(root)) > RANK_TOLERANCE).sum())


def monomials(markets: Markets, degree: int) -> Floats:
    """Return all products of up to `degree` of the players' standardised columns."""
    require_count("degree", degree)
    sample, advice = markets.sample, "Use a lower degree=, or the method 'ml'."
    x = sample.matrix(column for d in markets.decisions for column in d.slopes.values())
    x = x[:, np.ptp(x, axis=0) > 0]
    x = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)])
    x = x[:, _independent(x)]
    count = math.comb(x.shape[1] - 1 + degree, degree)
    if count > _MOST_MONOMIALS:
        raise SpecificationError(f"The first step would have {count:,} monomials. {advice}")
    require_size(len(x), count, "monomials", advice)
    factors = combinations_with_replacement(range(x.shape[1]), degree)
    products = np.transpose([x[:, chosen].prod(axis=1) for chosen in factors])
    # With more than one term for two points, nearly any choices can be separated.
    most = max(_MANY_TERMS, len(x) / 2)
    terms = _least_rank(products) if count > most else count
    if terms > most:
        raise IdentificationError(
            f"The first step would have {terms:,} terms for {len(x):,} markets. So many fit the "
            f"choices themselves, and show no beliefs. {advice}"
        )
    return products


def estimate_chances(markets: Markets, player: str, x: Floats, settings: Settings) -> Chances:
    """Fit one player's choice on the independent columns of `x`.

    Where that predicts it perfectly, as in a cell that nobody enters, the likelihood's limit has
    the choice itself as the chance, and the rest is fitted on the other markets.
    """
    by_row, link = replace(markets.sample, clusters=None, cluster_labels=None), markets.link
    certain, own = np.zeros(len(x), dtype=bool), Settings(presolve=settings.presolve)
    while len(rows := np.flatnonzero(~certain)):
        basis = x[:, _independent(x[rows])]
        basis = basis @ inverse_transpose(triangular_root(basis[rows])).T
        columns = {f"{player} term {at}": z[rows] for at, z in enumerate(basis.T)}
        rest = by_row.take(rows).with_columns(columns)
        choice = Choices.of(rest, {player: {k: k for k in columns}}, link)
        try:
            best = optimise(choice.estimator(own), None, settings.solver, presolve=own.presolve)
        except SeparationError as error:
            certain[rows[separated_rows(error)]] = True
            continue
        at, payoffs, errors = choice.density.at(best.theta), basis @ best.theta, 0 * basis
        errors[rows] = np.linalg.solve(at.information, at.scores.T).T
        values = np.where(certain, by_row.columns[player], link.cdf(payoffs))
        slopes = (density_of(link, payoffs) * ~certain)[:, None] * basis
        return Chances(values, slopes, errors, certain)
    raise IdentificationError(
        f"The first step predicts every choice of {player!r} perfectly, so it shows no beliefs. "
        "Use a lower degree=, or the method 'ml'."
    )
