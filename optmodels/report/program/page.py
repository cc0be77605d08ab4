"""A model's contents, with what its letters stand for, laid out as text or as LaTeX."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeVar

from optmodels.report.markup import Shown
from optmodels.report.program.contents import Contents, Line, contents_of
from optmodels.report.program.folding import Folder, pruned
from optmodels.report.program.notation import Mathematics, Notation, short
from optmodels.report.program.symbols import LISTED, Symbols
from optmodels.report.program.terms import Term
from optmodels.report.program.wrapping import BREAK, CLOSE, OPEN, latex_width, unmarked, wrapped
from optmodels_solvers.arrays import PyomoModel
from optmodels_solvers.recursion import deeply

T = TypeVar("T")

_COLUMNS = 100
_DIGITS = 58  # that fit beside the headings in the 345 points of LaTeX's article class
_LIST = 90  # characters of a list that is shown whole
_EXPLAINED = 14  # letters of each kind
# The order of the legend. From `_SHARED` on, entries share lines.
_ORDER = ("defined", "varying", "call", "index", "datum", "members", "spliced", "set", "table")
_SHARED = _ORDER.index("datum")
_MEANINGS = {
    "expit": "the logistic distribution function",
    "norm_cdf": "the standard normal distribution function",
    "norm_pdf": "the standard normal density",
    "log1p_ratio": "log(1 + x)/x at x",
    "stirling_remainder": "what Stirling's formula leaves of log Gamma(1/x)",
    "where": "the second argument if the first holds, else the third",
}


class Typeset(str):
    """LaTeX that shows as it prints, and in a notebook as mathematics."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return str(self)


class _Page:
    """The entries under each heading, in one notation."""

    def __init__(self, contents: Contents, notation: type[Notation]) -> None:
        self.contents = contents
        lines = [line for section in contents.sections.values() for line in section]
        self.symbols = Symbols([line.formula for line in lines if line.formula], contents.variables)
        self.notation = notation(self.symbols, contents.reader.arrays)
        self.is_latex = notation is Mathematics

    def sections(self) -> dict[str, list[str]]:
        lines = dict(self.contents.sections)
        variables, idle = lines.pop("over"), lines.pop("deactivated")
        sections = {heading: [*map(self._statement, each)] for heading, each in lines.items()}
        sections["over"] = [*map(self._listing, variables)]
        sections["where"] = self._legend()
        sections["deactivated"] = [*map(self._listing, idle)]
        return {heading: entries for heading, entries in sections.items() if entries}

    def _statement(self, line: Line) -> str:
        notation = self.notation
        if line.formula is None:
            return notation.words(line.remark)
        formula = notation.write(line.formula)
        if not line.name:
            return formula
        each = notation.ranging(line.index, line.members) if line.members else ""
        notes = [*([f"{line.count:,}"] if line.count > 1 else []), *filter(None, [line.remark])]
        if self.is_latex:
            name = notation.words(f"({', '.join([short(line.name), *notes])})")
            return OPEN + formula + CLOSE + BREAK + (each and rf"\quad {each}") + rf"\quad {name}"
        name = short(line.name) + (f" ({', '.join(notes)})" if notes else "")
        return f"{name}{each and f' for {each}'}: {BREAK}{OPEN}{formula}{CLOSE}"

    def _listing(self, line: Line) -> str:
        """Write a component's name and size, and its members."""
        notation = self.notation
        if not line.name:
            return notation.words(line.remark)
        name = notation.write(line.formula) if line.formula else notation.words(short(line.name))
        notes = [f"{line.count:,}"]
        if self.is_latex and line.name in self.symbols.usual:
            notes.insert(0, line.name)
        members = self._some(line.members.label, notation.key) if line.members else ""
        return name + notation.words(f" ({', '.join(notes)}){members and ': '}") + BREAK + members

    def _some(self, items: Sequence[T], write: Callable[[T], str]) -> str:
        """Write all of a short list, and else its first items and its last."""
        width = latex_width if self.is_latex else len
        texts = [write(item) for item in items] if len(items) <= LISTED else []
        if not texts or (len(items) > 3 and width(unmarked("".join(texts))) > _LIST):
            texts = [write(items[0]), write(items[1]), self.notation.dots, write(items[-1])]
        return (rf",\ {BREAK}" if self.is_latex else f", {BREAK}").join(texts)

    def _legend(self) -> list[str]:
        """Explain each letter, and those that this brings in. Short entries share lines."""
        entries = []
        counts = Counter[int]()
        for node in self.symbols.used:  # which grows
            order = _ORDER.index("defined" if node in self.symbols.defined else node.kind)
            entry = self._explained(node) if counts[order] < _EXPLAINED else ""
            if counts[order] == _EXPLAINED:
                entry = self.notation.words("... and more")
            if entry:
                counts[order] += 1
                entries.append((order, entry))
        entries.sort(key=lambda each: each[0])
        between = rf";\quad {BREAK}" if self.is_latex else f"; {BREAK}"
        shared = between.join(OPEN + entry + CLOSE for order, entry in entries if order >= _SHARED)
        return [*(entry for order, entry in entries if order < _SHARED), *filter(None, [shared])]

    def _explained(self, node: Term) -> str:
        notation, words = self.notation, self.notation.words
        if node in self.symbols.defined:
            return f"{notation.lettered(node)} = {notation.spelled(node)[0]}"
        match node.kind:
            case "varying":
                *_, index, members = node.parts
                folded = Folder().folded
                values = self._some(node.label, lambda v: notation.write(pruned(folded(v), 12)))
                each = words(" for ") + notation.ranging(index, members)
                return f"{notation.lettered(node)} = {values}{BREAK}{each}"
            case "members":
                name = notation.letter(self.symbols.letter(node))
                left, right = (r"\{", r"\}") if self.is_latex else "{}"
                keys = self._some(node.label, self._member)
                count = words(f" ({len(node.label):,})") if notation.dots in keys else ""
                return f"{name} = {left}{keys}{right}{count}"
            case "set":
                return notation.size(node) + f" = {node.label[1]}"
            case "spliced" if node.label[2]:
                return notation.size(node) + " = " + self._some(node.label[2], str)
            case "table" if node.label[2]:
                numbers = self._some(node.label[2], notation.number)
                count = words(f" ({len(node.label[2]):,})")
                return f"{notation.lettered(node)} = [{numbers}]{count}"
            case "table":
                shape = (r" \times " if self.is_latex else " x ").join(map(str, node.label[0]))
                return notation.lettered(node) + words(" holds ") + shape + words(" numbers")
            case "datum" if node in self.contents.reader.values:
                value = self.contents.reader.values[node]
                return f"{notation.write(node)} = {notation.write(value)}"
            case "index" if node.label == "member":
                return notation.write(node) + words(" runs over the rows of a unit")
            case "call" if self.is_latex and node.label in _MEANINGS:
                name = unmarked(notation.call(node.label, [])[0]).removesuffix("()")
                return name + BREAK + words(f" is {_MEANINGS[node.label]}")
        return ""

    def _member(self, key: object) -> str:
        return f"({self.notation.key(key)})" if isinstance(key, tuple) else self.notation.key(key)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@deeply
def program_text(model: PyomoModel, title: str) -> Shown:
    """Return a model as it stands, as text."""
    contents = contents_of(model)
    variables = _counted(sum(contents.variables.values()), "variable")
    fixed = f" ({contents.fixed:,} fixed)" if contents.fixed else ""
    constraints = _counted(contents.constraints, "constraint")
    lines = [f"{title}: {variables}{fixed}, {constraints}"]
    for heading, entries in _Page(contents, Notation).sections().items():
        lines.append(heading)
        for entry in entries:
            first, *rest = wrapped(entry, _COLUMNS - 6, len)
            lines += [f"  {first}", *(f"      {line}" for line in rest)]
    return Shown("\n".join(lines))


@deeply
def program_latex(model: PyomoModel) -> Typeset:
    """Return a model as it stands, as an ``align*``."""
    rows = []
    for heading, entries in _Page(contents_of(model), Mathematics).sections().items():
        left = rf"\text{{{heading}}}\quad "
        for entry in entries:
            first, *rest = wrapped(entry, _DIGITS, latex_width)
            rest = [line.removeprefix(r"\quad ") for line in rest]
            # A product that goes on in a new line needs its sign.
            rest = [r"\times" + line[2:] if line.startswith(r"\,") else line for line in rest]
            rows += [f"{left}& {first}", *(rf"& \quad {{}} {line}" for line in rest)]
            left = ""
    return Typeset("\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}")
