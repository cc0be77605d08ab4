"""Why the data may fail to determine a game, in the user's terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from optmodels.equations.rows import Parameters, parameter_model, write_values
from optmodels.games.parts import Cell, Decision
from optmodels.numerics.errors import IdentificationError, listing
from optmodels.numerics.linalg import RANK_TOLERANCE, dependent_columns, lengths, triangular_root
from optmodels.sample.formulas import describe_dependence
from optmodels.sample.separation import require_no_separation
from optmodels_solvers.arrays import Floats, Ints
from optmodels_solvers.bridge.compiler import linearise

if TYPE_CHECKING:
    from optmodels.games.base import BayesianGame

# The beliefs' variation over their sampling noise is a first-stage F, and this its usual threshold.
_STRONG = 10.0


def _rows(game: BayesianGame, cells: Sequence[Cell]) -> Ints:
    return np.concatenate([game._sample.cells[cell.name] for cell in cells])


def frequency(game: BayesianGame, decision: Decision, cells: Sequence[Cell]) -> float:
    """Return the share who say yes in some cells; zero if the choice is never seen there."""
    rows = _rows(game, cells)
    weights = decision.row_weights(game._sample)[rows]
    yes = game._sample.columns[decision.name][rows] > 0
    for_, against = weights[yes].sum(), weights[~yes].sum()
    return float(for_ and for_ / (for_ + against))


def varies(game: BayesianGame, decision: Decision, cell: Cell) -> bool:
    """Tell whether a cell has rows of both choices."""
    return 0 < frequency(game, decision, [cell]) < 1


def _unanimity(game: BayesianGame, decision: Decision, cells: Sequence[Cell], place: str) -> str:
    rows = "row" if decision.after is None else f"row with {decision.after!r} 1"
    outcome = frequency(game, decision, cells)
    return f"{decision.label} is {outcome:g} in every {rows} of {place}"


def require_usable_cells(game: BayesianGame) -> None:
    """Refuse cells that are too small, or clusters that are too few, to show a belief."""
    sample = game._sample
    counted = sample.row_weights > 0
    units = np.arange(len(sample)) if sample.clusters is None else sample.clusters
    for cell in game._cells.values():
        if cell.name not in sample.cells or not counted[sample.cells[cell.name]].any():
            raise IdentificationError(f"No row of {cell.place} has any weight. Drop its rows.")
    for label, group in game._groups.items():
        rows = _rows(game, group)
        count, needed = len(np.unique(units[rows[counted[rows]]])), len(game._unknowns(group))
        if count <= needed:
            place = Cell({} if label is None else {game._group_level: label}).place
            advice = (
                "Merge types, or drop those rows."
                if sample.clusters is None
                else f"Each {game._group_level} must span more clusters than that."
            )
            raise IdentificationError(
                f"There are {needed} equilibrium conditions for {place}, but it has only {count} "
                f"{sample.unit_name}. {advice}"
            )
    game._require_actions()


def require_both_actions(game: BayesianGame, cells: Sequence[Cell], place: str) -> None:
    """Refuse a decision that always goes the same way in some cells."""
    for decision in sorted(game._decisions, key=lambda d: d.after is not None):
        if not 0 < frequency(game, decision, cells) < 1:
            dropped = game._sample.dropped
            raise IdentificationError(
                f"{_unanimity(game, decision, cells, place)}: nobody takes the other action, so "
                "the belief about it is degenerate and its payoff has no finite estimate."
                + (" Merge that type with another." if len(cells) < len(game._cells) else "")
                + (f" Note that {dropped} rows were dropped for missing values." * bool(dropped))
            )


def require_every_action_by_type(game: BayesianGame) -> None:
    """Refuse a type that never takes some action, in any market."""
    require_both_actions(game, list(game._cells.values()), "the sample")
    types: dict[object, list[Cell]] = {}
    for cell in game._cells.values():
        types.setdefault(cell.labels["type"], []).append(cell)
    for label, cells in types.items():
        require_both_actions(game, cells, Cell({"type": label}).place)


def slopes_within_cells(game: BayesianGame) -> list[str]:
    """Return the slopes that can be told apart from an intercept for each cell."""
    sample = game._sample
    names = list(dict.fromkeys(name for d in game._decisions for name in d.slopes))
    parts, squares = [np.zeros((1, len(names)))], np.zeros(len(names))
    for d in (d for d in game._decisions if d.slopes):
        x, seen = sample.matrix(d.slopes.values()), d.row_weights(sample) > 0
        places = [names.index(name) for name in d.slopes]
        for cell in (cell for cell in game._cells.values() if varies(game, d, cell)):
            rows = sample.cells[cell.name]
            own = x[rows[seen[rows]]]
            squares[places] += np.sum(own**2, axis=0)
            parts.append(np.zeros((len(places), len(names))))
            parts[-1][:, places] = triangular_root(own - own[0])
    within = np.vstack(parts)
    within[:, np.linalg.norm(within, axis=0) <= RANK_TOLERANCE**2 * np.sqrt(squares)] = 0.0
    absorbed = dependent_columns(within, names) if names else {}
    return [name for name in names if name not in absorbed]


def linked_decisions(game: BayesianGame) -> list[Sequence[Decision]]:
    """Return the decisions one by one, or all together if they share a parameter."""
    names = [name for d in game._decisions for name in (*d.strategic, *d.slopes)]
    return [game._decisions] if len(set(names)) < len(names) else [[d] for d in game._decisions]


def require_overlap(game: BayesianGame, slopes: Sequence[str]) -> None:
    """Refuse covariates that predict a choice perfectly, beside an intercept for each cell."""
    sample = game._sample
    for decisions in linked_decisions(game):
        own = [name for name in slopes if any(name in d.slopes for d in decisions)]
        blocks = []
        for d in decisions:
            seen = d.row_weights(sample) > 0
            cells = (sample.cells[c.name] for c in game._cells.values() if varies(game, d, c))
            blocks += [(d, rows[seen[rows]]) for rows in cells]
        if not (own and blocks):
            continue
        y = np.concatenate([sample.columns[d.name][rows] for d, rows in blocks])
        x, top = np.zeros((len(y), len(blocks) + len(own))), 0
        for at, (d, rows) in enumerate(blocks):
            block, top = x[top : top + len(rows)], top + len(rows)
            block[:, at] = 1.0
            for name in d.slopes.keys() & set(own):
                block[:, len(blocks) + own.index(name)] = sample.columns[d.slopes[name]][rows]
        names = [*(f"{at} Intercept" for at in range(len(blocks))), *own]
        outcome = " or ".join(d.label for d in decisions)
        positions = np.concatenate([rows for _, rows in blocks])
        require_no_separation(x, y, names, outcome, sample, positions)


def unanimous_cells(game: BayesianGame) -> list[str]:
    """Describe the cells in which some decision always goes the same way."""
    return [
        _unanimity(game, d, [cell], cell.place)
        for d in game._decisions
        for cell in game._cells.values()
        if not varies(game, d, cell)
    ]


def _some(findings: Sequence[str]) -> str:
    return "; ".join(findings[:3]) + (f"; and {len(findings) - 3} more" * (len(findings) > 3))


def require_identified(game: BayesianGame) -> None:
    """Refuse payoffs whose regressors are collinear at the beliefs that the data show."""
    look = game._cached_first_look
    strategic = list(dict.fromkeys(name for d in game._decisions for name in d.strategic))
    names = [*(name for name in look.names if name not in strategic), *strategic]
    order = [look.names.index(name) for name in names]
    if not (dependent := dependent_columns(look.root[:, order], names)):
        return
    unanimous = unanimous_cells(game)
    if unanimous and not dependent_columns(look.regression(informative=False)[:, order], names):
        raise IdentificationError(
            f"{_some(unanimous)}: nobody takes the other action, and the rest of the data do not "
            f"determine {listing(dependent)}. Merge types, or drop a term."
        )
    if covariates := {name: makers for name, makers in dependent.items() if name not in strategic}:
        raise IdentificationError(
            f"The regressors are collinear: {describe_dependence(covariates)}. Drop a term."
        )
    raise IdentificationError(_absorbed(game, dependent, strategic))


def _absorbed(game: BayesianGame, dependent: dict[str, list[str]], strategic: list[str]) -> str:
    """Say why some strategic effects cannot be told from the other terms."""
    effects = listing(dependent)
    blamed = [*dict.fromkeys(n for makers in dependent.values() for n in makers)]
    covariates = [name for name in blamed if name not in strategic]
    by_market = game._group_level == "market"
    if len(game._groups) == 1 and any(name.endswith("Intercept") for name in covariates):
        remedy = "several markets with market=" if by_market else "public market types with type="
        return (
            f"The intercept absorbs {effects}: every player holds the same belief about "
            f"{'the whole market' if by_market else 'its rivals'}, so {listing(covariates)} can "
            f"stand in for its effect. Write the formulas with '0 +', or give {remedy}."
        )
    if len({cell.labels.get("type") for cell in game._cells.values()}) == 1 and by_market:
        return (
            f"There is only one type, whose rates are the overall ones, so {effects} cannot be "
            "told from the effects of the type's rates. The game needs two or more types."
        )
    look = game._cached_first_look
    spreads = [
        np.ptp([look.values[cell.of(f"belief.{d.rate}")] for cell in game._cells.values()])
        for d in game._decisions
    ]
    if not covariates or (len(game._cells) > 1 and min(spreads) < RANK_TOLERANCE):
        return (
            f"The types do not differ: their rates are the same, so the data do not determine "
            f"{effects}. Choose types that behave differently."
        )
    return (
        f"{listing(covariates)} absorb {effects}: they add up to an intercept, or vary across "
        "types and markets just as beliefs do. Drop one such term, or add types or markets."
    )


def doubts(game: BayesianGame) -> list[str]:
    """Return reasons to distrust an estimate that does exist."""
    found = []
    if unanimous := unanimous_cells(game):
        found.append(
            f"{_some(unanimous)}. The estimate rests on the payoffs that cells share, and the "
            "LR test of equilibrium is rough. Consider merging types."
        )
    if weak := list(weak_effects(game)):
        found.append(
            f"The types do not differ enough: the beliefs behind {listing(weak)} vary by little "
            "more than sampling noise, beyond what the other terms explain. Such effects are "
            "weakly identified, so their estimates and Wald intervals are unreliable. Choose types "
            "that behave more differently, or use profile intervals."
        )
    return found


def weak_effects(game: BayesianGame) -> Iterator[str]:
    """Yield the strategic effects whose regressor varies by little more than noise."""
    look, sample = game._cached_first_look, game._sample
    model = parameter_model(look.values)
    write_values(model.theta, np.array(list(look.values.values())))
    theta = Parameters(model.theta.items())
    # One line for each decision in each cell, and a column for each term that is constant in cells.
    lines = [(d, cell) for d in game._decisions for cell in game._cells.values()]
    variances = dict.fromkeys(look.values, 0.0)
    design = {name: np.zeros(len(lines)) for name in look.names}
    entries, beliefs, varying = [], [], set()
    for at, (d, cell) in enumerate(lines):
        rows, belief = sample.cells[cell.name], cell.of(f"belief.{d.rate}")
        weights = d.row_weights(sample)[rows]
        count = weights.sum() ** 2 / (weights @ weights) if weights.any() else 1.0
        variances[belief] = look.values[belief] * (1 - look.values[belief]) / count
        for name, column in d.slopes.items():
            values = sample.columns[column][rows]
            design[name][at] = values[0] * np.sqrt(count)
            varying |= {name} if np.ptp(values) else set()
        entries += [(name, at, np.sqrt(count)) for name in d.strategic]
        beliefs += game._expected(cell, theta)[d.name]
    levels, slopes = linearise(beliefs, model.theta)
    noises = {name: np.zeros((len(lines), len(theta))) for name, _, _ in entries}
    for (name, at, size), level, slope in zip(entries, levels, slopes, strict=True):
        design[name][at] = size * level
        noises[name][at] = size * slope * np.sqrt(list(variances.values()))
    for name, noise in noises.items():
        others = np.array([x for k, x in design.items() if k != name and k not in varying])
        own = _residuals(np.column_stack([design[name], noise]), others.reshape(-1, len(lines)).T)
        by_chance = np.sum(own[:, 1:] ** 2)
        if by_chance > 1e-12 * np.sum(noise**2) and np.sum(own[:, 0] ** 2) < _STRONG * by_chance:
            yield name


def _residuals(values: Floats, regressors: Floats) -> Floats:
    regressors = regressors / lengths(regressors)
    residuals: Floats = values - regressors @ np.linalg.lstsq(regressors, values, rcond=1e-10)[0]
    return residuals
