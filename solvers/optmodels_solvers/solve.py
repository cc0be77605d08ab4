"""From a Pyomo model to a certified solution."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyomo.core as pyo

from optmodels_solvers.arrays import Component, Flags, Floats, PyomoModel, largest
from optmodels_solvers.backends import ITERATIONS, Outcome, Stop
from optmodels_solvers.bridge.compiler import Compiler
from optmodels_solvers.certificate import (
    Certificate,
    binding,
    certify,
    fitted_multipliers,
    violations,
)
from optmodels_solvers.errors import ConvergenceError, InfeasibleError, SolveError
from optmodels_solvers.inflection import STEP, lower_neighbour
from optmodels_solvers.kkt import KKT
from optmodels_solvers.program import FlatProgram
from optmodels_solvers.report import Iteration, SolveReport
from optmodels_solvers.route import Leg, record
from optmodels_solvers.scaling import ScaledProgram, Scaling
from optmodels_solvers.solver import ADAPTERS, Solver, options_of, run, version_of

# Constraints (indexed, or a list) with their multipliers in the model's units.
Multipliers = Iterable[tuple[Component, Floats]]

# Units taken at a poor start can be far off, so a solve may be repeated in those of its end point.
_ROUNDS = 3
_ESCAPES = 3  # from saddles and maxima, each by a step of one unit
_POLISH = 0.1  # the most units by which a point that another solver left may be moved


@dataclass(frozen=True)
class Solution:
    """A certified point, in the model's units. Its values are also in the Pyomo variables.

    Multipliers belong to the Lagrangian ``minimised objective + y'constraints``.
    """

    program: FlatProgram
    report: SolveReport
    point: Floats
    kkt: KKT | None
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

    @property
    def combination(self) -> Floats:
        """The factor of each of the program's functions in the Lagrangian."""
        return np.append(self.program.sign, self._multipliers)

    def warm_start(self) -> Multipliers:
        """Return the multipliers with which to solve the model again."""
        constraints = self.program.constraints
        return [(constraints, self._multipliers[: len(constraints)])]


def solve(
    model: PyomoModel,
    solver: Solver | None,
    *,
    scaling: Callable[[], Scaling] = Scaling,
    multipliers: Multipliers | None = None,
    compiler: Compiler | None = None,
    iterations: int = ITERATIONS,
    second_order: bool = True,
    escape: bool = True,
) -> Solution:
    """Solve a model from its variables' values, and leave the last point in them.

    Parameters
    ----------
    solver : Solver or None
        With None, the point is certified where it stands.
    scaling : callable
        Gives the model's natural units at the variables' present values. The certificate is
        taken in the units of the end point, so a gradient that is only flat does not pass.
    multipliers : iterable of (constraints, values), optional
        Start warm from these.
    compiler : Compiler, optional
        The one used for this model before, so that only what changed is compiled.
    iterations : int
        The limit on iterations, unless the solver's options set one.
    second_order : bool
        Also check the curvature. A start does not need it.
    escape : bool
        Move off a saddle or a maximum, and go on.

    Raises
    ------
    InfeasibleError, ConvergenceError
        If the end point is not certified.
    """
    started = time.perf_counter()
    attempt = _Attempt(FlatProgram(model, compiler), scaling, multipliers, iterations)
    attempt.converge(solver)
    if solver is not None and solver.name not in ADAPTERS:
        attempt.polish()
    kkt = attempt.check_curvature() if second_order else None
    for _ in range(_ESCAPES * escape):
        if kkt is None or attempt.certificate.passed or solver is None or attempt.cut_short(solver):
            break
        attempt.step_aside(kkt.flattest())
        attempt.converge(solver)
        kkt = attempt.check_curvature()

    nlp, outcome, counts = attempt.nlp, attempt.outcome, attempt.counts
    report = SolveReport(
        solver=solver.name if solver else "",
        version=version_of(solver) if solver else "",
        status=outcome.status,
        iterations=None if None in counts else sum(filter(None, counts)),
        seconds=time.perf_counter() - started,
        objective=nlp.model_objective(nlp.objective(nlp.start)),
        certificate=attempt.certificate,
        _history=tuple(attempt.history),
        interface=outcome.interface,
    )
    if attempt.cut_short(solver) or not attempt.certificate.passed:
        error = _failure(nlp, outcome.stop, report, escaped=attempt.escaped)
        error.cut_short = attempt.cut_short(solver) or outcome.stop is Stop.MEMORY
        raise error
    assert attempt.y is not None
    return _solution(nlp, attempt.y, report, kkt)


class _Attempt:
    """A program on its way to a certified point, always scaled where it stands."""

    outcome: Outcome
    certificate: Certificate

    def __init__(
        self,
        program: FlatProgram,
        scaling: Callable[[], Scaling],
        multipliers: Multipliers | None,
        iterations: int,
    ) -> None:
        self._program, self._scaling, self._iterations = program, scaling, iterations
        self.nlp = self._scaled_at(program.start)
        given = None if multipliers is None else _by_row(program, multipliers)
        self.y = None if given is None else self.nlp.scaled_multipliers(given)
        self.counts: list[int | None] = []
        self.history: list[Iteration] = []
        self.escaped = False
        self._lower: Floats | None = None  # a neighbour of a point of inflection

    def _scaled_at(self, x: Floats) -> ScaledProgram:
        self._program.variables.write(x)
        return ScaledProgram(self._program, self._scaling(), x)

    def _accept(self, outcome: Outcome) -> bool:
        """Go to a solver's point and certify it to first order. Tell whether that is a move."""
        nlp, y = self.nlp, _best_multipliers(self.nlp, outcome)
        moved = not np.array_equal(outcome.point, nlp.start)
        if moved and np.isfinite(outcome.point).all():
            self.nlp = self._scaled_at(nlp.model_point(outcome.point))
            y = self.nlp.scaled_multipliers(nlp.model_multipliers(y))
        self.y, self.certificate = y, certify(self.nlp, self.nlp.start, y)
        return moved

    def converge(self, solver: Solver | None) -> None:
        for _ in range(_ROUNDS):
            nlp = self.nlp
            self.outcome = outcome = _run(solver, nlp, self.y, self._iterations)
            self.counts.append(outcome.iterations)
            steps = outcome.history
            self.history += [Iteration(nlp.model_objective(s.objective), *s[1:]) for s in steps]
            if solver is not None:
                record(
                    Leg(f"{solver.name} on {self._program.model.local_name}", outcome.iterations)
                )
            if not self._accept(outcome) or self.certificate.passed:
                break
            if outcome.stop in (Stop.LIMIT, Stop.INFEASIBLE, Stop.MEMORY):
                break
            if outcome.stop is Stop.FAILED and not self.certificate.feasibility < 1:
                break

    def polish(self) -> None:
        """Finish with IPOPT what a solver left at its own, looser tolerance."""
        if self.certificate.passed or self.outcome.stop is not Stop.CONVERGED:
            return
        polished = run(Solver(), self.nlp, self.y, self._iterations)
        if largest(polished.point - self.nlp.start) <= _POLISH:
            record(Leg("ipopt, to polish that point", polished.iterations))
            self._accept(polished)

    def check_curvature(self) -> KKT | None:
        if not self.certificate.passed or self.y is None or not len(self.nlp.start):
            return None
        try:
            with np.errstate(all="ignore"):
                kkt = KKT(self.nlp, self.y)
        except np.linalg.LinAlgError:  # the second derivatives are not finite
            self.certificate = replace(self.certificate, curvature=-np.inf)
            return None
        curvature, self._lower = kkt.curvature, None
        if neighbour := lower_neighbour(kkt, self.y):
            self._lower, fall = neighbour
            curvature = -2 * fall / STEP**2
        self.certificate = replace(self.certificate, curvature=curvature)
        return kkt

    def step_aside(self, direction: Floats) -> None:
        """Leave a saddle along its negative curvature, on the side that is lower."""
        assert self.y is not None
        nlp, y, unit = self.nlp, self.y, direction / np.linalg.norm(direction)
        # A variable goes at most half way to its bound, on which a function may not exist.
        room = (nlp.start + nlp.floor) / 2, (nlp.start + nlp.ceiling) / 2
        sides = [np.clip(nlp.start + sign * unit, *room) for sign in (1, -1)]
        heights = [nlp.objective(s) + nlp.constraints(s) @ y for s in sides]
        lower = sides[int(np.argmin(np.nan_to_num(heights, nan=np.inf)))]
        if self._lower is not None:
            lower = self._lower
        self.nlp, self.y, self.escaped = self._scaled_at(nlp.model_point(lower)), None, True
        record(Leg("a step off a saddle or a maximum", None))

    def cut_short(self, solver: Solver | None) -> bool:
        """Rounding can keep a solver's tolerance out of reach, so only the user's limit counts."""
        return self.outcome.stop is Stop.LIMIT and solver is not None and bool(options_of(solver))


def _by_row(program: FlatProgram, multipliers: Multipliers) -> Floats:
    y = np.zeros(len(program.lower) + 1)
    for constraints, values in multipliers:
        rows = program.rows(constraints)
        if len(rows) == len(values):
            y[rows] = values
    # The spare last entry took the constraints that are no longer active.
    combination = np.append(program.sign, y[:-1])
    return np.nan_to_num(program.functions.completed_multipliers(program.start, combination)[1:])


def _run(solver: Solver | None, nlp: ScaledProgram, y: Floats | None, iterations: int) -> Outcome:
    if solver is None:
        return Outcome(nlp.start, y, Stop.CONVERGED, "not run", 0)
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


def _failure(nlp: ScaledProgram, stop: Stop, report: SolveReport, *, escaped: bool) -> SolveError:
    when = "" if report.iterations is None else f" after {report.iterations} iterations"
    account = f"{report.solver} stopped{when} ({report.status})"
    if stop is Stop.MEMORY:
        return ConvergenceError(
            f"The solver ran out of memory: {account}. Use fewer rows, moments or parameters, or a "
            "form with no variable for each row, such as form='dual' or GMM.",
            report,
        )
    if escaped or report.curvature < 0:
        return ConvergenceError(
            "The solver found a saddle point or a maximum, where the curvature is negative, and no "
            f"minimum below it: {account}. The program may be unbounded, or need other starting "
            "values.",
            report,
        )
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


def _solution(nlp: ScaledProgram, y: Floats, report: SolveReport, kkt: KKT | None) -> Solution:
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
    multipliers = multipliers * pressed[1:]
    # Pyomo's dual is the objective's slope in the right side.
    dual = program.model.component("dual")
    if isinstance(dual, pyo.Suffix) and dual.import_enabled():
        dual.clear()
        dual.update(
            zip(program.constraints, (0.0 - program.sign * multipliers).tolist(), strict=False)
        )
    return Solution(program, report, nlp.model_point(s), kkt, multipliers, pressed[1:], costs, held)
