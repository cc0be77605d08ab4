"""The methods of a distance model, with their starts and their guard."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Self

import numpy as np
import pandas as pd

from optmodels.base.errors import (
    ConvergenceError,
    IdentificationError,
    SolveError,
    SpecificationError,
    SpecificationWarning,
)
from optmodels.engine.edits import Edits
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit, Method, Methods, Remarks, Settings, Step
from optmodels.engine.formulation import (
    Estimator,
    Formulation,
    Guard,
    Preparation,
    Solved,
    Starts,
    Variance,
)
from optmodels.engine.freedom import Freedom
from optmodels.equations.distance import DistanceConditions, RestrictionsAt
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import variable_limits, write_values
from optmodels.equations.weights import Weight
from optmodels.estimators.distance import Distance, OptimalDistance
from optmodels.estimators.squares import require_settled, unit_is_coarse
from optmodels.estimators.steps import FirstStep, WeightedSpecification
from optmodels.numerics.descent import descend
from optmodels.numerics.linalg import left_inverse, lengths
from optmodels.numerics.sandwich import moment_bread
from optmodels_solvers.arrays import Floats, PyomoModel, largest
from optmodels_solvers.solver import Solver

_UNIT_GAP = 0.5  # in standard errors: a shift at which a 95% interval covers 92%
_UPDATES, _SETTLED = 100, 1e-5  # for the figure in a warning, which has four digits


def distance_estimator(distance: Distance, start: Floats) -> Estimator:
    """Give a distance program its starts and its guard."""
    return Estimator(distance, start, DistanceStarts(distance), DistanceGuard(distance))


class DistanceStarts(Starts):
    """Descends before the solver does, unless relations tie the parameters."""

    program: Distance

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        if not self.program.conditions.linear:
            yield from ((theta + point) / 2 for point in super().fallbacks(theta, restrictions))

    def initialise(self, model: PyomoModel) -> None:
        if (at := self.program.at(model)).finite:
            write_values(model.whitened, self.program.weight.root @ at.total)

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        if not (at := self.program.at(model)).finite:
            raise ConvergenceError("The restrictions are not finite at this starting point.")
        if not restrictions.relations:
            root, limits = self.program.weight.root, variable_limits(model.theta)
            linear = self.program.conditions.linear and not restrictions
            write_values(
                model.theta,
                descend(self.program.conditions.at, at.theta, root, *limits, linear=linear),
            )
        return super().improve(model, restrictions, solver)


class DistanceGuard(Guard):
    """Refuses a flat point, and measures one in standard errors where the units were coarse."""

    program: Distance

    def verify(self, solved: Solved) -> None:
        distance, binding = self.program, solved.binding
        at, root = distance.at(solved.model), distance.weight.root
        # A start such as a = b = 0 in a*b is stationary without being a minimum.
        try:
            free = at.free_directions(binding.jacobian, distance.conditions.parameters)
        except IdentificationError as error:
            raise _FlatError(str(error), solved.solution.report) from None
        if binding.invalidating_edits or not unit_is_coarse(at.units @ root.T):
            return
        step = at.standardised @ moment_bread(at.jacobian, root, free) @ at.total
        errors = lengths((binding.jacobian / lengths(at.standardised)).T)
        advice = "give weight= or first_step= a weight that is free of units"
        require_settled(solved, largest(step), errors, "restrictions", advice)

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        return IdentificationError(str(error)) if isinstance(error, _FlatError) else error


def depends_on_units(
    distance: Distance, neutral: Floats | None, solved: Solved, variance: Variance
) -> Remarks:
    """Compare two steps that began with the identity weight with updates that are free of units.

    Those begin with the weight at `neutral`, and keep to the restrictions that bind.
    """
    conditions, own = distance.conditions, distance.at(solved.model)
    if solved.binding.invalidating_edits:
        return Remarks()
    free = own.free_directions(solved.binding.jacobian, conditions.parameters)
    at, weighed = own, own if neutral is None else conditions.at(neutral)
    errors, settled = _errors(own, distance.weight.root, free), False
    for update in range(_UPDATES):
        if not np.isfinite(weighed.distance):
            break
        step = moment_bread(at.jacobian, weighed.efficient_weight.root, free) @ at.total
        at = weighed = conditions.at(at.theta + step)
        if update and all(np.abs(step) <= _SETTLED * errors):
            settled = bool(np.isfinite(at.distance))
            break
    if settled:
        errors = np.minimum(errors, _errors(at, weighed.efficient_weight.root, free))
    gaps = np.abs(at.theta - own.theta) / np.where(errors > 0, errors, np.inf)
    worst = int(gaps.argmax())
    if not gaps[worst] > _UNIT_GAP:
        return Remarks()
    found = f"gives {at.theta[worst]:.4g}. Prefer it"
    if not settled:
        found = (
            f"is at {at.theta[worst]:.4g} after {update + 1} updates and has not settled. The "
            "restrictions may be false or weak: see tests['distance'] and conf_set"
        )
    warning = SpecificationWarning(
        "The estimates depend on the units of the data, through the identity weight of the "
        f"first step: {conditions.parameters[worst]!r} is {own.theta[worst]:.4g}, but the "
        f"method 'iterated', which is free of units, {found}."
    )
    return Remarks(warnings=[warning])


def _errors(at: RestrictionsAt, weight_root: Floats, free: Floats) -> Floats:
    """Return the standard errors that an efficient weight implies."""
    return np.asarray(np.linalg.norm(free @ left_inverse(weight_root @ at.jacobian @ free), axis=1))


class _FlatError(ConvergenceError):
    """The distance does not change in some direction at the point where the solver stopped."""


class DistanceSpecification(WeightedSpecification):
    """A model ``g(beta, pi) = 0``, where pi has been estimated already."""

    family = "minimum distance"
    damped = True

    @cached_property
    @abstractmethod
    def conditions(self) -> DistanceConditions: ...

    def conditions_on(
        self, function: RecordedFunction, pi: Estimates, *, more_units_than_estimates: bool
    ) -> DistanceConditions:
        """Return the `conditions` that a function puts on a first stage."""
        return DistanceConditions(
            parameters=self.parameters,
            names=self.names,
            function=function,
            pi=pi.values,
            cov=pi.cov,
            more_units_than_estimates=more_units_than_estimates,
            centre=self.centre,
            held=_held_by_inequalities(pi),
        )

    def first_stage_errors(self) -> Floats:
        """Return each row's share in the error of pi."""
        raise SpecificationError("A minimum distance fit has no rows of its own.")

    @abstractmethod
    def first_stage_influence(self) -> pd.DataFrame:
        """Return the units by the entries of pi."""

    def first_stage_freedom(self) -> Freedom | None:
        """Return that of pi, if its covariance is a jackknife's."""
        return None

    def _freedom(self, program: Formulation, theta: Floats) -> Freedom | None:
        if (freedom := self.first_stage_freedom()) is None:
            return None
        return freedom.through(self.sensitivity(program, "robust", theta))

    def sensitivity(self, program: Formulation, cov_type: str, theta: Floats) -> Floats:
        """Return the derivative of g in pi, where a kind of covariance takes it."""
        kinds = program.covariances()
        psi = kinds.get(cov_type, kinds["robust"]).compute(self.conditions.at(theta))
        sensitivity: Floats = psi.sensitivity
        return sensitivity

    def _contributions(self, program: Formulation, theta: Floats) -> Floats:
        return self.first_stage_errors() @ self.sensitivity(program, "robust", theta).T

    def step(self, estimator: Estimator) -> Step:
        contributions = partial(self._contributions, estimator.formulation)
        return Step(
            self,
            estimator,
            contributions,
            first_stage_influence=self.first_stage_influence,
            first_stage_freedom=partial(self._freedom, estimator.formulation),
        )

    def recentred(self, theta: Floats) -> Self:
        gaps = self.conditions.at(theta).total.tolist()
        return replace(self, centre=dict(zip(self.names, gaps, strict=True)))

    def weighted(self, start: Floats, weight: Weight, title: str) -> Estimator:
        return distance_estimator(Distance(self.conditions, weight, title), start)

    def efficient(
        self, start: Floats, earlier: Floats, title: str, first: Fit | None, *, local: bool = False
    ) -> Estimator:
        return distance_estimator(OptimalDistance(self.conditions, earlier, title), start)

    def neutral(self) -> Floats | None:
        """Return parameters that are the same in any units, if the weight can be formed there."""
        return None

    def twostep(self, settings: Settings, *, first_step: FirstStep = None) -> Step:
        step = super().twostep(settings, first_step=first_step)
        if first_step is not None:
            return step
        program = step.estimator.formulation
        assert isinstance(program, Distance)
        return replace(step, checks=[partial(depends_on_units, program, self.neutral())])

    def iterated(self, settings: Settings, *, first_step: FirstStep = None) -> Step:
        # With several fixed points, or one that repels, even the start must be free of units.
        if first_step is None and not settings.restrictions and (at := self.neutral()) is not None:
            first_step = dict(zip(self.parameters, at, strict=True))
        return super().iterated(settings, first_step=first_step)

    def never_settles(self, updates: int, moving: str) -> str:
        return (
            f"The weight has not settled after {updates} updates: {moving}. There need be no "
            "estimate that its own weight gives back, if the restrictions are false or identify "
            "little. Use 'twostep', with conf_set for an interval that needs no such estimate."
        )

    def methods(self) -> Methods:
        model = type(self)
        return {
            "onestep": Method(model.onestep),
            "twostep": Method(model.twostep),
            "iterated": Method(model.iterated),
        }

    def default_method(self, settings: Settings) -> str:
        return "twostep"


def _held_by_inequalities(pi: Estimates) -> list[str]:
    """Name the estimates in the user's bounds and inequalities that bind."""
    binding = pi.binding
    if not binding.inequalities:
        return []
    more = np.count_nonzero(binding.jacobian, axis=0) > np.count_nonzero(binding.equalities, axis=0)
    return [name for name in compress(pi.names, more) if name not in binding.boundary]
