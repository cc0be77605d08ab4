"""The lags that ``gmm=`` asks for, as columns and as moments."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optmodels.base.errors import DataError, SpecificationError
from optmodels.base.limits import require_size
from optmodels.moments.dynamic.equations import Instrument, change
from optmodels.moments.dynamic.lags import Lags, taken
from optmodels.numerics.linalg import Precision
from optmodels.sample.panel import Panel
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats, Ints

# Begins an instrument's column: a regressor of the same name lacks the zeros for missing values.
LAGGED = "(instrument) "
_MANY = 2000  # instruments, whose weight matrix has millions of terms in the program
_HOPELESS = 10  # instruments for each unit
_FEWER = "Use collapse=True, or fewer lags."


class LagRange(NamedTuple):
    """A variable on all the panel's rows, with the columns behind it and its valid lags."""

    name: str
    values: Floats
    sources: frozenset[str]
    first: int
    last: float

    def columns(
        self, panel: Panel, rows: Ints, differenced: Flags, *, system: bool
    ) -> Iterator[tuple[Instrument, Floats, Precision]]:
        """Yield each instrument with its values in some `rows`, zero where they are missing."""
        periods = np.unique(panel.period)
        # Periods that are more places apart than the last lag are further apart in time too.
        places = range(int(min(self.last + 1, len(periods))))
        lags = np.unique(
            np.concatenate([periods[k:] - periods[: len(periods) - k] for k in places])
        )
        found, known = False, np.nan_to_num(self.values)
        precision, variables = Precision.of(known, known), self.sources | {self.name}
        for lag in lags[(lags >= self.first) & (lags <= self.last)].tolist():
            values = np.nan_to_num(taken(self.values, panel.earlier(lag)[rows])) * differenced
            found |= bool(values.any())
            column = f"{LAGGED}L({self.name}, {lag})"
            yield Instrument(column, levels=False, variables=variables), values, precision
        if system:
            changes = self.values - taken(self.values, panel.previous)
            values = np.nan_to_num(taken(changes, panel.earlier(self.first - 1)[rows]))
            found |= bool(values.any())
            name = change(f"L({self.name}, {self.first - 1})")
            yield (
                Instrument(LAGGED + name, levels=True, variables=variables),
                values,
                Precision.of(known, np.nan_to_num(changes)),
            )
        if not found:
            raise DataError(
                f"gmm= asks for {self.name!r} from lag {self.first} on, but in every equation "
                "those lags are missing or zero."
            )


def read_ranges(gmm: object, lags: Lags, outcome: frozenset[str]) -> list[LagRange]:
    """Read ``gmm={variable: (first, last)}``, given the user's columns behind the `outcome`."""
    if not isinstance(gmm, Mapping) or not all(isinstance(name, str) for name in gmm):
        raise SpecificationError("gmm= must map variables to lags, as {'y': (2, None)} does.")
    ranges = []
    for name, pair in gmm.items():
        first, last = pair if isinstance(pair, list | tuple) and len(pair) == 2 else (-1, None)
        if not (_is_lag(first, 0) and (last is None or _is_lag(last, first))):
            raise SpecificationError(
                f"gmm= needs a first and a last lag for {name!r}, such as (2, 4), or (2, None) for "
                f"all from the second on; got {pair!r}."
            )
        values, sources = lags.evaluate(name)
        least = 2 - min(sources[k] for k in outcome) if outcome <= sources.keys() else 0
        if first < least:
            raise SpecificationError(
                f"The outcome {name!r} at lag {first} is correlated with the differenced error. "
                f"Its lags in gmm= must begin at {least} or later."
            )
        last = np.inf if last is None else last
        ranges.append(LagRange(name, values, frozenset(sources), first, last))
    return ranges


def _is_lag(value: object, least: int) -> bool:
    return (
        isinstance(value, int | np.integer) and not isinstance(value, bool) and int(value) >= least
    )


def with_instruments(
    sample: Sample,
    standard: list[Instrument],
    lagged: Iterable[tuple[Instrument, Floats, Precision]],
    *,
    collapse: bool,
) -> tuple[Sample, dict[str, Instrument]]:
    """Add the `lagged` columns, and name the instruments that are not all zero.

    Those go by period unless collapsed. They are counted as they come, so that too many are refused
    before the rest are made.
    """
    used = [z for z in standard if sample.columns[z.column].any()]
    by_cell: dict[str, list[Instrument]] = {cell: [] for cell in sample.cells}
    columns, precision, count = {}, dict(sample.precision), len(used)
    for z, values, own_precision in lagged:
        columns[z.column], precision[z.column] = values, own_precision
        if not collapse:
            for cell, rows in sample.cells.items():
                if values[rows].any():
                    by_cell[cell].append(z._replace(cell=cell))
                    count += 1
        elif values.any():
            used.append(z)
            count += 1
        require_size(len(sample), count, "instruments or more", _FEWER)
    if count > max(_MANY, _HOPELESS * len(sample.units)):
        raise SpecificationError(
            f"There would be {count:,} instruments for {len(sample.units):,} units, which would "
            f"take very long and fit the regressors themselves. {_FEWER}"
        )
    used += [z for own in by_cell.values() for z in own]
    return replace(sample.with_columns(columns), precision=precision), {_name(z): z for z in used}


def _name(z: Instrument) -> str:
    name = z.column.removeprefix(LAGGED) + ("" if z.cell is None else f"[{z.cell}]")
    return f"levels: {name}" if z.levels else name
