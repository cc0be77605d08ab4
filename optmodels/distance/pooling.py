"""Common coefficients across separate samples."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

from optmodels.api.model import Model, specification_of
from optmodels.api.result import Result, fit_of
from optmodels.base.arguments import require_known
from optmodels.base.errors import SpecificationError, listing, warn
from optmodels.distance.codings import coded_differently
from optmodels.distance.minimum_distance import MinimumDistance
from optmodels.distance.result import DistanceResult
from optmodels.distance.stacking import JointFits, Stack, compare_rows, named_fits

_STANDARDISED = re.compile(r"\b(center|scale|standardize|mean|median|std|min|max|sum)\(")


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
    targets = {
        f"{key}.{term}": term if term in shared else f"{key}.{term}"
        for key, fit in first_stage.items()
        for term in fit.params.index
    }
    if clash := [name for name, target in targets.items() if name == target and name in shared]:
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


def _independent(fits: Mapping[str, Result]) -> Stack:
    samples = {key: sample for key, fit in fits.items() if (sample := fit_of(fit).sample)}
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
            "but pool takes them to be independent. If they are not, use pool(stack(fits))."
        )
    counts = [fit.nobs for fit in fits.values()]
    nobs = None if None in counts else sum(filter(None, counts))
    return Stack(JointFits(results=fits, places=None, nobs=nobs))


def _require_same_coding(fits: Stack, shared: list[str]) -> None:
    models = {key: fit_of(fit).specification for key, fit in fits.items()}
    (one, first), *others = models.items()
    for other, second in others:
        causes = coded_differently(first, second)
        if unlike := [name for name in shared if name in causes]:
            raise SpecificationError(
                f"{listing(unlike)} cannot be common: the fits {one!r} and {other!r} code "
                f"{listing(dict.fromkeys(causes[name] for name in unlike))} differently, each with "
                "the base level or the constants of its own rows. Give both the same base, as in "
                "C(g, contr.treatment('b')), or compute the columns on all the data first; or "
                "leave these out of common=."
            )
    if isinstance(y := getattr(first, "outcome", None), str) and _STANDARDISED.search(y):
        warn(
            f"The outcome {y!r} takes its constants from each fit's own rows, so the coefficients "
            "may differ for that reason alone. Compute it on all the data first."
        )


def _common_terms(fits: Stack, common: str | Iterable[str] | None) -> list[str]:
    terms = {key: list(fit.params.index) for key, fit in fits.items()}
    if common is None:
        first, *others = terms.values()
        shared = [term for term in first if all(term in other for other in others)]
    else:
        shared = [common] if isinstance(common, str) else list(common)
    if not shared:
        raise SpecificationError("There is no common parameter to pool.")
    for key, own in terms.items():
        require_known(shared, own, f"The fit {key!r} has no parameter {{}}")
    return shared
