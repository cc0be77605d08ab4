"""The estimating equation of Doraszelski and Jaumandreu (2007), for Pyomo rows and for arrays."""

from collections.abc import Mapping
from dataclasses import dataclass

from optmodels.base.types import RowValues
from optmodels.equations.expressions import log_expit
from optmodels.production.laws import KnowledgeCapital, Sieve, Values, product
from optmodels.production.panel import LAG
from optmodels_solvers.arrays import Expression

PRICE_OF = {"labor": "wage", "materials": "materials_price"}
IN_DEMAND = "inverse_demand."


@dataclass(frozen=True)
class OutputEquation:
    """The terms of the equation. `lag` is ``"_lag"`` for last year's values, or else empty.

    Attributes
    ----------
    inputs : list of str
        ``labor``, ``capital`` and, for gross output, ``materials``.
    proxy : str
        The input whose demand is inverted.
    priced : list of str
        The variable inputs whose relative price has a column.
    time_terms, price_dummies : list of str
        Each is a parameter and the column that it multiplies.
    demand_terms : mapping of str to tuple of str
        The parameters of q, with their monomials. None under perfect competition.
    released : tuple of str
        Inputs whose elasticity in the inverse demand is a parameter of its own, for a test.
    """

    inputs: list[str]
    proxy: str
    priced: list[str]
    time_terms: list[str]
    price_dummies: list[str]
    demand_terms: Mapping[str, tuple[str, ...]]
    law: Sieve | KnowledgeCapital
    released: tuple[str, ...] = ()

    def residual(self, row: RowValues, theta: Values) -> Expression:
        """Return ``xi + e``: output, less the inputs' part and expected productivity."""
        expected = self.law.value(self.productivity(row, theta, LAG), row, theta)
        return row["output"] - theta["Intercept"] - self.input_part(row, theta) - expected

    def shock(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        """Return e plus a constant: output, less the inputs' part and actual productivity."""
        explained = self.input_part(row, theta, lag) + self.productivity(row, theta, lag)
        return row["output" + lag] - explained

    def input_part(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        return sum(theta[name] * row[name + lag] for name in (*self.inputs, *self.time_terms))

    def productivity(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        """Return h. With ``eta = 1 + exp(q)``, ``log(1 - 1/eta)`` is ``log(expit(q))``."""
        h = self.competitive_productivity(row, theta, lag)
        return h - log_expit(self.demand_index(row, theta, lag)) if self.demand_terms else h

    def competitive_productivity(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        """Return the inverse demand for the proxy of a firm that takes prices as given."""
        beta = {x: theta[IN_DEMAND + x if x in self.released else x] for x in self.inputs}
        price = {x: row[PRICE_OF[x] + lag] if x in self.priced else 0 for x in PRICE_OF}
        h = (1 - beta[self.proxy]) * row[self.proxy + lag] + price[self.proxy]
        h = h - beta["capital"] * row["capital" + lag]
        for other in set(self.variable_inputs) - {self.proxy}:
            # The first-order conditions tie the other input to the proxy and to their prices.
            h = h - beta[other] * (row[self.proxy + lag] + price[self.proxy] - price[other])
        h = h - sum(theta[name] * row[name + lag] for name in self.time_terms)
        return h + sum(theta[name] * row[name + lag] for name in self.price_dummies)

    def demand_index(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        """Return q, the log of the elasticity of demand less one."""
        return sum(theta[name] * product(row, x, lag) for name, x in self.demand_terms.items())

    @property
    def variable_inputs(self) -> list[str]:
        return [name for name in self.inputs if name != "capital"]

    @property
    def technology(self) -> list[str]:
        """The parameters in which `input_part` and `competitive_productivity` are linear."""
        released = [IN_DEMAND + name for name in self.released]
        return [*self.inputs, *released, *self.time_terms, *self.price_dummies]

    @property
    def names(self) -> list[str]:
        """All parameters. Given the others, the residual is linear in ``Intercept`` and on."""
        nonlinear = [*self.technology, *self.demand_terms, *self.law.nonlinear]
        return [*nonlinear, "Intercept", *self.law.linear]
