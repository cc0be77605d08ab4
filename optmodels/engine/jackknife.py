"""The cluster jackknife. With d_g the refit without cluster g, less the estimate::

    V = sum_g d_g d_g'          no centring and no factor; under two-way clusters, both ways' sum

Intervals and tests take Student's t, with the degrees of freedom of `freedom`.
"""  # noqa: D400

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.errors import (
    IdentificationError,
    InferenceWarning,
    OptModelsError,
    OptModelsWarning,
    listing,
)
from optmodels.base.parallel import run_tasks
from optmodels.engine.fit import Fit, Specification
from optmodels.engine.freedom import Freedom
from optmodels.equations.recycling import Recycler
from optmodels.numerics.linalg import lengths, null_space
from optmodels.sample.dependence import TimeSeries
from optmodels.sample.separation import SeparationError
from optmodels.sample.ways import Way, ways_of, without
from optmodels_solvers.arrays import Flags, Floats
from optmodels_solvers.filters import filtering
from optmodels_solvers.route import keeping_route

JACKKNIFE = "jackknife"
DESCRIPTION = "refits without each cluster or row; Student's t on the effective clusters"
_MOST_REFITS = 5000
_FAINT = 1e-6  # the sampling weight of a cluster that is all but left out
_RESTS = 1e-3  # its share in an error: of the order of `_FAINT`, unless nothing else has a say
_NUDGE = 0.1  # in standard errors

Refit = Callable[[Specification], Fit]
Statistic = Callable[[Fit], pd.Series]


def _ways(model: Specification) -> list[Way]:
    """Return the partitions of a model's rows; after given steps, the units of them all."""
    assert model.sample is not None
    if model.given is None:
        return ways_of(model.sample)
    return [Way(model.given.units, np.arange(len(model.given.units)))]


def refusal(model: Specification) -> str:
    """Say why a model has no jackknife, or nothing."""
    sample = model.sample
    if sample is None:
        return (
            "it leaves out rows, and this model has none of its own. A minimum distance fit "
            "inherits the jackknife of its first stage"
        )
    if model.no_omission:
        return model.no_omission
    if isinstance(sample.dependence, TimeSeries):
        return (
            "leaving out single rows ignores the dependence that hac= or smooth= allows for. To "
            "leave out blocks, give the model a cluster= that numbers them instead"
        )
    if (count := sum(len(way.labels) for way in _ways(model))) > _MOST_REFITS:
        return (
            f"it would take {count:,} refits, and the limit is {_MOST_REFITS:,}. Use coarser "
            "clusters, or the default errors"
        )
    return ""


def freedom_of(fit: Fit) -> Freedom:
    """Return what a fit's effective clusters follow from."""
    assert fit.sample is not None
    errors = None if fit.inference.variance.bread is None else fit.row_errors()
    return Freedom([way.of_row for way in ways_of(fit.sample)], errors)


def refit_without(
    model: Specification, rows: Flags, reduce: Callable[[], Specification], refit: Refit
) -> tuple[Fit, list[str]]:
    """Fit what `reduce` makes of a model without some rows, and name the estimates that are lost.

    If any is, the fit still has the rows, with next to no weight.
    """
    smaller = None
    try:
        smaller = reduce()
        return refit(smaller), []
    except SeparationError:  # an estimate that is infinite, where others are merely unknown
        raise
    except IdentificationError as error:
        try:
            again, lost = _all_but_without(model, rows, refit)
        except OptModelsError:
            raise error from None
        # With nothing lost, only redundant columns are excused, such as an instrument.
        if not lost and smaller is not None:
            raise
        return again, lost


def _all_but_without(model: Specification, rows: Flags, refit: Refit) -> tuple[Fit, list[str]]:
    """Refit with next to no weight on the rows, and name the estimates that still rest on them.

    The others are, to the order of that weight, what any normalisation of the unidentified ones
    would give without the rows. So no model needs to know how to drop a parameter.
    """
    sample = model.sample
    assert sample is not None
    # Rows that are faint already, as those that `fragility` drops, get no fainter.
    factor = min(1.0, _FAINT / sample.row_weights[rows].mean())
    weights = sample.row_weights * np.where(rows, factor, 1.0)
    numbered = replace(sample, weights=weights / weights.mean(), index=pd.RangeIndex(len(rows)))
    again = refit(model.on(numbered))
    assert again.sample is not None
    bread, theta = again.inference.variance.bread, again.theta
    if bread is None or len(again.sample) < len(rows):
        raise IdentificationError
    # Off the estimate, a row that has a parameter to itself has a residual too.
    nudge = (
        _NUDGE
        * lengths(again.row_errors())
        * np.random.default_rng(0).uniform(0.5, 1.0, len(theta))
    )
    errors = again.step.contributions(theta + nudge) @ bread.T
    shares = np.linalg.norm(errors[rows], axis=0) / lengths(errors)
    return again, list(compress(again.estimates.names, ~(shares < _RESTS)))


class _Outcome(NamedTuple):
    """A refit's statistic, NaN where it is not identified; or else why the refit failed."""

    values: pd.Series
    failure: str = ""
    stray: str = ""


@dataclass(frozen=True)
class _Omission:
    """A refit as a function of the way and the cluster that it leaves out."""

    model: Specification
    ways: Sequence[Way]
    refit: Refit
    statistic: Statistic
    recycler: Recycler = field(default_factory=Recycler)

    def __call__(self, place: tuple[int, int]) -> _Outcome:
        rows = self.ways[place[0]].of_row == place[1]
        with filtering("ignore", OptModelsWarning), keeping_route():
            try:
                return self._without(rows)
            except OptModelsError as error:
                return _Outcome(pd.Series(dtype=float), str(error))

    def _without(self, rows: Flags) -> _Outcome:
        assert self.model.sample is not None
        if self.model.given is not None:  # whose steps are fitted again too
            return self._read(self.refit(self.model.resampled(lambda _: np.flatnonzero(~rows))), [])
        sample = self.model.sample
        return self._read(
            *refit_without(
                self.model, rows, lambda: self.model.on(without(sample, rows)), self._recycled
            )
        )

    def _recycled(self, model: Specification) -> Fit:
        assert self.model.sample is not None
        if model.sample is not None and len(model.sample) == len(self.model.sample):
            return self.refit(model)  # with faint rows, and so of another shape than the rest
        with self.recycler.draw(model.sample):
            return self.refit(model)

    def _read(self, again: Fit, lost: list[str]) -> _Outcome:
        model = again.specification
        values = self.statistic(again).drop([*lost, *model.incomparable()], errors="ignore")
        return _Outcome(values, stray=model.spurious(again.theta))


class Moves(NamedTuple):
    """The d_g of each way, as clusters by statistics, and what a user should know of them."""

    by_way: list[pd.DataFrame]
    warnings: list[InferenceWarning]

    @property
    def cov(self) -> Floats:
        """V, with NaN in the row and the column of a statistic that some refit lacks."""
        moves: Floats = np.vstack(self.by_way)
        return moves.T @ moves


def moves_of(fit: Fit, refit: Refit, statistic: Statistic) -> Moves:
    """Refit without each cluster, and return how a statistic moves."""
    model, centre = fit.specification, statistic(fit)
    ways = _ways(model)
    places = [(at, cluster) for at, way in enumerate(ways) for cluster in range(len(way.labels))]
    omission = _Omission(model, ways, refit, statistic)
    outcomes = run_tasks(omission, places, "Jackknife", n_jobs=fit.settings.n_jobs)
    moves = np.array([each.values.reindex(centre.index) for each in outcomes]) - centre.to_numpy()
    own = centre.index.isin(model.incomparable())
    moves[:, own] = np.nan

    def named(chosen: Sequence[object]) -> str:
        found = []
        for at, way in enumerate(ways):
            clusters = [cluster for its, cluster in compress(places, chosen) if its == at]
            noun = way.labels.name if fit.sample and fit.sample.clustered else "row"
            if clusters:
                found.append(f"{noun} {listing(way.labels[clusters], 4)}")
        return " or ".join(found)

    messages, lost = [], np.isnan(moves) & ~own
    if any(failures := [each.failure for each in outcomes]):
        messages.append(
            f"The jackknife has no standard errors, as the refit without {named(failures)} "
            f"failed: {next(filter(None, failures))}"
        )
    elif lost.any():
        messages.append(
            f"The jackknife has no standard error for {listing(centre.index[lost.any(axis=0)])}: "
            f"the data do not determine that without {named(lost.any(axis=1).tolist())}."
        )
    if any(strays := [each.stray for each in outcomes]) and not model.spurious(fit.theta):
        messages.append(
            f"The refit without {named(strays)} may have landed on another root than the "
            f"estimate's, which inflates the jackknife's errors. {next(filter(None, strays))}"
        )
    parts = np.split(moves, np.cumsum([len(way.labels) for way in ways[:-1]], dtype=int))
    by_way = [pd.DataFrame(d, way.labels, centre.index) for d, way in zip(parts, ways, strict=True)]
    return Moves(by_way, [InferenceWarning(message) for message in messages])


def _parameters(fit: Fit) -> pd.Series:
    return fit.with_given.params


def jackknifed(fit: Fit, refit: Refit) -> Fit:
    """Return a fit that has the robust sandwich with the jackknife in its place."""
    freedom, moves = freedom_of(fit), moves_of(fit, refit, _parameters)
    # What equalities pin moves by the solver's tolerance alone.
    equalities = fit.with_given.binding.equalities
    free = null_space(equalities, lengths(equalities)).any(axis=1)
    moves = moves._replace(by_way=[each * free for each in moves.by_way])
    count = len(fit.theta)
    outside = (root[:, :count].T @ root[:, :count] for root in fit.outside.values())
    cov = sum(outside, moves.cov[:count, :count])
    inference = replace(
        fit.inference,
        variance=fit.inference.variance._replace(cov=cov),
        warnings=[*fit.inference.warnings, *moves.warnings],
    )
    estimates = replace(fit.estimates, cov=cov, freedom=freedom)
    return replace(fit, estimates=estimates, inference=inference, moves=moves.by_way)
