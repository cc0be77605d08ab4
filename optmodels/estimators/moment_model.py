"""A model that has moment conditions, and knows the way downhill on their GMM criterion."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from optmodels.engine.fit import Specification
from optmodels.equations.conditions import Conditions
from optmodels.equations.weights import Weight
from optmodels.numerics.descent import descend
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats

Limits = Floats | float


def unlimited(lower: Limits, upper: Limits) -> bool:
    """Tell whether no parameter has a limit."""
    return bool(np.isinf(lower).all() and np.isinf(upper).all())


class MomentModel(Specification):
    """All that starts and guards read of a moment model. Its descents only give starting values."""

    sample: Sample

    @cached_property
    @abstractmethod
    def conditions(self) -> Conditions: ...

    @property
    def groups(self) -> Mapping[str, Sequence[str]]:
        """Names for sets of moments that are tested together."""
        return {}

    def first_weight(self, theta: Floats) -> Weight:
        """Return the weight of a first step from `theta`; by default one that is free of units."""
        return self.conditions.diagonal_weight(theta)

    def descend(
        self, theta: Floats, weight: Weight, lower: Limits = -np.inf, upper: Limits = np.inf
    ) -> Floats:
        """Return a start near the GMM minimum that lies downhill from `theta`."""
        conditions = self.conditions
        return descend(conditions.at, theta, weight.root, lower, upper, linear=conditions.linear)

    def preliminary(self, theta: Floats) -> Floats:
        """Return a start near the two-step estimate."""
        conditions, theta = self.conditions, self.descend(theta, self.first_weight(theta))
        if conditions.at(theta).singularity(conditions.names):
            return theta
        return self.descend(theta, conditions.efficient_weight(theta))
