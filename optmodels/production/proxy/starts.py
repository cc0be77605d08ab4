"""Where to solve the stages from, which solution to report, and why there is none."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from optmodels.base.errors import SolveError, SpecificationError, add_advice, listing
from optmodels.engine.edits import Edits
from optmodels.engine.formulation import Preparation, Starts
from optmodels.equations.restrictions import Restrictions, clipped
from optmodels.equations.rows import write_values
from optmodels.estimators.moment_starts import MomentGuard
from optmodels.production.proxy.programs import Root
from optmodels.production.proxy.stages import ADMISSIBLE, Stages
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solver import Solver

_POLISH = 20  # iterations for a solver that starts where a descent has ended: it needs one or two
_REJECTED = 0.001  # the p-value of Sargan's statistic at a minimum that the data rule out
_JOINTLY = "fit('twostep') imposes any restriction, by GMM on the moments of all stages together."


@dataclass(eq=False)
class StageStarts(Starts):
    """The ends of descents from a grid of elasticities."""

    program: Root
    model: Stages

    @property
    def expects_several_optima(self) -> bool:
        return self.program.has_local_minima

    def usual(self, theta: Floats, restrictions: Restrictions, rng: Generator) -> Sequence[Floats]:
        ends, names = self.model.solutions, self.model.parameters
        inside = [x for x in ends if np.array_equal(x, clipped(x, names, restrictions.bounds))]
        return ends if self.program.last else inside or ends[:1]

    def random(
        self, theta: Floats, restrictions: Restrictions, count: int, rng: Generator
    ) -> Sequence[Floats]:
        more = self.model.descended(self.model.drawn(count, rng))
        return [*self.usual(theta, restrictions, rng), *more] if count else []

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        yield from self.usual(theta, restrictions, np.random.default_rng(0))[:1]

    def initialise(self, model: PyomoModel) -> None:
        self.program.initialise(model)

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        stage = self.model.last_stage

        def searched() -> Floats:
            return np.array([model.theta[name].value for name in stage.names])

        write_values(model.theta, stage.completed(stage.descend(searched()).x))
        write_values(model.theta, stage.completed(searched()))  # as bounds have left them
        self.initialise(model)
        edited = (restrictions and self.program.last) or not Edits(model).replayable
        return Preparation() if edited else Preparation(patience=_POLISH)

    def rank(self, theta: Floats, minimised: float) -> tuple[float, ...]:
        return (minimised,) if self.expects_several_optima else self.model.rank(theta)

    def _in_doubt(self, optima: pd.DataFrame) -> bool:
        """Doubt it unless one solution alone is admissible, and is not a poor local minimum."""
        points, objectives = optima.iloc[:, 2:].to_numpy(), optima.iloc[:, 0].to_numpy()
        if sum(not self.model.inadmissible(point) for point in points) != 1:
            return True
        df = len(self.model.names) - len(self.model.parameters)
        if not df or not objectives.argmin():
            return False
        return bool(special.chdtrc(df, self.model.rank(points[0])[1]) < _REJECTED)

    def several_optima(self, optima: pd.DataFrame) -> str:
        if self.expects_several_optima:
            return super().several_optima(optima)
        means = map(self.model.mean_elasticities, optima.iloc[:8, 2:].to_numpy())
        each = "; ".join(", ".join(f"{value:.3f}" for value in line) for line in means)
        within = f"all elasticities between 0 and {ADMISSIBLE}"
        reason = f"as the only one with {within}"
        if self._in_doubt(optima):
            reason = (
                f"by a rule of thumb: {within}, then the lowest Sargan statistic with lagged "
                "states as instruments too"
            )
            if self.program.last and optima.iloc[:, 0].argmin():
                reason += ". Another has a lower objective, so see the J test"
        return (
            f"There are {len(optima)} {'minima' if self.program.last else 'roots'}, with mean "
            f"elasticities of {listing(self.model.inputs)} of {each}. The first is reported, "
            f"{reason}. `optima` lists them, and start= reaches another."
        )


class StageGuard(MomentGuard):
    """Says what equations that must hold exactly leave no room for."""

    program: Root

    def check(self, theta: Floats, edits: Edits) -> None:
        restrictions = edits.restrictions
        pinned = restrictions.fixed or any(
            lower == upper for lower, _, upper in restrictions.relations.values()
        )
        if pinned and edits.replayable and not self.program.last:
            raise SpecificationError(
                "These moments must hold exactly, and there are as many as parameters, which "
                f"leaves no room for an equality. {_JOINTLY}"
            )
        super().check(theta, edits)

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        if edits.restrictions:
            add_advice(error, f"The stages' equations must hold exactly. {_JOINTLY}")
        elif not self.program.last:
            add_advice(
                error,
                "No start led to a root of the moments, and a positive minimum is no estimate. Try "
                "more starts=, a lower degree= or law_degree=, or for ACF instruments='lags'.",
            )
        return error
