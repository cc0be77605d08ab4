"""Coefficients that have one name in two fits, but not one meaning.

A formula is coded from its own sample: the base level of a category, the mean that ``center``
takes off, the knots of a spline.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import TreatmentContrasts

from optmodels.engine.fit import Specification
from optmodels.sample.code import Code
from optmodels.sample.index import LinearIndex
from optmodels.sample.sample import Sample

_SHIFT = re.compile(r"center\([^()]*\)|I\(\w+ - \w+\.\w+\(\)\)")  # which leaves its own slope alone
_SAME = 1e-9  # the relative rounding in a summary of the same rows in another order


def coded_differently(first: Specification, second: Specification) -> dict[str, str]:
    """Map each parameter whose meaning differs to the factor that is the cause."""
    causes: dict[str, str] = {}
    for one in _indices(first):
        for other in (index for index in _indices(second) if set(index.names) & set(one.names)):
            ours, theirs = _codings(one), _codings(other)
            for factor in (factor for factor in ours if factor in theirs):
                if not _same(ours[factor], theirs[factor]):
                    causes |= dict.fromkeys(_affected(one, factor), factor)
    return causes


def _indices(value: Any) -> Iterator[LinearIndex]:
    """Find the coded equations among a model's fields, wherever it keeps them."""
    if isinstance(value, LinearIndex):
        yield from [value] * (value.coding.spec is not None)
    elif is_dataclass(value) and not isinstance(value, Sample | type):
        yield from _indices([getattr(value, each.name) for each in fields(value)])
    elif isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _indices(item)


def _codings(index: LinearIndex) -> dict[str, list[Any]]:
    """Return what each factor took from the sample."""
    spec = index.coding.spec
    codings = {code: list(_leaves(spec.transform_state[code])) for code in index.coding.learnt}
    for factor, state in spec.factor_contrasts.items():
        levels = [str(level).removesuffix(".0") for level in state.levels]
        if isinstance(state.contrasts, TreatmentContrasts):  # only a base that is left out counts
            base = state.contrasts.get_drop_field(state.levels, reduced_rank=False)
            kept = any(f"{factor.expr}[{base}]" in name for name in index.names)
            levels = [] if kept else [str(base).removesuffix(".0")]
        codings[factor.expr] = [*codings.get(factor.expr, ()), *levels]
    return codings


def _leaves(state: Any) -> Iterator[Any]:
    if isinstance(state, Mapping):
        for part in state.values():
            yield from _leaves(part)
    else:
        yield from np.ravel(state).tolist()


def _same(ours: list[Any], theirs: list[Any]) -> bool:
    return len(ours) == len(theirs) and all(
        np.isclose(a, b, _SAME, 0) if isinstance(a, float) and isinstance(b, float) else a == b
        for a, b in zip(ours, theirs, strict=True)
    )


def _affected(index: LinearIndex, factor: str) -> Iterator[str]:
    """Yield the coefficients of the terms with a factor, and of those that absorb its origin."""
    spec = index.coding.spec
    categories = {each.expr for each in spec.factor_contrasts}
    terms = {term: {each.expr for each in term.factors} - {"1"} for term in spec.term_indices}
    margins = [factors - {factor} for factors in terms.values() if factor in factors]
    if factor not in categories and not _SHIFT.fullmatch(factor):  # as x does for a centred square
        read = set(Code(factor).names)
        codes = {code for code in index.terms.factors("python") if read & set(Code(code).names)}
        margins += [{each} for each in read | codes]
    for term, factors in terms.items():
        for name in (index.names[at] for at in spec.term_indices[term]):
            # A full set of dummies stands in for the term without them, such as the intercept.
            rest = {f for f in factors if f not in categories or f"{f}[T." in name}
            if rest in margins or (factor in factors and not _SHIFT.fullmatch(factor)):
                yield name
