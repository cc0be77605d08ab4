"""Points to descend from, as nonlinear parameters of a `Concentrated` objective."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optmodels.numerics.linalg import lengths
from optmodels.production.equation import IN_DEMAND, PRICE_OF
from optmodels.production.objective import Concentrated
from optmodels.production.reading import LAG
from optmodels_solvers.arrays import Floats


class Guesses:
    """Least squares suggests the technology, and the proxy's share in revenue suggests q.

    The log of that share is a constant plus ``log(expit(q))``, which is about ``q / 2``.
    """

    def __init__(self, objective: Concentrated) -> None:
        self._objective = objective
        equation, row = objective.equation, objective.row
        regressors = [row[name] for name in (*equation.inputs, *equation.time_terms)]
        slopes = _regress(row["output"], regressors)
        self._elasticities, self._time = np.split(slopes, [len(equation.inputs)])
        share = row[equation.proxy + LAG] - row["output" + LAG]
        if equation.proxy in equation.priced:
            share = share + row[PRICE_OF[equation.proxy] + LAG]
        self._dummies = {name: row[name + LAG] for name in equation.price_dummies}
        controls = list(self._dummies.values())[1:]
        q = objective.polynomials
        self._q = 2 * _regress(share, [*q, *controls])[: len(q)]

    def informed(self) -> Floats:
        return self._point(np.clip(self._elasticities, 0.05, 0.8), self._q, 1.0)

    def anywhere(self, rng: np.random.Generator) -> Floats:
        """Draw elasticities of any plausible size, and q widely round its guess."""
        elasticities = rng.dirichlet(np.full(len(self._elasticities), 1.5)) * rng.uniform(0.7, 1.1)
        noise = rng.uniform(0, 0.2) * rng.standard_normal(len(self._q))
        return self._point(elasticities, rng.uniform(0, 2) * self._q + noise, rng.normal(0, 3))

    def near(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Draw a neighbour of a minimum.

        The lowest minimum often has a small basin among others, which differ a little in q and in
        how much of their sum goes to labour and to materials.
        """
        count = len(self._elasticities)
        elasticities = x[:count] + rng.normal(0, 0.035, count)
        if count == 3:
            total = elasticities[0] + elasticities[2]
            elasticities[0] = np.clip(x[0] + rng.uniform(-0.25, 0.25), 0.0, 1.0)
            elasticities[2] = total - elasticities[0]
        noise = rng.uniform(0.04, 0.15) * rng.standard_normal(len(self._q))
        return self._point(elasticities, x[self._objective.demand] + noise, rng.normal(0, 3))

    def _point(self, elasticities: Floats, q: Floats, shape: float) -> Floats:
        equation = self._objective.equation
        guess = dict(zip(equation.inputs, elasticities, strict=True))
        guess |= {IN_DEMAND + name: guess[name] for name in equation.released}
        guess |= dict(zip(equation.time_terms, self._time, strict=True))
        guess |= dict.fromkeys([*self._dummies, *equation.demand_terms], 0.0)
        if self._dummies:
            shock = equation.shock(self._objective.row, guess, LAG)
            guess |= {name: shock @ d / max(d.sum(), 1) for name, d in self._dummies.items()}
        technology = [guess[name] for name in equation.technology]
        return np.concatenate([technology, q, [shape] * len(equation.law.nonlinear)])


def _regress(outcome: Floats, regressors: Sequence[Floats]) -> Floats:
    """Return the slopes of a regression with a constant."""
    design = np.column_stack([np.ones(len(outcome)), *regressors])
    scale = lengths(design)
    slopes: Floats = (np.linalg.lstsq(design / scale, outcome)[0] / scale)[1:]
    return slopes
