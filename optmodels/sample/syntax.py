"""Reading the text of terms: formulaic's operators, with arithmetic kept and sizes bounded."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from itertools import pairwise

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from optmodels.base.errors import SpecificationError, SpecificationWarning, warn
from optmodels.base.limits import MAX_COLUMNS

QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_LOOSE = re.compile(r"(?<![\w\s])\s+|\s+(?![\w\s])")  # all spaces but those between two words
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
# formulaic expands (a + b + ...)**k by every ordered choice, at some microseconds each.
_MAX_PRODUCTS = 10**6


def _plain_sum(text: str) -> list[str]:
    """Return the names in a sum of different names, perhaps after 0 or 1; or else nothing."""
    names = [part.strip(" ") for part in text.split("+")]
    columns = names[names[0] in ("0", "1") :]
    plain = all(re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) for name in columns)
    return names if plain and len(set(names)) == len(names) else []


def read_terms(text: str) -> tuple[Term, ...]:
    """Return formulaic's terms."""
    if has_dot(text):
        raise SpecificationError("This model does not read '.' as the other columns. Name them.")
    if top_level(text).count("+") > MAX_COLUMNS:
        raise _too_many()
    if names := _plain_sum(text):  # the common case, which formulaic takes longer over than a fit
        constant = [] if names[0] == "0" else [Factor("1", eval_method="literal")]
        columns = [Factor(name, eval_method="lookup") for name in names if name[0].isalpha()]
        return tuple(Term([factor]) for factor in constant + columns)
    try:
        parsed = formulaic.Formula(text if text.strip() else "1", _parser=_TermParser())
    except RecursionError:
        raise too_long(text) from None
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0]
        raise SpecificationError(f"Cannot read the formula {text.strip()!r}: {cause}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise SpecificationError(f"Expected terms joined by '+', not {text.strip()!r}.")
    return tuple(parsed)


def too_long(text: str) -> SpecificationError:
    """Return the error for code that is nested more deeply than Python reads, as a long sum is."""
    return SpecificationError(
        f"A term is too long for Python's parser in {text.strip()[:60]!r}... Compute it as a "
        "column, as data[names].sum(axis=1) does, or put parentheses round each hundred parts."
    )


def respelled(name: str, known: Collection[str]) -> str:
    """Return the known name of a product whose factors are in another order, or else the name."""
    if not isinstance(name, str) or ":" not in name or name in known:
        return name
    readings = _readings(name)
    alike = (k for k in known if isinstance(k, str) and len(k) == len(name) and ":" in k)
    letters = sorted(name)
    return next((k for k in alike if sorted(k) == letters and readings & _readings(k)), name)


@lru_cache(1 << 14)  # each text of a long list of constraints asks for every name
def spellings_of(name: str) -> frozenset[str]:
    """Return the ways to type a name, with no spaces round signs: ``L(y,1)`` and ``L(y)``."""
    tight = _LOOSE.sub("", name).replace('"', "'")
    bare = tight.replace("`", "")
    return frozenset({tight, bare, re.sub(r"(\bL\([^,]*),1\)", r"\1)", bare)})


def squeezed(text: str) -> tuple[str, list[int]]:
    """Return text as `spellings_of` writes it, and where each of its characters stood."""
    loose = {at for spaces in _LOOSE.finditer(text) for at in range(*spaces.span())}
    places = [at for at in range(len(text)) if at not in loose]
    return "".join(text[at] for at in places).replace('"', "'"), places


def as_printed(name: str, known: Collection[str]) -> str:
    """Return the one known name that was typed with other spaces, or else as `respelled` does."""
    if not isinstance(name, str) or name in known or name.isidentifier():
        return name
    tight = squeezed(name)[0]
    alike = [each for each in known if tight in spellings_of(each)]
    return alike[0] if len(alike) == 1 else respelled(name, known)


def spelled_by_each(name: str, groups: Sequence[Collection[str]]) -> list[str]:
    """Return `as_printed` in each group, but not as a name that some group has beside this one."""
    beside = [group for group in groups if name in group]
    found = (as_printed(name, group) for group in groups)
    return [name if any(other in group for group in beside) else other for other in found]


def first_spellings(groups: Iterable[Iterable[str]]) -> list[dict[str, str]]:
    """Map the names in each group to those that an earlier group has for the same products."""
    seen: dict[str, None] = {}
    spellings = []
    for group in map(list, groups):
        own = dict.fromkeys(group)
        others = {name: None for name in seen if name not in own}
        spelling = {name: name if name in seen else respelled(name, others) for name in group}
        if len(set(spelling.values())) < len(spelling):
            spelling = {name: name for name in group}
        seen |= dict.fromkeys(spelling.values())
        spellings.append(spelling)
    return spellings


def _readings(name: str) -> set[tuple[str, ...]]:
    """Read a name as a prefix and sorted factors, for each dot that may end an equation's name."""
    masked = re.sub(r"\[.*?\](?=:|$)", lambda level: "_" * len(level[0]), top_level(name))
    colons = [at for at, sign in enumerate(masked) if sign == ":"]
    ends = [*colons, len(name)]
    rest = [name[start + 1 : stop] for start, stop in pairwise(ends)]
    starts = [0, *(at + 1 for at in range(ends[0]) if masked[at] == ".")]
    return {(name[:start], *sorted([name[start : ends[0]], *rest])) for start in starts}


def top_level(formula: str) -> str:
    """Blank out what is quoted or in parentheses, keeping the positions of the rest."""
    masked, inner = formula, re.compile(rf"{QUOTED}|\([^()]*\)|\{{[^{{}}]*\}}")
    masked = re.sub(QUOTED, lambda match: "_" * len(match[0]), masked)
    while inner.search(masked):
        masked = inner.sub(lambda match: "_" * len(match[0]), masked)
    return masked


def has_dot(text: str) -> bool:
    """Tell whether some terms include ``.``, which stands for all other columns."""
    return bool(_DOT.search(top_level(text)))


def with_dot_as(text: str, columns: Iterable[str]) -> str:
    """Write out ``.`` as the sum of some columns."""
    dot = _DOT.search(top_level(text))
    if not dot:
        return text
    terms = " + ".join(f"`{name}`" for name in columns)
    if not terms:
        raise SpecificationError("'.' stands for the data's other columns, but there are none.")
    return f"{text[: dot.start()]}({terms}){text[dot.end() :]}"


def as_arithmetic(outcome: str) -> str:
    """Read an outcome such as ``y - d`` as a number: there are no terms to remove or to cross."""
    inner = outcome.strip()
    if inner.startswith("(") and not top_level(inner).strip("_"):
        inner = inner[1:-1]
    return f"I({inner})" if re.search(r"[-*/]", top_level(inner)) else outcome


class _TermParser(DefaultFormulaParser):  # type: ignore[misc]
    def get_terms_from_ast(self, ast: ASTNode | Token | None, *, context: object) -> object:
        nodes = [ast] if isinstance(ast, ASTNode) else []
        for node in nodes:  # parents before children, without recursion: sums are long
            node.args = [_power_of_one(arg) for arg in node.args]
            nodes += [arg for arg in node.args if isinstance(arg, ASTNode)]
        _require_few_terms(nodes)
        _warn_of_idle_removals(nodes)
        return super().get_terms_from_ast(ast, context=context)


def _names_a_factor(arg: object) -> bool:
    return isinstance(arg, Token) and arg.kind in (Token.Kind.NAME, Token.Kind.PYTHON)


def _power_of_one(node: ASTNode | Token) -> ASTNode | Token:
    """Read ``x**2`` as a square. To formulaic it is x crossed with itself, which is x."""
    if not (isinstance(node, ASTNode) and node.operator.symbol in ("**", "^")):
        return node
    base, power = node.args
    if not (_names_a_factor(base) and getattr(power, "kind", None) is Token.Kind.VALUE):
        return node
    text = base.token
    if not re.fullmatch(
        r"[^\W\d]\w*" if base.kind is Token.Kind.NAME else r"[\w.]+", top_level(text)
    ):
        text = f"`{text}`" if base.kind is Token.Kind.NAME else f"({text})"
    return Token(f"I({text} ** {power.token})", kind="python")


def _require_few_terms(nodes: list[ASTNode]) -> None:
    """Count the terms before they are made, which for ``a * b * ...`` doubles with each factor."""
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        sizes = [counts.get(id(arg), 1) for arg in node.args]
        symbol, count = node.operator.symbol, sum(sizes)
        if symbol in ("*", ":"):
            count = math.prod(sizes) + (count if symbol == "*" else 0)
        elif symbol in ("**", "^") and str(getattr(node.args[1], "token", "")).isdigit():
            order = int(node.args[1].token)
            if order * math.log(max(sizes[0], 2)) > math.log(_MAX_PRODUCTS):
                raise _too_many()
            count = sum(math.comb(sizes[0], k + 1) for k in range(order))
        if count > MAX_COLUMNS:
            raise _too_many()
        counts[id(node)] = count


def _warn_of_idle_removals(nodes: list[ASTNode]) -> None:
    uses = Counter(arg.token for node in nodes for arg in node.args if _names_a_factor(arg))
    for node in nodes:
        last = node.args[-1] if node.operator.symbol == "-" else None
        if last is not None and _names_a_factor(last) and uses[last.token] == 1:
            warn(
                f"'- {last.token}' does nothing: in a formula it removes a term, and there is "
                f"none of that name. For a difference write I(... - {last.token}).",
                SpecificationWarning,
            )


def _too_many() -> SpecificationError:
    return SpecificationError(
        f"The formula expands to too many terms; the limit is {MAX_COLUMNS:,} columns. Use fewer "
        "terms, or interactions of a lower order, as in (a + b + c)**2."
    )
