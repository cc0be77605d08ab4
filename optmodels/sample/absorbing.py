"""Absorbing effects in a sample: the rows that they leave without information, and residuals."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg

from optmodels.base.errors import DataError, IdentificationError, InferenceWarning, listing
from optmodels.numerics.linalg import Precision, lengths, require_full_rank, triangular_root
from optmodels.numerics.tolerances import RANK_TOLERANCE, ROUNDING
from optmodels.sample.effects import Effects, Projection
from optmodels.sample.frames import require_columns
from optmodels.sample.mask import complete_rows
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats

# With fewer rows than this for each effect, a 95% interval without the factor covers under 92.6%.
_SHORT = 6
# The search for separation: its steps, and the weight that holds the positive rows still.
_SEARCHES, _STIFF = 60, 100.0
# In steps of the log mean: none; one that is still under way; one too short for a separated row,
# whose step is -1 or longer.
_STILL, _FALLING, _SETTLING = 1e-8, -1e-3, -0.9
_FADED = -20.0  # a log weight at which a row no longer counts


def with_effects(
    frame: pd.DataFrame, sample: Sample, terms: Sequence[Sequence[str]], zero: Flags | None = None
) -> tuple[pd.DataFrame, Sample]:
    """Give selected rows their effects, if there are any, and keep the `informative` ones."""
    if not terms:
        return frame, sample
    sample, kept = informative(replace(sample, effects=Effects.of(frame, terms)), zero)
    return (frame if kept.all() else complete_rows(frame, kept, frame.columns)), sample


def informative(sample: Sample, zero: Flags | None = None) -> tuple[Sample, Flags]:
    """Drop singletons, and the `zero` counts that the effects predict, until none is left.

    Returns the sample, and the marks of the rows that it keeps.
    """
    effects, kept = sample.effects, np.ones(len(sample), dtype=bool)
    assert effects is not None
    singletons = zeros = 0
    while kept.any():
        codes = [each[kept] for each in effects.codes]
        lost = np.any([(np.bincount(each) == 1)[each] for each in codes], axis=0)
        singletons += int(lost.sum())
        if zero is not None and not lost.any():
            lost = np.any([(np.bincount(each, ~zero[kept]) == 0)[each] for each in codes], axis=0)
            if len(codes) > 1 and not lost.any():
                lost = _predicted(effects.take(kept), zero[kept])
            zeros += int(lost.sum())
        if not lost.any():
            break
        kept[kept] = ~lost
    else:
        cause = f", and {zeros:,} in groups whose outcomes are all zero" if zeros else ""
        raise DataError(
            f"No rows are left to estimate from: {singletons:,} are alone in a group of "
            f"{listing(effects.names)}{cause}. Absorb fewer or coarser effects."
        )
    if kept.all():
        return sample, kept
    counted = replace(
        effects, singletons=effects.singletons + singletons, zeros=effects.zeros + zeros
    )
    return replace(sample, effects=counted).subset(kept), kept


def _predicted(effects: Effects, zero: Flags) -> Flags:
    """Mark zeros that several effects predict together.

    Of two effects, those are the zeros that join sets of levels with no way back between them.
    """
    pairs = combinations(range(len(effects.codes)), 2)
    lost: Flags = np.any([effects.components(*pair, zero)[1] for pair in pairs], axis=0)
    if len(effects.codes) == 2 or lost.any():
        return lost
    return separated(effects, np.empty((len(zero), 0)), zero)[0]


def separated_by(effects: Effects, x: Floats, zero: Flags) -> tuple[Flags, Floats]:
    """Return what `separated` does, for effects that predict no row by themselves.

    As a rule no combination of x is absorbed on the other rows, which settles the matter at once.
    """
    if zero.any() and x.shape[1]:
        positive = effects.take(~zero)
        rest = x[~zero] - positive.dummies @ Projection(positive).fit(x[~zero])
        if linalg.svdvals(triangular_root(rest) / lengths(x)).min() < RANK_TOLERANCE:
            return separated(effects, x, zero)
    return np.zeros(len(zero), dtype=bool), np.zeros(x.shape[1])


def separated(effects: Effects, x: Floats, zero: Flags) -> tuple[Flags, Floats]:
    """Mark the `zero` rows whose index can fall for ever while no other row's rises or moves.

    Newton's method minimises ``exp(index)`` over those rows plus the index's square over the rest.
    A step above -1 in every zero row gives them positive weights under which they balance the
    rest, which by Farkas' lemma rules separation out. Otherwise the steps turn into its direction,
    whose coefficients of x are returned too.
    """
    index, size = np.zeros(len(zero)), np.sqrt(zero.sum())
    for _ in range(_SEARCHES if zero.any() else 0):
        weights = np.where(zero, np.exp(np.maximum(index, _FADED)), _STIFF)
        # Newton's step is the weighted regression of -1, or of -index, on x and the dummies.
        descent = -weights * np.where(zero, 1.0, index)
        slopes, levels = Projection(effects, weights).regress(x, descent, size)
        step = x @ slopes + effects.dummies @ levels
        if step[zero].min() > _SETTLING:
            break
        rise = step[index > _FADED].max()
        if max(rise, -step[~zero].min()) < _STILL * -step.min():
            return step < _FALLING, slopes
        index += step / max(rise, 1.0)
    return np.zeros(len(zero), dtype=bool), np.zeros(x.shape[1])


def within(sample: Sample, names: Collection[str], outcome: str | None = None) -> Sample:
    """Replace columns by their residuals from the effects; by exact zeros if nothing is left."""
    effects = sample.effects
    if effects is None:
        return sample
    projection, columns, removed = Projection(effects, sample.weights), {}, {}
    precision = dict(sample.precision)
    for name in names:
        values = sample.columns[name]
        fitted = projection.fit(values[:, None])[:, 0]
        residuals = values - effects.dummies @ fitted
        removed[name] = fitted + effects.removed.get(name, 0.0)
        least = 100 * ROUNDING if name == outcome else RANK_TOLERANCE
        columns[name] = residuals * (np.linalg.norm(residuals) > least * np.linalg.norm(values))
        if name not in precision:  # a draw's columns are residuals already
            precision[name] = Precision.of(values, residuals)
    effects = replace(effects, removed=removed)
    return replace(sample.with_columns(columns), effects=effects, precision=precision)


def effects_of(data: pd.DataFrame, effects: Effects, values: Floats) -> Floats:
    """Return the sum of the effects of other rows, given the `values` of the sample's levels."""
    require_columns(data, (name for each in effects.levels for name in each.columns))
    return effects.predict(values, data)


def absorbed_among(sample: Sample, names: Iterable[str]) -> list[str]:
    """Return the columns of which `within` has left nothing."""
    return [] if sample.effects is None else [n for n in names if not sample.columns[n].any()]


def require_variation(sample: Sample, regressors: Sequence[str]) -> None:
    """Refuse regressors that are collinear, with each other or with any effects."""
    if sample.effects is None:
        if sample.dependent(regressors):
            require_full_rank(sample.matrix(regressors), regressors)
        return
    if lost := absorbed_among(sample, regressors):
        raise IdentificationError(
            f"The effects {listing(sample.effects.names)} absorb {listing(lost)}: no variation is "
            "left to estimate a coefficient from. Drop the term, or an effect."
        )
    what, precision = "regressors, less their effects,", sample.precision_of(regressors)
    require_full_rank(sample.matrix(regressors), regressors, what, precision)
    # Only where it may matter, as the rank can be costly.
    few = len(sample) <= len(regressors) + sum(sample.effects.sizes)
    if few and len(sample) <= len(regressors) + sample.absorbed:
        raise IdentificationError(
            f"The regressors and {sample.absorbed:,} effects fit the {len(sample):,} rows exactly, "
            "so nothing is left to measure errors by. Absorb fewer effects."
        )


def is_short(sample: Sample, dummies: int = 0) -> bool:
    """Tell whether the effects, and so many `dummies`, take much of the residuals' variance."""
    levels = 0 if sample.effects is None else sum(sample.effects.sizes)
    if _SHORT * (levels + dummies) <= len(sample):  # then their rank, which is costly, is no matter
        return False
    return _SHORT * (sample.absorbed_across_clusters + dummies) > len(sample)


def short_panel_warnings(sample: Sample, free: int) -> list[InferenceWarning]:
    """Warn of a sandwich whose residuals have lost much of their variance to the effects."""
    if sample.effects is None or not is_short(sample):
        return []
    rows, count = len(sample), sample.absorbed_across_clusters
    largest = sample.effects.names[int(np.argmax(sample.effects.sizes))]
    advice = (
        "Absorb fewer effects across clusters" if sample.clustered else f"Cluster by {largest!r}"
    )
    return [
        InferenceWarning(
            f"The standard errors are too small in so short a panel: with {count:,} effects in "
            f"{rows:,} rows they should be about {np.sqrt(rows / (rows - free - count)):.2f} times "
            f"as large, and tests reject too often. {advice}, or use small_sample=True."
        )
    ]
