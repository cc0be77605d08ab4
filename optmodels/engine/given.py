"""Earlier estimates that stand in a program as constants, with the parts of their error.

An error is a sum of independent *shares*: each unit's influence, and the rows of a root of each
outside covariance. With ``B = dtheta/dgiven``, the program's estimate has the shares::

    own_i + B given_i       for each unit, with zeros where a step lacks it
    B root_j                for each row of an outside root

Their sum of squares is the sandwich of all the steps' equations together.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.base.value import Value
from optmodels.engine.estimates import Estimates
from optmodels.numerics.linalg import covariance_root
from optmodels.numerics.tolerances import ASYMMETRY
from optmodels_solvers.arrays import Floats

_NEGATIVE = -1e-8  # an eigenvalue of a correlation matrix that no rounding of doubles gives


class Shares(NamedTuple):
    """The independent parts of the error of k estimates.

    Attributes
    ----------
    by_unit : pandas.DataFrame of shape (units, k)
    outside : mapping to ndarray of shape (rows, k)
        For each source of outside estimates.
    """

    by_unit: pd.DataFrame
    outside: Mapping[Hashable, Floats] = {}

    @classmethod
    def of_outside(cls, estimates: Estimates) -> Shares:
        """Return those of estimates that are independent of all else."""
        order = np.argsort(estimates.names)  # so that equal ones in another order are one source
        cov = estimates.cov[np.ix_(order, order)]
        source = (*sorted(estimates.values.items()), cov.tobytes())
        root = covariance_root(cov)[:, np.argsort(order)]
        return cls(pd.DataFrame(np.empty((0, len(order)))), {source: root})

    @classmethod
    def beside(cls, parts: Sequence[Shares], units: pd.Index) -> Shares:
        """Lay several side by side, with zeros where one lacks a unit or a source."""
        by_unit = np.hstack([on_units(part.by_unit, units) for part in parts])
        heights = {source: len(root) for part in parts for source, root in part.outside.items()}
        outside = {
            source: np.hstack(
                [p.outside.get(source, np.zeros((height, p.by_unit.shape[1]))) for p in parts]
            )
            for source, height in heights.items()
        }
        return cls(pd.DataFrame(by_unit, units), outside)

    def of_first(self, count: int) -> Shares:
        """Return those of the first so many estimates."""
        outside = {source: root[:, :count] for source, root in self.outside.items()}
        return Shares(self.by_unit.iloc[:, :count], outside)

    def holding(self, matrix: Floats, names: Sequence[str]) -> Shares:
        """Return those of other estimates, given their `matrix` over the same units and sources."""
        ends = np.cumsum([len(self.by_unit), *map(len, self.outside.values())])
        by_unit, *roots = np.split(matrix, ends[:-1])
        outside = dict(zip(self.outside, roots, strict=True))
        return Shares(pd.DataFrame(by_unit, self.by_unit.index, list(names)), outside)

    @property
    def matrix(self) -> Floats:
        """E, with the units first, such that the covariance is ``E'E``."""
        return np.vstack([self.by_unit.to_numpy(), *self.outside.values()])


def on_units(values: pd.DataFrame, units: pd.Index) -> Floats:
    """Return a row for each of some units, which is zero for one that `values` lacks."""
    if values.index.equals(units):
        return values.to_numpy()
    spread = np.zeros((len(units), values.shape[1]))
    spread[units.get_indexer(values.index)] = values.to_numpy()
    return spread


class Given(Value):
    """The p estimates that a model takes from earlier steps.

    Attributes
    ----------
    steps : sequence of str
        The names of the steps.
    estimates : Estimates
        Named ``step.term``.
    shares : Shares
        Over the units of the model and of all its earlier steps, the model's first.
    """

    steps: Sequence[str]
    estimates: Estimates
    shares: Shares

    @property
    def units(self) -> pd.Index:
        return self.shares.by_unit.index

    @property
    def cause(self) -> str:
        """Names the steps, as the reason why a formula does not hold."""
        return f"the estimated step{'s' if len(self.steps) > 1 else ''} {listing(self.steps)}"

    def added_to(self, own: pd.DataFrame, slopes: Floats) -> Shares:
        """Return the shares of k sums, from their `own` and their (p, k) `slopes` in the given."""
        by_unit = on_units(own, self.units) + self.shares.by_unit.to_numpy() @ slopes
        outside = {source: root @ slopes for source, root in self.shares.outside.items()}
        return Shares(pd.DataFrame(by_unit, self.units, own.columns), outside)


def read_pair(pair: Sequence[object], argument: str, whose: str) -> Estimates:
    """Check outside estimates and their covariance. `whose` is as in "first-stage estimates"."""
    estimates, cov = pair
    if not (isinstance(estimates, pd.Series) and isinstance(cov, pd.DataFrame)):
        raise SpecificationError(
            f"{argument} needs its estimates as a Series and their covariance as a DataFrame, "
            "labelled alike."
        )
    names = [str(label) for label in estimates.index]
    if len(set(names)) < len(names) or not (cov.index.is_unique and cov.columns.is_unique):
        raise SpecificationError(f"The {whose} estimates must have distinct names.")
    if lacking := [x for x in estimates.index if x not in cov.index or x not in cov.columns]:
        raise SpecificationError(
            f"The {whose} covariance has no row or no column for {listing(lacking)}."
        )
    try:
        values = estimates.to_numpy(dtype=float, copy=True)
        matrix = cov.loc[estimates.index, estimates.index].to_numpy(dtype=float, copy=True)
    except (TypeError, ValueError):
        raise DataError(f"The {whose} estimates and covariance must be numbers.") from None
    if (bad := ~(np.isfinite(values) & np.isfinite(matrix).all(axis=1))).any():
        raise DataError(
            f"The {whose} estimate of {listing(estimates.index[bad])}, or its covariance, "
            "is not finite."
        )
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    correlation = matrix / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max(initial=0.0) > ASYMMETRY:
        raise DataError(f"The {whose} covariance must be symmetric.")
    if np.linalg.eigvalsh(correlation).min(initial=0.0) < _NEGATIVE:
        raise DataError(
            f"The {whose} covariance gives some combination of the estimates a negative "
            "variance. If it was copied from print, give it with more digits."
        )
    return Estimates.joint([], names, values, (matrix + matrix.T) / 2)
