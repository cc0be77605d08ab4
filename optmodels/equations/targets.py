"""What an interval is for: parameters by name, or functions of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optmodels.equations.recording import explaining_misuse, named, numeric
from optmodels.equations.rows import Parameters, parameter_model, write_values
from optmodels.numerics.errors import SpecificationError, listing
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.bridge.compiler import linearise


@dataclass(frozen=True)
class Targets:
    """Labelled expressions in the ``theta`` of `owner`."""

    owner: PyomoModel
    labels: list[str]
    expressions: list[Expression]

    def linearised(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the values and their Jacobian."""
        write_values(self.owner.theta, theta)
        return linearise(self.expressions, self.owner.theta)

    def at_estimate(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the values and their Jacobian, which must be finite."""
        values, jacobian = self.linearised(theta)
        if (bad := ~(np.isfinite(values) & np.isfinite(jacobian).all(axis=1))).any():
            raise SpecificationError(
                f"{listing(np.array(self.labels)[bad])} or its derivative is not finite at the "
                "estimate."
            )
        return values, jacobian

    def each(self) -> list[Targets]:
        """Return the targets one by one."""
        pairs = zip(self.labels, self.expressions, strict=True)
        return [Targets(self.owner, [label], [expression]) for label, expression in pairs]


def read_targets(names: Sequence[str], params: Any) -> Targets:
    """Read ``params=``: None for all, a name, a list of names, or a function of theta."""
    owner = parameter_model(names)
    theta = Parameters(owner.theta.items())
    if callable(params):
        with explaining_misuse():
            returned = numeric(named(params(theta), "f"))
        return Targets(owner, list(returned), list(returned.values()))
    several = isinstance(params, Iterable) and not isinstance(params, str)
    labels = list(names if params is None else params if several else [params])
    return Targets(owner, labels, [theta[label] for label in labels])
