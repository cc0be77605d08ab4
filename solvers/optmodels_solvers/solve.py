"""From a Pyomo model to a certified solution."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from optmodels_solvers.arrays import Component, Flags, Floats, PyomoModel
from optmodels_solvers.backends import ITERATIONS, Outcome, Stop
from optmodels_solvers.bridge.compiler import Compiler
from optmodels_solvers.certificate import binding, certify, fitted_multipliers, violations
from optmodels_solvers.errors import ConvergenceError, InfeasibleError, SolveError
from optmodels_solvers.program import Program
from optmodels_solvers.report import Iteration, SolveReport
from optmodels_solvers.scaling import ScaledProgram, Scaling
from optmodels_solvers.solver import Solver, options_of, run, version_of

# Constraints (indexed, or a list) with their multipliers in the model's units.
Multipliers = Iterable[tuple[Component, Floats]]

# Units taken at a poor start can be far off, so a solve may be repeated in those of its end point.
_ROUNDS = 3


@dataclass(frozen=True)
class Solution:
    """A certified point, in the model's units. Its values are also in the Pyomo variables.

    Multipliers belong to the Lagrangian ``minimised objective + y'constraints``.
    """

    program: Program
    report: SolveReport
    _multipliers: Floats
    _binding: Flags
    _reduced_costs: Floats
    _held: Flags

    def multipliers(self, constraints: Component) -> Floats:
        """Return the multipliers of constraints; zero for one that is not active."""
        return np.append(self._multipliers, 0.0)[self.program.rows(constraints)]

    def binding(self, constraints: Component) -> Flags:
        """Mark the equalities, and the inequalities that bind."""
        return np.append(self._binding, False)[self.program.rows(constraints)]

    def reduced_costs(self, variables: Component) -> Floats:
        """Return the derivative of the minimised objective in each variable that is held."""
        return self._reduced_costs[self.program.variables.numbers(variables)]

    def held(self, variables: Component) -> Flags:
        """Mark the variables that are fixed, or pressed against a bound."""
        return self._held[self.program.variables.numbers(variables)]

    def warm_start(self) -> Multipliers:
        """Return the multipliers with which to solve the model again."""
        constraints = self.program.constraints
        return [(constraints, self._multipliers[: len(constraints)])]


def solve(
    model: PyomoModel,
    solver: Solver,
    *,
    scaling: Callable[[], Scaling] = Scaling,
    multipliers: Multipliers | None = None,
    compiler: Compiler | None = None,
    iterations: int = ITERATIONS,
) -> Solution:
    """Solve a model from its variables' values, and leave the last point in them.

    Parameters
    ----------
    scaling : callable
        Gives the model's natural units at the variables' present values. The certificate is
        taken in the units of the end point, so a gradient that is only flat does not pass.
    multipliers : iterable of (constraints, values), optional
        Start warm from these.
    compiler : Compiler, optional
        The one used for this model before, so that only what changed is compiled.
    iterations : int
        The limit on iterations, unless the solver's options set one.

    Raises
    ------
    InfeasibleError, ConvergenceError
        If the end point is not certified.
    """
    started = time.perf_counter()
    program = Program(model, compiler)

    def scaled_at(x: Floats) -> ScaledProgram:
        program.variables.write(x)
        return ScaledProgram(program, scaling(), x)

    nlp = scaled_at(program.start)
    y = None if multipliers is None else nlp.scaled_multipliers(_by_row(program, multipliers))
    counts, history = [], []
    for _ in range(_ROUNDS):
        outcome = _run(solver, nlp, y, iterations)
        counts.append(outcome.iterations)
        history += [
            Iteration(nlp.model_objective(step.objective), *step[1:]) for step in outcome.history
        ]
        y = _best_multipliers(nlp, outcome)
        moved = not np.array_equal(outcome.point, nlp.start)
        if moved and np.isfinite(outcome.point).all():
            in_model_units = nlp.model_multipliers(y)
            nlp = scaled_at(nlp.model_point(outcome.point))
            y = nlp.scaled_multipliers(in_model_units)
        certificate = certify(nlp, nlp.start, y)
        if certificate.passed or not moved or outcome.stop in (Stop.LIMIT, Stop.INFEASIBLE):
            break
        if outcome.stop is Stop.FAILED and not certificate.feasibility < 1:
            break

    report = SolveReport(
        solver=solver.name,
        version=version_of(solver),
        status=outcome.status,
        iterations=None if None in counts else sum(filter(None, counts)),
        seconds=time.perf_counter() - started,
        objective=nlp.model_objective(nlp.objective(nlp.start)),
        certificate=certificate,
        _history=tuple(history),
    )
    # Rounding can keep a solver's own tolerance out of reach, so only the user's limit is a fault.
    cut_short = outcome.stop is Stop.LIMIT and bool(options_of(solver))
    if cut_short or not certificate.passed:
        error = _failure(nlp, outcome.stop, report)
        error.cut_short = cut_short
        raise error
    assert y is not None
    return _solution(nlp, y, report)


def _by_row(program: Program, multipliers: Multipliers) -> Floats:
    y = np.zeros(len(program.lower) + 1)
    for constraints, values in multipliers:
        rows = program.rows(constraints)
        if len(rows) == len(values):
            y[rows] = values
    return y[:-1]  # the spare last entry took the constraints that are no longer active


def _run(solver: Solver, nlp: ScaledProgram, y: Floats | None, iterations: int) -> Outcome:
    if len(nlp.start):
        return run(solver, nlp, y, iterations)
    feasible = certify(nlp, nlp.start, np.zeros(len(nlp.lower))).feasible
    stop = Stop.CONVERGED if feasible else Stop.INFEASIBLE
    return Outcome(nlp.start, np.zeros(len(nlp.lower)), stop, "every variable is fixed", 0)


def _best_multipliers(nlp: ScaledProgram, outcome: Outcome) -> Floats:
    """Take the solver's multipliers, unless it has none or only they spoil the certificate."""
    if outcome.multipliers is None or not np.isfinite(outcome.multipliers).all():
        return fitted_multipliers(nlp, outcome.point)
    own = certify(nlp, outcome.point, outcome.multipliers)
    if own.feasible and not own.passed:
        fitted = fitted_multipliers(nlp, outcome.point)
        if certify(nlp, outcome.point, fitted).passed:
            return fitted
    return outcome.multipliers


def _failure(nlp: ScaledProgram, stop: Stop, report: SolveReport) -> SolveError:
    when = "" if report.iterations is None else f" after {report.iterations} iterations"
    account = f"{report.solver} stopped{when} ({report.status})"
    if stop is Stop.INFEASIBLE and len(nlp.lower) and not report.certificate.feasible:
        worst = np.argmax(violations(nlp.constraints(nlp.start), nlp.lower, nlp.upper))
        name = nlp.program.name(int(nlp.constraint_axis.raw[worst]) - 1)
        return InfeasibleError(
            f"No point was found that satisfies all constraints: {account}, with {name} violated "
            "most. Check the constraints and bounds against each other.",
            report,
        )
    advice = {
        Stop.LIMIT: "Allow more iterations or time",
        Stop.CONVERGED: "Tighten its tolerance, centre any nearly collinear columns",
    }.get(stop, "Try other starting values")
    return ConvergenceError(
        f"No certified optimum: {account} with {report.certificate}. {advice}, or use another "
        "solver.",
        report,
    )


def _solution(nlp: ScaledProgram, y: Floats, report: SolveReport) -> Solution:
    program, s = nlp.program, nlp.start
    multipliers = nlp.model_multipliers(y)
    pressed = np.zeros(program.functions.size, dtype=bool)
    pressed[nlp.constraint_axis.raw] = binding(nlp.constraints(s), nlp.lower, nlp.upper, y)
    held = program.state.fixed | (program.state.lower == program.state.upper)
    push = -nlp.lagrangian_gradient(s, y)
    held[nlp.variable_axis.raw] = binding(s, nlp.floor, nlp.ceiling, push)
    costs = np.zeros(len(held))
    if held.any():
        combination = np.append(program.sign, multipliers)
        costs[held] = program.functions.gradient(nlp.model_point(s), combination)[held]
    return Solution(program, report, multipliers * pressed[1:], pressed[1:], costs, held)
