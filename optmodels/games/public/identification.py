"""Why the data may fail to determine the public game, in the user's terms."""

from itertools import compress, permutations

import numpy as np
import pandas as pd

from optmodels.base.errors import IdentificationError, IdentificationWarning, listing
from optmodels.engine.estimates import Estimates
from optmodels.games.public.markets import Markets
from optmodels.numerics.linalg import lengths, require_full_rank, standard_errors
from optmodels.numerics.tolerances import RANK_TOLERANCE, WEAK_F, ZERO_EIGENVALUE
from optmodels_solvers.arrays import Flags


def require_variation(markets: Markets) -> None:
    """Refuse a player who always acts alike, and collinear regressors."""
    sample, choices = markets.sample, markets.without_rivals
    for d in markets.decisions:
        seen = sample.columns[d.name]
        if not np.ptp(seen):
            raise IdentificationError(
                f"{d.label} is {seen[0]:g} in every market, so its payoff has no finite estimate. "
                "Leave that player out."
            )
    if not choices.parameters:
        raise IdentificationError(no_exclusion(markets.parameters))
    design = choices.design * np.sqrt(sample.row_weights)[:, None, None]
    require_full_rank(design.reshape(-1, design.shape[2]), choices.parameters)


def excluded_terms(markets: Markets) -> dict[str, list[str]]:
    """Return for each effect of rivals the slopes that move those rivals, but not the player."""
    excluded: dict[str, dict[str, None]] = {d.strategic[0]: {} for d in markets.decisions}
    for player, rival in permutations(markets.decisions, 2):
        own, other = (markets.sample.rooted(d.slopes.values()) for d in (player, rival))
        own, other = own / lengths(own), other / lengths(other)
        rest = np.linalg.norm(other - own @ np.linalg.lstsq(own, other)[0], axis=0)
        shifts = (rest > RANK_TOLERANCE) & (
            np.ptp(markets.sample.matrix(rival.slopes.values()), axis=0) > 0
        )
        excluded[player.strategic[0]] |= dict.fromkeys(compress(rival.slopes, shifts))
    return {effect: list(slopes) for effect, slopes in excluded.items()}


def no_exclusion(effects: list[str]) -> str:
    """Say that some effects of rivals have no excluded term."""
    return (
        f"Only the shape of the shocks' distribution could identify {listing(effects)}: no "
        "regressor of a rival is excluded from the player's own payoff. Give each player a "
        "covariate of its own, such as its cost or its distance."
    )


def exclusion_warnings(
    excluded: dict[str, list[str]], without_rivals: Estimates
) -> list[IdentificationWarning]:
    """Warn of effects whose excluded terms add less than `WEAK_F` to a Wald statistic."""
    errors = standard_errors(without_rivals.cov)
    t, correlation = without_rivals.theta / errors, without_rivals.cov / np.outer(errors, errors)
    warnings = []
    for effect, names in excluded.items():
        at = np.isin(without_rivals.names, names)
        wald = t[at] @ np.linalg.pinv(correlation[np.ix_(at, at)], ZERO_EIGENVALUE) @ t[at]
        if not names:
            warnings.append(IdentificationWarning(no_exclusion([effect])))
        elif wald - len(names) < WEAK_F:
            warnings.append(
                IdentificationWarning(
                    f"{effect!r} is weakly identified: the excluded {listing(names)} hardly move "
                    "the rivals' choices. Its estimate and Wald interval are unreliable."
                )
            )
    return warnings


def several_equilibria(index: pd.Index, several: Flags) -> str:
    """Name the markets that have more than one."""
    labels = listing(index[several], 4)
    return f"{several.sum():,} of {len(several):,} markets have several equilibria (rows {labels})"
