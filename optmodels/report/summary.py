"""A result as text."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from optmodels.engine.estimation import covariances
from optmodels.engine.fit import Fit
from optmodels.report.markup import Layout, Shown, aligned, as_html, html_text, preformatted, ruled
from optmodels.sample.effects import Effects

Field = tuple[str, str]  # a label and its text

_WIDTH = 88
_LABEL = 13


class Summary(Shown):
    """A result's summary."""


def number(value: float) -> str:
    """Format to four decimals, or to four digits where that would show too few or too many."""
    if math.isnan(value):
        return "."
    if value == 0 or 0.01 <= abs(value) < 1_000_000:
        return f"{value:.4f}"
    return f"{value:#.4g}"


def _estimate_rows(table: pd.DataFrame) -> list[list[str]]:
    rows = [["", "estimate", "std. error", "t", "p-value", "[95%", "interval]"]]
    for name, estimate, error, t, pvalue, lower, upper, *_ in table.itertuples():
        tests = [".", "."] if math.isnan(t) else [f"{t:.2f}", f"{pvalue:.3f}"]
        rows.append(
            [str(name), number(estimate), number(error), *tests, number(lower), number(upper)]
        )
    if "df" in table:
        cells = ["." if math.isnan(df) else f"{df:.1f}" for df in table["df"]]
        rows = [[*row, cell] for row, cell in zip(rows, ["df", *cells], strict=True)]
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


def _heading(fit: Fit) -> Iterator[Field]:
    sample, kind = fit.sample, covariances(fit.formulation)[fit.cov_type]
    yield ("Model", fit.specification.description)
    if sample is not None:
        rows = f"{len(sample):,}"
        if sample.clustered:
            ways = (
                f"{count:,} clusters of {name}" for name, count in sample.cluster_counts.items()
            )
            rows += f" in {' and '.join(ways)}"
        if sample.weights is not None:
            rows += ", with sample weights"
        if sample.members is not None:  # the counts that follow are of these
            rows += f"; {len(sample.members):,} rows"
        if sample.dropped:
            rows += f"; {sample.dropped:,} dropped for missing values"
        if sample.weightless:
            rows += f"; {sample.weightless:,} left out for a weight of zero"
        yield (sample.row_name.capitalize(), rows)
        if sample.effects is not None:
            yield ("Absorbed", _absorbed(sample.effects))
    yield ("Covariance", f"{fit.cov_type}: {kind.description}")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}s" if count > 1 else f"{count:,} {noun}"


def _absorbed(effects: Effects) -> str:
    levels = zip(effects.names, effects.sizes, strict=True)
    text = ", ".join(f"{name} ({_counted(size, 'level')})" for name, size in levels)
    if effects.singletons:
        text += f"; {_counted(effects.singletons, 'singleton')} dropped"
    if effects.zeros:
        text += f"; {effects.zeros:,} dropped as zeros that the effects predict perfectly"
    return text


def _footing(fit: Fit) -> Iterator[Field]:
    if fit.inference.loglik is not None:
        yield ("Log lik.", f"{fit.inference.loglik:.4f}")
    for name, test in fit.tests.items():
        if test.df:
            yield (f"{name} test" if len(f"{name} test") < _LABEL else name, str(test))
    for note in dict.fromkeys(test.note for test in fit.tests.values() if not test.df):
        if not (fit.estimates.withheld and note == fit.estimates.binding.invalidated):
            yield ("Tests", note)
    weights = fit.inference.weights
    if weights is not None:
        scaled = weights * len(weights)
        negative = f"; {(scaled < 0).sum()} are negative" if (scaled < 0).any() else ""
        yield ("Weights", f"n*p from {scaled.min():.4f} to {scaled.max():.4f}{negative}")
    prices = fit.estimates.binding.shadow_prices
    for label, price in prices.iloc[:10].items():
        yield ("Constraint", f"{label}: shadow price {number(price)}")
    if len(prices) > 10:
        yield ("Constraint", f"and {len(prices) - 10} more")
    report = fit.report
    presolve = (
        f" after {report.presolve_iterations} on the dual" if report.presolve_iterations else ""
    )
    iterations = "" if report.iterations is None else f", {report.iterations} iterations"
    yield (
        "Solver",
        f"{report.solver} {report.version}: {report.status}{iterations}"
        f"{presolve}, {report.seconds:.2f} s",
    )
    if len(report.route) > 1:
        yield ("Route", "; ".join(report.route))
    yield ("Certificate", str(report.certificate))
    yield from (("Warning", str(warning)) for warning in fit.inference.warnings)
    yield from (("Note", text) for text in fit.inference.notes)


def summarise(fit: Fit, body: Sequence[str] | None = None) -> Summary:
    """Return the summary, with the table of estimates or a model's own `body` in the middle."""
    title = f"{fit.specification.name} by {fit.formulation.title}"
    heading, footing = list(_heading(fit)), list(_footing(fit))
    if body is None:
        rows = _estimate_rows(fit.estimates.table())
        body, middle = aligned(rows), as_html(Layout(rows[0], [rows[1:]]))
    else:
        middle = preformatted("\n".join(body))
    text = ruled([title, *_text_fields(heading)], body, after=list(_text_fields(footing)))
    parts = [f"<p><b>{html_text(title)}</b></p>", _html_fields(heading), middle]
    return Summary(text, "\n".join(["<div>", *parts, _html_fields(footing), "</div>"]))
