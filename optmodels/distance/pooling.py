"""Common coefficients across separate samples."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import TreatmentContrasts
from numpy.typing import ArrayLike

from optmodels.api.model import Model, specification_of
from optmodels.api.result import Result, fit_of
from optmodels.base.arguments import require_known
from optmodels.base.errors import (
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
    gathering_warnings,
    listing,
    warn,
)
from optmodels.distance.minimum_distance import MinimumDistance
from optmodels.distance.result import DistanceResult
from optmodels.distance.stacking import JointFits, Stack, named_fits
from optmodels.engine.earlier import samples_of
from optmodels.engine.fit import Specification
from optmodels.sample.code import Code
from optmodels.sample.index import LinearIndex
from optmodels.sample.matching import compare_rows
from optmodels.sample.sample import Sample
from optmodels.sample.syntax import first_spellings, respelled

_STANDARDISED = re.compile(r"\b(center|scale|standardize|mean|median|std|min|max|sum)\(")
_SHIFT = re.compile(r"center\([^()]*\)|I\(\w+ - \w+\.\w+\(\)\)")  # which leaves its own slope alone
_SAME = 1e-9  # the relative rounding in a summary of the same rows in another order


@gathering_warnings()
def pool(fits: Mapping[Any, Result], common: str | Iterable[str] | None = None) -> MinimumDistance:
    """State that independent fits share some coefficients, as ``pi - H beta = 0``.

    Its ``fit()`` gives the pooled estimates, and ``tests["distance"]`` tests that the coefficients
    are indeed common. Each fit brings its own covariance, of whatever kind it was asked for.

    Parameters
    ----------
    fits : mapping of str to Result, or Stack
        Fits on independent samples. For samples that overlap, pass their `stack`.
    common : str or list of str, optional
        By default, every parameter that all the fits have. The others are named ``name.term``.
        One whose meaning differs between the fits, as with other base levels, is refused.

    Returns
    -------
    MinimumDistance

    Examples
    --------
    >>> import optmodels as om
    >>> years = om.data.load("cps78_85").groupby("year")
    >>> fits = {y: om.LinearIV("lwage ~ educ + union", rows).fit("2sls") for y, rows in years}
    >>> om.pool(fits, common=["union"]).fit().tests["distance"].df
    1
    """
    first_stage = fits if isinstance(fits, Stack) else _independent(named_fits(fits, "pool"))
    if len(first_stage) < 2:
        raise SpecificationError("pool needs at least two fits.")
    shared = _common_terms(first_stage, common)
    _require_same_coding(first_stage, shared)
    targets: dict[str, str] = {}
    for key, fit in first_stage.items():
        own = {respelled(name, fit.params.index): name for name in shared}
        targets |= {f"{key}.{term}": own.get(term, f"{key}.{term}") for term in fit.params.index}
    clash = [name for name, target in targets.items() if name == target and name in shared]
    if clash:
        raise SpecificationError(f"Two parameters would be named {listing(clash)}. Rename a fit.")
    model = MinimumDistance(
        lambda beta, pi: {name: pi[name] - beta[target] for name, target in targets.items()},
        first_stage,
        params={target: first_stage.params[name] for name, target in targets.items()},
    )
    described = replace(
        specification_of(model), description=f"{listing(shared)} common to {listing(first_stage)}"
    )
    Model.__init__(model, described, DistanceResult)
    return model


def _require_own_steps(fits: Mapping[str, Result]) -> None:
    """Refuse fits whose errors have a part in common, by way of what they are given."""
    sources: dict[str, set[object]] = {}
    for key, result in fits.items():
        fit = fit_of(result)
        samples = samples_of(fit.specification, key).values() if fit.sample else ()
        sources[key] = {*fit.outside, *map(id, samples)}
    for one, other in combinations(fits, 2):
        stepped = any(fit_of(fits[key]).specification.given for key in (one, other))
        if stepped and sources[one] & sources[other]:
            raise SpecificationError(
                f"The fits {one!r} and {other!r} rest on the same earlier step, so they are not "
                "independent. Use pool(stack(fits))."
            )


def _independent(fits: Mapping[str, Result]) -> Stack:
    _require_own_steps(fits)
    every = {key: fit_of(fit).sample for key, fit in fits.items()}
    samples = {key: sample for key, sample in every.items() if sample}
    for (one, first), (other, second) in combinations(samples.items(), 2):
        grouped = all(each.clustered or each.of_units for each in (first, second))
        alike = grouped and first.units.name == second.units.name
        if agreeing := compare_rows(first, second)[0]:
            sign = f"the same {listing(agreeing, 3)} under the same index labels"
        elif alike and first.units.isin(second.units).any():
            sign = f"values of {first.units.name!r}"
        else:
            continue
        warn(
            f"The fits {one!r} and {other!r} seem to have {first.unit_name} in common ({sign}), "
            "but pool takes them to be independent. If they are not, use pool(stack(fits)).",
            InferenceWarning,
        )
    counts = [fit.nobs for fit in fits.values()]
    nobs = None if None in counts else sum(filter(None, counts))
    return Stack(JointFits(results=fits, places=None, nobs=nobs))


def _require_same_coding(fits: Stack, shared: list[str]) -> None:
    models = {key: fit_of(fit).specification for key, fit in fits.items()}
    (one, first), *others = models.items()
    for other, second in others:
        causes = _coded_differently(first, second)
        spelled = [respelled(name, causes) for name in shared]
        if unlike := [name for name in spelled if name in causes]:
            raise SpecificationError(
                f"{listing(unlike)} cannot be common: the fits {one!r} and {other!r} code "
                f"{listing(dict.fromkeys(causes[name] for name in unlike))} differently, each with "
                "the base level or the constants of its own rows. Give both the same base, as in "
                "C(g, contr.treatment('b')), or compute the columns on all the data first; or "
                "leave these out of common=."
            )
    y = getattr(first, "outcome", None)
    if isinstance(y, str) and _STANDARDISED.search(y):
        warn(
            f"The outcome {y!r} takes its constants from each fit's own rows, so the coefficients "
            "may differ for that reason alone. Compute it on all the data first.",
            SpecificationWarning,
        )


def _common_terms(fits: Stack, common: str | Iterable[str] | None) -> list[str]:
    terms = {key: list(fit.params.index) for key, fit in fits.items()}
    if common is None:
        first, *others = (list(own.values()) for own in first_spellings(terms.values()))
        shared = [term for term in first if all(term in other for other in others)]
    else:
        shared = [common] if isinstance(common, str) else list(common)
    if not shared:
        raise SpecificationError("There is no common parameter to pool.")
    for key, own in terms.items():
        require_known(
            (respelled(name, own) for name in shared), own, f"The fit {key!r} has no parameter {{}}"
        )
    return shared


def _coded_differently(first: Specification, second: Specification) -> dict[str, str]:
    """Map each parameter whose meaning differs to the factor that is the cause.

    A formula is coded from its own sample: the base level of a category, the mean that ``center``
    takes off, the knots of a spline. So one name in two fits need not have one meaning.
    """
    causes: dict[str, str] = {}
    for one in _indices(first):
        for other in (index for index in _indices(second) if set(index.names) & set(one.names)):
            ours, theirs = _codings(one), _codings(other)
            for factor in (factor for factor in ours if factor in theirs):
                if not _same(ours[factor], theirs[factor]):
                    causes |= dict.fromkeys(_affected(one, factor), factor)
    return causes


def _indices(value: object) -> Iterator[LinearIndex]:
    """Find the coded equations among a model's fields, wherever it keeps them."""
    if isinstance(value, LinearIndex):
        if value.coding.spec is not None:
            yield value
    elif is_dataclass(value) and not isinstance(value, Sample | type):
        yield from _indices([getattr(value, each.name) for each in fields(value)])
    elif isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _indices(item)


def _codings(index: LinearIndex) -> dict[str, list[object]]:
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


def _leaves(state: ArrayLike | Mapping[str, ArrayLike]) -> Iterator[object]:
    if isinstance(state, Mapping):
        for part in state.values():
            yield from _leaves(part)
    else:
        yield from np.ravel(state).tolist()


def _same(ours: list[object], theirs: list[object]) -> bool:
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
