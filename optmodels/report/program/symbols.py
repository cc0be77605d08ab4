"""Letters for what has no name: indices, sets, tables, and parts that a formula repeats."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count

from optmodels.report.program.terms import Term, factors, inside_out

LISTED = 8  # members or values that are all shown, if they are short
_REPEATED = 9  # nodes from which a part that occurs twice gets a letter
_FACTOR = 14  # and a sum that is a factor, such as a residual
_RAISED = 12  # and one in an exponent or a subscript, where no line can break
_INDICES = {"row": "itn", "peer": "hrs", "member": "mrs", "term0": "jqp"}
# What papers call the library's variables.
_USUAL = {"weight": "w", "multiplier": "lambda", "whitened": "e"}


class Symbols:
    """Gives out letters that no name in the formulas has.

    Attributes
    ----------
    defined : set of Term
        The parts that stand as a letter, and are spelled out once.
    used : list of Term
        What has been mentioned and needs explaining, in that order.
    """

    def __init__(self, formulas: Sequence[Term], variables: Iterable[str]) -> None:
        nodes = list(inside_out(formulas))
        values = [
            value
            for node in nodes
            if node.kind == "varying"
            for value in (*node.label[:LISTED], node.label[-1])
        ]
        self.variables = set(variables)
        self._taken = set(self.variables)
        for node in inside_out([*formulas, *values]):
            if node.kind in ("datum", "key", "call"):
                self._taken.add(node.label)
        self._letters: dict[Term, str] = {}
        self.used: list[Term] = []
        self.defined = _worth_a_letter(nodes)
        self.usual = {
            name: self._free([letter])
            for name, letter in _USUAL.items()
            if name in self.variables and letter not in self._taken
        }

    def _free(self, letters: Sequence[str]) -> str:
        numbered: Iterator[str] = (f"{letters[0]}{n}" for n in count(1))
        letter = next(each for each in chain(letters, numbered) if each not in self._taken)
        self._taken.add(letter)
        return letter

    def mention(self, node: Term) -> None:
        if node not in self.used:
            self.used.append(node)

    def letter(self, node: Term, index: Term | None = None) -> str:
        """Return a term's letter. That of a set is the capital of its `index`."""
        self.mention(node)
        if node not in self._letters:
            letters = _letters(node) if index is None else self.letter(index)[0].upper()
            self._letters[node] = self._free(letters)
        return self._letters[node]


def _letters(node: Term) -> str:
    if node.kind == "index":
        return _INDICES.get(node.label, "klrs")
    if node.kind == "table":
        return "ABCD"
    if node.kind == "members":
        return "S"
    if node.kind != "varying":
        return "uv"
    if node.label[0].kind in ("set", "members"):
        return "S"
    if any(value.free for value in node.label):
        return "z" if node.parts[-2].label == "term0" else "x"
    return "abcd"


def _has_factors(node: Term) -> bool:
    return len(factors(node)[1]) > 1


def _worth_a_letter(nodes: Sequence[Term]) -> set[Term]:
    """Choose among some terms, which are listed after their parts."""
    uses = Counter(part for node in nodes for part in node.parts)
    raised = {
        part
        for node in nodes
        for part in node.parts[node.kind == "power" :]
        if node.kind in ("power", "variable", "datum")
    }
    multiplied = {part for node in nodes if _has_factors(node) for part in node.parts}
    sizes: dict[Term, int] = {}
    chosen = set()
    for node in nodes:
        atom = node.kind in ("variable", "datum", "varying", "table")
        size = 2 if atom else 1 + sum(sizes[part] for part in node.parts)
        repeated = uses[node] > 1 and size >= _REPEATED
        bracketed = node.kind == "sum" and node in multiplied and size >= _FACTOR
        unbroken = node in raised and size >= _RAISED
        if node.kind != "relation" and (repeated or bracketed or unbroken):
            chosen.add(node)
            size = 2
        sizes[node] = size
    return chosen
