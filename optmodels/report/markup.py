"""A table of text in each output format, escaped so that users' text stays text."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

Rows = Sequence[Sequence[str]]

_JOURNAL = (
    'style="text-align:left;font-weight:normal"',
    'style="text-align:center;padding:1px 0.6em"',
)
_JOURNAL_TABLE = ";border-top:2px solid;font-variant-numeric:tabular-nums"
_LEFT = 'style="text-align:left"'
_RIGHT = 'style="text-align:right;padding-left:1em"'


class Figure(str):
    """A number that the library formatted, perhaps with stars, and so needs no escaping."""

    __slots__ = ()


class Phrase(str):
    """Numbers that the library formatted, which are not aligned with others."""

    __slots__ = ()


def at_point(figure: str) -> tuple[str, str]:
    """Split a figure before its decimal point, or where that would be."""
    found = re.match(r"\(?-?(?:[\d,]+|inf)?", figure)
    assert found is not None
    return figure[: found.end()], figure[found.end() :]


class Shown(str):
    """Text that shows as it prints, and in a notebook as HTML."""

    _html: str | None

    def __new__(cls, text: str, html: str | None = None) -> Self:
        shown = super().__new__(cls, text)
        vars(shown).update(_html=html)
        return shown

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html or preformatted(self)


@dataclass(frozen=True)
class Layout:
    """A header, blocks of rows with a rule between them, and notes. A `journal` aligns decimals."""

    header: Sequence[str]
    blocks: Sequence[Rows]
    notes: Sequence[str] = ()
    journal: bool = False
    caption: str = ""
    label: str = ""

    @property
    def rows(self) -> Rows:
        return [self.header, *(row for block in self.blocks for row in block)]


def one_line(text: str) -> str:
    """Put a space for each line break or other control character."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def _width(text: str) -> int:
    """Return the columns that text takes in a terminal."""
    visible = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in visible)


def padded(rows: Rows) -> list[list[str]]:
    """Pad cells to their column's width: the first to the left, the others to the right."""
    rows = [[*map(one_line, row)] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    return [
        [
            " " * (width - _width(cell)) + cell if at else cell + " " * (width - _width(cell))
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in rows
    ]


def aligned(rows: Rows) -> list[str]:
    """Lay out cells in columns: the first to the left, the others to the right."""
    return ["  ".join(row).rstrip() for row in padded(rows)]


def ruled(before: Sequence[str], *blocks: Sequence[str], after: Sequence[str] | None) -> str:
    """Join lines, with a rule as wide as the blocks above each and above what comes `after`."""
    rule = "-" * max(len(line) for block in blocks for line in block)
    parts = [*blocks] if after is None else [*blocks, after]
    return "\n".join([*before, *(line for part in parts for line in (rule, *part))])


def with_rules(lines: Sequence[str], layout: Layout, rule: str) -> list[str]:
    """Put a rule round the header and after each block."""
    ruled, at = [rule, lines[0], rule], 1
    for block in filter(None, layout.blocks):
        ruled += [*lines[at : at + len(block)], rule]
        at += len(block)
    return ruled


def as_text(layout: Layout) -> str:
    """Return plain text, in which digits line up whatever follows them."""

    def tail(cell: str) -> int:
        return len(cell) - len(cell.rstrip("*)")) if isinstance(cell, Figure) else 0

    if layout.journal:
        lines = aligned(list(zip(*map(_on_the_point, zip(*layout.rows, strict=True)), strict=True)))
    else:
        longest = max(tail(cell) for row in layout.rows for cell in row)
        tailed = [[c + " " * (longest - tail(c)) for c in row[1:]] for row in layout.rows]
        lines = aligned([[row[0], *cells] for row, cells in zip(layout.rows, tailed, strict=True)])
    ruled = with_rules(lines, layout, "-" * max(map(_width, lines)))
    return "\n".join([*filter(None, [one_line(layout.caption)]), *ruled, *layout.notes])


def _on_the_point(column: Sequence[str]) -> list[str]:
    """Pad the figures of a column on the right, so that their points line up."""
    tails = [len(at_point(cell)[1]) if isinstance(cell, Figure) else None for cell in column]
    longest = max(filter(None, tails), default=0)
    return [c if n is None else c + " " * (longest - n) for c, n in zip(column, tails, strict=True)]


def _markdown_cell(text: str) -> str:
    if isinstance(text, Figure):
        return text.replace("*", r"\*")
    return re.sub(r"[\\`*_\[\]|~$^@]", r"\\\g<0>", html.escape(text, quote=False))


def as_markdown(layout: Layout) -> str:
    """Return a pipe table."""
    header, *body = padded([[*map(_markdown_cell, row)] for row in layout.rows])
    dashes = ["-" * max(_width(cell) - 1, 2) for cell in header]
    rule = [":" + dashes[0], *(dash + ":" for dash in dashes[1:])]
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *body)]
    caption = [f"**{_markdown_cell(one_line(layout.caption).strip())}**"] if layout.caption else []
    return "\n\n".join([*caption, "\n".join(lines), *map(_markdown_cell, layout.notes)])


def html_text(text: str) -> str:
    """Escape text for HTML. Notebooks would read what stands between bare dollars as TeX."""
    return html.escape(text).replace("$", "<span>$</span>")


def preformatted(text: str) -> str:
    """Return text as HTML that keeps its layout."""
    return f"<pre>{html.escape(text)}</pre>"


def _html_figures(column: Sequence[str]) -> list[str]:
    """Set figures in boxes of one width, with their points in line. A digit is one ch wide."""
    parts = {str(cell): at_point(cell) for cell in column if isinstance(cell, Figure)}

    def width(text: str) -> float:
        return sum(0.5 if sign in ".,()" else 1 for sign in text)

    left, right = (max((width(each[at]) for each in parts.values()), default=0) for at in (0, 1))

    def boxed(cell: str) -> str:
        signs = cell[: len(cell) - len(cell.lstrip("(-"))]
        room = left - width(parts[cell][0].removeprefix(signs))
        before = (
            f'<span style="display:inline-block;width:{room:g}ch;text-align:right">{signs}</span>'
        )
        style = f"display:inline-block;width:{left + right:g}ch;text-align:left;white-space:nowrap"
        return f'<span style="{style}">{before}{cell.removeprefix(signs)}</span>'

    return [boxed(cell) if isinstance(cell, Figure) else html_text(cell) for cell in column]


def as_html(layout: Layout) -> str:
    """Return a ``table`` element, with a ``tbody`` for each block."""
    journal, columns = layout.journal, zip(*layout.rows, strict=True)
    escaped = (_html_figures(each) if journal else map(html_text, each) for each in columns)
    rows, (first, other) = zip(*escaped, strict=True), _JOURNAL if journal else (_LEFT, _RIGHT)

    def row(tag: str = "td") -> str:
        label, *others = next(rows)
        rest = "".join(f"<{tag} {other}>{cell}</{tag}>" for cell in others)
        return f"<tr><th {first}>{label}</th>{rest}</tr>"

    name = f' id="{layout.label}"' if layout.label else ""
    rule, style = ("2px", _JOURNAL_TABLE) if journal else ("1px", "")
    lines = [f'<table{name} style="border-collapse:collapse{style}">']
    lines += [f"<caption>{html_text(layout.caption)}</caption>"] if layout.caption else []
    lines.append(f"<thead>{row('th')}</thead>")
    for block in filter(None, layout.blocks):
        lines += ['<tbody style="border-top:1px solid">', *(row() for _ in block), "</tbody>"]
    if layout.notes:
        notes = "<br>".join(map(html_text, layout.notes))
        small = ";font-size:smaller" if journal else ""
        cell = f'<td colspan="{len(layout.header)}" style="text-align:left{small}">{notes}</td>'
        lines.append(f'<tfoot style="border-top:{rule} solid"><tr>{cell}</tr></tfoot>')
    return "\n".join([*lines, "</table>"])


def as_csv(rows: Iterable[Iterable[object]]) -> str:
    """Return CSV. An apostrophe goes before text that a spreadsheet would run as a formula."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return buffer.getvalue()


def _csv_cell(value: object) -> object:
    if not isinstance(value, str):
        return None if value != value else value
    text = one_line(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
