"""Several binary choices without an equilibrium: what each step of the public game estimates."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from optmodels.engine.fit import Settings
from optmodels.engine.formulation import Estimator
from optmodels.equations.links import Link
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.likelihood_methods import LikelihoodSpecification
from optmodels.sample.sample import Sample
from optmodels.sample.separation import NEARLY_CERTAIN, refuse_separation
from optmodels_solvers.arrays import Expression, Floats

Slopes = Mapping[str, Mapping[str, str]]  # by player, the column that each parameter multiplies


class Choices(LikelihoodSpecification):
    """``P(p enters) = F(x_p'theta)``, independently. Players may share coefficients."""

    slopes: Slopes
    link: Link
    single_peaked: bool = True
    diagnosed_at_end = True

    @classmethod
    def of(cls, sample: Sample, slopes: Slopes, link: Link) -> Self:
        return cls(
            name="Choices",
            description=f"{link.name} choices",
            parameters=list(dict.fromkeys(name for own in slopes.values() for name in own)),
            sample=sample,
            slopes=slopes,
            link=link,
        )

    def payoff(self, player: str, row: Row, theta: Parameters) -> Expression:
        return sum(theta[name] * row[column] for name, column in self.slopes[player].items())

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        signed = ((2 * row[p] - 1) * self.payoff(p, row, theta) for p in self.slopes)
        return sum(map(self.link.log_cdf, signed))

    def start(self) -> Floats:
        return np.zeros(len(self.parameters))

    def estimator(self, settings: Settings) -> Estimator:
        return self.maximum_likelihood(settings).estimator

    @property
    def design(self) -> Floats:
        """The regressors, of shape (markets, players, parameters)."""
        design = np.zeros((len(self.sample), len(self.slopes), len(self.parameters)))
        for at, own in enumerate(self.slopes.values()):
            design[:, at, [*map(self.parameters.index, own)]] = self.sample.matrix(own.values())
        return design

    def require_maximum(self, theta: Floats, held: Floats) -> None:
        signs = 2 * self.sample.matrix(self.slopes) - 1
        vectors = (self.design * signs[:, :, None]).reshape(signs.size, -1)
        suspects = self.link.log_cdf(vectors @ theta) > -NEARLY_CERTAIN
        rows = np.repeat(np.arange(len(signs)), len(self.slopes))
        outcome = " or ".join(map(repr, self.slopes))
        refuse_separation(vectors, suspects, held, self.parameters, outcome, self.sample, rows)
