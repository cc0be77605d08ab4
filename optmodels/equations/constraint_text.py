"""Constraints written as text. They are parsed, never evaluated."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import filterfalse, pairwise, permutations
from typing import Any, NamedTuple

import numpy as np

from optmodels.base.errors import SpecificationError, SpecificationWarning, suggestion, warn
from optmodels.base.types import UserFunction
from optmodels.equations.further import Names
from optmodels.sample.syntax import as_printed, spellings_of, squeezed, top_level
from optmodels_solvers.arrays import Expression
from optmodels_solvers.functions import FUNCTIONS
from optmodels_solvers.templates import call, is_expression

_TOKEN = re.compile(
    r"`(?P<quoted>[^`]*)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r"|(?P<name>[^\W\d][\w.]*(?:\[[^\[\]`]*\])?)|(?P<equals>(?<![<>=!])=(?!=))|(?P<power>\^)|(?P<comment>#)"
)
_SIGNS = {"=": "==", "^": "**", "#": "?"}  # as Python is to see them
_OPERATORS: dict[type, Callable[..., Expression]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_RELATIONS: dict[type, tuple[str, float | None, float | None]] = {
    ast.Eq: ("=", 0.0, 0.0),
    ast.GtE: (">=", 0.0, None),
    ast.LtE: ("<=", None, 0.0),
}

Relation = tuple[float | None, Expression, float | None]


class _Word(NamedTuple):
    """A number, or a name with any backticks round it."""

    text: str
    number: bool


def _names_with_signs(text: str, known: Sequence[str]) -> dict[int, list[tuple[int, str]]]:
    """Return where such names as ``L(y, 1)`` begin in a text, each with its end; longest first."""
    tight, places = squeezed(text)
    found: dict[int, list[tuple[int, str]]] = {}
    for name in filterfalse(str.isidentifier, known):
        for spelling in spellings_of(name):
            at = tight.find(spelling)
            while at >= 0 and spelling:
                stop = places[at + len(spelling) - 1] + 1
                goes_on = re.match(r"[\w.:\[(]", text[stop : stop + 1])
                if not (goes_on or re.search("[=<>,]", top_level(name))):
                    found.setdefault(places[at], []).append((stop, name))
                at = tight.find(spelling, at + 1)
    return {start: sorted(ends, reverse=True) for start, ends in found.items()}


def _is_arithmetic(name: str, theta: Mapping[str, Expression]) -> bool:
    """Tell whether a name, such as ``l*k`` or ``log(x)``, is also a function of other names."""
    if re.search("[:,`]", re.sub(r"\[.*?\]", "", name)):
        return False
    for token in _TOKEN.finditer(name):
        called = name[token.end() :].lstrip().startswith("(")
        if token["name"] and token[0] not in (FUNCTIONS if called else theta):
            return False
    return True


class _Reader:
    """Reads one string with Python's grammar, after hiding each name behind a placeholder."""

    def __init__(self, text: str, theta: Names, kind: str = "constraint") -> None:
        self._text, self._kind = text, kind
        self._theta, self._known = theta, theta.known
        self._words: dict[str, _Word] = {}
        line, done, parts = " ".join(text.split("\n")), 0, []
        whole = _names_with_signs(line, self._known)
        while token := _TOKEN.search(line, done):
            start, word = token.start(), _Word(token[0], token.lastgroup == "number")
            for stop, name in whole.get(start, ()) if token["name"] else ():
                if stop > token.end() and self._stands_whole(name, line[:start], line[stop:]):
                    word = _Word(line[start:stop], number=False)
                    break
            parts += [line[done:start], _SIGNS.get(word.text) or self._hide(word)]
            done = start + len(word.text)
        self._source = "".join([*parts, line[done:]]).strip()

    def _hide(self, word: _Word) -> str:
        placeholder = f"_{len(self._words)}_"
        self._words[placeholder] = word
        return placeholder

    def _stands_whole(self, name: str, before: str, after: str) -> bool:
        """Tell whether to take a name with signs in it as one. Arithmetic on others comes first."""
        has_operator = re.search(r"[-+*/^]", top_level(name))
        if not _is_arithmetic(name, self._theta):
            # In a * x*r or x*r^2, it is unclear where the name ends.
            unclear = re.search(r"[^\d\s]\s*\*\s*$|[/^]\s*$", before) or re.match(r"\s*[*^]", after)
            return not (has_operator and unclear)
        advice = f"Write `{name}` for the parameter, or put backticks round the names within it."
        if self._kind == "function" and not has_operator:
            raise self.error(f"{name} is both a parameter and a function of others. {advice}")
        warn(
            f"In {self._text[:200]!r}, {name} is read as a function of other parameters. {advice}",
            SpecificationWarning,
        )
        return False

    def error(self, cause: str) -> SpecificationError:
        return SpecificationError(f"Cannot read the {self._kind} {self._text[:200]!r}: {cause}")

    def tree(self) -> ast.expr:
        try:
            return ast.parse(self._source, mode="eval").body
        except RecursionError:
            raise self.error(
                "it is too long for Python's parser. Write it as a function."
            ) from None
        except (SyntaxError, ValueError):
            example = "a + 2*b = 1" if self._kind == "constraint" else "a / (1 - b)"
            raise self.error(
                f"write it like '{example}', with backticks round a name such as `C(x)[T.2]`."
            ) from None

    def label(self, node: ast.expr) -> str:
        try:
            text = ast.unparse(node)
        except RecursionError:
            text = ast.get_source_segment(self._source, node) or ""
        return re.sub(r"_\d+_", lambda found: self._words[found[0]].text, text)

    def _word(self, node: ast.expr) -> _Word | None:
        return self._words.get(node.id) if isinstance(node, ast.Name) else None

    def value(self, node: ast.expr) -> Expression:
        word = self._word(node)
        if word:
            if word.number:
                return np.float64(word.text)
            name = word.text[1:-1] if word.text.startswith("`") else word.text
            if name not in self._theta:
                raise self.error(f"there is no parameter {name!r}. {suggestion(name, self._known)}")
            return self._theta[name]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            chain = []  # a long sum leans to the left, and is read without recursion
            while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
                chain.append((_OPERATORS[type(node.op)], node.right))
                node = node.left
            total = self.value(node)
            for function, right in reversed(chain):
                total = self._apply(function, total, right)
            return total
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return self._apply(_OPERATORS[type(node.op)], node.operand)
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            function = self._word(node.func)
            if function and function.text in FUNCTIONS:
                return self._apply(lambda x: call(function.text, x), node.args[0])
        raise self.error(
            f"{self.label(node)!r} is not arithmetic on parameters. Put backticks round a name "
            "that has brackets or other signs in it."
        )

    def _apply(
        self, function: Callable[..., Expression], *parts: ast.expr | Expression
    ) -> Expression:
        arguments = [self.value(part) if isinstance(part, ast.expr) else part for part in parts]
        if any(map(is_expression, arguments)):
            arguments = [a if is_expression(a) else float(a) for a in arguments]
        try:
            with np.errstate(all="raise", under="ignore"):
                return function(*arguments)
        except ArithmeticError:
            raise self.error("part of it is not a finite number.") from None

    def relations(self, node: ast.expr) -> dict[str, Relation]:
        if not isinstance(node, ast.Compare):
            raise self.error("it needs one of =, <= and >=.")
        found = {}
        sides = [node.left, *node.comparators]
        for left, relation, right in zip(sides, node.ops, sides[1:], strict=False):
            if type(relation) not in _RELATIONS:
                raise self.error("the relations allowed are =, <= and >=.")
            sign, lower, upper = _RELATIONS[type(relation)]
            body = self._apply(operator.sub, left, right)
            if not is_expression(body):
                raise self.error("it has no parameter in it.")
            found[f"{self.label(left)} {sign} {self.label(right)}"] = lower, body, upper
        return found


def parse_constraint(text: str, theta: Names) -> dict[str, Relation]:
    """Read relations such as ``a + b = 1`` or ``0 <= a <= 1``, perhaps several with commas.

    Each becomes ``lower <= left - right <= upper`` under a label, which for a single relation
    is the text itself.
    """
    reader = _Reader(text, theta)
    tree = reader.tree()
    parts = tree.elts if isinstance(tree, ast.Tuple) and tree.elts else [tree]
    relations = {label: r for part in parts for label, r in reader.relations(part).items()}
    return {text: relations.popitem()[1]} if len(relations) == 1 else relations


def parse_functions(texts: Any, theta: Names) -> dict[str, Expression]:
    """Read text such as ``a / b``, a list of those, or a dict of them by label."""
    listed = texts if isinstance(texts, Mapping | list | tuple) else [texts]
    values = listed.values() if isinstance(listed, Mapping) else listed
    if not values or not all(isinstance(text, str) for text in values):
        raise SpecificationError(
            "delta takes a function, such as lambda theta: theta['a'] ** 2, or text like 'a / b'."
        )

    def value(text: str) -> Expression:
        if text in theta:
            return theta[text]
        reader = _Reader(text, theta, "function")
        expression = reader.value(reader.tree())
        if not is_expression(expression):
            raise reader.error("it has no parameter in it.")
        return expression

    return {str(label): value(text) for label, text in zip(listed, values, strict=True)}


_LEVEL = r"(?:\[(?:(?!\]:).)*\])?"  # of a category, as in C(year)[T.1985]
_MOST_FACTORS = 4  # of a term whose factors may be named in any order


def _split(text: str, sign: str) -> list[str]:
    cuts = [-1, *(at for at, each in enumerate(top_level(text)) if each == sign), len(text)]
    return [text[start + 1 : stop] for start, stop in pairwise(cuts)]


def of_term(term: str, names: Sequence[str]) -> list[str]:
    """Return the names of a formula's term, whatever its spaces and quotation marks."""

    def plain(text: str) -> str:
        return re.sub(r"[\s`]", "", text).replace('"', "'")

    if (whole := as_printed(term.strip().strip("`"), names)) in names:
        return [whole]
    factors = [re.escape(plain(factor)) + _LEVEL for factor in _split(term, ":")]
    orders = permutations(factors) if len(factors) <= _MOST_FACTORS else [tuple(factors)]
    pattern = re.compile("|".join(map(":".join, orders)))
    return [name for name in names if pattern.fullmatch(plain(name))]


def spelled_out(null: str | UserFunction, names: Sequence[str]) -> list[str | UserFunction]:
    """Turn terms, such as ``C(year), x``, into a constraint on each coefficient; keep the rest."""
    if not isinstance(null, str) or re.search("[=<>]", top_level(null)):
        return [null]
    chosen = []
    for term in [null] if as_printed(null, names) in names else _split(null, ","):
        own = of_term(term, names)
        if not own:
            terms = dict.fromkeys(re.sub(r"\[.*?\](?=:|$)", "", name) for name in names)
            raise SpecificationError(
                f"Cannot read the constraint {term.strip()[:200]!r}: it needs one of =, <= and >=, "
                f"or else must name a term. {suggestion(term.strip(), terms)}"
            )
        chosen += own
    return [lambda theta: {f"{name} = 0": theta[name] for name in chosen}]
