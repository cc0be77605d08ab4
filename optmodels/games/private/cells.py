"""Whether a game's cells show enough of each action."""

from collections.abc import Sequence

import numpy as np

from optmodels.base.errors import IdentificationError
from optmodels.games.parts import Cell, Decision
from optmodels.games.private.players import Players
from optmodels.numerics.linalg import dependent_columns, triangular_root
from optmodels.numerics.tolerances import RANK_TOLERANCE
from optmodels.sample.separation import require_no_separation
from optmodels_solvers.arrays import Ints


def _rows(game: Players, cells: Sequence[Cell]) -> Ints:
    return np.concatenate([game.sample.cells[cell.name] for cell in cells])


def frequency(game: Players, decision: Decision, cells: Sequence[Cell]) -> float:
    """Return the share who say yes in some cells; zero if the choice is never seen there."""
    rows = _rows(game, cells)
    weights = decision.row_weights(game.sample)[rows]
    yes = game.sample.columns[decision.name][rows] > 0
    for_, against = weights[yes].sum(), weights[~yes].sum()
    return float(for_ and for_ / (for_ + against))


def observed_rates(game: Players) -> dict[str, float]:
    """Return for each belief the frequency that it is about."""
    shares = ((d, c, frequency(game, d, [c])) for c in game.cells.values() for d in game.decisions)
    return {c.belief(d.rate): share if d.rate == d.name else 1 - share for d, c, share in shares}


def varies(game: Players, decision: Decision, cell: Cell) -> bool:
    """Tell whether a cell has rows of both choices."""
    return 0 < frequency(game, decision, [cell]) < 1


def _unanimity(game: Players, decision: Decision, cells: Sequence[Cell], place: str) -> str:
    rows = "row" if decision.after is None else f"row with {decision.after!r} 1"
    outcome = frequency(game, decision, cells)
    return f"{decision.label} is {outcome:g} in every {rows} of {place}"


def _exact_conditions(game: Players) -> bool:
    """Tell whether all rows of each group have the same moments, so that no mean is estimated."""
    sample = game.sample
    x = sample.matrix(column for d in game.decisions for column in d.slopes.values())
    return (
        all(
            len(group) == 1 and not np.ptp(x[_rows(game, group)], axis=0).any()
            for group in game.groups.values()
        )
        and not game.known.columns
    )


def require_usable_cells(game: Players) -> None:
    """Refuse cells that are too small, or clusters that are too few, to show a belief."""
    sample = game.sample
    units = sample.unit_of_row
    for cell in game.cells.values():
        if cell.name not in sample.cells:
            raise IdentificationError(f"No row of {cell.place} has any weight. Drop its rows.")
    for label, group in () if _exact_conditions(game) else game.groups.items():
        rows = _rows(game, group)
        count, needed = len(np.unique(units[rows])), len(game.unknowns(group))
        if count <= needed:
            place = Cell({} if label is None else {game.group_level: label}).place
            advice = (
                "Merge types, or drop those rows."
                if not sample.clustered
                else f"Each {game.group_level} must span more clusters than that."
            )
            raise IdentificationError(
                f"There are {needed} equilibrium conditions for {place}, but it has only {count} "
                f"{sample.unit_name}. {advice}"
            )
    require_both_actions(game, list(game.cells.values()), "the sample")
    if game.group_level == "market":  # there each type has effects of its own rates
        types: dict[object, list[Cell]] = {}
        for cell in game.cells.values():
            types.setdefault(cell.labels["type"], []).append(cell)
        for label, cells in types.items():
            require_both_actions(game, cells, Cell({"type": label}).place)


def require_both_actions(game: Players, cells: Sequence[Cell], place: str) -> None:
    """Refuse a decision that always goes the same way in some cells."""
    for decision in sorted(game.decisions, key=lambda d: d.after is not None):
        if not 0 < frequency(game, decision, cells) < 1:
            dropped = game.sample.dropped
            raise IdentificationError(
                f"{_unanimity(game, decision, cells, place)}: nobody takes the other action, so "
                "the belief about it is degenerate and its payoff has no finite estimate."
                + (" Merge that type with another." if len(cells) < len(game.cells) else "")
                + (f" Note that {dropped} rows were dropped for missing values." if dropped else "")
            )


def slopes_within_cells(game: Players) -> list[str]:
    """Return the slopes that can be told apart from an intercept for each cell."""
    sample = game.sample
    names = list(dict.fromkeys(name for d in game.decisions for name in d.slopes))
    parts, squares = [np.zeros((1, len(names)))], np.zeros(len(names))
    for d in (d for d in game.decisions if d.slopes):
        x, seen = sample.matrix(d.slopes.values()), d.row_weights(sample) > 0
        places = [names.index(name) for name in d.slopes]
        for cell in (cell for cell in game.cells.values() if varies(game, d, cell)):
            rows = sample.cells[cell.name]
            own = x[rows[seen[rows]]]
            squares[places] += np.sum(own**2, axis=0)
            parts.append(np.zeros((len(places), len(names))))
            parts[-1][:, places] = triangular_root(own - own[0])
    within = np.vstack(parts)
    within[:, np.linalg.norm(within, axis=0) <= RANK_TOLERANCE**2 * np.sqrt(squares)] = 0.0
    absorbed = dependent_columns(within, names) if names else {}
    return [name for name in names if name not in absorbed]


def linked_decisions(game: Players) -> list[Sequence[Decision]]:
    """Return the decisions one by one, or all together if they share a parameter."""
    names = [name for d in game.decisions for name in (*d.strategic, *d.slopes)]
    return [game.decisions] if len(set(names)) < len(names) else [[d] for d in game.decisions]


def require_overlap(game: Players, slopes: Sequence[str]) -> None:
    """Refuse covariates that predict a choice perfectly, beside an intercept for each cell."""
    sample = game.sample
    for decisions in linked_decisions(game):
        own = [name for name in slopes if any(name in d.slopes for d in decisions)]
        blocks = []
        for d in decisions:
            seen = d.row_weights(sample) > 0
            cells = (sample.cells[c.name] for c in game.cells.values() if varies(game, d, c))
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


def unanimous_cells(game: Players) -> list[str]:
    """Describe the cells in which some decision always goes the same way."""
    return [
        _unanimity(game, d, [cell], cell.place)
        for d in game.decisions
        for cell in game.cells.values()
        if not varies(game, d, cell)
    ]
