"""A Pyomo model as a nonlinear program on one flat vector, in the model's own units."""

import numpy as np
import pyomo.core as pyo

from optmodels_solvers.arrays import Component, Flags, Ints, PyomoModel
from optmodels_solvers.bridge.compiler import Compiler
from optmodels_solvers.components import require_known_components
from optmodels_solvers.errors import InfeasibleError, SpecificationError

_NEXT_TO_ZERO = 1e-100  # where w log w is zero to rounding, and its derivatives are still finite


class FlatProgram:
    """Minimise ``sign * f[0](x)`` subject to ``lower <= f[1:](x) <= upper`` and the bounds of x.

    Attributes
    ----------
    functions : VectorFunction
        The objective, the model's active constraints, then the definitions of lifted sums.
    constraints : list
        The model's active constraints.
    state : VariableState
        The variables as they stood when the program was made.
    free : ndarray of bool
        The variables that appear in the program and may move.
    """

    def __init__(self, model: PyomoModel, compiler: Compiler | None = None) -> None:
        require_known_components(model)
        self.model = model
        objective = _only_objective(model)
        self.sign = 1.0 if objective.sense == pyo.minimize else -1.0
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self._rows = {id(constraint): row for row, constraint in enumerate(self.constraints)}
        sides = [c.to_bounded_expression(evaluate_bounds=True) for c in self.constraints]
        compiler = compiler or Compiler()
        self.functions = compiler.compile(
            [objective.expr, *(body for _, body, _ in sides)], lift=True
        )
        self.variables = compiler.variables
        held = [0.0] * len(self.functions.lifted)
        self.lower = np.array([-np.inf if low is None else low for low, _, _ in sides] + held)
        self.upper = np.array([np.inf if high is None else high for _, _, high in sides] + held)
        for variable in model.component_objects(pyo.Var):
            self.variables.numbers(variable)
        self.state = state = self.variables.read()
        # The compiler remembers the variables of blocks that have been deleted or deactivated.
        used = self.functions.used()
        present = used.copy()
        for variable in model.component_objects(pyo.Var, active=True):
            present[self.variables.numbers(variable)] = True
        self._check_domains(present)
        self.free = used & ~state.fixed & (state.lower < state.upper)
        start = np.clip(state.values, state.lower, state.upper)
        start[self.variables.by_row() & ~self.free & (start == 0) & (state.lower == 0)] = (
            _NEXT_TO_ZERO
        )
        self.start = self.functions.completed(start)

    def _check_domains(self, present: Flags) -> None:
        state = self.state
        discrete = np.flatnonzero(present & state.discrete & ~state.fixed)
        if len(discrete):
            name = self.variables.name(discrete[0])
            raise SpecificationError(f"{name} is discrete; variables must be continuous.")
        outside = state.fixed & ((state.values < state.lower) | (state.values > state.upper))
        impossible = np.flatnonzero(present & (outside | (state.lower > state.upper)))
        if len(impossible):
            number = impossible[0]
            raise InfeasibleError(
                f"No value of {self.variables.name(number)} is allowed: its bounds are "
                f"{state.lower[number]:g} and {state.upper[number]:g}"
                + (f", and it is fixed at {state.values[number]:g}." if outside[number] else ".")
            )

    def rows(self, constraints: Component) -> Ints:
        """Return the rows of an indexed Constraint or a list of them; -1 for an inactive one."""
        entries = constraints if isinstance(constraints, list) else constraints.values()
        return np.array([self._rows.get(id(entry), -1) for entry in entries], dtype=np.intp)

    def name(self, row: int) -> str:
        """Return the Pyomo name of a constraint."""
        return str(self.constraints[row].name) if row < len(self.constraints) else "a row sum"


def _only_objective(model: PyomoModel) -> Component:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise SpecificationError(
            f"The model has {len(objectives)} active objectives; it needs exactly one."
        )
    return objectives[0]
