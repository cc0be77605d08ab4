"""A long table whose lags go by the value of time, and ``L(x, k)`` in a formula."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from optmodels.base.errors import DataError, SpecificationError
from optmodels.moments.dynamic.copies import lag_between
from optmodels.sample.equation import Equation
from optmodels.sample.formulas import Terms
from optmodels.sample.frames import plain_values, require_columns
from optmodels.sample.mask import select_rows
from optmodels.sample.names import require_one_role
from optmodels.sample.panel import ROW, Panel, read_panel
from optmodels.sample.syntax import QUOTED, top_level
from optmodels_solvers.arrays import Floats, Ints

_LAG = re.compile(r"(?<![\w.])L\s*\(")
_BY_ROW = re.compile(r"(?<!\w)(lag|shift|diff|pct_change)\s*\(")

Variable = tuple[Floats, dict[str, int]]  # on all the rows, and the least lag of each column read


def sorted_panel(data: pd.DataFrame, unit: str, time: str) -> Panel:
    """Return the rows that have a unit and a period, sorted by both and numbered in `ROW`."""
    require_one_role(data, {"unit": [unit], "time": [time]})
    select_rows(data, [time], cluster=unit)  # the units are clusters, so one alone is refused

    def repeats(panel: Panel) -> str:
        first = np.argmax(panel.repeated)
        return (
            f"{unit} {panel.units[panel.unit[first]]} has more than one row for {time} "
            f"{panel.period[first]}. Keep one row for each unit and period."
        )

    panel, rows = read_panel(data, unit, time, repeats, sort_units=True, sort_rows=True)
    panel = replace(panel, data=panel.data.assign(**{ROW: np.arange(len(rows))}))
    if not panel.has_lags:
        raise DataError(
            f"No {unit} is seen in two consecutive periods. {time!r} must number the periods in "
            "steps of one."
        )
    return panel


def taken(values: Floats, positions: Ints, lacking: float = np.nan) -> Floats:
    """Return the values at some positions, where -1 stands for a row that does not exist."""
    return np.append(values, lacking)[positions]


@dataclass
class Lags:
    """Turns each ``L(x, k)`` into a column.

    Attributes
    ----------
    made : dict of str to array
        Those columns, on the panel's rows.
    sources : dict of str to dict
        The user's columns behind each, with the least lag at which it reads them.
    copies : dict of str to dict
        The same for the user's own columns that are lags of others.
    """

    panel: Panel
    made: dict[str, ExtensionArray] = field(default_factory=dict)
    sources: dict[str, dict[str, int]] = field(default_factory=dict)
    copies: dict[str, dict[str, int]] = field(default_factory=dict)

    @property
    def data(self) -> pd.DataFrame:
        return self.panel.data.assign(**self.made)

    def resolve(self, text: str) -> str:
        """Return the text with a column's name in place of each lag."""
        unquoted = re.sub(QUOTED, lambda match: "_" * len(match[0]), text)
        if by_row := _BY_ROW.search(unquoted):
            raise SpecificationError(
                f"{by_row[1]}() goes by row, and could take another unit's value. Write L(x, 1) "
                "for a lag, and I(x - L(x, 1)) for a difference."
            )
        calls = list(_LAG.finditer(unquoted))
        if not calls:
            return text
        start, inside = calls[-1].span()  # the last one holds no other
        length = top_level(text[inside:]).find(")")
        if length < 0:
            raise SpecificationError(f"A parenthesis is not closed in {text[start:]!r}.")
        name = self._add(text[inside : inside + length])
        return self.resolve(f"{text[:start]}`{name}`{text[inside + length + 1 :]}")

    def _add(self, arguments: str) -> str:
        comma = top_level(arguments + ",").index(",")
        inner, order = arguments[:comma].strip(), arguments[comma + 1 :].strip() or "1"
        if not (inner and order.isdecimal() and int(order)):
            raise SpecificationError(
                f"Cannot read L({arguments}). Write one term for each lag, with one or more "
                "periods: L(x, 1) + L(x, 2)."
            )
        column, data = inner.strip("`"), self.data
        name = f"L({inner.replace('`', '')}, {int(order)})"
        if column in data.columns:
            require_columns(data, [column])
            values, sources = data[column].array, self.sources.get(column, {column: 0})
        else:
            numbers, sources = self.evaluate(inner)
            values = pd.Series(numbers).array
        self.made[name] = values.take(self.panel.earlier(int(order)), allow_fill=True)
        self.sources[name] = {source: lag + int(order) for source, lag in sources.items()}
        return name

    def evaluate(self, text: str) -> Variable:
        """Return a column or an expression on all the rows, and the user's columns behind it."""
        if text in self.panel.data.columns or re.fullmatch(r"\w+|`[^`]*`", text):
            equation = Equation.of_columns(text.strip("`"), [], intercept=True)
        else:
            equation = Equation.parse(f"I({self.resolve(text)}) ~ 1")
        return equation.indicator(self.data)[1], self.behind(equation.outcome)

    def behind(self, terms: Terms) -> dict[str, int]:
        """Return the user's columns that some terms read, each with its least lag."""
        least: dict[str, int] = {}
        for name in terms.variables(self.data):
            for source, lag in self.sources.get(name, {name: 0}).items():
                for original, more in self.copies.get(source, {source: 0}).items():
                    least[original] = min(lag + more, least.get(original, lag + more))
        return least

    def recognise(
        self, names: Sequence[str], variables: Iterable[Variable], columns: Iterable[str] = ()
    ) -> None:
        """Note which `names` are lags of some variables, of their columns or of other `columns`."""
        originals = list(variables)
        parts = dict.fromkeys([*(name for _, read in originals for name in read), *columns])
        originals += [(self._numbers(name), {name: 0}) for name in parts]
        for name in names:
            column = self._numbers(name)
            for values, sources in originals:
                if name in sources or name in self.copies:
                    continue
                if lag := lag_between(self.panel, column, values):
                    self.copies[name] = {source: at + lag for source, at in sources.items()}

    def _numbers(self, name: str) -> Floats:
        """Return one of the user's columns, or NaN throughout if it is no column of numbers."""
        data = self.panel.data
        if name in data.columns:
            require_columns(data, [name])
            values = plain_values(data[name])
            if values.dtype.kind in "if":
                return np.asarray(values, float)
        return np.full(len(data), np.nan)
