"""A table in LaTeX, escaped so that users' text stays text and compiles under pdfLaTeX."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import or_

from optmodels.base.errors import SpecificationError
from optmodels.report.markup import Figure, Layout, Phrase, at_point, one_line, padded, with_rules

# pdfLaTeX stops at these. Each letter is followed by its command.
# ruff: noqa: RUF001
_SYMBOLS = (
    r"α\alpha β\beta γ\gamma δ\delta ε\varepsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda "
    r"μ\mu ν\nu ξ\xi π\pi ρ\rho σ\sigma τ\tau υ\upsilon φ\varphi χ\chi ψ\psi ω\omega "
    r"Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Φ\Phi Ψ\Psi Ω\Omega "
    r"≤\leq ≥\geq ≠\neq ≈\approx ∞\infty ∆\Delta −- ₀_0 ₁_1 ₂_2 ₃_3 ₜ_t"
)
# These need the font encoding T1, which LaTeX has ready but does not use by default.
_IN_T1 = (
    r"Đ\DJ đ\dj Ð\DH ð\dh Þ\TH þ\th Ŋ\NG ŋ\ng «\guillemotleft »\guillemotright „\quotedblbase "
    r"‚\quotesinglbase ‹\guilsinglleft ›\guilsinglright"
)
# No standard font has these, so they are put together or replaced by the nearest letter.
_BUILT = (
    r"ħ$\hbar$ Ħ{\rlap{\raisebox{.5ex}{--}}H} ŧ{\rlap{-}t} Ŧ{\rlap{--}T} Ŀ{L\llap{$\cdot$}} "
    r"ŀl$\cdot$ ŉ'n ĸ$\kappa$ ſs ə$\partial$ Ə$\exists$"
)
_T1 = r"{{\fontencoding{{T1}}\selectfont{}}}"
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    # At the start of a row, the \\ before it would take these for its own arguments.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | {symbol[0]: f"${symbol[1:]}$" for symbol in _SYMBOLS.split()}
    | {symbol[0]: _T1.format(symbol[1:]) for symbol in _IN_T1.split()}
    | {symbol[0]: symbol[1:] for symbol in _BUILT.split()}
)
# The letters with marks that it does not read: those with an ogonek, and most beyond U+017F.
_UNREAD = re.compile(
    "(?![Ǎ-ǔǢǣǦ-ǩǰǴǵȘ-țȲȳḂḃḍḞ-ḡḥḰḱḷṃṅṇṛṣṭẎ-ẑỲỳ])[ĄąĘęĮįŲų\u0180-\u024f\u1e00-\u1eff]"
)
_ABOVE = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c",
        "`'^~=u.\"rHv",
        strict=True,
    )
)
_BELOW = {"\u0323": "d", "\u0327": "c", "\u0331": "b", "\u0328": "k"}
# MathJax reads no commands within \text, so in a formula these stand outside it.
_IN_FORMULAS = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "<>|[]*"}
    | {"\\": r"{\backslash}", "^": r"{\hat{\ }}", "~": r"{\sim}", "`": r"{\grave{\ }}"}
)
_HORN, _HOOK = "\u031b", "\u0309"


def _marked(found: re.Match[str]) -> str:
    """Spell a letter by its marks. A second one above is laid over the first."""
    letter, *marks = list(unicodedata.normalize("NFD", found[0]))
    if not (letter.isascii() and marks and set(marks) <= {*_ABOVE, *_BELOW, _HORN, _HOOK}):
        return found[0]
    above = [mark for mark in marks if mark in _ABOVE or mark == _HOOK]
    text = rf"\{letter}" if above and letter in "ij" else letter
    lift, over = 0.5 * letter.isupper(), ""
    for at, mark in enumerate(above):
        if mark == _HOOK:
            over += rf"\rlap{{\raisebox{{{1.1 + lift + at / 2}ex}}{{\tiny\,?}}}}"
        elif at:
            over += rf"\rlap{{\raisebox{{{0.4 + lift}ex}}{{\{_ABOVE[mark]}{{}}}}}}"
        else:
            text = rf"\{_ABOVE[mark]}{{{text}}}"
    for mark in filter(_BELOW.__contains__, marks):
        text = rf"\{_BELOW[mark]}{{{text}}}"
    if _HORN in marks:
        text += r"\kern-.1em'"
    text = "{" + over + text + "}"
    return _T1.format(text) if "\u0328" in marks else text


def _cell(text: str) -> str:
    if isinstance(text, Phrase):
        return "$" + _mathematics(text).replace(" ", r"\;") + "$"
    if text == "R²":
        return "$R^2$"
    if not isinstance(text, Figure):
        text = re.sub("-(?=-)", "-{}", unicodedata.normalize("NFC", text).translate(_ESCAPES))
        return _UNREAD.sub(_marked, text)
    return f"${_mathematics(text)}$"


def in_mathematics(text: str) -> str:
    """Return a user's text for a formula, where it stays text in LaTeX, MathJax and KaTeX."""
    runs = re.split(f"([{re.escape(''.join(_IN_FORMULAS))}]|-(?=-))", one_line(text))
    return "".join(_IN_FORMULAS.get(run) or rf"\text{{{_cell(run)}}}" for run in runs if run)


def _mathematics(text: str) -> str:
    text = re.sub(r"e([-+]\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}{{}}", text)
    return re.sub(r"\*+", r"^{\g<0>}", text).replace(",", "{,}")


def _shapes(text: str) -> Counter[str]:
    """Count the signs of a figure by their widths: all digits have the same."""
    signs = re.findall(r"e[-+]\d+|.", text)
    return Counter("0" if sign.isdigit() else re.sub("[1-9]", "1", sign) for sign in signs)


def _room(signs: Counter[str]) -> str:
    """Return a space as wide as some signs."""
    parts = (
        "{-}" * n if sign == "-" else "{}" + _mathematics(sign * n) for sign, n in signs.items()
    )
    return rf"\hphantom{{${''.join(parts).removeprefix('{}')}$}}" if signs else ""


def _aligned(column: Sequence[str]) -> list[str]:
    """Pad figures to one width on each side of the point, which needs no package."""
    sides = {cell: [*map(_shapes, at_point(cell))] for cell in column if isinstance(cell, Figure)}
    left, right = (reduce(or_, (s[at] for s in sides.values()), Counter[str]()) for at in (0, 1))
    return [
        _room(left - sides[cell][0]) + _cell(cell) + _room(right - sides[cell][1])
        if isinstance(cell, Figure)
        else _cell(cell)
        for cell in column
    ]


def checked_label(label: object) -> str:
    """Return a name for references that can do nothing else."""
    if not (isinstance(label, str) and re.fullmatch(r"[\w:./+-]+", label, re.ASCII)):
        raise SpecificationError(
            f"label= takes letters, digits and the signs :._-/+, as in 'tab:wages', not {label!r}."
        )
    return label


def as_latex(layout: Layout) -> str:
    """Return a ``tabular``, within a ``table`` if it is a journal's or has a caption or label."""
    count, notes = len(layout.header), [*map(_cell, layout.notes)]
    columns = zip(*layout.rows, strict=True)
    cells = (_aligned(column) if layout.journal else [*map(_cell, column)] for column in columns)
    lines = [" & ".join(row) + r" \\" for row in padded(list(zip(*cells, strict=True)))]
    opening = rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}"
    if layout.journal:
        lines = [r"\toprule", *with_rules(lines, layout, r"\midrule")[1:-1], r"\bottomrule"]
        # The notes are set to the width of the table, which is measured in a box.
        lines = [r"\sbox0{" + opening, *lines, r"\end{tabular}}", r"\centerline{%"]
        lines += [r"\begin{minipage}{\wd0}\usebox0\par\smallskip"]
        lines += [rf"\footnotesize {' '.join(notes)}", r"\end{minipage}}"]
    else:
        below = (rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {note}}} \\" for note in notes)
        lines = [opening, *with_rules(lines, layout, r"\hline"), *below, r"\end{tabular}"]
    if not (layout.journal or layout.caption or layout.label):
        return "\n".join(lines)
    top = [r"\begin{table}[htbp]", r"\centering"]
    if layout.caption or layout.label:  # a label takes its number from the caption
        top.append(rf"\caption{{{_cell(' '.join(layout.caption.split()))}}}\smallskip")
    top += [rf"\label{{{layout.label}}}"] if layout.label else []
    return "\n".join([*top, *lines, r"\end{table}"])
