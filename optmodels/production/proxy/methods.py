"""The default method of an estimator in stages."""

from collections.abc import Callable

from optmodels.engine.fit import Settings, Step
from optmodels.engine.formulation import Estimator
from optmodels.production.proxy.stages import Stages
from optmodels.production.proxy.starts import StageGuard, StageStarts


class SolvedInTurn(Stages):
    """Every method of a moment model also applies, to the moments of all stages together."""

    default_method = "stages"

    def methods(self) -> dict[str, Callable[..., Step]]:
        return {"stages": self._stages, **super().methods()}

    def _stages(self, settings: Settings) -> Step:
        program = self.program()
        starts, guard = StageStarts(program, self), StageGuard(program, self.search)
        return Step(self, Estimator(program, self.initial(settings), starts, guard))
