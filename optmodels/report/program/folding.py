"""Formulas that are alike, stated once with an index.

``x*u``, ``z*u`` and ``u`` have one *shape*: they differ only in data. They become ``a[j]*u``, where
``a`` is a varying term with the values x, z and 1. That serves the members of an indexed
constraint and the terms of a long sum, and changes no value.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from functools import cache
from itertools import count

from optmodels.report.program.terms import (
    MINUS,
    Term,
    add,
    factors,
    inside_out,
    is_negative,
    multiply,
    number,
    summed,
    term,
)

FEW = 4  # terms of one shape that are written out
_LARGE = 15  # nodes of a sum over a cell of rows, of which two are too many
_PARTS = 12  # of one node, after folding
_NODES = 120  # distinct operations in one formula
_NUMBERED = re.compile(r"(.*\[)([^][]+)(\])")  # a key such as belief[2]
_CELL = re.compile(r"(rows_)(.+)()")
MEMBER = term("index", "term0")  # of a constraint, or of the cells of rows


def _is_linear(part: Term) -> bool:
    """Tell whether a term is a number times one entry of an indexed variable."""
    rest = factors(part)[1]
    entry = len(rest) == 1 and rest[0].kind == "variable"
    return entry and [key.kind for key in rest[0].parts] == ["key"]


def _scale(entry: Term, run: Iterable[Term]) -> float:
    """Return the coefficient of a variable's entry in some linear terms."""
    return sum(scale for scale, rest in map(factors, run) if rest[0] is entry)


def _split(part: Term) -> tuple[str, ...]:
    """Return what stands before, as and after the index in a name such as belief[2] or rows_2."""
    found = None
    if part.kind == "set":
        found = _CELL.fullmatch(part.label[0])
    elif part.kind == "key" and isinstance(part.label, str):
        found = _NUMBERED.fullmatch(part.label)
    return found.groups() if found else ()


def _stem(key: Term) -> Hashable:
    return _split(key)[:1] or key


def _position(index: Term) -> tuple[bool, str]:
    return index.label not in ("row", "peer", "member"), index.label


def indices_of(*terms: Term) -> list[Term]:
    """Return the free indices of some terms, rows first."""
    return sorted(frozenset[Term]().union(*(each.free for each in terms)), key=_position)


class Folder:
    """Finds the shapes of terms, and folds long sums."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self.shape, self.runs = cache(self._shape), cache(self._runs)
        self.folded = cache(self._folded)

    def _shape(self, node: Term, exact: bool) -> int:
        """Number a term's shape. An `exact` one also tells ``theta[a]`` from ``theta[b]``."""
        if not node.varies:
            return -1
        shape: Hashable
        if node.kind == "variable":
            shape = node.label, tuple(_stem(key) if exact else None for key in node.parts)
        elif node.kind == "sum":
            runs = self.runs(node).items()
            shape = tuple(
                key if isinstance(key, str) else tuple([self.shape(part, exact) for part in run])
                for key, run in runs
                if key != -1
            )
        elif node.kind == "product":
            shapes = [self.shape(part, exact) for part in node.parts if part.varies]
            if len(shapes) == 1:
                return shapes[0]
            shape = "product", None, tuple(shapes)
        else:
            label = node.parts[1] if node.kind in ("over", "at") else node.label
            shape = node.kind, label, tuple([self.shape(part, exact) for part in node.parts])
        return self._numbers.setdefault((node.kind == "sum", shape), len(self._numbers))

    def _runs(self, total: Term) -> dict[int | str, list[Term]]:
        """Sort a sum's terms by shape. Linear ones go by their variable, however many they are."""
        runs: dict[int | str, list[Term]] = {}
        for part in total.parts:
            key = factors(part)[1][0].label if _is_linear(part) else self.shape(part, False)
            runs.setdefault(key, []).append(part)
        return runs

    def alike(self, formulas: Sequence[Term]) -> list[list[int]]:
        """Group the positions of formulas by shape.

        A few groups that each read the same variables, as the moments of two equations do, stay
        apart.
        """
        shapes: dict[Hashable, dict[int, list[int]]] = {}
        for at, formula in enumerate(formulas):
            loose = self.shape(formula, False) if formula.varies else formula
            shapes.setdefault(loose, {}).setdefault(self.shape(formula, True), []).append(at)
        groups: list[list[int]] = []
        for exact in shapes.values():
            apart = len(exact) <= FEW and min(map(len, exact.values())) > 1
            together = sorted(at for group in exact.values() for at in group)
            groups += exact.values() if apart else [together]
        return sorted(groups)

    def _folded(self, node: Term) -> Term:
        """Return a term whose long sums run over an index, or else are cut short."""
        parts = list(node.parts)
        if node.kind == "sum":
            parts = self._gathered(node)
        elif node.kind == "list" and len(parts) > FEW + 1:
            parts = [*parts[:2], _omitted(node, len(parts) - 3), parts[-1]]
        if len(parts) > _PARTS and node.kind in ("sum", "product", "call"):
            parts = [*parts[:FEW], _omitted(node, len(parts) - 2 * FEW), *parts[-FEW:]]
        parts = [self.folded(part) for part in parts]
        if node.kind == "product":
            return multiply(*parts)
        return add(parts) if node.kind == "sum" else node.with_parts(parts)

    def _gathered(self, total: Term) -> list[Term]:
        """Return a sum's terms, with one for each long run of a shape."""
        runs: dict[int, list[Term]] = {}
        for part in total.parts:
            runs.setdefault(self.shape(part, False), []).append(part)
        gathered = []
        for part in total.parts:
            shape = self.shape(part, False)
            run = runs.get(shape)
            if run is None:
                continue
            cells = len(run) > 1 and all(p.kind == "over" and p.size > _LARGE for p in run)
            if part.varies and (cells or len(run) > FEW):
                pattern = Pattern(self, _new_index(run, 0 if cells else 1))
                gathered.append(summed(pattern.of(tuple(run)), pattern.index, pattern.members(run)))
                del runs[shape]
            else:
                gathered.append(part)
        return gathered


def _omitted(within: Term, parts: int = 0) -> Term:
    """Return dots, which stand for no other part than this one."""
    return term("omitted", (parts, within))


def _new_index(terms: Iterable[Term], first: int = 1) -> Term:
    """Return an index that the terms neither depend on nor sum over."""
    taken = {node.label for node in inside_out(terms) if node.kind == "index"}
    return term("index", next(f"term{n}" for n in count(first) if f"term{n}" not in taken))


class Pattern:
    """Finds what some terms of one shape have in common.

    The index ranges over the first subscripts that tell the terms apart, or else over the `labels`,
    or else counts them.
    """

    def __init__(self, folder: Folder, index: Term, labels: Sequence[Hashable] = ()) -> None:
        self.index, self._folder, self._labels = index, folder, tuple(labels)
        self._keys: tuple[Hashable, ...] = ()
        self._common = cache(self._generalised)

    def members(self, terms: Sequence[Term]) -> Term:
        """Return the set that the index ranges over."""
        return term("members", self._keys or self._labels or tuple(range(1, len(terms) + 1)))

    def of(self, terms: tuple[Term, ...]) -> Term:
        """Return one formula that is each of the terms at one member."""
        self._common(terms)
        self._common.cache_clear()  # the varying terms name the set, which only now is known
        return self._common(terms)

    def _generalised(self, terms: tuple[Term, ...]) -> Term:
        first = terms[0]
        if all(each is first for each in terms):
            return first
        if any(each.kind == "product" for each in terms):
            return self._product(terms)
        if first.kind == "sum" and first.varies:
            return self._sum(terms)
        same = len({(each.kind, each.label, len(each.parts)) for each in terms}) == 1
        if first.varies or (same and first.kind == "datum"):
            columns = zip(*(each.parts for each in terms), strict=True)
            return first.with_parts([self._common(column) for column in columns])
        return self._varying(terms)

    def _varying(self, values: tuple[Term, ...]) -> Term:
        if all(each is values[0] for each in values):
            return values[0]
        names = [_split(each) for each in values]
        if all(names) and len({name[::2] for name in names}) == 1:
            sizes = tuple(each.label[1] for each in values if each.kind == "set")
            if self._is_index(tuple(name[1] for name in names)):
                return term("spliced", (*names[0][::2], sizes), self.index)
        are_keys = all(each.kind == "key" for each in values)
        if are_keys and self._is_index(tuple(each.label for each in values)):
            return self.index
        return term("varying", values, *indices_of(*values), self.index, self.members(values))

    def _is_index(self, keys: tuple[Hashable, ...]) -> bool:
        """Tell whether the index takes these values; the first that are distinct become its own."""
        if not self._keys and len(set(keys)) == len(keys):
            self._keys = keys
        return keys == self._keys

    def _product(self, terms: tuple[Term, ...]) -> Term:
        if all(map(is_negative, terms)):
            return multiply(MINUS, self._common(tuple(multiply(MINUS, each) for each in terms)))
        scales, rests = zip(*map(factors, terms), strict=True)
        data = [[part for part in rest if not part.varies] for rest in rests]
        shared = []
        for part in list(data[0]):
            if all(part in each for each in data):
                shared.append(part)
                for each in data:
                    each.remove(part)
        own = tuple(multiply(*each) for each in data)
        single = all(len(each) == 1 for each in data)
        columns = zip(*([part for part in rest if part.varies] for rest in rests), strict=True)
        parts = [self._common(column) for column in columns]
        longest = max(rests, key=len)
        at = next((at for at, part in enumerate(longest) if not part.varies), 0)
        parts[at:at] = [*shared, self._common(own) if single else self._varying(own)]
        return multiply(self._varying(tuple(map(number, scales))), *parts)

    def _sum(self, terms: tuple[Term, ...]) -> Term:
        runs = [self._folder.runs(each) for each in terms]
        parts = []
        for key in dict.fromkeys(key for each in runs for key in each):
            run = [each.get(key, []) for each in runs]
            if key == -1:
                parts.append(self._common(tuple(map(add, run))))
            elif isinstance(key, str):
                parts.append(self._linear(run))
            else:
                parts += [self._common(column) for column in zip(*run, strict=True)]
        return add(parts)

    def _linear(self, runs: list[list[Term]]) -> Term:
        """Generalise linear sums in one variable: term by term, or else with a matrix."""
        if all(run == runs[0] for run in runs):
            return add(runs[0])
        if len(runs[0]) <= FEW and all(len(run) == len(runs[0]) for run in runs):
            return add([self._common(column) for column in zip(*runs, strict=True)])
        entries = list(dict.fromkeys(factors(part)[1][0] for run in runs for part in run))
        if len(entries) <= 2:
            scales = [tuple(number(_scale(entry, run)) for run in runs) for entry in entries]
            return add(map(multiply, map(self._varying, scales), entries))
        inner = _new_index([self.index])
        numbers = (len(runs), len(entries)), tuple(map(tuple, runs)), ()
        summand = multiply(
            term("table", numbers, self.index, inner), entries[0].with_parts([inner])
        )
        return summed(summand, inner, term("members", tuple(e.parts[0].label for e in entries)))


def pruned(formula: Term, nodes: int = _NODES) -> Term:
    """Omit what lies so deep in a formula that more than some distinct operations lie above it."""
    kept: set[Term] = set()
    level = {formula}
    while level and (not kept or len(kept) + len(level) <= nodes):
        kept |= level
        level = {part for node in level for part in node.parts if part.size > FEW} - kept

    @cache
    def cut(node: Term) -> Term:
        if node.size <= FEW:
            return node
        return node.with_parts([cut(p) for p in node.parts]) if node in kept else _omitted(node)

    return cut(formula) if level else formula
