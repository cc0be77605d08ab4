"""Joint confidence regions for two parameters, or two functions of the parameters."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_choice, require_count
from optmodels.base.errors import SpecificationError, listing
from optmodels.base.types import Axes, Quantities, SolverChoice
from optmodels.engine.estimates import Estimates, critical_value
from optmodels.engine.fit import Fit
from optmodels.equations.restrictions import Targets, read_targets
from optmodels.inference.profile import crossing
from optmodels.inference.ratio import RatioPath
from optmodels.numerics.tolerances import ROUNDING
from optmodels.report.axes import axes
from optmodels_solvers.arrays import Floats

_METHODS = ("profile", "wald")
_VIEW = 4  # a plot shows at most this many times the median reach


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceRegion:
    """A region traced along rays from the estimate. Made by `Result.conf_region`.

    Attributes
    ----------
    estimate : pandas.Series
    level : float
    method : str
    """

    estimate: pd.Series
    level: float
    method: str
    _directions: Floats
    _reaches: Floats

    @property
    def bounded(self) -> bool:
        """Whether every ray leaves the region."""
        return bool(np.isfinite(self._reaches).all())

    @property
    def boundary(self) -> pd.DataFrame:
        """Where each ray leaves the region, anticlockwise; infinite for one that never does."""
        return pd.DataFrame(self._points(self._reaches), columns=self.estimate.index)

    def _points(self, reaches: Floats) -> Floats:
        steps = np.where(self._directions == 0, 0.0, reaches[:, None]) * self._directions
        points: Floats = self.estimate.to_numpy() + steps
        return points

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the region on matplotlib axes, and return them. An open side has no outline."""
        ax, finite = axes(ax), np.isfinite(self._reaches)
        view = _VIEW * float(np.median(self._reaches[finite])) if finite.any() else 10.0
        shown = self._points(self._reaches if self.bounded else np.minimum(self._reaches, view))
        outline = shown if self.bounded else np.where(self._reaches[:, None] < view, shown, np.nan)
        label = f"{100 * self.level:g}% {self.method}" + ("" if self.bounded else ", unbounded")
        (line,) = ax.plot(*np.vstack([outline, outline[:1]]).T, label=label)
        ax.fill(*shown.T, color=line.get_color(), alpha=0.15, linewidth=0)
        ax.plot(*self.estimate, marker="+", color=line.get_color())
        ax.set_xlabel(self.estimate.index[0], parse_math=False)
        ax.set_ylabel(self.estimate.index[1], parse_math=False)
        ax.legend()
        return ax

    def __repr__(self) -> str:
        return (
            f"<ConfidenceRegion: {100 * self.level:g}% {self.method} for "
            f"{listing(self.estimate.index)}, {'bounded' if self.bounded else 'unbounded'}>"
        )


def confidence_region(
    fit: Fit,
    params: Quantities,
    level: float,
    method: str,
    points: int,
    solver: SolverChoice | None,
) -> ConfidenceRegion:
    """Trace a region; see `Result.conf_region`."""
    require_choice("method", method, _METHODS)
    require_count("points", points, 4)
    critical = critical_value(level, 2)
    if method == "wald":
        return fit.read(lambda estimates: _ellipse(estimates, params, level, points))
    targets = _two_targets(fit.estimates, params)
    if fit.estimates.no_ratio:
        raise SpecificationError(fit.estimates.no_ratio)
    path = RatioPath(fit, targets, solver, 1.5 * critical)
    directions = _rays(0 * path.cov if path.pinned else path.cov, points, targets.labels)
    reaches: list[float] = []
    for direction in directions:
        reaches.append(crossing(path, direction, critical, reaches[-1] if reaches else 0.0))
    estimate = pd.Series(path.centre, targets.labels, name="estimate")
    return ConfidenceRegion(estimate, level, method, directions, np.array(reaches))


def _two_targets(estimates: Estimates, params: Quantities) -> Targets:
    targets = read_targets(estimates.names, params, estimates.further)
    if len(targets.labels) != 2:
        raise SpecificationError(f"A region is for two quantities, not {listing(targets.labels)}.")
    return targets


def _ellipse(
    estimates: Estimates, params: Quantities, level: float, points: int
) -> ConfidenceRegion:
    """Return the Wald region."""
    targets = _two_targets(estimates, params)
    if estimates.withheld:
        raise SpecificationError(estimates.withheld)
    centre, jacobian = targets.at_estimate(estimates.theta)
    cov = estimates.covariance_of(jacobian)
    if np.isnan(cov).any():
        raise SpecificationError(f"One of {listing(targets.labels)} has no standard error.")
    directions = _rays(cov, points, targets.labels)
    reaches = np.full(points, math.sqrt(estimates.wald_limit(jacobian, level)))
    estimate = pd.Series(centre, targets.labels, name="estimate")
    return ConfidenceRegion(estimate, level, "wald", directions, reaches)


def _rays(cov: Floats, count: int, labels: list[str]) -> Floats:
    """Return steps of one standard error, spread evenly round the Wald ellipse."""
    if not cov[0, 1] ** 2 < (1 - ROUNDING) * cov[0, 0] * cov[1, 1]:
        raise SpecificationError(
            f"{listing(labels)} do not vary apart from each other, so they have no joint region. "
            "Use conf_int."
        )
    angles = 2 * np.pi * np.arange(count) / count
    circle = np.round(np.column_stack([np.cos(angles), np.sin(angles)]), 15)
    rays: Floats = circle @ np.linalg.cholesky(cov).T
    return rays
