"""The default method of an estimator in stages."""

from optmodels.engine.fit import Method, Methods, Settings, Step
from optmodels.engine.formulation import Estimator
from optmodels.estimators.moment_methods import GIVEN_WEIGHT
from optmodels.production.proxy.stages import Stages
from optmodels.production.proxy.starts import StageGuard, StageStarts


class SolvedInTurn(Stages):
    """Every method of a moment model also applies, to the moments of all stages together."""

    def own_methods(self) -> Methods:
        return {"stages": Method(type(self).in_stages, GIVEN_WEIGHT)}

    def default_method(self, settings: Settings) -> str:
        return "stages"

    def in_stages(self, settings: Settings) -> Step:
        program = self.program()
        starts, guard = StageStarts(program, self), StageGuard(program, self)
        return self.inefficient_step(Estimator(program, self.initial(settings), starts, guard))
