"""How a sample's units depend on each other.

The covariance of a sum over units with the contributions H is ``H' K H``. The units are rows or
clusters, as the sample has them, and a kind of dependence is a choice of K.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy import linalg

from optmodels.base.arguments import require_choice
from optmodels.base.errors import InferenceWarning, SpecificationError, listing
from optmodels.base.value import Value
from optmodels.numerics.linalg import triangular_root
from optmodels.numerics.sandwich import sandwich
from optmodels.sample.effects import renumbered
from optmodels_solvers.arrays import Flags, Floats, Ints

# Each kernel's order q and the constant of its best bandwidth, c (alpha(q) n)^(1/(2q+1)).
_ANDREWS = {"bartlett": (1, 1.1447), "parzen": (2, 2.6614), "qs": (2, 1.3221)}
# Smoothing the moments with a kernel gives their variance this one, twice as wide.
_INDUCED = {"truncated": "bartlett", "bartlett": "parzen"}
_NEGATIVE = -1e-10  # an eigenvalue, among others of about one, that is more than rounding


@dataclass(frozen=True)
class Kernel:
    """The weights ``k(lag / bandwidth)`` between rows."""

    name: str
    bandwidth: float

    def __str__(self) -> str:
        return f"{self.name} kernel with bandwidth {self.bandwidth:.4g}"

    def weights(self, count: int) -> Floats:
        """Return the weights of the lags from 0 to ``count - 1``."""
        x = np.arange(count) / self.bandwidth
        if self.name == "qs":
            y = 6 * np.pi / 5 * x[1:]
            return np.append(1.0, 3 * (np.sin(y) / y - np.cos(y)) / y**2)
        if self.name == "parzen":
            return np.where(x < 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3)
        return np.maximum(1 - x, 0) if self.name == "bartlett" else (x <= 1).astype(float)

    def induced(self) -> Kernel:
        """Return the kernel in the variance of moments that were smoothed with this one."""
        if self.name == "truncated":
            return Kernel("bartlett", 2 * math.floor(self.bandwidth) + 1)
        return Kernel(_INDUCED[self.name], 2 * self.bandwidth)


def in_every_period(values: Floats, counted: Flags | None) -> Floats:
    """Put zeros between the rows of `values`, in the periods that are not `counted`."""
    if counted is None:
        return values
    series = np.zeros((len(counted), *values.shape[1:]))
    series[counted] = values
    return series


def read_kernel(argument: str, given: object, bandwidth: object, moments: Floats) -> Kernel:
    """Read ``hac=`` or ``smooth=``. A bandwidth not given is chosen for the `moments` by row."""
    known = _ANDREWS if argument == "hac" else _INDUCED
    require_choice(f"{argument} kernel", given, known)
    name = str(given)
    if bandwidth is None:
        hac = argument == "hac"
        width = _andrews_bandwidth(name if hac else _INDUCED[name], moments)
        return Kernel(name, width if hac else width / 2)
    if not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < len(moments)):
        raise SpecificationError(
            f"bandwidth= must be positive and below the {len(moments)} rows, not {bandwidth!r}."
        )
    return Kernel(name, float(bandwidth))


def _andrews_bandwidth(name: str, moments: Floats) -> float:
    """Apply the AR(1) rule of Andrews (1991), each moment scaled by its innovations' variance.

    With ``moments`` (n, m), rho_j the autocorrelation of moment j, and q the kernel's order::

        bandwidth = constant (alpha n)^(1 / (2q + 1))
        alpha     = the mean of r_j^2, with weights (1 - rho_j)^-4
        r_j       = 2 rho_j / (1 - rho_j^2) if q = 1, and 2 rho_j / (1 - rho_j)^2 if q = 2
    """
    later, earlier = (part - part.mean(axis=0) for part in (moments[1:], moments[:-1]))
    variation = np.sum(earlier**2, axis=0)
    rho = np.sum(later * earlier, axis=0) / np.where(variation > 0, variation, 1.0)
    rho = np.clip(rho, -0.97, 0.97)
    order, constant = _ANDREWS[name]
    ratios = 2 * rho / (1 - rho) / (1 + rho if order == 1 else 1 - rho)
    alpha = np.average(ratios**2, weights=(1 - rho) ** -4.0)
    width = constant * (alpha * len(moments)) ** (1 / (2 * order + 1))
    return float(np.clip(width, 0.5, len(moments) / 2))


class Dependence(Value):
    """Independent units, where K is the identity. The other kinds derive from this."""

    independent: ClassVar[bool] = True

    def kernel_sum(self, contributions: Floats) -> Floats:
        """Return ``K H``: for each unit, the sum over itself and those that it depends on."""
        return contributions

    def root(self, contributions: Floats) -> Floats:
        """Return an upper triangle R with ``R'R = H' K H``."""
        if self.independent:
            return triangular_root(contributions)
        # Forming the product in an orthonormal basis keeps the digits of nearly collinear columns.
        basis, root = np.linalg.qr(contributions)
        sizes, directions = np.linalg.eigh(basis.T @ self.kernel_sum(basis))
        return triangular_root((directions * np.sqrt(np.maximum(sizes, 0))).T @ root)

    def indefinite(self, contributions: Floats) -> bool:
        """Tell whether ``H' K H`` has a negative eigenvalue, which `root` takes as zero."""
        return False

    def sandwich(self, bread: Floats, contributions: Floats) -> Floats:
        """Return ``bread H' K H bread'``."""
        return sandwich(bread, self.root(contributions))

    def outer_sum(self, errors: Floats) -> Floats:
        """Return ``E' K E``: the covariance, given the units' shares E in the errors."""
        cov: Floats = errors.T @ self.kernel_sum(errors)
        return (cov + cov.T) / 2

    def repaired(self, cov: Floats, names: Sequence[str]) -> tuple[Floats, list[InferenceWarning]]:
        """Return a `sandwich` as a valid covariance, with a warning if it was none."""
        return cov, []

    def among(self, units: Ints) -> Dependence:
        """Return the dependence among some of the units."""
        return self

    def require_partition(self, method: str) -> None:
        """Refuse a method that weights the units, if they are clustered in more ways than one."""

    def small_sample_factor(self, rows: int, units: int, free: int) -> float:
        """Return the factor of the covariance of `free` parameters."""
        return units / (units - 1) * (rows - 1) / (rows - free)

    def require_draws(self) -> None:
        """Refuse a bootstrap, if drawing units would undo the dependence."""

    def require_omission(self) -> None:
        """Refuse to drop units, if that would."""

    @property
    def no_influence(self) -> str:
        """The reason why the units have no shares of their own in an error, or nothing."""
        return ""

    def label(self, cov_type: str) -> str:
        """Return what a table calls a kind of covariance."""
        return cov_type

    def notes(self, dropped: int) -> list[str]:
        """Return what a summary should say, given the number of rows that were dropped."""
        return []


class TimeSeries(Dependence):
    """Rows in the order of time: ``K[s, t]`` is the kernel's weight of the lag ``|s - t|``.

    With `counted`, the rows are the marked periods, and the others contribute zeros.
    """

    kernel: Kernel
    counted: Flags | None = None
    order: str = "data order"
    smoothed: bool = False  # whether the kernel is that which smoothing the moments induces
    independent = False

    @property
    def no_influence(self) -> str:
        return "smooth= mixes the rows of a time series. Use GMM with hac=" if self.smoothed else ""

    def label(self, cov_type: str) -> str:
        return "HAC" if cov_type == "robust" else f"HAC, {cov_type}"

    def kernel_sum(self, contributions: Floats) -> Floats:
        series = in_every_period(contributions, self.counted)
        product: Floats = linalg.matmul_toeplitz(self.kernel.weights(len(series)), series)
        return product if self.counted is None else product[self.counted]

    def require_draws(self) -> None:
        raise SpecificationError(
            "Drawing single rows would undo the dependence that hac= or smooth= allows for. "
            "To draw blocks, give the model a cluster= that numbers them instead."
        )

    def require_omission(self) -> None:
        raise SpecificationError(
            "Dropping rows would undo the time series that hac= or smooth= allows for. To drop "
            "blocks, give the model a cluster= that numbers them instead."
        )

    def notes(self, dropped: int) -> list[str]:
        note = f"The moments' covariance is HAC, by a {self.kernel}, with the rows in {self.order}."
        gaps = " Rows on either side of a dropped one count as neighbours." if dropped else ""
        return [note + gaps]


class TwoWay(Dependence):
    """Clusters in two ways, of which the units are the pairs: K is one where two share either.

    That makes ``V = V_first + V_second - V_pairs`` (Cameron, Gelbach and Miller 2011).

    Attributes
    ----------
    ways : dict of str to ndarray
        Each unit's cluster, numbered from zero, by the name of the column.
    pairs : ndarray or None
        Each unit's pair, if the units are rows instead.
    """

    ways: dict[str, Ints]
    pairs: Ints | None = None
    independent = False

    @property
    def counts(self) -> dict[str, int]:
        return {name: int(codes.max()) + 1 for name, codes in self.ways.items()}

    def label(self, cov_type: str) -> str:
        return "two-way" if cov_type == "robust" else f"two-way, {cov_type}"

    def kernel_sum(self, contributions: Floats) -> Floats:
        lines = np.atleast_2d(contributions.T)

        def within(codes: Ints) -> Floats:
            return np.reshape([np.bincount(codes, line)[codes] for line in lines], lines.shape)

        total = -lines if self.pairs is None else -within(self.pairs)
        for codes in self.ways.values():
            total += within(codes)
        return total.T.reshape(contributions.shape)

    def indefinite(self, contributions: Floats) -> bool:
        return _indefinite(contributions.T @ self.kernel_sum(contributions))

    def sandwich(self, bread: Floats, contributions: Floats) -> Floats:
        return self.outer_sum(contributions @ bread.T)

    def repaired(self, cov: Floats, names: Sequence[str]) -> tuple[Floats, list[InferenceWarning]]:
        if not _indefinite(cov):
            return cov, []
        sizes, directions = np.linalg.eigh(cov)
        # A parameter that restrictions pin keeps exactly no variance.
        root = directions * np.sqrt(np.maximum(sizes, 0)) * cov.any(axis=1, keepdims=True)
        warning = (
            "The two-way covariance is indefinite, so its negative eigenvalues were set to zero; "
            "the result depends on the units of the regressors."
        )
        negative = [name for name, v in zip(names, np.diag(cov), strict=True) if v < 0]
        if negative:
            warning += (
                f" The variance of {listing(negative, 20)} was negative, and the repaired standard "
                "errors can be far too small."
            )
        advice = " Few clusters or dummies for them cause this: absorb those, or cluster one way."
        return root @ root.T, [InferenceWarning(warning + advice)]

    def among(self, units: Ints) -> Dependence:
        return TwoWay(ways={name: renumbered(at[units])[0] for name, at in self.ways.items()})

    def require_partition(self, method: str) -> None:
        raise SpecificationError(
            f"{method} cannot have two-way clusters ({listing(self.ways)}): it gives a weight to "
            "each independent group of rows, which takes one partition. Use GMM, such as "
            "fit('twostep') or fit('2sls'), or cluster one way."
        )

    def small_sample_factor(self, rows: int, units: int, free: int) -> float:
        return super().small_sample_factor(rows, min(self.counts.values()), free)

    def require_draws(self) -> None:
        raise SpecificationError(
            f"Two-way clusters ({listing(self.ways)}) leave no independent groups of rows for a "
            "bootstrap to draw. Use the standard errors, or cluster one way."
        )


class Separate(Dependence):
    """The units of independent samples in turn: K has each sample's own on its diagonal."""

    parts: Sequence[Dependence]
    counts: Sequence[int]
    independent = False

    def kernel_sum(self, contributions: Floats) -> Floats:
        blocks = np.split(contributions, np.cumsum(self.counts[:-1]))
        pairs = zip(self.parts, blocks, strict=True)
        return np.concatenate([part.kernel_sum(block) for part, block in pairs])

    def require_omission(self) -> None:
        for part in self.parts:
            part.require_omission()

    def repaired(self, cov: Floats, names: Sequence[str]) -> tuple[Floats, list[InferenceWarning]]:
        for part in self.parts:
            cov, warnings = part.repaired(cov, names)
            if warnings:
                return cov, warnings
        return cov, []


def _indefinite(matrix: Floats) -> bool:
    if not np.isfinite(matrix).all():
        return False
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < _NEGATIVE)
