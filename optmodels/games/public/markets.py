"""The rules of the public game, and the sample of markets in which it is played."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from optmodels.base.value import Value
from optmodels.equations.links import Link
from optmodels.games.parts import Decision
from optmodels.games.public.choices import Choices
from optmodels.games.public.responses import Responses, density_of, rivals_of
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats


class Markets(Value):
    """In market m, ``P_pm = F(x_pm'b_p + rivals_p sum_{q != p} P_qm)``.

    Arrays of beliefs P have a row for each market and a column for each player.
    """

    sample: Sample
    decisions: Sequence[Decision]
    link: Link

    @property
    def players(self) -> list[str]:
        return [d.name for d in self.decisions]

    @cached_property
    def parameters(self) -> list[str]:
        return list(
            dict.fromkeys(name for d in self.decisions for name in (*d.strategic, *d.slopes))
        )

    def with_columns(self, columns: Mapping[str, Floats]) -> Self:
        return replace(self, sample=self.sample.with_columns(columns))

    @cached_property
    def without_rivals(self) -> Choices:
        return Choices.of(self.sample, {d.name: d.slopes for d in self.decisions}, self.link)

    def given(self, beliefs: Floats) -> Choices:
        """Return the choices, with the expected number of rivals as a regressor like any other."""
        expected = {
            f"{p}.rivals": x for p, x in zip(self.players, rivals_of(beliefs).T, strict=True)
        }
        slopes = {d.name: {d.strategic[0]: f"{d.name}.rivals", **d.slopes} for d in self.decisions}
        return Choices.of(self.sample.with_columns(expected), slopes, self.link)

    def responses(self, theta: Floats, data: pd.DataFrame | None = None) -> Responses:
        """Return the payoffs in the sample's markets or in others, NaN where they have none."""
        values = dict(zip(self.parameters, theta.tolist(), strict=True))
        own = np.zeros((len(self.sample if data is None else data), len(self.decisions)))
        for at, d in enumerate(self.decisions):
            if d.index:
                slopes = {column: values[name] for name, column in d.slopes.items()}
                own[:, at] = d.index.predict(slopes, self.sample, data)
        effects = [values[d.strategic[0]] for d in self.decisions]
        return Responses(self.link, own, np.array(effects))

    def several(self, theta: Floats) -> Flags:
        """Mark the markets that are found to have more than one equilibrium."""
        responses = self.responses(theta)
        if responses.surely_unique:
            return np.zeros(len(self.sample), dtype=bool)
        return responses.equilibria()[1]

    def belief_slopes(self, theta: Floats, beliefs: Floats) -> Floats:
        """Return how an equilibrium moves with theta, of shape (markets, players, parameters).

        In each market ``dP/dtheta = diag(F'(v)) inv(J) X``, where J is that of
        `Responses.jacobians` and X holds the regressors, with the expected rivals among them.
        """
        responses = self.responses(theta)
        payoffs = responses.payoffs(beliefs)
        moves = np.linalg.solve(responses.jacobians(payoffs), self.given(beliefs).design)
        return density_of(self.link, payoffs)[:, :, None] * moves
