"""A game as a semi-empirical likelihood, with its starts and its guard."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy.random import Generator

from optmodels.base.errors import (
    ConvergenceError,
    IdentificationError,
    SolveError,
    SpecificationError,
    add_advice,
    listing,
)
from optmodels.engine.edits import Edits
from optmodels.engine.fit import Remarks, Settings, Step
from optmodels.engine.formulation import Estimator
from optmodels.equations.conditions import Conditions
from optmodels.equations.joint import ConstrainedDensity, Shorthands
from optmodels.equations.restrictions import Bounds, Restrictions
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.likelihood_methods import SemiEmpiricalSpecification
from optmodels.estimators.semi_empirical import ConstrainedLikelihood
from optmodels.estimators.semi_empirical_starts import JointGuard, JointStarts, penalised_start
from optmodels.games.private.cells import observed_rates, require_usable_cells, unanimous_cells
from optmodels.games.private.first_stage import FirstStage, Unconstrained
from optmodels.games.private.identification import (
    constant_beliefs,
    identification_warnings,
    require_identified,
    weak_effects,
)
from optmodels.games.private.players import Players
from optmodels.numerics.linalg import lengths
from optmodels.numerics.tolerances import RANK_TOLERANCE
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.route import keeping_route

_FAR = 30.0  # in log likelihood, from the model's own start
_ENDLESS = 1e5  # for the effect of a probability on a payoff whose shock is about one


class GameSpecification(SemiEmpiricalSpecification):
    """The likelihood of a `game`'s choices, with its equilibrium conditions as the moments."""

    game: Players

    @classmethod
    def of(cls, game: Players, name: str, description: str) -> Self:
        """Return the model, unless the game's cells cannot show their beliefs."""
        game.known.moment_names(game.groups)
        require_usable_cells(game)
        return cls(
            name=name,
            description=description,
            parameters=game.parameters,
            sample=game.sample,
            limits=game.shock_limits,
            game=game,
        )

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        return self.game.log_density(row, theta)

    @cached_property
    def joint(self) -> ConstrainedDensity:
        game, sample = self.game, self.sample
        groups = [game.unknowns(group) for group in game.groups.values()]
        names = [*self.parameters[len(game.payoff_names) :], *game.known.moment_names(game.groups)]
        roots = {name: math.sqrt(len(rows)) for name, rows in sample.cells.items()}
        # Beliefs are probabilities, so a fiftieth is small in any data.
        least = {
            b: roots[k] / 50 for k, cell in game.cells.items() for b in game.belief_names([cell])
        }
        units = np.repeat(2 / np.array(list(roots.values())), len(game.decisions))
        return ConstrainedDensity(
            density=self.density,
            conditions=Conditions(
                sample=sample, parameters=self.parameters, names=names, of_row=game.moments
            ),
            parameter_blocks=[game.payoff_names, *groups],
            moment_blocks=[*groups, *game.known.blocks()],
            shorthands=Shorthands(game.strategic_terms, units),
            least_noise=np.array([least.get(name, 0.0) for name in names]),
            blind_scores=bool(unanimous_cells(game)),
            require_meaning=partial(_require_finite_effects, game),
        )

    @cached_property
    def unconstrained(self) -> Unconstrained:
        return Unconstrained.of(self.game, f"no equilibrium imposed; {self.description}")

    @cached_property
    def first_stage(self) -> FirstStage:
        try:
            return FirstStage(self.game, self.unconstrained)
        except IdentificationError:
            # Free intercepts can separate the choices where the game's own terms do not.
            return FirstStage(self.game, None)

    def unconstrained_maximum(self, theta: Floats, bounds: Bounds) -> tuple[float, int]:
        free = self.unconstrained
        return free.density.at(free.maximum).value, free.dimension

    def start(self) -> Floats:
        return self.first_stage.start()

    def plain_start(self) -> Floats:
        """Return no effects of covariates or beliefs, with the beliefs that the data show."""
        values = observed_rates(self.game) | self.game.shares(self.sample.row_weights)
        with keeping_route():  # the guard and the LR test read it, but the solver gets none of it
            _ = self.first_stage
        return np.array([values.get(name, 0.0) for name in self.parameters])

    def joint_start(self, settings: Settings) -> Floats:
        theta, at = super().joint_start(settings), self.density.at
        if (
            settings.start is None
            or not settings.presolve
            or at(self.start()).value - at(theta).value < _FAR
        ):
            return theta
        # From far away the program's first steps chase feasibility, and can lose the likelihood.
        return penalised_start(self.joint, theta, settings.restrictions)

    def estimator(self, program: ConstrainedLikelihood, start: Floats) -> Estimator:
        stage = self.first_stage
        return Estimator(program, start, GameStarts(program, stage), GameGuard(program, stage))

    def uniform(self, settings: Settings) -> Step:
        if self.game.known.columns:
            raise SpecificationError("Uniform weights cannot meet known_means=. Use method 'el'.")
        return super().uniform(settings)

    def remarks(self, theta: Floats) -> Remarks:
        notes, warnings = constant_beliefs(self.game, theta)
        weak = identification_warnings(self.first_stage)
        return Remarks([*self.game.notes, *notes], [*warnings, *weak])

    def on(self, sample: Sample) -> Self:
        return self.of(replace(self.game, sample=sample), self.name, self.description)


def _require_finite_effects(game: Players, theta: Floats) -> None:
    values = dict(zip(game.parameters, theta, strict=True))
    if endless := [name for name in game.effects if abs(values[name]) > _ENDLESS]:
        raise ConvergenceError(
            f"{listing(endless)} ran off to infinity, to explain differences between types by "
            "beliefs that hardly differ. Try other starting values, or other types."
        )


@dataclass(eq=False)
class GameStarts(JointStarts):
    """Keeps the beliefs that the data show."""

    stage: FirstStage

    def usual(self, theta: Floats, restrictions: Restrictions, rng: Generator) -> Sequence[Floats]:
        """Add starts that have weakly identified effects at zero: each alone, then all of them.

        Near the edge of stability, an equilibrium magnifies small differences, and so can mimic the
        noise in beliefs. That makes a peak of its own, which is where the first stage leads.
        """
        stage, game = self.stage, self.stage.game
        if stage.free is not None and stage.free.dimension <= len(game.payoff_names):
            return [theta]  # no peak is higher than the unconstrained one
        # It is a group's belief about itself, a decision's first effect, that feeds back the most.
        weak = [e for e in weak_effects(stage) if any(e == d.strategic[0] for d in game.decisions)]
        choices = [*([name] for name in weak), *([weak] if len(weak) > 1 else [])]
        held = ((names, Restrictions(fixed=dict.fromkeys(names, 0.0))) for names in choices)
        return [theta, *(penalised_start(self.joint, stage.start(k), zero) for k, zero in held)]

    def random(
        self, theta: Floats, restrictions: Restrictions, count: int, rng: Generator
    ) -> Sequence[Floats]:
        """Move the payoffs by a few standard errors."""
        root = self.stage.root[:-1, :-1]
        scale = lengths(root)
        reach = 3 * np.linalg.pinv(root / scale, rcond=RANK_TOLERANCE) / scale[:, None]
        steps = rng.standard_normal((count, len(root))) @ reach.T
        return list(theta + np.pad(steps, ((0, 0), (0, len(theta) - len(root)))))


@dataclass(eq=False)
class GameGuard(JointGuard):
    """Says in the game's own terms why the data do not determine it."""

    stage: FirstStage

    def check(self, theta: Floats, edits: Edits) -> None:
        if edits.replayable:
            if not edits.restrictions:
                require_identified(self.stage)
            self.stage.game.known.require_reachable(self.joint.conditions, theta)

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        if edits.replayable and not error.cut_short:
            for warning in identification_warnings(self.stage):
                add_advice(error, str(warning))
        return error
