"""A result as text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from optmodels.report.markup import Layout, Shown, as_html, html_text, preformatted
from optmodels.report.markup import aligned as aligned

if TYPE_CHECKING:
    from optmodels.core.result import Result

Field = tuple[str, str]  # a label and its text

_WIDTH = 88
_LABEL = 13


class Summary(Shown):
    """A result's summary."""


def number(value: float) -> str:
    """Format to four decimals, or to four digits where that would show too few or too many."""
    if math.isnan(value):
        return "."
    if value == 0 or 0.01 <= abs(value) < 1e6:
        return f"{value:.4f}"
    return f"{value:#.4g}"


def _estimate_rows(table: pd.DataFrame) -> list[list[str]]:
    rows = [["", "estimate", "std. error", "t", "p-value", "[95%", "interval]"]]
    for name, estimate, error, t, pvalue, lower, upper in table.itertuples():
        tests = [".", "."] if math.isnan(t) else [f"{t:.2f}", f"{pvalue:.3f}"]
        rows.append(
            [str(name), number(estimate), number(error), *tests, number(lower), number(upper)]
        )
    return rows


def estimate_lines(table: pd.DataFrame) -> list[str]:
    """Lay out a table with the columns of ``Result.to_frame``."""
    return aligned(_estimate_rows(table))


def _text_fields(fields: Iterable[Field]) -> Iterator[str]:
    for label, text in fields:
        first, indent = label.ljust(_LABEL - 1) + " ", " " * _LABEL
        yield textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=indent)


def _html_fields(fields: Iterable[Field]) -> str:
    left = 'style="text-align:left;vertical-align:top;padding-right:1em"'
    rows = (
        f"<tr><th {left}>{html_text(label)}</th><td {left}>{html_text(text)}</td></tr>"
        for label, text in fields
    )
    return "\n".join(["<table>", *rows, "</table>"])


def _heading(fit: Result) -> Iterator[Field]:
    source, sample = fit._source, fit._source._sample
    yield ("Model", source._description)
    covariance = f"{fit.cov_type}: {fit._formulation.covariances[fit.cov_type]}"
    if sample is not None:
        rows = f"{len(sample):,}"
        if sample.clusters is not None:
            rows += f" in {len(sample.units):,} clusters of {sample.units.name}"
        if sample.weights is not None:
            rows += ", with sample weights"
        if sample.dropped:
            rows += f"; {sample.dropped:,} dropped for missing values"
        yield ("Rows", rows)
    yield ("Covariance", covariance)


def _footing(fit: Result) -> Iterator[Field]:
    if fit.loglik is not None:
        yield ("Log lik.", f"{fit.loglik:.4f}")
    for name, test in fit.tests.items():
        if test.df:
            yield (f"{name} test", str(test))
    for note in dict.fromkeys(test.note for test in fit.tests.values() if not test.df):
        if note != fit._withheld:
            yield ("Tests", note)
    if (weights := fit.weights) is not None:
        scaled = weights * len(weights)
        negative = f"; {(scaled < 0).sum()} are negative" if (scaled < 0).any() else ""
        yield ("Weights", f"n*p from {scaled.min():.4f} to {scaled.max():.4f}{negative}")
    prices = fit.shadow_prices
    for label, price in prices.iloc[:10].items():
        yield ("Constraint", f"{label}: shadow price {number(price)}")
    if len(prices) > 10:
        yield ("Constraint", f"and {len(prices) - 10} more")
    report = fit.solve_report
    presolve = (
        f" after {report.presolve_iterations} on the dual" if report.presolve_iterations else ""
    )
    iterations = "" if report.iterations is None else f", {report.iterations} iterations"
    yield (
        "Solver",
        f"{report.solver} {report.version}: {report.status}{iterations}"
        f"{presolve}, {report.seconds:.2f} s",
    )
    yield ("Certificate", str(report.certificate))
    yield from (("Warning", text) for text in fit._inference.warnings)
    yield from (("Note", text) for text in fit._inference.notes)


def summarise(fit: Result, body: Sequence[str] | None = None) -> Summary:
    """Return the summary, with the table of estimates or a model's own `body` in the middle."""
    title = f"{type(fit._source).__name__} by {fit._formulation.title}"
    heading, footing = list(_heading(fit)), list(_footing(fit))
    if body is None:
        rows = _estimate_rows(fit.to_frame())
        body, middle = aligned(rows), as_html(Layout(rows[0], [rows[1:]]))
    else:
        middle = preformatted("\n".join(body))
    rule = "-" * max(map(len, body))
    text = "\n".join([title, *_text_fields(heading), rule, *body, rule, *_text_fields(footing)])
    parts = [f"<p><b>{html_text(title)}</b></p>", _html_fields(heading), middle]
    return Summary(text)._with_html("\n".join(["<div>", *parts, _html_fields(footing), "</div>"]))
