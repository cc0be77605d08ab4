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

_RIGHT = 'style="text-align:right;padding-left:1em"'

# pdfLaTeX reads accented Latin letters, but stops at these. Each letter is followed by its command.
# ruff: noqa: RUF001
_SYMBOLS = (
    r"α\alpha β\beta γ\gamma δ\delta ε\varepsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda "
    r"μ\mu ν\nu ξ\xi π\pi ρ\rho σ\sigma τ\tau υ\upsilon φ\varphi χ\chi ψ\psi ω\omega "
    r"Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Φ\Phi Ψ\Psi Ω\Omega "
    r"≤\leq ≥\geq ≠\neq ≈\approx ∞\infty ∆\Delta −- ₀_0 ₁_1 ₂_2 ₃_3 ₜ_t"
)
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    # At the start of a row, the \\ before it would take these for its own arguments.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | {symbol[0]: f"${symbol[1:]}$" for symbol in _SYMBOLS.split()}
)


class Figure(str):
    """A number that the library formatted, perhaps with stars, and so needs no escaping."""

    __slots__ = ()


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
    """A header, blocks of rows with a rule between them, and notes."""

    header: Sequence[str]
    blocks: Sequence[Rows]
    notes: Sequence[str] = ()

    @property
    def rows(self) -> Rows:
        return [self.header, *(row for block in self.blocks for row in block)]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def _width(text: str) -> int:
    """Return the columns that text takes in a terminal."""
    visible = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in visible)


def _padded(rows: Rows) -> list[list[str]]:
    """Pad cells to their column's width: the first to the left, the others to the right."""
    rows = [[*map(_one_line, row)] for row in rows]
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
    return ["  ".join(row).rstrip() for row in _padded(rows)]


def ruled(before: Sequence[str], *blocks: Sequence[str], after: Sequence[str] | None) -> str:
    """Join lines, with a rule as wide as the blocks above each and above what comes `after`."""
    rule = "-" * max(len(line) for block in blocks for line in block)
    parts = [*blocks] if after is None else [*blocks, after]
    return "\n".join([*before, *(line for part in parts for line in (rule, *part))])


def _ruled(lines: Sequence[str], layout: Layout, rule: str) -> list[str]:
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

    longest = max(tail(cell) for row in layout.rows for cell in row)
    lines = aligned(
        [[label, *(c + " " * (longest - tail(c)) for c in cells)] for label, *cells in layout.rows]
    )
    return "\n".join([*_ruled(lines, layout, "-" * max(map(_width, lines))), *layout.notes])


def _markdown_cell(text: str) -> str:
    if isinstance(text, Figure):
        return text.replace("*", r"\*")
    return re.sub(r"[\\`*_\[\]|~$^@]", r"\\\g<0>", html.escape(text, quote=False))


def as_markdown(layout: Layout) -> str:
    """Return a pipe table."""
    header, *body = _padded([[*map(_markdown_cell, row)] for row in layout.rows])
    dashes = ["-" * max(_width(cell) - 1, 2) for cell in header]
    rule = [":" + dashes[0], *(dash + ":" for dash in dashes[1:])]
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *body)]
    return "\n\n".join(["\n".join(lines), *map(_markdown_cell, layout.notes)])


def _latex_cell(text: str) -> str:
    if not isinstance(text, Figure):
        return re.sub("-(?=-)", "-{}", unicodedata.normalize("NFC", text).translate(_LATEX))
    text = re.sub(r"e([-+]\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}{{}}", text)
    return "$" + re.sub(r"\*+", r"^{\g<0>}", text).replace(",", "{,}") + "$"


def as_latex(layout: Layout) -> str:
    """Return a ``tabular`` that needs no package."""
    count = len(layout.header)
    rows = _padded([[*map(_latex_cell, row)] for row in layout.rows])
    notes = [
        rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {_latex_cell(note)}}} \\"
        for note in layout.notes
    ]
    lines = _ruled([" & ".join(row) + r" \\" for row in rows], layout, r"\hline")
    opening = rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}"
    return "\n".join([opening, *lines, *notes, r"\end{tabular}"])


def html_text(text: str) -> str:
    """Escape text for HTML. Notebooks would read what stands between bare dollars as TeX."""
    return html.escape(text).replace("$", "<span>$</span>")


def preformatted(text: str) -> str:
    """Return text as HTML that keeps its layout."""
    return f"<pre>{html.escape(text)}</pre>"


def as_html(layout: Layout) -> str:
    """Return a ``table`` element, with a ``tbody`` for each block."""

    def row(cells: Sequence[str], tag: str = "td") -> str:
        label, *others = map(html_text, cells)
        rest = "".join(f"<{tag} {_RIGHT}>{cell}</{tag}>" for cell in others)
        return f'<tr><th style="text-align:left">{label}</th>{rest}</tr>'

    lines = ['<table style="border-collapse:collapse">']
    lines.append(f"<thead>{row(layout.header, 'th')}</thead>")
    for block in filter(None, layout.blocks):
        lines += ['<tbody style="border-top:1px solid">', *map(row, block), "</tbody>"]
    if layout.notes:
        notes = "<br>".join(map(html_text, layout.notes))
        cell = f'<td colspan="{len(layout.header)}" style="text-align:left">{notes}</td>'
        lines.append(f'<tfoot style="border-top:1px solid"><tr>{cell}</tr></tfoot>')
    return "\n".join([*lines, "</table>"])


def as_csv(rows: Iterable[Iterable[object]]) -> str:
    """Return CSV. An apostrophe goes before text that a spreadsheet would run as a formula."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return buffer.getvalue()


def _csv_cell(value: object) -> object:
    if not isinstance(value, str):
        return None if value != value else value
    text = _one_line(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
