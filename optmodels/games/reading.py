"""A game's formulas and data, read into its players."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from optmodels.base.arguments import require_choice
from optmodels.base.errors import SpecificationError, suggestion
from optmodels.base.types import Data
from optmodels.equations.links import read_link
from optmodels.games.parts import Decision, require_simultaneous, split_rows
from optmodels.games.private.entry import Entrants
from optmodels.games.private.investment import Firms
from optmodels.games.private.known_means import GivenMeans, KnownMeans
from optmodels.games.public.markets import Markets
from optmodels.sample.equation import Equation
from optmodels.sample.frames import as_frame
from optmodels.sample.mask import select_rows
from optmodels_solvers.arrays import Floats


def read_firms(
    data: pd.DataFrame,
    stay: str,
    invest: str,
    type: str,
    market: str | None,
    known_means: GivenMeans | None,
    cluster: str | None,
    sample_weights: str | None,
) -> Firms:
    """Check the arguments of `Game`."""
    staying, investing = Equation.parse(stay), Equation.parse(invest)
    require_simultaneous([staying, investing], data)
    known, outcomes = KnownMeans(known_means), (staying.outcome + investing.outcome).variables(data)
    if chosen := [column for column in outcomes if column in known.columns]:
        raise SpecificationError(
            f"{chosen[0]!r} is an outcome, but known_means= is for covariates. Constrain the "
            "beliefs instead."
        )
    if type is None:
        raise SpecificationError("type= must name the column of the firms' public types.")
    needed = [*staying.variables(data), *investing.regressors.variables(data)]
    needed += [*known.columns, type, *([] if market is None else [market])]
    stayers = [(investing.outcome.variables(data), staying.selected(data))]
    frame, sample = select_rows(
        data, needed, needed_where=stayers, cluster=cluster, sample_weights=sample_weights
    )
    stays, stay_columns = Decision.read(
        "stay", staying, frame, rate="exit", strategic=("type_exit_rate", "overall_exit_rate")
    )
    invests, columns = Decision.read(
        "invest",
        investing,
        frame,
        rate="invest",
        strategic=("type_rate", "overall_rate"),
        after=("stay", stay_columns["stay"]),
    )
    labels = {"market": market, "type": type}
    cells, sample = split_rows(frame, sample, labels)
    if sample.weightless:  # a type without weight is refused later, as its rivals do meet it
        cells = split_rows(*select_rows(data, needed, needed_where=stayers), labels)[0]
    sample = sample.with_columns(columns | stay_columns | known.read(frame))
    return Firms(
        sample=sample, decisions=(invests, stays), cells=cells, label_columns=labels, known=known
    )


def read_entrants(
    players: Mapping[str, str],
    data: Data,
    type: str | None,
    common: str | Iterable[str] | None,
    link: str,
    information: str,
    cluster: str | None,
    sample_weights: str | None,
) -> Entrants | Markets:
    """Check the arguments of `EntryGame`."""
    require_choice("information", information, ("private", "public"))
    if information == "public" and type is not None:
        raise SpecificationError(
            "With information='public' beliefs depend on all covariates, so there is no type=. If "
            f"it moves payoffs, put C({type}) in the formulas."
        )
    if not isinstance(players, Mapping) or len({*map(str, players)}) < max(len(players), 2):
        raise SpecificationError("An entry game takes {player: formula} for two or more players.")
    shocks, data = read_link(link), as_frame(data)
    equations = {str(player): Equation.parse(formula) for player, formula in players.items()}
    if len({equation.outcome for equation in equations.values()}) < len(equations):
        raise SpecificationError("Two players have the same outcome. Each needs its own.")
    require_simultaneous(equations.values(), data)
    shared = [common] if isinstance(common, str) else list(() if common is None else common)
    needed = [name for equation in equations.values() for name in equation.variables(data)]
    frame, sample = select_rows(
        data,
        needed if type is None else [*needed, type],
        cluster=cluster,
        sample_weights=sample_weights,
    )
    decisions, columns = [], dict[str, Floats]()
    for player, equation in equations.items():
        decision, own = Decision.read(
            player, equation, frame, rate=player, strategic=["rivals"], common=shared
        )
        decisions.append(decision)
        columns |= own
    _require_shared(decisions, shared)
    sample = sample.with_columns(columns)
    if information == "public":
        return Markets(sample=sample, decisions=decisions, link=shocks)
    labels = {"type": type}
    cells, sample = split_rows(frame, sample, labels)
    return Entrants(
        sample=sample, decisions=decisions, cells=cells, label_columns=labels, link=shocks
    )


def _require_shared(decisions: Sequence[Decision], common: Iterable[str]) -> None:
    """Refuse a common term that fewer than two players have."""
    for term in common:
        if sum(term in (*d.strategic, *d.slopes) for d in decisions) < 2:
            terms = [x[len(d.name) + 1 :] for d in decisions for x in d.slopes.values()]
            choices = ["rivals", *(t for t in dict.fromkeys(terms) if terms.count(t) > 1)]
            raise SpecificationError(
                f"common= names {term!r}, which is not a term of two or more players. "
                + suggestion(term, choices)
            )
