"""The warning that a fit's default errors rest on too few clusters."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from optmodels.base.errors import InferenceWarning, SpecificationError
from optmodels.engine.estimation import replayable_edits
from optmodels.engine.fit import Fit
from optmodels.engine.jackknife import freedom_of, refusal

FEWEST_CLUSTERS, _FEWEST_EFFECTIVE = 30, 10
_NAMED = 4
_LEVEL = re.compile(r"\[.*?\](?=:|$)")  # what tells the columns of a term apart


def with_cluster_warning(fit: Fit) -> Fit:
    """Add a warning if the user chose no covariance, and the clusters are or count as few."""
    sample = fit.sample
    if sample is None or not sample.clustered or fit.settings.cov or fit.estimates.withheld:
        return fit
    column, count = min(sample.cluster_counts.items(), key=lambda way: way[1])
    effective = _few_effective(fit)
    if count >= FEWEST_CLUSTERS and not effective:
        return fit
    message = (
        f"There are {'only ' if count < FEWEST_CLUSTERS else ''}{count:,} clusters of {column!r}"
    )
    if effective:
        counts = [f"{value:.1f} for {name!r}" for name, value in effective.items()]
        more = f", and under {_FEWEST_EFFECTIVE} for {len(counts) - _NAMED} more"
        message += f", in effect {', '.join(counts[:_NAMED])}{more if counts[_NAMED:] else ''}"
    message += ", so intervals may be too narrow and tests reject too often."
    if _has_jackknife(fit):
        instead = " in place of small_sample=True" if fit.settings.small_sample else ""
        message += f' Use cov="jackknife"{instead}.'
    warnings = [*fit.inference.warnings, InferenceWarning(message)]
    return replace(fit, inference=replace(fit.inference, warnings=warnings))


def _few_effective(fit: Fit) -> dict[str, float]:
    """Return the effective clusters of the parameters that have too few, the fewest first."""
    if fit.inference.variance.bread is None or not fit.specification.judged_by_effective_clusters:
        return {}
    names = fit.estimates.names
    terms = [_LEVEL.sub("", name) for name in names]
    columns = Counter(terms)
    judged = [
        at
        for at, (term, error) in enumerate(zip(terms, fit.estimates.errors, strict=True))
        if error > 0 and columns[term] == 1 and term.rpartition(".")[2] != "Intercept"
    ]
    counts = freedom_of(fit).effective(np.eye(len(names))[judged])
    ranked = sorted(zip(counts.tolist(), judged, strict=True))
    return {names[at]: count for count, at in ranked if count < _FEWEST_EFFECTIVE}


def _has_jackknife(fit: Fit) -> bool:
    try:
        replayable_edits(fit)
    except SpecificationError:
        return False
    return not refusal(fit.specification)
