"""Fits side by side."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_choice, require_flag, require_known
from optmodels.base.errors import SpecificationError, gathering_warnings
from optmodels.report import footers, latex, markup
from optmodels.report.columns import Column, full_title, titled, with_titles
from optmodels.report.footers import Facts, figure, shown
from optmodels.report.markup import Figure, Layout, Shown
from optmodels.sample.syntax import as_printed, first_spellings, spelled_by_each
from optmodels_solvers.arrays import Floats

_RENDERERS = {
    "text": markup.as_text,
    "markdown": markup.as_markdown,
    "latex": latex.as_latex,
    "html": markup.as_html,
}
_STARS = (0.1, 0.05, 0.01)
_PARENTHESES = {"std_error": "Standard errors", "t": "t-values"}
_PARTS = ["estimate", "std_error", "t", "pvalue"]

_Row = tuple[str, list[Floats | None]]  # a label, and each column's `_PARTS` or None


@gathering_warnings()
def table(
    fits: object,
    format: str = "text",
    *,
    params: Sequence[str] | Mapping[str, str] | None = None,
    tests: Sequence[str] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    style: str = "plain",
    caption: str | None = None,
    label: str | None = None,
    rows: Mapping[str, object] | None = None,
    parentheses: str = "std_error",
    by_equation: bool | None = None,
) -> str:
    """Set estimates side by side, with standard errors, sample sizes and specification tests.

    Parameters
    ----------
    fits : list or dict
        Of results, bootstraps, stacks, IPW's sensitivity, CDM's comparison, or frames such as
        ``delta`` and ``marginal_effects`` return. A dict's keys head the columns; a list's are
        numbered.
    format : {"text", "markdown", "latex", "html", "csv"}
        CSV has a column for the estimates and one for the standard errors, with every digit.
    params : list or dict of str, optional
        The parameters to show, in order; a dict maps them to labels. By default all. Other
        estimates that a summary prints, such as ``elasticity(l)``, may be named too.
    tests : list of str, optional
        The tests to show, by their names in ``fit.tests``. By default all but the diagnostics
        of `LinearIV`.
    digits : int, optional
        Decimals. By default four, or more where a number is too small to show in four.
    stars : bool or list of float, default False
        Mark p-values below 0.1, 0.05 and 0.01, or below these levels.
    style : {"plain", "journal"}
        A journal's table has aligned decimals, one line for each test, and rows for the outcome,
        absorbed effects, R-squared and the first-stage F. Its LaTeX needs the package booktabs.
    caption, label : str, optional
        The table's title, and its name for references in LaTeX and HTML.
    rows : dict of str to list, optional
        Rows of your own, with a value for each fit or for each column. One replaces the table's
        row of the same title below the estimates.
    parentheses : {"std_error", "t"}
        What stands below each estimate.
    by_equation : bool, optional
        Give each equation of a Heckman, IPW, CDM or stack a column, so that ``outcome.educ``
        shares a row with ``educ``, as do parameters with one label. On in a journal's table.

    Returns
    -------
    str
        In a notebook the text, Markdown and HTML forms display as a table.

    Examples
    --------
    >>> import optmodels as om
    >>> fit = om.LinearIV("lwage ~ educ", om.data.load("mroz")).fit("2sls")
    >>> "0.1086" in om.table([fit], "latex", style="journal", caption="Returns to schooling")
    True
    """
    require_choice("format", format, [*_RENDERERS, "csv"])
    require_choice("style", style, ["plain", "journal"])
    require_choice("parentheses", parentheses, _PARENTHESES)
    if digits is not None and not (isinstance(digits, Integral) and digits >= 0):
        raise SpecificationError(f"digits= must be a number of decimals, not {digits!r}.")
    journal, levels = style == "journal", _levels(stars)
    by_equation = journal if by_equation is None else by_equation
    require_flag("by_equation", by_equation)
    found = titled(fits, by_equation)
    titles, columns = map(list, zip(*with_titles(found), strict=True))
    body = _estimate_rows(params, columns, merge=by_equation)
    # Where one title stands over several columns, it cannot name their estimators.
    unnamed = any(title is None or len({c.estimator for c in each}) > 1 for title, each in found)
    heading = footers.heading(columns, journal=journal)
    own = footers.own_rows(rows, [len(each) for _, each in found], titles)
    facts = footers.about(columns, journal=journal, estimators=unnamed)
    facts += footers.of_tests(columns, tests, digits, one_line=journal and format != "csv")
    facts = [fact for fact in facts if fact[0] not in dict(own)]
    footer = own + facts
    if format == "csv":
        titles = list(map(full_title, titles, columns))
        return Shown(markup.as_csv(_csv_rows(titles, body, heading + footer, parentheses)))
    notes = [f"{_PARENTHESES[parentheses]} in parentheses.{_legend(levels)}"]
    blocks = [
        [
            [kind, *(shown(value, digits, journal=journal) for value in values)]
            for kind, values in block
        ]
        for block in (heading, footer)
    ]
    layout = Layout(
        ["", *titles],
        [blocks[0], list(_printed(body, digits, levels, parentheses)), blocks[1]],
        notes + footers.notes(columns, facts),
        journal=journal,
        caption="" if caption is None else str(caption),
        label="" if label is None else latex.checked_label(label),
    )
    return Shown(_RENDERERS[format](layout), None if format == "latex" else markup.as_html(layout))


def _levels(stars: bool | Sequence[float]) -> list[float]:
    if isinstance(stars, bool):
        return list(_STARS) if stars else []
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels):
        raise SpecificationError(f"stars= must be True, or levels between 0 and 1, not {stars!r}.")
    return sorted(set(levels), reverse=True)


def _legend(levels: Sequence[float]) -> str:
    legend = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, 1))
    return legend and f" {legend}."


def _estimate_rows(
    params: Sequence[str] | Mapping[str, str] | None, columns: Sequence[Column], *, merge: bool
) -> list[_Row]:
    """Return the rows that `params` asks for. With `merge`, those of one label share a row."""
    frames: list[pd.DataFrame] = [column.estimates(0.95)[_PARTS] for column in columns]
    bare = [dict(zip(frame.index, frame.to_numpy(), strict=True)) for frame in frames]
    known = [
        {column.prefix + name: parts for name, parts in own.items()} | own
        for column, own in zip(columns, bare, strict=True)
    ]
    every = dict.fromkeys(name for own in first_spellings(bare) for name in own.values())
    chosen = list(every) if params is None else [params] if isinstance(params, str) else params
    for column, own in zip(columns, known, strict=True):
        if column.further is not None and params is not None:
            further = column.further(list(chosen))[_PARTS]
            own.update(zip(further.index, further.to_numpy(), strict=True))
    names = dict.fromkeys(name for own in known for name in own)
    require_known((as_printed(name, names) for name in chosen), names, "No fit has a parameter {}")
    rows: list[_Row] = []
    for name in dict.fromkeys(chosen):
        text = str(params[name]) if isinstance(params, Mapping) else name
        cells = list(map(dict.get, known, spelled_by_each(name, known)))
        for other in (each for title, each in rows if merge and title == text):
            if all(a is None or b is None for a, b in zip(cells, other, strict=True)):
                other[:] = [b if a is None else a for a, b in zip(cells, other, strict=True)]
                break
        else:
            rows.append((text, cells))
    return rows


def _printed(
    rows: Sequence[_Row], digits: int | None, levels: Sequence[float], parentheses: str
) -> Iterator[list[str]]:
    for label, cells in rows:
        above, below = [label], [""]
        for parts in cells:
            estimate, error, t, pvalue = [np.nan] * 4 if parts is None else parts
            marks = "*" * sum(pvalue < level for level in levels)
            second = figure(t, 2) if parentheses == "t" else figure(error, digits)
            above.append("" if parts is None else Figure(figure(estimate, digits) + marks))
            below.append("" if parts is None else Figure(f"({second})"))
        yield from (above, below)


def _csv_rows(
    titles: Sequence[str], rows: Sequence[_Row], facts: Facts, second: str
) -> Iterator[list[object]]:
    """Keep standard errors in their own columns: a spreadsheet reads (0.5) as minus 0.5."""
    places = [0, _PARTS.index(second)]
    yield ["term", *(f"{title} {_PARTS[at]}" for title in titles for at in places)]
    for label, cells in rows:
        yield [
            label,
            *(None if each is None else float(each[at]) for each in cells for at in places),
        ]
    for kind, values in facts:
        yield [kind, *(cell for value in values for cell in (value, None))]
