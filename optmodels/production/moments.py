"""The moments of the production function: instruments times `OutputEquation.residual`."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight, instrument_parts
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.production.choices import Choices
from optmodels.production.equation import OutputEquation
from optmodels.production.instruments import column_of
from optmodels.production.objective import Concentrated
from optmodels.production.reading import LAG, FirmYears
from optmodels.production.search import Guesses
from optmodels_solvers.arrays import Expression, Floats, Ints


class ProductionMoments(MomentSpecification):
    """An `equation` on those `rows` of a `panel` that have a previous year.

    Attributes
    ----------
    factors : mapping of str to tuple of str
        The variables that each instrument of a standard set is made of.
    cluster, sample_weights : str
        The user's columns.
    """

    equation: OutputEquation
    panel: FirmYears
    choices: Choices
    rows: Ints
    factors: Mapping[str, tuple[str, ...]]
    cluster: str
    sample_weights: str | None

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        residual, dummies = self.equation.residual(row, theta), self.equation.price_dummies
        shock = self.equation.shock(row, theta, LAG) if dummies else None
        return {
            name: row[name + LAG] * shock if name in dummies else row[column_of(name)] * residual
            for name in self.names
        }

    def instruments(self, power: float) -> list[Floats]:
        """Return Z, times a power of the sampling weights.

        With price dummies a second block of rows follows, which multiplies last year's shock.
        """
        sample, dummies = self.sample, self.equation.price_dummies
        own = np.isin(self.names, dummies)
        names = [name + LAG if name in dummies else column_of(name) for name in self.names]
        z = sample.weighted(sample.matrix(names), power)
        return [z * ~own, z * own] if dummies else [z]

    def weight(self, theta: Floats | None = None) -> Weight:
        """Return the inverse of ``Z'Z/N``."""
        rooted, sample = partial(self.instruments, 0.5), self.sample
        root = np.vstack(rooted()) / len(sample.units) ** 0.5
        return Weight.inverse_of(root, partial(instrument_parts, sample, rooted))

    def concentrated(self, weight: Weight) -> Concentrated:
        whitened = (weight.root @ z.T for z in self.instruments(1))
        centre = [(self.centre or {}).get(name, 0.0) for name in self.names]
        offset = weight.root @ centre * len(self.sample)
        return Concentrated(self.equation, self.sample.columns, offset, *whitened)

    def start(self) -> Floats:
        objective = self.concentrated(self.weight())
        return objective.completed(Guesses(objective).informed())
