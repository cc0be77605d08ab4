"""Fits side by side."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import pandas as pd

from optmodels.core.result import Result, fit_of
from optmodels.engine.fit import Fit
from optmodels.numerics.arguments import require_choice, require_known
from optmodels.numerics.errors import SpecificationError
from optmodels.report import markup
from optmodels.report.markup import Figure, Layout, Shown
from optmodels.report.summary import number
from optmodels.sample.sample import Sample

Fact = str | float | None

_RENDERERS = {
    "text": markup.as_text,
    "markdown": markup.as_markdown,
    "latex": markup.as_latex,
    "html": markup.as_html,
}
_STARS = (0.1, 0.05, 0.01)


def table(
    fits: Result | Sequence[Result] | Mapping[str, Result],
    format: str = "text",
    *,
    params: Sequence[str] | Mapping[str, str] | None = None,
    tests: Sequence[str] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
) -> str:
    """Set fits side by side, with standard errors, sample sizes and specification tests.

    Parameters
    ----------
    fits : list or dict of Result
        A dict's keys head the columns; a list's are numbered.
    format : {"text", "markdown", "latex", "html", "csv"}
        CSV has a column for the estimates and one for the standard errors, with every digit.
    params : list or dict of str, optional
        The parameters to show, in order; a dict maps them to labels. By default all.
    tests : list of str, optional
        The tests to show, by their names in ``fit.tests``. By default all but the diagnostics
        of `LinearIV`.
    digits : int, optional
        Decimals. By default four, or more where a number is too small to show in four.
    stars : bool or list of float, default False
        Mark p-values below 0.1, 0.05 and 0.01, or below these levels.

    Returns
    -------
    str
        In a notebook the text, Markdown and HTML forms display as a table.
    """
    require_choice("format", format, [*_RENDERERS, "csv"])
    if digits is not None and not (isinstance(digits, Integral) and digits >= 0):
        raise SpecificationError(f"digits= must be a number of decimals, not {digits!r}.")
    named, levels = _named(fits), _levels(stars)
    frames = [fit.to_frame() for _, fit in named]
    labels = _labels(params, frames)
    footer = _footer(
        [fit_of(fit) for _, fit in named], tests, numbered=not isinstance(fits, Mapping)
    )
    titles = [title for title, _ in named]
    if format == "csv":
        return Shown(markup.as_csv(_csv_rows(titles, frames, labels, footer)))
    layout = Layout(
        ["", *titles],
        [
            list(_estimate_rows(frames, labels, digits, levels)),
            [[kind, *(_fact(v, digits) for v in values)] for kind, values in footer.items()],
        ],
        _notes(levels),
    )
    return Shown(_RENDERERS[format](layout), None if format == "latex" else markup.as_html(layout))


def _named(fits: Any) -> list[tuple[str, Result]]:
    if isinstance(fits, Mapping):
        named = [(str(title), fit) for title, fit in fits.items()]
    else:
        listed = fits if isinstance(fits, Iterable) else [fits]
        named = [(f"({at})", fit) for at, fit in enumerate(listed, 1)]
    if not named:
        raise SpecificationError("A table needs at least one fit.")
    for title, fit in named:
        if not isinstance(fit, Result):
            raise SpecificationError(
                f"Column {title} of the table is a {type(fit).__name__}, not a result of fit()."
            )
    return named


def _levels(stars: Any) -> list[float]:
    if isinstance(stars, bool):
        return list(_STARS) if stars else []
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels):
        raise SpecificationError(f"stars= must be True, or levels between 0 and 1, not {stars!r}.")
    return sorted(set(levels), reverse=True)


def _chosen(given: Any, known: Iterable[str], kind: str) -> list[str]:
    known = list(dict.fromkeys(known))
    chosen = known if given is None else [given] if isinstance(given, str) else list(given)
    require_known(chosen, known, f"No fit has a {kind} {{}}")
    return chosen


def _labels(params: Any, frames: Sequence[pd.DataFrame]) -> dict[str, str]:
    chosen = _chosen(params, (name for frame in frames for name in frame.index), "parameter")
    return {name: str(params[name]) if isinstance(params, Mapping) else name for name in chosen}


class _PValue(float):
    """A number shown to three decimals, whatever ``digits`` is."""


def _clusters(sample: Sample | None) -> Fact:
    counts = [] if sample is None else list(sample.cluster_counts.values())
    return counts[0] if len(counts) == 1 else " and ".join(f"{n:,}" for n in counts) or None


def _footer(fits: Sequence[Fit], tests: Any, *, numbered: bool) -> dict[str, list[Fact]]:
    """Return the rows below the estimates, leaving out those that no fit has."""
    samples = [fit.sample for fit in fits]
    models = [fit.specification.name for fit in fits]
    # "maximum likelihood" alone does not say whether coefficients are a logit's or a probit's.
    named = len(set(models)) > 1 or any(fit.inference.loglik is not None for fit in fits)
    rows: dict[str, list[Fact]] = {
        "Model": [model if named else None for model in models],
        "Estimator": [fit.formulation.title if numbered else None for fit in fits],
        "Covariance": [
            fit.cov_type if fit.sample is None else fit.sample.dependence.label(fit.cov_type)
            for fit in fits
        ],
        "Observations": [fit.nobs for fit in fits],
        "Clusters": [_clusters(sample) for sample in samples],
        "Absorbed": [", ".join(s.effects.names) if s and s.effects else None for s in samples],
        "Log likelihood": [fit.inference.loglik for fit in fits],
    }
    offered = [
        fit.tests if tests or fit.specification.tabulates_diagnostics else fit.inference.tests
        for fit in fits
    ]
    for name in _chosen(tests, (name for each in offered for name in each), "test"):
        found = [each.get(name) for each in offered]
        rows[f"{name} statistic"] = [t.statistic if t and t.df else None for t in found]
        rows[f"{name} df"] = [t.df if t and t.df else None for t in found]
        rows[f"{name} p-value"] = [_PValue(t.pvalue) if t and t.df else None for t in found]
    return {kind: facts for kind, facts in rows.items() if facts != [None] * len(fits)}


def _figure(value: float, digits: int | None) -> str:
    return number(value) if digits is None or math.isnan(value) else f"{value:.{digits}f}"


def _fact(value: Fact, digits: int | None) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, _PValue):
        return Figure(f"{value:.3f}")
    return Figure(f"{value:,}" if isinstance(value, Integral) else _figure(value, digits))


def _estimate_rows(
    frames: Sequence[pd.DataFrame], labels: Mapping[str, str], digits: int | None, levels: Any
) -> Iterator[list[str]]:
    for name, label in labels.items():
        estimates, errors = [label], [""]
        for frame in frames:
            if name not in frame.index:
                estimates.append("")
                errors.append("")
                continue
            estimate, error, pvalue = (
                frame[["estimate", "std_error", "pvalue"]].loc[name].to_numpy()
            )
            marks = "*" * sum(pvalue < level for level in levels)
            estimates.append(Figure(_figure(estimate, digits) + marks))
            errors.append(Figure(f"({_figure(error, digits)})"))
        yield from (estimates, errors)


def _notes(levels: Sequence[float]) -> list[str]:
    legend = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, 1))
    return ["Standard errors in parentheses." + (f" {legend}." if legend else "")]


def _csv_rows(
    titles: Sequence[str],
    frames: Sequence[pd.DataFrame],
    labels: Mapping[str, str],
    footer: Mapping[str, Sequence[object]],
) -> Iterator[list[object]]:
    """Keep standard errors in their own columns: a spreadsheet reads (0.5) as minus 0.5."""
    parts = ["estimate", "std_error"]
    yield ["term", *(f"{title} {part}" for title in titles for part in parts)]
    numbers = pd.concat([frame[parts].reindex(list(labels)) for frame in frames], axis=1)
    for label, values in zip(labels.values(), numbers.to_numpy().tolist(), strict=True):
        yield [label, *values]
    for kind, facts in footer.items():
        yield [kind, *(cell for fact in facts for cell in (fact, None))]
