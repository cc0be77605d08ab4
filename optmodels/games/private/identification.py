"""Why the data may fail to determine a game, in the user's terms."""

from collections.abc import Iterator, Sequence

import numpy as np

from optmodels.base.errors import IdentificationError, IdentificationWarning, listing
from optmodels.engine.fit import Remarks
from optmodels.equations.rows import Parameters, parameter_model, write_values
from optmodels.games.private.cells import unanimous_cells
from optmodels.games.private.first_stage import FirstStage
from optmodels.games.private.players import Players
from optmodels.numerics.linalg import collinear, dependent_columns, lengths
from optmodels.numerics.tolerances import RANK_TOLERANCE, ROUNDING, WEAK_F, ZERO_SINGULAR_VALUE
from optmodels_solvers.arrays import Floats
from optmodels_solvers.bridge.compiler import linearise

_VARY_BELIEFS = (
    "Give public market types with type=, or use information='public' if the players see each "
    "other's covariates."
)


def _some(findings: Sequence[str]) -> str:
    return "; ".join(findings[:3]) + (
        f"; and {len(findings) - 3} more" if len(findings) > 3 else ""
    )


def require_identified(stage: FirstStage) -> None:
    """Refuse payoffs whose regressors are collinear at the beliefs that the data show."""
    game, strategic = stage.game, stage.game.effects
    names = [*(name for name in stage.names if name not in strategic), *strategic]
    order = [stage.names.index(name) for name in names]
    dependent = dependent_columns(stage.root[:, order], names)
    if not dependent:
        return
    unanimous = unanimous_cells(game)
    if unanimous and not dependent_columns(stage.regression(informative=False)[:, order], names):
        raise IdentificationError(
            f"{_some(unanimous)}: nobody takes the other action, and the rest of the data do not "
            f"determine {listing(dependent)}. Merge types, or drop a term."
        )
    covariates = {name: makers for name, makers in dependent.items() if name not in strategic}
    if covariates:
        raise collinear("regressors", covariates)
    raise IdentificationError(_absorbed(stage, dependent, strategic))


def _absorbed(stage: FirstStage, dependent: dict[str, list[str]], strategic: list[str]) -> str:
    """Say why some strategic effects cannot be told from the other terms."""
    game, effects = stage.game, listing(dependent)
    blamed = [*dict.fromkeys(n for makers in dependent.values() for n in makers)]
    covariates = [name for name in blamed if name not in strategic]
    by_market = game.group_level == "market"
    if len(game.groups) == 1 and any(name.endswith("Intercept") for name in covariates):
        remedy = (
            "Give several markets with market=. Or write the formulas with '0 +', and read that "
            "effect as including the intercept."
            if by_market
            else _VARY_BELIEFS
        )
        return (
            f"The intercept absorbs {effects}: every player holds the same belief about "
            f"{'the whole market' if by_market else 'its rivals'}, so {listing(covariates)} can "
            f"stand in for its effect. {remedy}"
        )
    if len({cell.labels.get("type") for cell in game.cells.values()}) == 1 and by_market:
        return (
            f"There is only one type, whose rates are the overall ones, so {effects} cannot be "
            "told from the effects of the type's rates. The game needs two or more types."
        )
    spreads = [
        np.ptp([stage.values[cell.belief(d.rate)] for cell in game.cells.values()])
        for d in game.decisions
    ]
    if not covariates or (len(game.cells) > 1 and min(spreads) < RANK_TOLERANCE):
        return (
            f"The types do not differ: their rates are the same, so the data do not determine "
            f"{effects}. Choose types that behave differently."
        )
    return (
        f"{listing(covariates)} absorb {effects}: they add up to an intercept, or vary across "
        "types and markets just as beliefs do. Drop one such term, or add types or markets."
    )


def constant_beliefs(game: Players, theta: Floats) -> Remarks:
    """Say which effects are intercepts by another name, as all rows share the belief."""
    values = dict(zip(game.parameters, theta, strict=True))
    names = list(
        dict.fromkeys(
            d.strategic[-1] for d in game.decisions if abs(values[d.strategic[-1]]) > RANK_TOLERANCE
        )
    )
    if len(game.groups) > 1 or not names:
        return Remarks()
    cause = f"{listing(names)} cannot be told from an intercept"
    if game.group_level == "market":  # the paper's own model, whose other effects are sound
        return Remarks([f"In one market {cause}, which is taken to be zero."])
    warning = IdentificationWarning(
        f"Beliefs are the same in every market, so {cause}. The estimate is no evidence of "
        f"competition: it changes with the origin of any covariate. {_VARY_BELIEFS}"
    )
    return Remarks(warnings=[warning])


def identification_warnings(stage: FirstStage) -> list[IdentificationWarning]:
    """Return reasons to distrust an estimate that does exist."""
    found = []
    if unanimous := unanimous_cells(stage.game):
        found.append(
            IdentificationWarning(
                f"{_some(unanimous)}. The estimate rests on the payoffs that cells share, and the "
                "LR test of equilibrium is rough. Consider merging types."
            )
        )
    if weak := list(weak_effects(stage)):
        found.append(
            IdentificationWarning(
                f"The types do not differ enough: the beliefs behind {listing(weak)} vary by "
                "little more than sampling noise, beyond what the other terms explain. Such "
                "effects are weakly identified, so their estimates and Wald intervals are "
                "unreliable. Choose types that behave more differently, or use profile intervals."
            )
        )
    return found


def weak_effects(stage: FirstStage) -> Iterator[str]:
    """Yield the strategic effects whose regressor has a first-stage F that is weak.

    A regressor has one value for each decision in each cell, weighted by the root of the cell's
    size. With M taking out the other terms that are constant within cells, and N its derivatives in
    the beliefs times their binomial standard errors, ``F = |M regressor|^2 / |M N|^2``.
    """
    game, sample = stage.game, stage.game.sample
    model = parameter_model(stage.values)
    write_values(model.theta, np.array(list(stage.values.values())))
    theta = Parameters(model.theta.items())
    # One line for each decision in each cell, and a column for each term that is constant in cells.
    lines = [(d, cell) for d in game.decisions for cell in game.cells.values()]
    variances = dict.fromkeys(stage.values, 0.0)
    design = {name: np.zeros(len(lines)) for name in stage.names}
    entries, beliefs, varying = [], [], set()
    for at, (d, cell) in enumerate(lines):
        rows, belief = sample.cells[cell.name], cell.belief(d.rate)
        weights = d.row_weights(sample)[rows]
        count = weights.sum() ** 2 / (weights @ weights) if weights.any() else 1.0
        variances[belief] = stage.values[belief] * (1 - stage.values[belief]) / count
        for name, column in d.slopes.items():
            values = sample.columns[column][rows]
            design[name][at] = values[0] * np.sqrt(count)
            varying |= {name} if np.ptp(values) else set()
        entries += [(name, at, np.sqrt(count)) for name in d.strategic]
        beliefs += game.expected(cell, theta)[d.name]
    levels, slopes = linearise(beliefs, model.theta)
    noises = {name: np.zeros((len(lines), len(theta))) for name, _, _ in entries}
    for (name, at, size), level, slope in zip(entries, levels, slopes, strict=True):
        design[name][at] = size * level
        noises[name][at] = size * slope * np.sqrt(list(variances.values()))
    for name, noise in noises.items():
        others = np.array([x for k, x in design.items() if k != name and k not in varying])
        own = _residuals(np.column_stack([design[name], noise]), others.reshape(-1, len(lines)).T)
        by_chance = np.sum(own[:, 1:] ** 2)
        if by_chance > ROUNDING * np.sum(noise**2) and np.sum(own[:, 0] ** 2) < WEAK_F * by_chance:
            yield name


def _residuals(values: Floats, regressors: Floats) -> Floats:
    regressors = regressors / lengths(regressors)
    residuals: Floats = (
        values - regressors @ np.linalg.lstsq(regressors, values, rcond=ZERO_SINGULAR_VALUE)[0]
    )
    return residuals
