"""A small set of units whose removal changes a conclusion (Broderick, Giordano and Meager).

Dropping unit i moves an estimate by about ``-s_i``, its influence. That ranks the units and
predicts how many must go. Refits then find a number m that shows the change where m - 1 does not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_choice, require_known, require_level
from optmodels.base.errors import OptModelsError, OptModelsWarning, SpecificationError, listing
from optmodels.base.types import Axes
from optmodels.engine.estimation import INFLUENCE, refit, replayable_edits
from optmodels.engine.fit import Fit
from optmodels.engine.influence import explained_influence
from optmodels.engine.jackknife import JACKKNIFE, refit_without
from optmodels.report.axes import GUIDE, axes, literal
from optmodels.sample.sample import require_clusters
from optmodels.sample.ways import for_influence
from optmodels_solvers.arrays import Flags, Floats, Ints
from optmodels_solvers.filters import filtering
from optmodels_solvers.route import keeping_route

_CHANGES = ("sign", "significance")


class _Finding(NamedTuple):
    """A row of `to_frame`; NaN for a refit that failed, and `failure` then says why."""

    estimate: float = math.nan
    pvalue: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    failure: str = ""

    @classmethod
    def of(cls, fit: Fit, name: str, level: float) -> "_Finding":
        table = fit.estimates.table(level)[["estimate", "pvalue", "lower", "upper"]]
        return cls(*table.to_numpy()[fit.estimates.names.index(name)].tolist())


@dataclass(frozen=True, eq=False, repr=False)
class Fragility:
    """The units whose removal changes a conclusion. Made by `Result.fragility`.

    Attributes
    ----------
    units : pandas.Index
        The labels of the rows or clusters, the most influential first.
    share : float
        Their share of all units.
    predicted : float
        The estimate less their influences.
    refitted, pvalue : float
        Those of the fit without them; NaN if it failed.
    confirmed : bool
        Whether that fit shows the change. If not, `units` is the largest set allowed.
    """

    units: pd.Index
    share: float
    predicted: float
    refitted: float
    pvalue: float
    confirmed: bool
    _name: str
    _goal: str
    _noun: str
    _level: float
    _path: Floats  # the prediction without 0, 1, 2, ... units
    _findings: dict[int, _Finding]  # by the number dropped, from zero

    def __repr__(self) -> str:
        count, whole = len(self.units), self._findings[0]
        dropped = f"{count} of {round(count / self.share)} {self._noun} ({self.share:.1%})"
        verb = "makes" if self.confirmed else "does not make"
        refitted = f"{self.refitted:.4g} (p = {self.pvalue:.3g})"
        if failure := self._findings[count].failure:
            verb, refitted = "was not shown to make", f"failed. {failure}"
        lines = [
            f"Dropping {dropped} {verb} {self._name!r} {self._goal}.",
            f"  estimate   {whole.estimate:.4g} (p = {whole.pvalue:.3g})",
            f"  predicted  {self.predicted:.4g}",
            f"  refitted   {refitted}",
            f"  dropped    {listing(self.units)}",
        ]
        if not self.confirmed:
            lines.append("This does not prove that no small set does: one ranking was tried.")
        return "\n".join(lines)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the estimate as units are dropped: the linear prediction, and the search's refits.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax, count = axes(ax), len(self.units)
        found = {m: each for m, each in self._findings.items() if not each.failure}
        path = self._path[: max(self._findings) + 2]
        ax.axhline(0, **GUIDE)
        ax.plot(path, color="C0", label="predicted from each unit's influence")
        estimates, _, lower, upper, _ = zip(*found.values(), strict=True)
        ax.vlines(list(found), lower, upper, color="0.3", linewidth=1)
        label = f"refitted, with {100 * self._level:g}% interval"
        ax.plot(list(found), estimates, "o", color="0.3", markersize=4, label=label)
        if failed := [m for m in self._findings if m not in found]:
            ax.plot(failed, self._path[failed], "x", color="0.3", label="refit failed")
        outcome = f"{self._goal} without {self.share:.1%} of {self._noun}"
        if self.confirmed:
            ax.plot([count], [self.refitted], "o", color="C3", label=outcome)
        else:
            ax.set_title(f"Not shown to be {outcome}", wrap=True)
        ax.set(xlabel=f"{self._noun} dropped, the most influential first")
        ax.set(ylabel=f"estimate of {literal(self._name)}")
        ax.locator_params("x", integer=True)
        ax.legend()
        return ax


def fragility(fit: Fit, name: str, change: str, level: float, max_share: float) -> Fragility:
    """Search for the units; see `Result.fragility`."""
    require_known([name], fit.estimates.names, "There is no parameter {}")
    require_choice("change", change, _CHANGES)
    require_level(level)
    if not (isinstance(max_share, Real) and 0 < max_share < 1):
        raise SpecificationError(f"max_share= must lie between 0 and 1, not {max_share!r}.")
    _require_refits(fit)
    whole, influence = _Finding.of(fit, name, level), explained_influence(fit)[name]
    parts = len(influence)
    if fit.sample is None:  # a first stage that cannot be repeated says so
        with filtering("ignore", OptModelsWarning), keeping_route():
            fit.specification.among(np.ones(parts, dtype=bool))
    influence = influence.iloc[: parts - fit.specification.outside_parts]
    if whole.estimate == 0 or not influence.any():
        raise SpecificationError(f"{name!r} is held at {whole.estimate:g}, so no unit moves it.")
    if change == "significance" and math.isnan(whole.pvalue):
        raise SpecificationError(f"{name!r} has no p-value, so it has no significance to change.")

    sign, size = math.copysign(1, whole.estimate), 1 - level
    strengthen = change == "significance" and whole.pvalue >= size
    direction = sign if strengthen else -sign
    order = np.argsort(direction * influence.to_numpy(), kind="stable")
    most = max(1, math.floor(round(max_share * len(order), 9)))
    path = whole.estimate - np.append(0.0, np.cumsum(influence.to_numpy()[order[:most]]))
    findings = {0: whole}

    def shows(count: int) -> bool | None:
        if count not in findings:
            findings[count] = _refitted(fit, order[:count], parts, name, level)
        found = findings[count]
        if found.failure:
            return None
        if strengthen:
            return sign * found.estimate > 0 and found.pvalue < size
        return sign * found.estimate < 0 or (change == "significance" and found.pvalue >= size)

    # The prediction holds the standard error fixed.
    threshold = 0.0 if change == "sign" else sign * (whole.upper - whole.lower) / 2
    (beyond,) = np.nonzero(direction * (path[1:] - threshold) > 0)
    count = _first(shows, int(beyond[0]) + 1 if len(beyond) else most, most)
    side = "positive" if direction > 0 else "negative"
    goal = side if change == "sign" else f"significant at {100 * size:g}%"
    if change == "significance" and not strengthen:
        goal = f"no longer significantly {'positive' if sign > 0 else 'negative'}"
    return Fragility(
        influence.index[order[:count]],
        count / len(order),
        float(path[count]),
        findings[count].estimate,
        findings[count].pvalue,
        bool(shows(count)),
        name,
        goal,
        _noun(fit, len(order)),
        level,
        path,
        dict(sorted(findings.items())),
    )


def _noun(fit: Fit, count: int) -> str:
    if fit.sample is None:
        return "units"
    return fit.sample.row_name if count == fit.nobs else fit.sample.unit_name


def _first(shows: Callable[[int], bool | None], guess: int, most: int) -> int:
    """Return an m up to `most` that shows the change where m - 1 does not; or else `most`.

    Steps from the `guess` double until they bracket one. `shows` is None for a refit that fails.
    """
    low, high, step = 0, guess, 1
    if shows(guess):
        while high > step and shows(high - step):
            high, step = high - step, 2 * step
        low = max(high - step, 0)
    else:
        while high < most and not shows(high):
            low, high, step = high, min(high + step, most), 2 * step
        while high > 1 and shows(high) is None:  # fewer units may leave a model that can be fitted
            low, high = 0, high // 2
        if not shows(high):
            return most
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if shows(middle) else (middle, high)
    return high


def _require_refits(fit: Fit) -> None:
    replayable_edits(fit)
    if reason := fit.specification.no_omission:
        raise SpecificationError(f"No units can be dropped: {reason}.")
    fit.specification.dependence.require_omission()


def _refitted(fit: Fit, dropped: Ints, count: int, name: str, level: float) -> _Finding:
    kept = np.ones(count, dtype=bool)
    kept[dropped] = False
    with filtering("ignore", OptModelsWarning), keeping_route():
        try:
            again, lost = _refit_among(fit, kept)
        except OptModelsError as error:
            return _Finding(failure=str(error))
        if name in lost or name not in again.estimates.names:
            return _Finding(failure=f"The rows that are left do not determine {name!r}.")
        return _Finding.of(again, name, level)


def _refit_among(fit: Fit, kept: Flags) -> tuple[Fit, list[str]]:
    """Also name the estimates that are lost with the other units, such as their own dummies."""
    model, sample, again = fit.specification, fit.sample, partial(refit, fit, remarks=False)
    # Rows of next to no weight would still count in any other kind of errors.
    by_weight = fit.cov_type in ("robust", INFLUENCE, JACKKNIFE) and not fit.settings.small_sample
    if sample is None or model.given is not None or not by_weight:
        return again(model.among(kept)), []
    rows = kept[for_influence(sample).unit_of_row]
    require_clusters(sample.subset(rows))
    return refit_without(model, ~rows, partial(model.among, kept), again)
