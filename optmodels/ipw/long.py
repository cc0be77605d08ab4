"""Reading a long table of units and waves, in which attrition shows as absent rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_choice
from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.equations.links import Link
from optmodels.ipw.columns import Columns, require_present
from optmodels.ipw.plan import IPWFormulas, MomentFunction, MomentPlan, Place
from optmodels.ipw.stages import Stage
from optmodels.ipw.wide import ATTRIBUTE_ADVICE
from optmodels.sample.formulas import Terms
from optmodels.sample.frames import require_columns, with_derived
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import complete_rows, select_rows
from optmodels.sample.origin import Origin
from optmodels.sample.panel import Panel, read_panel
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Ints


class Waves(Panel):
    """A panel whose periods are positions in the `labels` of its waves."""

    labels: list[str]

    @classmethod
    def read(cls, data: pd.DataFrame, unit: str, wave: str) -> Waves:
        everywhere = np.ones(len(data), bool)
        advice = "A row without it would pass for attrition."
        require_present(data, [unit, wave], everywhere, "The identifier", advice)
        period, waves = _ordered(data[wave])
        if len(waves) < 2:
            raise DataError(f"A panel needs at least two waves, but {wave!r} has {len(waves)}.")

        def repeats(panel: Panel) -> str:
            twice = panel.repeated
            pairs = zip(panel.units[panel.unit[twice]], panel.period[twice], strict=True)
            named = (f"{unit} {label}, {wave} {waves[at]}" for label, at in pairs)
            return f"There is more than one row for {listing(named)}."

        panel, _ = read_panel(data, unit, period, repeats, sort_units=True)
        return cls(data=data, units=panel.units, unit=panel.unit, period=period, labels=waves)

    @property
    def waves(self) -> list[str]:
        """The labels of the waves that any row is left in."""
        return self.labels[: self.period.max() + 1]

    def place(self, wave: int) -> Place:
        rows, label = self.period == wave, self.waves[wave]
        return Place(wave, self.unit[rows], rows, f"wave_{label}.", f"@{label}")


def _ordered(column: pd.Series) -> tuple[Ints, list[str]]:
    """Put waves in the order of time, which the alphabet does not give."""
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if isinstance(column.dtype, pd.CategoricalDtype) and not ordered:  # their order means nothing
        column = column.astype(column.cat.categories.dtype)
    codes, values = pd.factorize(column, sort=True)
    if isinstance(values, pd.DatetimeIndex):
        return codes, list(values.astype(str))
    labels = [f"{value:.12g}" if isinstance(value, float) else str(value) for value in values]
    if ordered or not any(isinstance(value, str) for value in values):
        return codes, labels
    parts = pd.Series(labels).str.extract(r"^(\D*)(\d+)$")
    if parts[1].isna().any() or parts[0].nunique() > 1:
        raise DataError(
            f"The order of the waves {listing(labels)} is not clear. Make {column.name!r} numbers, "
            "dates or an ordered categorical."
        )
    order = np.argsort(parts[1].astype(int).to_numpy())
    return np.argsort(order)[codes], [labels[at] for at in order]


def read_long(
    outcome: IPWFormulas | MomentFunction,
    panel: Waves,
    selection: str | None,
    link: Link,
    *,
    pooled: bool,
    pool_selection: bool,
    after_gap: str,
    cluster: str | None,
    sample_weights: str | None,
) -> tuple[MomentPlan, Sample]:
    """Check the arguments of `IPW.from_panel`, and return its plan and sample of units."""
    terms, total = _attributes(selection), len(panel.units)
    attributes, variables = terms.variables(panel.data), outcome.variables(panel.data)
    data = with_derived(panel.data, [*attributes, *variables])
    panel = replace(panel, data=data)
    require_columns(data, variables)
    answered = panel.unbroken(data[outcome.responses(data)].notna().all(axis=1).to_numpy())
    at_risk = answered & (panel.period < len(panel.waves) - 1)
    require_present(data, attributes, at_risk, "The attribute", ATTRIBUTE_ADVICE)
    panel, notes = _observed(panel, variables, after_gap)

    cluster = None if cluster == panel.units.name else cluster
    units = panel.by_unit([name for name in (cluster, sample_weights) if name is not None])
    _, sample = select_rows(units, [], cluster=cluster, sample_weights=sample_weights)
    panel = panel.keep(panel.units.isin(sample.index)[panel.unit])
    if len(panel.waves) < 2:
        raise DataError("No unit has complete rows in both of the first two waves.")
    dropped = total - len(sample) - sample.weightless
    # What reads the data after a fit finds each unit's earliest row.
    order = np.lexsort((panel.period, panel.unit))
    earliest = order[np.unique(panel.unit[order], return_index=True)[1]]
    origin = Origin.of(panel.data, earliest[panel.units.get_indexer(sample.index)])
    columns = Columns(replace(sample, dropped=dropped, of_units=True, origin=origin))

    places = [panel.place(wave) for wave in range(len(panel.waves))]
    places = [replace(place, prefix="") for place in places] if pooled else places
    frame = complete_rows(panel.data, panel.period >= 0, variables)
    blocks = sorted(outcome.blocks(frame, places, columns), key=lambda block: block.depth)
    stages = _stages(panel, terms, link, pool_selection, columns)
    counts = zip(panel.waves, np.bincount(panel.period), strict=True)
    notes.append("A row is a unit. By wave: " + ", ".join(f"{n:,} in {w}" for w, n in counts) + ".")
    retention = "independent" if selection is None else f"on the previous wave's {selection}"
    description = f"{outcome.description} | retention: {retention}"
    plan = MomentPlan(stages, blocks, outcome.start, description, notes, outcome.indices)
    sample = columns.sample(np.bincount(panel.unit) - 1)
    if pooled:
        return replace(plan, description=f"{description} | waves pooled"), sample
    # Within one wave a trend or a wave's dummy repeats the intercept, by no fault of the user's.
    plan, repeats = plan.pruned(sample)
    if repeats:
        notes.append(f"Moments that repeat others of their wave are left out: {listing(repeats)}.")
    return replace(plan, notes=notes), sample


def _attributes(selection: str | None) -> Terms:
    if selection is None:
        return Terms(())
    if isinstance(selection, str):
        selection = selection.strip().removeprefix("~")
    if not isinstance(selection, str) or "~" in selection:
        raise SpecificationError(
            "In a panel, selection= holds only the previous wave's attributes, as in 'y + x'. "
            "Who is retained is read from the rows that are present."
        )
    return Terms.parse(selection)


def _observed(panel: Waves, variables: list[str], after_gap: str) -> tuple[Waves, list[str]]:
    """Keep each unit's complete rows up to its first absence, and say what that leaves out."""
    require_choice("after_gap", after_gap, ("error", "drop"))
    complete = panel.data[variables].notna().all(axis=1).to_numpy()
    kept, notes = panel.unbroken(complete), []
    if not kept.any():
        gaps = panel.data.loc[panel.period == 0, list(dict.fromkeys(variables))].isna().any()
        raise DataError(
            f"Every row of the first wave, {panel.waves[0]}, lacks one of "
            f"{listing(gaps.index[gaps])}. Start the panel at a later wave."
        )
    if not complete.all():
        notes.append(f"Rows that count as absent, for a missing value: {(~complete).sum():,}.")
    late = complete & ~kept
    if late.any():
        if after_gap == "error":
            raise DataError(
                f"A unit is seen after a wave in which it was absent or incomplete: "
                f"{panel.units.name} {listing(panel.units[np.unique(panel.unit[late])])}, in rows "
                f"{listing(panel.data.index[late])}. Pass after_gap='drop' to treat a first "
                "absence as final, which also leaves out late entrants."
            )
        notes.append(f"Rows dropped because they follow an absence: {late.sum():,}.")
    return panel.keep(kept), notes


def _stages(panel: Waves, terms: Terms, link: Link, pool: bool, columns: Columns) -> list[Stage]:
    """Return a stage for each wave but the first. One that loses nobody needs no model."""
    counts = np.bincount(panel.period)
    stages = [Stage(f"wave_{label}", depth, link) for depth, label in enumerate(panel.waves[1:])]
    losing = [depth for depth in range(len(stages)) if counts[depth + 1] < counts[depth]]
    if not (terms.terms and losing):
        return stages
    for group in [losing] if pool else [[depth] for depth in losing]:
        rows = np.isin(panel.period, group)
        frame = complete_rows(panel.data, rows, terms.variables(panel.data))
        index, coded = LinearIndex.code(terms, frame)
        for depth in group:
            place = panel.place(depth)
            keys = replace(place, source=panel.period[rows] == depth).store(coded, columns)
            label = "" if pool or len(stages) == 1 else f"_{panel.waves[depth + 1]}"
            stages[depth] = stages[depth].modelled(f"selection{label}.", index, keys)
    return stages
