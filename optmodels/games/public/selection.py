"""The start and the guard of maximum likelihood, where markets may have several equilibria.

The program is free to pick the equilibrium that is nearest to each market's outcome, which can lift
a false optimum above the true one.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from optmodels.base.errors import ConvergenceError, SolveError, add_advice
from optmodels.engine.edits import Edits
from optmodels.engine.formulation import Preparation, Solved
from optmodels.engine.instance import optimise
from optmodels.equations.equilibrium import Entries
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values
from optmodels.estimators.likelihood_starts import (
    LikelihoodGuard,
    LikelihoodStarts,
    likelihood_estimator,
)
from optmodels.games.public.identification import several_equilibria
from optmodels.games.public.markets import Markets
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solver import Solver


def find_equilibria(markets: Markets, system: Entries | None, theta: Floats) -> None:
    """Search market by market, where Newton's method on all of them at once is lost."""
    if system is not None and not system.at(theta).regular:
        responses = markets.responses(theta)
        system.at(theta, responses.payoffs(responses.equilibria()[0]).T.ravel())


@dataclass(eq=False)
class SelectionStarts(LikelihoodStarts):
    """Starts each market at an equilibrium that its covariates select, and not its outcome."""

    markets: Markets

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        find_equilibria(self.markets, self.density.equilibrium, read_values(model.theta))
        return super().improve(model, restrictions, solver)


@dataclass(eq=False, kw_only=True)
class SelectionGuard(LikelihoodGuard):
    """Refuses an optimum with several equilibria in a market, if `start` leads to one without."""

    markets: Markets
    advice: Sequence[str]
    _from_start: bool = field(default=False, init=False)

    def check(self, theta: Floats, edits: Edits) -> None:
        self._from_start = np.array_equal(theta, self.start)  # then there is nothing to compare

    def verify(self, solved: Solved) -> None:
        super().verify(solved)
        if self._from_start:
            return
        if not (several := self.markets.several(read_values(solved.model.theta))).any():
            return
        edits = Edits(solved.model)
        if edits.replayable and self._has_unique_optimum(edits.restrictions):
            raise ConvergenceError(
                f"At this optimum {several_equilibria(self.markets.sample.index, several)}, so it "
                "may be a false one. The default start leads to another, which has no such markets."
            )

    def _has_unique_optimum(self, restrictions: Restrictions) -> bool:
        # The system remembers its last equilibrium, and this must not displace the solution's.
        system = copy.copy(self.density.equilibrium)
        estimator = likelihood_estimator(replace(self.density, equilibrium=system), self.start)
        try:
            best = optimise(estimator, restrictions, fall_back=False)
        except SolveError:
            return False
        return not self.markets.several(best.theta).any()

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        if not error.cut_short:
            for advice in self.advice:
                add_advice(error, advice)
        return error
