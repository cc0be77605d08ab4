"""Minimum distance with restrictions that the user writes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from optmodels.core.estimates import Estimates
from optmodels.core.model import declared_parameters
from optmodels.core.result import Result
from optmodels.distance.stacking import Stack, joint_binding, redrawn, require_covariance
from optmodels.engine.formulation import Settings
from optmodels.estimators.distance_methods import DistanceModel, System, record
from optmodels.numerics.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    listing,
    warn,
)
from optmodels.numerics.linalg import dependent_columns, lengths
from optmodels.sample.formulas import describe_dependence
from optmodels_solvers.arrays import Floats, Ints


class DistanceResult(Result):
    """The result of `MinimumDistance`."""

    @property
    def nobs(self) -> int | None:
        """The number of rows in the first stage; None if that was given as numbers."""
        assert isinstance(self._source, MinimumDistance)
        return getattr(self._source._stated.first_stage, "nobs", None)


class MinimumDistance(DistanceModel):
    """Parameters beta that are tied to earlier estimates pi by restrictions ``g(beta, pi) = 0``.

    The estimate minimises ``g' W g``. This is also called asymptotic least squares. With Omega the
    covariance of pi and D the derivative of g in pi, the covariance of g is ``Psi = D Omega D'``.

    ================  ======================================================================
    ``"onestep"``     W is the identity, or ``weight=``
    ``"twostep"``     W is ``inv(Psi)`` at the one-step estimate (the default)
    ``"iterated"``    W is ``inv(Psi)`` at the estimate itself
    ================  ======================================================================

    The last two take ``first_step=``: a weight matrix, or values of beta. ``tests["distance"]``
    is the chi-square test of the restrictions.

    Parameters
    ----------
    function : callable
        ``function(beta, pi)`` is called once, with symbols, and returns a dict or a list of
        expressions in ``beta["a"]`` and ``pi["x"]``. A list's are named ``g0``, ``g1``, ...
    first_stage : Result, Stack or (Series, DataFrame)
        The estimates pi with their covariance.
    params : mapping of str to float
        The parameters beta, with their starting values.

    Examples
    --------
    >>> import optmodels as om
    >>> first = om.LinearIV("educ ~ motheduc + fatheduc", om.data.load("mroz")).fit("2sls")
    >>> def equal(beta, pi):
    ...     return [pi["motheduc"] - beta["parent"], pi["fatheduc"] - beta["parent"]]
    >>> om.MinimumDistance(equal, first, params={"parent": 0}).fit().tests["distance"].df
    1
    """

    _sample = None
    _result_type = DistanceResult

    def __init__(
        self, function: Callable[[Any, Any], Any], first_stage: Any, params: Mapping[str, float]
    ) -> None:
        self._names, self._given_start = declared_parameters(params)
        estimates = _read_first_stage(first_stage)
        recorded = record(function, self._names, list(estimates.params.index))
        system = System(self, recorded, recorded.names, estimates)
        redundant, used = _structure(system, self._given_start)
        kept = [name for name in recorded.names if name not in redundant]
        account = describe_dependence(redundant)
        if len(kept) < len(self._names):
            raise IdentificationError(
                f"There are {len(self._names)} parameters but only {len(kept)} "
                + (f"independent restrictions ({account})" if redundant else "restrictions")
                + ". Add restrictions, or drop parameters."
            )
        if redundant:
            warn(f"A redundant restriction is dropped: {account}.")
        warnings = []
        if on_boundary := [name for name in used if name in estimates._binding.boundary]:
            warnings.append(
                f"The first-stage estimate of {listing(on_boundary)} is on the boundary of its "
                "parameter space. Standard errors and tests take it as known."
            )
        self._dropped_restrictions = list(redundant)
        self._stated = replace(system, names=kept, warnings=warnings)
        self._description = f"{len(kept)} restrictions on {len(used)} first-stage estimates"

    def _start(self) -> Floats:
        return self._given_start

    def _system(self, settings: Settings, options: dict[str, Any]) -> System:
        return self._stated

    def _resampled(self, draw: Callable[[int], Ints]) -> Self:
        first_stage = self._stated.first_stage
        if isinstance(first_stage, Stack):
            first_stage = first_stage._resampled(draw)
        elif isinstance(first_stage, Result):
            first_stage = redrawn(first_stage, draw)
        else:
            raise SpecificationError(
                "The first stage was given as numbers, so it has no rows to draw from. Pass the "
                "fit itself."
            )
        twin = copy.copy(self)
        twin._stated = replace(self._stated, source=twin, first_stage=first_stage)
        return twin


def _structure(system: System, theta: Floats) -> tuple[dict[str, list[str]], list[str]]:
    """Find the restrictions that repeat earlier ones, and the estimates that any of them reads."""
    pi, rng = system.first_stage.params, np.random.default_rng(0)
    # One point can be an accident: at a = 0, the restrictions a*pi1 and a*pi2 both vanish.
    size = np.where(theta != 0, np.abs(theta), 1.0)
    nearby = [theta + reach * size * rng.uniform(0.5, 1, len(theta)) for reach in (0.3, 0.01)]
    points = [at for at in map(system.at, [theta, *nearby]) if at.finite]
    if not points:
        return {}, list(pi.index)
    read = np.any([at.sensitivity.any(axis=0) for at in points], axis=0)
    if not read.any():
        raise SpecificationError(
            "The restrictions use no first-stage estimate. The function's arguments are (beta, pi)."
        )
    lines = np.hstack([np.column_stack([at.total, at.jacobian, at.sensitivity]) for at in points])
    # Neither the units of an estimate nor those of a restriction should bear on the rank.
    for _ in range(5):
        lines = lines / lengths(lines)
        lines = lines / lengths(lines.T)[:, None]
    return dependent_columns(lines.T, system.names), list(pi.index[read])


def _read_first_stage(given: Any) -> Estimates:
    if isinstance(given, Estimates):
        require_covariance(given, "The first stage")
        return given
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise SpecificationError(
            "first_stage must be a fit, a stack of fits, or a pair (Series of estimates, DataFrame "
            f"of their covariance), not {type(given).__name__}."
        )
    estimates, cov = given
    if not (isinstance(estimates, pd.Series) and isinstance(cov, pd.DataFrame)):
        raise SpecificationError(
            "first_stage needs its estimates as a Series and their covariance as a DataFrame, "
            "labelled alike."
        )
    names = [str(label) for label in estimates.index]
    if len(set(names)) < len(names) or not (cov.index.is_unique and cov.columns.is_unique):
        raise SpecificationError("The first-stage estimates must have distinct names.")
    if lacking := [x for x in estimates.index if x not in cov.index or x not in cov.columns]:
        raise SpecificationError(
            f"The first-stage covariance has no row or no column for {listing(lacking)}."
        )
    try:
        values = estimates.to_numpy(dtype=float, copy=True)
        matrix = cov.loc[estimates.index, estimates.index].to_numpy(dtype=float, copy=True)
    except (TypeError, ValueError):
        raise DataError("The first-stage estimates and covariance must be numbers.") from None
    if (bad := ~(np.isfinite(values) & np.isfinite(matrix).all(axis=1))).any():
        raise DataError(
            f"The first-stage estimate of {listing(estimates.index[bad])}, or its covariance, is "
            "not finite."
        )
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    correlation = matrix / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max(initial=0.0) > 1e-6:
        raise DataError("The first-stage covariance must be symmetric.")
    if np.linalg.eigvalsh(correlation).min(initial=0.0) < -1e-8:
        raise DataError(
            "The first-stage covariance gives some combination of the estimates a negative "
            "variance. If it was copied from print, give it with more digits."
        )
    return Estimates(names, values, (matrix + matrix.T) / 2, joint_binding([], names))
