"""Terms in writing: where brackets go, and how text and LaTeX spell each kind of term."""

import math
import re
from collections.abc import Hashable, Sequence
from enum import IntEnum

from optmodels.report.latex import in_mathematics
from optmodels.report.markup import one_line
from optmodels.report.program.folding import indices_of
from optmodels.report.program.symbols import Symbols
from optmodels.report.program.terms import MINUS, ONE, Term, is_negative, multiply, term
from optmodels.report.program.wrapping import BREAK, CLOSE, OPEN, latex_width, unmarked

_NAME = 44  # characters
_FRACTION = 40  # the widest numerator or denominator, as no line can break in one
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|"
    "chi|psi|omega|Delta|Theta|Xi|Pi|Sigma|Psi|Omega"
)
_FUNCTIONS = {
    name: "\\" + name for name in ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
} | {
    "expit": r"\Lambda",
    "norm_cdf": r"\Phi",
    "norm_pdf": r"\varphi",
    "gammaln": r"\log\Gamma",
    "log10": r"\log_{10}",
}
_SIGNS = {"==": "=", "<=": r"\le", ">=": r"\ge", "!=": r"\ne", "<": "<", ">": ">"}


class Level(IntEnum):
    """How tightly a written term holds together."""

    RELATION = 0
    SUM = 1  # also what begins with a minus
    OPEN = 2  # a quotient with a slash, or a summation sign: it would take in a further factor
    PRODUCT = 3
    POWER = 4
    ATOM = 5


Written = tuple[str, Level]


def short(name: object) -> str:
    """Return a name on one line, without the middle of a very long one."""
    text = one_line(str(name))
    return text if len(text) <= _NAME else f"{text[: _NAME - 18]}...{text[-15:]}"


class Notation:
    """Plain text, which reads as Python does."""

    dots = "..."
    member_of = " in "

    def __init__(self, symbols: Symbols, arrays: set[Term]) -> None:
        self.symbols, self._arrays = symbols, arrays

    # The walk, which both notations share.

    def write(self, node: Term, least: Level = Level.RELATION) -> str:
        """Write a term, in brackets unless it holds together at `least` so tightly."""
        text, level = self._written(node)
        return text if level >= least else self.bracket(text)

    def _written(self, node: Term) -> Written:
        if node in self.symbols.defined:
            return self.lettered(node), Level.ATOM
        return self.spelled(node)

    def lettered(self, node: Term) -> str:
        """Write the letter that stands for a term, with the indices that it depends on."""
        letter = self.letter(self.symbols.letter(node))
        return self.subscripted(letter, [self.write(index) for index in indices_of(node)])

    def spelled(self, node: Term) -> Written:
        """Write a term itself, even if a letter stands for it."""
        label, parts = node.label, node.parts
        match node.kind:
            case "number":
                text = self.number(label)
                return text, Level.SUM if label < 0 else self.level_of_number(text)
            case "sum":
                return self._sum(parts), Level.SUM
            case "product":
                return self._product(node)
            case "quotient":
                return self.quotient(*parts)
            case "power":
                return self.power(*parts), Level.POWER
            case "matmul":
                return self.matmul(*(self.write(part, Level.POWER) for part in parts)), Level.OPEN
            case "relation":
                first, *sides = (self.write(part, Level.SUM) for part in parts)
                pairs = zip(map(self.sign, label), sides, strict=True)
                return first + "".join(f" {BREAK}{s} {side}" for s, side in pairs), Level.RELATION
            case "over":
                return self.over(*parts)
            case "reduce":
                return self.reduce(parts[0], *label)
            case "at":
                return self.at(*parts), Level.ATOM
            case "call":
                self.symbols.mention(term("call", label))
                return self.call(label, parts)
        return self._atom(node), Level.ATOM

    def _atom(self, node: Term) -> str:
        label, parts = node.label, node.parts
        match node.kind:
            case "key":
                return self.key(label)
            case "index" | "members":
                return self.letter(self.symbols.letter(node))
            case "set":
                self.symbols.mention(node)
                return self.rows(label[0])
            case "variable":
                return self.subscripted(self.variable(label), [*map(self.write, parts)])
            case "datum":
                if not parts:
                    self.symbols.mention(node)
                return self.datum(label, [*map(self.write, parts)])
            case "varying" | "table":
                return self.lettered(node)
            case "omitted":
                return self.dots + (self.words(f"({label[0]:,} more)") if label[0] else "")
            case "spliced":
                self.symbols.mention(node)
                return self.spliced(label[0], self.write(parts[0]), label[1])
            case "list":
                return self.bracket(self.listed(parts), "[]")
            case "element":
                return self.write(parts[0], Level.ATOM) + self.bracket(self.listed(parts[1:]), "[]")
        first, *around = map(self.words, label)
        pairs = zip(map(self.write, parts), around, strict=True)
        return first + "".join(f"{OPEN}{part}{CLOSE}{after}" for part, after in pairs)

    def _sum(self, parts: Sequence[Term]) -> str:
        text = self.write(parts[0], Level.SUM)
        for part in parts[1:]:
            minus = is_negative(part) and part not in self.symbols.defined
            written = self.write(multiply(MINUS, part) if minus else part, Level.OPEN)
            text += f" {BREAK}{'-' if minus else '+'} {written}"
        return text

    def _product(self, node: Term) -> Written:
        if is_negative(node):
            return "-" + self.write(multiply(MINUS, node), Level.OPEN), Level.SUM
        *firsts, last = node.parts
        texts = [self.write(part, Level.PRODUCT) for part in firsts]
        ending, level = self._written(last)
        # A summation sign or a logarithm has nothing to take in after the last factor.
        if level < (Level.OPEN if last.kind in ("over", "reduce", "call") else Level.PRODUCT):
            ending, level = self.bracket(ending), Level.ATOM
        texts.append(ending)
        text, has_array = texts[0], firsts[0] in self._arrays
        for part, factor in zip(node.parts[1:], texts[1:], strict=True):
            text += BREAK + self.times(factor, has_array and part in self._arrays)
            has_array |= part in self._arrays
        return OPEN + text + CLOSE, min(level, Level.PRODUCT)

    def listed(self, parts: Sequence[Term]) -> str:
        return f", {BREAK}".join(map(self.write, parts))

    def ranging(self, index: Term, members: Term) -> str:
        """Write ``k in K``."""
        if members.kind == "members":
            name = self.letter(self.symbols.letter(members, index))
        else:
            name = self.write(members)
        return self.write(index) + self.member_of + name

    # The spelling.

    def words(self, text: str) -> str:
        return one_line(text)

    def letter(self, letter: str) -> str:
        return letter

    def number(self, value: float) -> str:
        """Write a number of up to ten digits as it is, and round any other to five."""
        exact = f"{value:.10g}"
        return exact if math.isclose(float(exact), value, rel_tol=1e-14) else f"{value:.5g}"

    def level_of_number(self, text: str) -> Level:
        return Level.ATOM

    def key(self, key: Hashable) -> str:
        if isinstance(key, tuple):
            return ",".join(map(self.key, key))
        return repr(short(key)) if isinstance(key, str) and not key.isidentifier() else short(key)

    def spliced(self, before: str, index: str, after: str) -> str:
        """Write a key, or the name of a set of rows, with an index within it."""
        name = f"{short(before)}{{{index}}}{after}"
        return f"f{name!r}" if after else name

    def variable(self, name: str) -> str:
        return short(name) if name.replace(".", "_").isidentifier() else f"`{short(name)}`"

    def datum(self, name: str, subscripts: list[str]) -> str:
        if name in self.symbols.variables:
            return self.subscripted("data", [self.key(name), *subscripts])
        return self.subscripted(self.variable(name), subscripts)

    def rows(self, name: str) -> str:
        return short(name)

    def subscripted(self, name: str, subscripts: list[str]) -> str:
        return f"{name}[{unmarked(','.join(subscripts))}]" if subscripts else name

    def bracket(self, text: str, pair: str = "()") -> str:
        return pair[0] + OPEN + text + CLOSE + pair[1]

    def size(self, members: Term) -> str:
        return f"len({self.write(members)})"

    def sign(self, sign: str) -> str:
        return sign

    def times(self, factor: str, elementwise: bool) -> str:
        return "*" + factor

    def matmul(self, left: str, right: str) -> str:
        return f"{left} {BREAK}@ {right}"

    def quotient(self, above: Term, below: Term) -> Written:
        texts = self.write(above, Level.PRODUCT), self.write(below, Level.POWER)
        return f"{OPEN}{texts[0]}{BREAK}/{texts[1]}{CLOSE}", Level.OPEN

    def power(self, base: Term, exponent: Term) -> str:
        return f"{self.write(base, Level.ATOM)}**{self.write(exponent, Level.ATOM)}"

    def call(self, name: str, arguments: Sequence[Term]) -> Written:
        return self.variable(name) + self.bracket(self.listed(arguments)), Level.ATOM

    def over(self, summand: Term, index: Term, members: Term, *conditions: Term) -> Written:
        text = f"{self.write(summand)} {BREAK}for {self.ranging(index, members)}"
        text += "".join(f" {BREAK}if {self.write(each)}" for each in conditions)
        return "sum" + self.bracket(text), Level.ATOM

    def reduce(self, array: Term, keyword: str, along: str, log: bool) -> Written:
        name = "logsumexp" if log else {"by": "total", "axis": "sum"}[keyword]
        option = f", {BREAK}{keyword}={short(along)}" if along else ""
        return name + self.bracket(self.write(array) + option), Level.ATOM

    def at(self, formula: Term, index: Term, row: Term) -> str:
        return self.bracket(f"{self.write(formula)} at {self.write(index)}={self.write(row)}")


class Mathematics(Notation):
    """LaTeX that needs only amsmath, and that MathJax and KaTeX read too."""

    dots = r"\dots"
    member_of = r" \in "

    def words(self, text: str) -> str:
        return in_mathematics(text)

    def letter(self, letter: str) -> str:
        stem = letter.rstrip("0123456789")
        numbered = f"^{{({letter[len(stem) :]})}}" if stem != letter else ""
        return (f"\\{stem}" if _GREEK.fullmatch(stem) else stem) + numbered

    def number(self, value: float) -> str:
        text = super().number(value).replace("inf", r"\infty").replace("nan", r"\text{NaN}")
        return re.sub(r"e([-+]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", text)

    def level_of_number(self, text: str) -> Level:
        return Level.PRODUCT if "times" in text else Level.ATOM

    def key(self, key: Hashable) -> str:
        if isinstance(key, tuple):
            return ",".join(map(self.key, key))
        return str(key) if isinstance(key, int) else self.words(short(key))

    def spliced(self, before: str, index: str, after: str) -> str:
        if after:
            return self.key(before) + index + self.key(after)
        return self.subscripted(self.rows("rows"), [index])

    def variable(self, name: str) -> str:
        name = self.symbols.usual.get(name, name)
        is_letter = _GREEK.fullmatch(name) or re.fullmatch("[A-Za-z]", name)
        return self.letter(name) if is_letter else self.words(short(name))

    def datum(self, name: str, subscripts: list[str]) -> str:
        if name in self.symbols.variables:
            return self.subscripted(self.words("data"), [self.key(name), *subscripts])
        return super().datum(name, subscripts)

    def rows(self, name: str) -> str:
        if name == "rows" or name.startswith("rows_"):
            cell = name.removeprefix("rows").removeprefix("_")
            return self.subscripted(r"\mathcal{I}", [self.key(cell)] if cell else [])
        return self.key(name)

    def subscripted(self, name: str, subscripts: list[str]) -> str:
        return f"{name}_{{{unmarked(','.join(subscripts))}}}" if subscripts else name

    def bracket(self, text: str, pair: str = "()") -> str:
        # \left and \right could not span a line break.
        if r"\sum" in text or r"\frac" in text:
            return rf"\Bigl{pair[0]}{OPEN}{text}{CLOSE}\Bigr{pair[1]}"
        if CLOSE + ")" in text or r"\bigr" in text:
            return rf"\bigl{pair[0]}{OPEN}{text}{CLOSE}\bigr{pair[1]}"
        return super().bracket(text, pair)

    def size(self, members: Term) -> str:
        return rf"\lvert {self.write(members)} \rvert"

    def sign(self, sign: str) -> str:
        return _SIGNS[sign]

    def times(self, factor: str, elementwise: bool) -> str:
        if elementwise:
            return rf" \odot {factor}"
        return (r" \times " if unmarked(factor)[0].isdigit() else r" \, ") + factor

    def matmul(self, left: str, right: str) -> str:
        return rf"{left} {BREAK}\cdot {right}"

    def quotient(self, above: Term, below: Term) -> Written:
        texts = [unmarked(self.write(part)) for part in (above, below)]
        narrow = max(map(latex_width, texts)) <= _FRACTION
        if narrow and r"\sum" not in texts[0] and r"\substack" not in texts[1]:
            return rf"\frac{{{texts[0]}}}{{{texts[1]}}}", Level.PRODUCT
        if below.kind == "number":
            share = self.quotient(ONE, below)[0]
            return f"{share} {self.write(above, Level.OPEN)}", Level.OPEN
        return super().quotient(above, below)

    def power(self, base: Term, exponent: Term) -> str:
        text = self.write(base, Level.ATOM)
        if base in self.symbols.defined or base.kind in ("varying", "table"):
            text = f"({text})" if "^" in text else text  # its letter has a number above
        return f"{text}^{{{unmarked(self.write(exponent))}}}"

    def call(self, name: str, arguments: Sequence[Term]) -> Written:
        inner = self.listed(arguments)
        if name == "abs":
            return rf"\lvert {OPEN}{inner}{CLOSE} \rvert", Level.ATOM
        if name == "sqrt" and latex_width(inner) <= _FRACTION:
            return rf"\sqrt{{{unmarked(inner)}}}", Level.POWER
        function = _FUNCTIONS.get(name) or self.words(short(name))
        if (
            name == "log"
            and inner.startswith((r"\Lambda", r"\Phi"))
            and arguments[0].kind == "call"
        ):
            return function + inner, Level.OPEN
        return function + self.bracket(inner), Level.POWER if name in _FUNCTIONS else Level.ATOM

    def over(self, summand: Term, index: Term, members: Term, *conditions: Term) -> Written:
        below = [self.ranging(index, members), *map(self.write, conditions)]
        stacked = r"\substack{" + r" \\ ".join(below) + "}" if conditions else below[0]
        summand_text = OPEN + self.write(summand, Level.OPEN) + CLOSE
        return rf"\sum_{{{unmarked(stacked)}}} {summand_text}", Level.OPEN

    def reduce(self, array: Term, keyword: str, along: str, log: bool) -> Written:
        words = f"{'same' if keyword == 'by' else keyword} {short(along)}"
        sign = self.subscripted(r"\sum", [self.words(words if along else "elements")])
        if log:
            return rf"\log{sign} \exp{self.bracket(self.write(array))}", Level.OPEN
        return f"{sign} {self.write(array, Level.OPEN)}", Level.OPEN

    def at(self, formula: Term, index: Term, row: Term) -> str:
        where = f"{self.write(index)} = {self.write(row)}"
        return self.subscripted(self.bracket(self.write(formula), "[]"), [where])
