"""A call of outside code, such as a NumPy simulator, as a node of a Pyomo expression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from optmodels_solvers.array_nodes import ArrayOperation
from optmodels_solvers.arrays import Floats, Unrolled
from optmodels_solvers.errors import SpecificationError


class Differentiable(Protocol):
    """A function from n numbers to m, with derivatives of shapes (m, n) and (m, n, n)."""

    name: str

    def value(self, point: Floats) -> Floats: ...
    def jacobian(self, point: Floats) -> Floats: ...
    def hessians(self, point: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class OutsideCall(ArrayOperation):
    """The vector that a `function` gives for some scalars."""

    function: Differentiable

    def apply(self, *scalars: Unrolled) -> Floats:
        if any(each.dtype == object for each in scalars):
            raise SpecificationError(
                f"{self.function.name!r} is outside code, so the program cannot be written out, "
                "for a file or for a solver of Pyomo's. Use 'ipopt', 'scipy', 'uno' or 'pounce'."
            )
        return self.function.value(np.array(scalars, float))

    def text(self, *arguments: str) -> str:
        return f"{self.function.name}({', '.join(arguments)})"

    def degree(self, degrees: Sequence[int]) -> int | None:
        return None if any(degrees) else 0
