"""The moments of the production function: instruments times `OutputEquation.residual`."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError
from optmodels.base.types import RowValues
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.production.laws import Columns, Sieve, Values
from optmodels.production.panel import LAG
from optmodels.production.panel_moments import PanelMoments
from optmodels.production.rd.choices import ProductionChoices
from optmodels.production.rd.equation import OutputEquation
from optmodels.production.rd.instruments import column_of
from optmodels.production.rd.objective import ConcentratedGMM
from optmodels.production.rd.search import Guesses
from optmodels_solvers.arrays import Expression, Floats


class ProductionMoments(PanelMoments):
    """An `equation` on those `rows` of a `panel` that have a previous year.

    Attributes
    ----------
    factors : mapping of str to tuple of str
        The variables that each instrument of a standard set is made of.
    """

    equation: OutputEquation
    choices: ProductionChoices
    factors: Mapping[str, tuple[str, ...]]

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

    def first_weight(self, theta: Floats | None = None) -> Weight:
        """Return the inverse of ``Z'Z/N``."""
        return Weight.of_instruments(self.sample, partial(self.instruments, 0.5))

    def concentrated(self, weight: Weight) -> ConcentratedGMM:
        whitened = (weight.root @ z.T for z in self.instruments(1))
        centre = [(self.centre or {}).get(name, 0.0) for name in self.names]
        offset = weight.root @ centre * len(self.sample)
        return ConcentratedGMM(self.equation, self.sample.columns, offset, *whitened)

    def start(self) -> Floats:
        objective = self.concentrated(self.first_weight())
        return objective.completed(Guesses(objective).informed())

    def plain_start(self) -> Floats:
        """Return equal elasticities, and productivity that is half forgotten in a year."""
        theta = dict.fromkeys(self.parameters, 0.0)
        theta |= dict.fromkeys(self.inputs, 1 / (1 + len(self.inputs)))
        theta |= {name: 0.5 for name, term in self.motion.terms.items() if term[1:3] == (1, 0)}
        return np.array(list(theta.values()))

    @property
    def inputs(self) -> dict[str, str]:
        return {name: name for name in self.equation.inputs}

    @property
    def motion(self) -> Sieve:
        assert isinstance(self.equation.law, Sieve)
        return self.equation.law

    @property
    def time_terms(self) -> list[str]:
        return self.equation.time_terms

    @property
    def materials(self) -> str | None:
        return "materials" if "materials" in self.inputs else None

    @property
    def stocks(self) -> list[str]:
        return ["capital"]

    def source_of(self, name: str) -> str:
        return str(self.choices.roles[name])

    def omega(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        return self.equation.productivity(row, theta, lag)

    def omega_of_panel(self, theta: Values) -> Floats:
        omega, columns = super().omega_of_panel(theta), self.panel.columns
        if dummies := self.equation.price_dummies:
            # A year that is never a lag has no dummy. The same condition gives it: e has mean zero.
            shock = pd.Series(self.equation.shock(columns, theta))
            undated = sum(columns[name] for name in dummies) == 0
            omega += undated * shock.groupby(self.panel.years).transform("mean").to_numpy()
        return omega

    def elasticity(self, name: str, row: RowValues, theta: Values) -> Expression:
        return theta[name]

    def transitory(self, theta: Values, constant: float) -> Floats:
        columns = self.panel.columns
        explained = theta["Intercept"] + self.equation.input_part(columns, theta)
        e: Floats = columns["output"] - explained - self.omega_of_panel(theta) + constant
        return e

    def demand_elasticity(self, row: Columns, theta: Values) -> Floats | None:
        if not self.equation.demand_terms:
            return None
        elasticity: Floats = 1 + np.exp(self.equation.demand_index(row, theta, LAG))
        return elasticity

    def value_added(self) -> Floats:
        columns = self.panel.columns
        if not self.materials:
            return np.exp(columns["output"])
        priced = self.panel.observed >= {"price", "materials_price"}
        cost = columns["materials"] + (columns["materials_price"] if priced else 0.0)
        added: Floats = np.exp(columns["output"]) - np.exp(cost)
        if added.sum() <= 0:
            raise DataError("Materials exceed output, so their units differ. Give value_added=.")
        return added
