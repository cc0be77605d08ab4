"""An estimator in stages, all of whose equations are stacked."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import product

import numpy as np
from numpy.random import Generator

from optmodels.equations.rows import Parameters, Row
from optmodels.production.panel import LAG
from optmodels.production.panel_moments import FIRST_YEAR
from optmodels.production.proxy.moments import ProxyMoments
from optmodels.production.proxy.polynomials import CONSTANT, Polynomial
from optmodels.production.proxy.programs import Root
from optmodels.production.proxy.reading import lagged
from optmodels.production.proxy.search import LastStage, orthonormal
from optmodels_solvers.arrays import Expression, Floats

ADMISSIBLE = 0.9  # the spurious root of Kim, Luo and Su (2019) has an elasticity above this
# The grid of the summed elasticities of the free and of the state inputs.
_FREE, _STATE = (0.1, 0.3, 0.5, 0.7, 0.9, 1.2, 1.6), (0.05, 0.3, 0.6)
_DRAWS = 4  # more starts for each coefficient beyond the second
_MINIMA = 4  # that are worth solving, beside any roots


class Stages(ProxyMoments):
    """Unless a subclass says otherwise, the last stage is ``sum xi z = 0``.

    Attributes
    ----------
    instruments : Polynomial
        z, other than the terms of g, by the names of its moments.
    """

    instruments: Polynomial

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        earlier = self.earlier_moments(row, theta) | self.effect_moments(row, theta)
        return earlier if row.cell == FIRST_YEAR else earlier | self.last_moments(row, theta)

    def earlier_moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        """Return the normal equations of the first stage."""
        e = self.shock(row, theta)
        return {name: x * e for name, x in self.first_stage.basis(row).items()}

    def last_moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        xi = self.omega(row, theta) - self.expected(row, theta)
        z = self.instruments.basis(row) | self.law.basis(self.omega(row, theta, LAG), row)
        return {name: term * xi for name, term in z.items()}

    @abstractmethod
    def program(self) -> Root:
        """Return the stages as one program."""

    def earlier_estimates(self) -> dict[str, float]:
        """Return starting values for the stages before the last."""
        return self.regressed(self.first_stage, self.sample.columns["output"])

    @cached_property
    def last_stage(self) -> LastStage:
        earlier = self.earlier_estimates()
        own = {name: x for name, x in self.technology.terms.items() if name not in earlier}
        z = self.instruments.matrix(self.later) if self.instruments.terms else None
        return LastStage(self.detached(), earlier, Polynomial(own), z)

    def _point(self, elasticities: Mapping[str, float]) -> Floats:
        return np.array([elasticities.get(name, 0.0) for name in self.last_stage.names])

    def drawn(self, count: int, rng: Generator) -> list[Floats]:
        """Return Cobb-Douglas technologies of any plausible kind, and some beyond."""
        shares = rng.dirichlet(np.ones(len(self.inputs)), count) * rng.uniform(0.5, 2, (count, 1))
        return [self._point(dict(zip(self.inputs, line, strict=True))) for line in shares]

    def descended(self, points: Iterable[Floats]) -> list[Floats]:
        """Return the solutions that descents reach, the one to prefer first; or the best try."""
        stage = self.last_stage
        ends = stage.minima(points)
        if len(self.instruments.terms) == len(stage.names):
            ends = [end for end in ends if stage.is_root(end)] or ends[:1]
        found = [stage.completed(end.x) for end in ends]
        found = sorted(found, key=self.rank) if self.instruments.terms else found
        return found if len(self.instruments.terms) == len(stage.names) else found[:_MINIMA]

    @cached_property
    def solutions(self) -> list[Floats]:
        """Those below a grid of starting points."""
        free, state, size = self.free, self.state, len(self.last_stage.names)
        grid = [
            dict.fromkeys(free, a / len(free)) | dict.fromkeys(state, b / len(state))
            for a, b in product(_FREE, _STATE)
        ]
        points = np.unique([self._point(each) for each in grid], axis=0)
        draws = self.drawn(_DRAWS * max(size - 2, 2), np.random.default_rng(0))
        return self.descended([*points, *draws])

    def inadmissible(self, theta: Floats) -> int:
        """Count the mean elasticities that are not between 0 and `ADMISSIBLE`."""
        means = self.mean_elasticities(theta)
        return int(np.sum((means <= 0) | (means >= ADMISSIBLE)))

    def rank(self, theta: Floats) -> tuple[float, float]:
        """Count the inadmissible elasticities, and give Sargan's statistic with lagged states."""
        named, row = dict(zip(self.parameters, theta, strict=True)), self.later
        xi = self.omega(row, named) - self.expected(row, named)
        lags = Polynomial.complete(lagged(self.state), 1)
        z = (CONSTANT | self.shifts | self.instruments | lags).independent(row).matrix(row)[:, 1:]
        net = orthonormal(z)[:, len(self.shifts.terms) :]
        sargan = np.sum((xi @ net) ** 2) / np.mean(xi**2)
        return self.inadmissible(theta), float(sargan)

    def start(self) -> Floats:
        return self.solutions[0].copy()

    def completed(self, technology: Mapping[str, float]) -> Floats:
        given = dict(technology)
        if any(name not in given for name in self.last_stage.names):
            own = dict(zip(self.parameters, self.start(), strict=True))
            given = {name: own[name] for name in self.inputs if name in own} | given
            given = given if technology else own
        return self.last_stage.completed(self._point(given))

    def plain_start(self) -> Floats:
        """Return equal elasticities. The rest must suit them, or omega would not even vary."""
        equal = dict.fromkeys(self.inputs, 1 / (1 + len(self.inputs)))
        return self.last_stage.completed(self._point(equal))
