"""What the GEL and GMM formulations share."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optmodels.engine.edits import Edits
from optmodels.engine.formulation import RANDOM_FALLBACKS, Formulation
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values
from optmodels.numerics.errors import IdentificationError
from optmodels.numerics.linalg import lengths
from optmodels_solvers.arrays import Floats, PyomoModel

if TYPE_CHECKING:
    from optmodels.estimators.moment_methods import MomentModel


class MomentFormulation(Formulation):
    """A formulation of a moment model."""

    source: MomentModel

    def __init__(self, source: MomentModel, start: Floats) -> None:
        self.source = source
        self.start = start
        self.count = len(self.stated._sample.units)

    @property
    def stated(self) -> MomentModel:
        """The model whose units the program sums over; as a rule, the user's."""
        return self.source

    def at(self, model: PyomoModel) -> MomentsAt:
        return self.stated._at(read_values(model.theta))

    def contributions(self, theta: Floats) -> Floats:
        return self.source._at(theta).rows

    def spread(self, theta: Floats) -> Floats:
        return math.sqrt(self.count) / lengths(self.source._at(theta).slope)

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        if self.source._linear:
            return
        rng = np.random.default_rng(0)
        nearby = [(theta + point) / 2 for point in self.draw_starts(theta, RANDOM_FALLBACKS, rng)]
        for point in (self.source._start(), *nearby):
            if self.source._at(point).finite:
                yield self.source._preliminary(point)

    def check(self, theta: Floats, edits: Edits) -> None:
        if edits.restrictions or not edits.replayable or not self._flatness(theta):
            return
        # A flat direction at one point can be an accident, but not at two others as well.
        nudge = 0.1 * self.spread(theta) * np.random.default_rng(0).standard_normal(len(theta))
        if (error := self._flatness(theta + nudge)) and self._flatness(self.source._start()):
            raise error

    def _flatness(self, theta: Floats) -> IdentificationError | None:
        at = self.source._at(theta)
        try:
            if at.finite:
                at.free_directions(np.empty((0, len(theta))), self.source._names)
        except IdentificationError as error:
            return error
        return None

    def by_unit(self, weights: Floats) -> pd.Series:
        return pd.Series(weights, self.stated._sample.units, name="weight")

    def by_moment(self, multipliers: Floats) -> pd.Series:
        if self.source._moment_mix is not None:
            multipliers = multipliers @ self.source._moment_mix
        return pd.Series(multipliers, self.source._moment_names, name="multiplier")
