"""Formulas as they are shown. Equal formulas are one object, so that repeats cost nothing."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any
from weakref import WeakValueDictionary


class Term:
    """A node of a formula, made by `term`.

    ==================  ==============================  =========================================
    kind                label                           parts
    ==================  ==============================  =========================================
    number, key         its value
    variable, datum     its name                        the subscripts
    index               its role
    set                 its name and size
    members             the keys of a set with no name
    table               shape, identity, some numbers   the indices that it depends on
    spliced             text before and after, sizes    the index within a key or a set's name
    varying             its value at each member        the indices that it depends on; that set
    omitted             how many, and an identity
    sum, product                                        the terms; the factors, a number first
    quotient, power                                     the two operands
    matmul                                              the two operands
    relation            the signs between the sides     the sides
    call                the function's name             the arguments
    form                the text around the arguments   the arguments
    over                                                the summand, index, set and any condition
    reduce              what it runs over, and `log`    the array
    list                                                the elements
    element                                             the array and the subscripts
    at                                                  a formula, its index and a row
    ==================  ==============================  =========================================

    Attributes
    ----------
    varies : bool
        Whether it holds a variable.
    free : frozenset of Term
        The indices in it that no sum in it runs over.
    size : int
        Its nodes, with repeats.
    """

    __slots__ = ("__weakref__", "free", "kind", "label", "parts", "size", "varies")

    def __init__(self, kind: str, label: Any, parts: tuple[Term, ...]) -> None:
        self.kind, self.label, self.parts = kind, label, parts
        self.varies: bool = kind == "variable"
        self.free: frozenset[Term] = frozenset([self]) if kind == "index" else _NO_INDICES
        self.size: int = 1
        for part in parts:
            self.varies |= part.varies
            self.size += part.size
            if part.free:
                self.free |= part.free
        if kind in ("over", "at"):
            self.free -= {parts[1]}

    def with_parts(self, parts: Iterable[Term]) -> Term:
        return term(self.kind, self.label, *parts)


_NO_INDICES: frozenset[Term] = frozenset()
_MADE: WeakValueDictionary[Hashable, Term] = WeakValueDictionary()


def term(kind: str, label: Hashable = None, *parts: Term) -> Term:
    """Return the one term of this kind with this label and these parts."""
    key = kind, label, parts
    made = _MADE.get(key)
    if made is None:
        made = _MADE[key] = Term(kind, label, parts)
    return made


def number(value: float) -> Term:
    """Return the term of a number. A zero has no sign."""
    return term("number", float(value) + 0.0)


ZERO, ONE, MINUS = number(0), number(1), number(-1)


def add(terms: Iterable[Term]) -> Term:
    """Return a sum without zeros or sums among its terms."""
    flat = [p for t in terms for p in (t.parts if t.kind == "sum" else [t]) if p is not ZERO]
    return term("sum", None, *flat) if len(flat) > 1 else (flat or [ZERO])[0]


def factors(product: Term) -> tuple[float, Sequence[Term]]:
    """Split any term into a number and its other factors."""
    parts = product.parts if product.kind == "product" else (product,)
    return (parts[0].label, parts[1:]) if parts[0].kind == "number" else (1.0, parts)


def multiply(*terms: Term) -> Term:
    """Return a product whose numbers are gathered in front."""
    split = [factors(each) for each in terms]
    scale = math.prod(value for value, _ in split)
    flat = [part for _, parts in split for part in parts]
    if not scale or not flat:
        return number(scale)
    if scale != 1:
        flat.insert(0, number(scale))
    return term("product", None, *flat) if len(flat) > 1 else flat[0]


def is_negative(value: Term) -> bool:
    """Tell whether a term is written with a minus in front."""
    return factors(value)[0] < 0


def summed(summand: Term, index: Term, members: Term, *condition: Term) -> Term:
    """Return a sum over a set, with any minus sign in front."""
    if is_negative(summand):
        return multiply(MINUS, summed(multiply(MINUS, summand), index, members, *condition))
    return term("over", None, summand, index, members, *condition)


def inside_out(roots: Iterable[Term]) -> Iterator[Term]:
    """Yield the distinct terms in some formulas, each after its parts."""
    seen, pending = set(), [(root, False) for root in roots]
    while pending:
        node, opened = pending.pop()
        if opened:
            yield node
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((part, False) for part in node.parts)]
