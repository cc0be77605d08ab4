"""The rows of a table above and below its estimates."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_known
from optmodels.base.errors import SpecificationError
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.report.columns import Column
from optmodels.report.markup import Figure, Phrase
from optmodels.report.summary import number

Fact = str | float | None
Facts = list[tuple[str, Sequence[Fact]]]  # titles, each with a fact for each column
_DUMMY = re.compile(r"(?:C\(`?([^,()`]+)[^\[:]*|([^\[:()]+))\[.*\]")  # C(x)[T.2], or x[T.b]


class _PValue(float):
    """A number shown to three decimals, whatever ``digits`` is."""


def figure(value: float, digits: int | None) -> str:
    """Format a number to some decimals, or else as a summary does."""
    return number(value) if digits is None or math.isnan(value) else f"{value:.{digits}f}"


def shown(value: Fact, digits: int | None, *, journal: bool) -> str:
    """Return a fact as a cell, which in a journal is centred, and shorter if it is large."""
    if value is None or isinstance(value, str):
        return value or ""
    kind = Phrase if journal else Figure
    if isinstance(value, _PValue):
        return kind(f"{value:.3f}")
    if journal and digits is None and 1 <= abs(value) < math.inf:
        digits = 2
    return kind(f"{value:,}" if isinstance(value, Integral) else figure(value, digits))


def _said(rows: Mapping[str, Sequence[Fact]]) -> Facts:
    """Leave out the rows that no column has."""
    return [(kind, row) for kind, row in rows.items() if any(v not in (None, "") for v in row)]


def heading(columns: Sequence[Column], *, journal: bool) -> Facts:
    """Return the rows that say what each column explains."""
    kinds = dict.fromkeys(kind for column in columns for kind in column.heading)
    rows = {kind: [column.heading.get(kind) for column in columns] for kind in kinds}
    return _said(rows | ({"Outcome": [column.outcome for column in columns]} if journal else {}))


def own_rows(rows: object, counts: Sequence[int], titles: Sequence[str]) -> Facts:
    """Read ``rows=``, given how many columns each fit has."""
    if not isinstance(rows, Mapping | None):
        raise SpecificationError("rows= must be a dict from a row's title to its values.")
    facts: Facts = []
    for title, given in (rows or {}).items():
        labelled = isinstance(given, pd.Series) and given.index.astype(str).isin(titles).any()
        if labelled or isinstance(given, Mapping):
            named = {str(key): value for key, value in given.items()}
            require_known(named, titles, f"The row {title!r} names {{}}, which heads no column")
            given = [named.get(each) for each in titles]
        several = isinstance(given, Iterable) and not isinstance(given, str)
        values = list(given) if several else [given] * len(counts)
        if len(values) == len(counts):
            values = [v for v, count in zip(values, counts, strict=True) for _ in range(count)]
        if len(values) != len(titles):
            raise SpecificationError(
                f"The row {title!r} has {len(values)} values, but there are {len(counts)} fits"
                + (f" in {len(titles)} columns." if len(titles) > len(counts) else ".")
            )
        facts.append((str(title), [*map(_own_value, values)]))
    return facts


def _own_value(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, Real) else str(value)


def _clusters(column: Column) -> str | int | None:
    counts = list(column.clusters.values())
    return counts[0] if len(counts) == 1 else " and ".join(f"{n:,}" for n in counts) or None


def _effects(column: Column) -> set[frozenset[str]]:
    """Return the variables of each effect, whether it is absorbed or has dummies."""
    found = {frozenset(effect.split(":")) for effect in column.absorbed}
    for name in column.estimates(0.95).index:
        parts = [_DUMMY.fullmatch(part) for part in re.split(r"(?<=\]):", name)]
        if all(parts):
            found.add(frozenset(part[1] or part[2] for part in parts if part))
    return found


def _sizes(columns: Sequence[Column]) -> dict[str, Sequence[Fact]]:
    """Count observations. Beside counts of rows, those of units have a line of their own."""
    rows = [None if column.of_units else column.nobs for column in columns]
    units = [column.nobs if column.of_units else None for column in columns]
    return {"Observations": rows, "Units": units} if any(rows) else {"Observations": units}


def about(columns: Sequence[Column], *, journal: bool, estimators: bool) -> Facts:
    """Return the rows on the models and their samples."""
    # "maximum likelihood" alone does not say whether coefficients are a logit's or a probit's.
    models = {column.model for column in columns} - {""}
    named = len(models) > 1 or any(column.loglik is not None for column in columns)
    rows: dict[str, Sequence[Fact]] = {}
    absorbed = {frozenset(each.split(":")): each for c in columns for each in c.absorbed if journal}
    present = [_effects(column) for column in columns if absorbed]
    for variables, effect in absorbed.items():
        rows[f"{effect} effects"] = [
            column.model and ("Yes" if variables in own else "No")
            for column, own in zip(columns, present, strict=True)
        ]
    rows |= {
        "Model": [column.model if named else None for column in columns],
        "Estimator": [_estimator(c.estimator, journal) if estimators else None for c in columns],
        "Covariance": [
            "clustered" if journal and c.clusters and c.covariance == "robust" else c.covariance
            for c in columns
        ],
        **_sizes(columns),
        "Clusters": [_clusters(column) for column in columns],
        "Absorbed": [None if journal else ", ".join(column.absorbed) for column in columns],
    }
    for kind in dict.fromkeys(kind for column in columns for kind in column.sample):
        of_fits = rows.get(kind, [None] * len(columns))
        rows[kind] = [c.sample.get(kind, own) for c, own in zip(columns, of_fits, strict=True)]
    measures = [column.measures() if journal else {} for column in columns]
    rows |= {kind: [own.get(kind) for own in measures] for each in measures for kind in each}
    return _said(rows | {"Log likelihood": [column.loglik for column in columns]})


_SHORT = {
    "two-stage least squares": "2SLS",
    "least squares": "OLS",
    "limited-information maximum likelihood": "LIML",
    "maximum likelihood": "ML",
    "exponentially tilted empirical likelihood": "ETEL",
    "adjusted empirical likelihood": "AEL",
    "empirical likelihood": "EL",
    "exponential tilting": "ET",
    "continuous updating": "CUE",
}


def _estimator(title: str, journal: bool) -> str:
    """Abbreviate the usual names in a journal, whose columns are narrow."""
    bare = title.removesuffix(" (primal)").removesuffix(" (dual)")
    return _SHORT.get(bare, bare).replace("minimum distance", "MD") if journal else title


def of_tests(
    columns: Sequence[Column],
    tests: str | Sequence[str] | None,
    digits: int | None,
    *,
    one_line: bool,
) -> Facts:
    """Return the rows of the tests that ``tests=`` asks for."""
    offered = [column.diagnostics() if tests else column.tests() for column in columns]
    known = list(dict.fromkeys(name for each in offered for name in each))
    chosen = known if tests is None else [tests] if isinstance(tests, str) else list(tests)
    require_known(chosen, known, "No fit has a test {}")
    rows: dict[str, Sequence[Fact]] = {}
    for name in chosen:
        named = [each.get(name) for each in offered]
        found = [test if test and test.df else None for test in named]
        if one_line:
            rows[f"{name} test"] = [_in_one_line(test, digits) if test else None for test in found]
            continue
        rows[f"{name} statistic"] = [test.statistic if test else None for test in found]
        rows[f"{name} df"] = [test.df if test else None for test in found]
        rows[f"{name} p-value"] = [_PValue(test.pvalue) if test else None for test in found]
    return _said(rows)


def _in_one_line(test: HypothesisTest, digits: int | None) -> Phrase:
    decimals = 2 if digits is None else digits
    return Phrase(f"{test.statistic:.{decimals}f} ({test.df}) [{test.pvalue:.3f}]")


def notes(columns: Sequence[Column], footer: Facts) -> list[str]:
    """Explain the rows that need it."""
    said = [column.note for column in columns if column.note]
    if any(isinstance(value, Phrase) for _, values in footer for value in values):
        said.append("Tests show the statistic, (degrees of freedom) and [p-value].")
    if any(kind.startswith("First-stage F") for kind, _ in footer):
        said.append("The first-stage F is the effective F of Montiel Olea and Pflueger.")
    return list(dict.fromkeys(said))
