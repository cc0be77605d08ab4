"""The ``query`` of a spec file, which picks rows."""

import ast
import re
from collections.abc import Iterator

import pandas as pd

from optmodels.base.errors import SpecificationError
from optmodels.sample.code import Code
from optmodels.sample.syntax import QUOTED

_WORDS = {"&": " and ", "|": " or "}  # which pandas reads with the precedence of the words


def queried(frame: pd.DataFrame, query: str) -> pd.DataFrame:
    """Return the rows that meet a condition."""
    try:
        kept = frame.eval(query, engine="python")
    except (AttributeError, NameError, SyntaxError, TypeError, ValueError) as error:
        raise SpecificationError(f"Cannot evaluate the query {query!r}: {error}") from None
    if not (isinstance(kept, pd.Series) and pd.api.types.is_bool_dtype(kept)):
        raise SpecificationError(f"The query {query!r} is no condition, such as 'year == 85'.")
    code = Code(re.sub(rf"{QUOTED}|[&|]", lambda m: _WORDS.get(m[0], m[0]), query), masked=False)
    for name, value in _comparisons(code.tree):
        name = code.aliases.get(name, name)
        if name in frame:
            _require_same_kind(frame[name], value, query)
    return frame[kept]


def _comparisons(tree: ast.expr) -> Iterator[tuple[str, object]]:
    """Yield each name with the constants that it is compared to."""
    for node in ast.walk(tree):
        sides: list[ast.expr] = []
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            sides = [node.func.value, *node.args] if node.func.attr in ("isin", "eq", "ne") else []
        for name in (side.id for side in sides if isinstance(side, ast.Name)):
            items = (item for side in sides for item in getattr(side, "elts", [side]))
            yield from ((name, item.value) for item in items if isinstance(item, ast.Constant))


def _require_same_kind(column: pd.Series, value: object, query: str) -> None:
    """Refuse a comparison that pandas takes to be false in every row."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    held = pd.api.types.infer_dtype(values)
    dates, text = held.startswith(("date", "period")), held == "string"
    if isinstance(value, str):
        wrong = pd.api.types.is_numeric_dtype(values)
    else:
        wrong = isinstance(value, int | float) and (dates or text)
    if wrong:
        kind = "dates" if dates else "text" if text else "numbers"
        advice = {
            "dates": f"Write a date in quotes, or use {column.name}.dt.year.",
            "text": "Put the value in quotes.",
            "numbers": "Leave out the quotes, or name the column in the option text.",
        }
        raise SpecificationError(
            f"The query {query!r} compares {value!r} with the column {column.name!r}, which holds "
            f"{kind}, so no row would be equal. {advice[kind]}"
        )
