"""A user's program, whose only covariance comes from each unit's influence."""

import math
from functools import cached_property
from itertools import compress

import numpy as np

from optmodels.engine.formulation import (
    Adjoint,
    Constants,
    Covariance,
    Formulation,
    Guard,
    Inference,
    Solved,
    Starts,
    Variance,
    too_few_units,
)
from optmodels.engine.influence import NoInfluenceError
from optmodels.engine.instance import require_curved
from optmodels.numerics.linalg import rank_of
from optmodels.programs.restating import Parts
from optmodels.programs.units import Derivatives, moving_variables
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.recursion import deeply
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.unit_weights import fixed_parts

_UNMOVED = 1e-9  # a standard error that is rounding, against that from a single row
_KNOWN = (
    "Terms without a weight count as known. If they were computed from these data, the standard "
    "errors leave out their error."
)


class Template:
    """A restated `model`, which is never solved: each fit takes a copy."""

    def __init__(self, model: PyomoModel) -> None:
        self.model = model

    def __getstate__(self) -> dict[str, object]:
        return {"model": self.model}

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.model)


class WeightedProgram(Formulation):
    """The user's objective and constraints, with each row's weight held at `weights`."""

    title = "its own objective"

    def __init__(self, template: Template, sample: Sample, weights: Floats) -> None:
        self.template, self.sample, self.weights = template, sample, weights

    @deeply
    def state(self) -> PyomoModel:
        model = self.template.model.clone()
        for variable, weight in zip(Parts.of(model).weights, self.weights.tolist(), strict=True):
            variable.fix(weight)
        return model

    def scaling(self, model: PyomoModel) -> Scaling:
        variables, derivatives = moving_variables(model), self.template.derivatives
        sizes, dispersion = derivatives.units(np.array([v.value for v in variables], float))
        return Scaling(
            units=[(variables, sizes)],
            objective=1 / dispersion if dispersion else 1.0,
            objective_known=bool(dispersion),
            separable=[list(compress(variables, derivatives.separable))],
        )

    def parameter_scale(self, theta: Floats) -> Floats:
        sizes = self.template.derivatives.units(theta).sizes[: len(theta)]
        return math.sqrt(len(self.sample)) * sizes

    def covariances(self) -> dict[str, Covariance]:
        return {}

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        count = len(solved.theta)
        warnings = too_few_units(self.sample, count - len(solved.binding.jacobian))
        unknown = Variance(np.full((count, count), np.nan), None)
        return Inference(unknown, notes=[_KNOWN], warnings=warnings)

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        parts = fixed_parts(adjoint.solution, Parts.of(solved.model).weights, *adjoint[1:])
        count, scale = len(solved.theta), self.parameter_scale(solved.theta)
        unmoved = (np.linalg.norm(parts[:, :count], axis=0) <= _UNMOVED * scale).all()
        if unmoved and rank_of(solved.binding.jacobian) < count:
            raise NoInfluenceError(
                "no weight moves the solution: it is a corner, as in a linear program, or a "
                "perfect fit. For a corner, use the bootstrap"
            )
        # In a bootstrap's draw a unit of weight w stands for w copies, whose squares add up.
        return Constants(self.sample.by_unit(parts * np.sqrt(self.weights)[:, None]))


class FlatGuard(Guard):
    """Refuses an optimum that misses an edit, or along which the parameters are free."""

    def verify(self, solved: Solved) -> None:
        Parts.of(solved.model).require_unchanged()
        require_curved(self.program, solved)


class TotalStarts(Starts):
    """Starts each weighted sum's variable at its value."""

    def initialise(self, model: PyomoModel) -> None:
        Parts.of(model).start_totals()
