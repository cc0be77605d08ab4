"""Long formulas broken into lines, as far outside their brackets as can be."""

import re
from collections.abc import Callable

# Marks in a written formula. No name holds one, as `one_line` takes control characters out.
BREAK, OPEN, CLOSE = "\0", "\1", "\2"

_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.")
_NO_WIDTH = {r"\text", r"\mathcal", r"\substack", r"\bigl", r"\bigr", r"\Bigl", r"\Bigr", " "}
_WIDTHS = {
    r"\,": 0.35,
    "\\ ": 0.7,
    r"\quad": 2,
    r"\qquad": 4,
    r"\sum": 3.3,
    r"\dots": 3,
    r"\cdot": 1.5,
}
_WIDTHS |= dict.fromkeys([*"+-=<>", r"\le", r"\ge", r"\ne", r"\in", r"\odot", r"\times"], 2.6)
_WIDTHS |= dict.fromkeys([r"\log", r"\exp", r"\sin", r"\cos", r"\tan", r"\sqrt"], 3.5)
_WIDTHS |= dict.fromkeys([r"\sinh", r"\cosh", r"\tanh"], 4.5)
_WIDTHS |= dict.fromkeys("ijlft.,:()[]", 0.7) | dict.fromkeys("mw", 1.6)
_SCRIPT = 0.82  # the width of a subscript's letters


def unmarked(text: str) -> str:
    """Return a formula in which no line can break."""
    return re.sub(f"[{BREAK}{OPEN}{CLOSE}]", "", text)


def latex_width(latex: str) -> float:
    """Return about how many digits would be as wide as some mathematics; rather more than less."""
    width, scales, before = 0.0, [1.0], ""
    spaced = re.sub(r"\\text\{[^}]*", lambda text: text[0].replace(" ", "."), unmarked(latex))
    for token in _TOKEN.findall(spaced):
        if token == "{":
            scales.append(scales[-1] * (_SCRIPT if before in ("_", "^") else 1))
        elif token == "}":
            scales = scales[:-1] or scales
        elif token not in ("_", "^") and token not in _NO_WIDTH:
            width += scales[-1] * _WIDTHS.get(token, 1.5 if token.isupper() else 1.05)
        before = token
    return width


def wrapped(marked: str, room: float, width: Callable[[str], float]) -> list[str]:
    """Break at the marks, so that each line fits. Of those that fill half a line, the outermost."""
    pieces = marked.split(BREAK)
    widths = [width(unmarked(piece)) for piece in pieces]
    depths = [0]
    for piece in pieces:
        depths.append(depths[-1] + piece.count(OPEN) - piece.count(CLOSE))
    lines, start = [], 0
    while start < len(pieces):
        end = start + 1
        while end < len(pieces) and sum(widths[start : end + 1]) <= room:
            end += 1
        if end < len(pieces):
            full = [at for at in range(end, start, -1) if sum(widths[start:at]) >= room / 2]
            end = min(full, key=depths.__getitem__, default=end)
        lines.append(unmarked("".join(pieces[start:end])).strip())
        start = end
    return lines
