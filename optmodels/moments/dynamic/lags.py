"""A long table whose lags go by the value of time, and ``L(x, k)`` in a formula."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from optmodels.base.errors import DataError, SpecificationError
from optmodels.sample.equation import Equation
from optmodels.sample.formulas import Terms
from optmodels.sample.frames import require_columns
from optmodels.sample.mask import select_rows
from optmodels.sample.names import require_one_role
from optmodels.sample.panel import ROW, Panel, read_panel
from optmodels.sample.syntax import QUOTED, top_level
from optmodels_solvers.arrays import Floats, Ints

_LAG = re.compile(r"(?<![\w.])L\s*\(")
_BY_ROW = re.compile(r"(?<!\w)(lag|shift|diff|pct_change)\s*\(")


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
    """

    panel: Panel
    made: dict[str, ExtensionArray] = field(default_factory=dict)
    sources: dict[str, dict[str, int]] = field(default_factory=dict)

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

    def evaluate(self, text: str) -> tuple[Floats, dict[str, int]]:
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
                least[source] = min(lag, least.get(source, lag))
        return least
