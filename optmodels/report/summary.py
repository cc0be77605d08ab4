"""A result as text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from optmodels.core.result import Result

_WIDTH = 88
_LABEL = 13


class Summary(str):
    """Text that shows as it prints."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def number(value: float) -> str:
    """Format to four decimals, or to four digits where that would show too few or too many."""
    if math.isnan(value):
        return "."
    if value == 0 or 0.01 <= abs(value) < 1e6:
        return f"{value:.4f}"
    return f"{value:#.4g}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay out cells in columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def estimate_lines(table: pd.DataFrame) -> list[str]:
    """Lay out a table with the columns of ``Result.to_frame``."""
    rows = [["", "estimate", "std. error", "t", "p-value", "[95%", "interval]"]]
    for name, estimate, error, t, pvalue, lower, upper in table.itertuples():
        tests = [".", "."] if math.isnan(t) else [f"{t:.2f}", f"{pvalue:.3f}"]
        rows.append(
            [str(name), number(estimate), number(error), *tests, number(lower), number(upper)]
        )
    return aligned(rows)


def _field(label: str, text: str) -> str:
    first, indent = label.ljust(_LABEL - 1) + " ", " " * _LABEL
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=indent)


def _heading(fit: Result) -> Iterator[str]:
    source, sample = fit._source, fit._source._sample
    yield f"{type(source).__name__} by {fit._formulation.title}"
    yield _field("Model", source._description)
    covariance = f"{fit.cov_type}: {fit._formulation.covariances[fit.cov_type]}"
    if sample is not None:
        rows = f"{len(sample):,}"
        if sample.clusters is not None:
            rows += f" in {len(sample.units):,} clusters of {sample.units.name}"
        if sample.weights is not None:
            rows += ", with sample weights"
        if sample.dropped:
            rows += f"; {sample.dropped:,} dropped for missing values"
        yield _field("Rows", rows)
    yield _field("Covariance", covariance)


def _footing(fit: Result) -> Iterator[str]:
    if fit.loglik is not None:
        yield _field("Log lik.", f"{fit.loglik:.4f}")
    for name, test in fit.tests.items():
        if test.df:
            yield _field(f"{name} test", str(test))
    for note in dict.fromkeys(test.note for test in fit.tests.values() if not test.df):
        if note != fit._withheld:
            yield _field("Tests", note)
    if (weights := fit.weights) is not None:
        scaled = weights * len(weights)
        negative = f"; {(scaled < 0).sum()} are negative" if (scaled < 0).any() else ""
        yield _field("Weights", f"n*p from {scaled.min():.4f} to {scaled.max():.4f}{negative}")
    prices = fit.shadow_prices
    for label, price in prices.iloc[:10].items():
        yield _field("Constraint", f"{label}: shadow price {number(price)}")
    if len(prices) > 10:
        yield _field("Constraint", f"and {len(prices) - 10} more")
    report = fit.solve_report
    presolve = (
        f" after {report.presolve_iterations} on the dual" if report.presolve_iterations else ""
    )
    yield _field(
        "Solver",
        f"{report.solver} {report.version}: {report.status}, {report.iterations} iterations"
        f"{presolve}, {report.seconds:.2f} s",
    )
    yield _field("Certificate", str(report.certificate))
    yield from (_field("Warning", text) for text in fit._inference.warnings)
    yield from (_field("Note", text) for text in fit._inference.notes)


def summarise(fit: Result, body: Sequence[str] | None = None) -> Summary:
    """Return the summary, with the table of estimates or a model's own `body` in the middle."""
    body = estimate_lines(fit.to_frame()) if body is None else body
    rule = "-" * max(map(len, body))
    return Summary("\n".join([*_heading(fit), rule, *body, rule, *_footing(fit)]))
