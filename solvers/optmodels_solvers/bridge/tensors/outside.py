"""Outside code as an operation on tensors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from optmodels_solvers.arrays import Floats, Numbers
from optmodels_solvers.bridge.tensors.operations import Local, Operation, Place, weighted
from optmodels_solvers.bridge.tensors.slopes import scaled
from optmodels_solvers.outside_nodes import Differentiable


@dataclass(frozen=True)
class Outside(Operation):
    """A `function` with `size` values. Each argument has the shape (1,), and reads no row.

    The function is never called for a layout, nor for derivatives where it has no value.
    """

    function: Differentiable
    size: int

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        point = _point(args)
        # A choice between branches can make a number even of the NaN of a dry run.
        real = np.isfinite(point).all() and not (at.x.size and np.isnan(at.x).all())
        value = self.function.value(point) if real else np.full(self.size, np.nan)
        if not at.order:
            return Local(value[None], {})
        columns = self._jacobian(point, value).T
        parts = (scaled(a.slopes, each[None]) for a, each in zip(args, columns, strict=True))
        return Local(value[None], at.layouts.added(parts))

    def _jacobian(self, point: Floats, value: Floats) -> Floats:
        if np.isnan(value).all():
            return np.full((self.size, len(point)), np.nan)
        return self.function.jacobian(point)

    def reverse(
        self, at: Place, args: Sequence[Local], own: Local, adjoint: Floats, arg: int
    ) -> Floats:
        column = self._jacobian(_point(args), own.value)[:, arg]
        total: Floats = weighted(adjoint, column).sum(axis=1, keepdims=True)
        return total

    def is_curved(self, varying: Sequence[bool]) -> bool:
        return True

    def curvatures(self, args: Sequence[Local], own: Local) -> Iterable[tuple[int, int, Numbers]]:
        pairs = combinations_with_replacement(range(len(args)), 2)
        if np.isnan(own.value).all():
            return [(a, b, own.value) for a, b in pairs]
        hessians = self.function.hessians(_point(args))
        return [(a, b, hessians[None, :, a, b]) for a, b in pairs]


def _point(args: Sequence[Local]) -> Floats:
    return np.array([arg.value.item() for arg in args])
