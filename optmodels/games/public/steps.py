"""The estimators of the public game that hold the beliefs fixed in each program."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from optmodels.base.errors import (
    ConvergenceError,
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
)
from optmodels.engine.fit import Remarks, Settings
from optmodels.engine.formulation import (
    Adjoint,
    Constants,
    Covariance,
    Estimator,
    Inference,
    Solved,
    Variance,
    too_few_units,
)
from optmodels.engine.inherited import Inherited
from optmodels.engine.instance import optimise
from optmodels.equations.density import LikelihoodAt
from optmodels.equations.rows import Row, RowModel, read_values
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.games.public.first_stage import Chances
from optmodels.games.public.markets import Markets
from optmodels.games.public.responses import rivals_of
from optmodels.numerics.linalg import standard_errors
from optmodels.numerics.sandwich import inverse_information, sandwich
from optmodels_solvers.arrays import Expression, Floats, PyomoModel

_MAX_UPDATES = 40
_SETTLED, _MOVED = 1e-7, 1e-3  # in standard errors
_BIASED = 1.0  # likewise; a 95% interval that is this far off covers 83%


class GameLikelihood(MaximumLikelihood):
    """A likelihood of the choices in some `markets`, given beliefs."""

    markets: Markets

    @abstractmethod
    def beliefs_in(self, model: PyomoModel) -> Floats:
        """Return the beliefs of a solved model, of shape (markets, players)."""


class PseudoLikelihood(GameLikelihood):
    """The likelihood of the choices, with the beliefs P as constants.

    ::

        maximise    sum_m sum_p log F(+-(x_pm'b_p + rivals_p sum_{q != p} P_qm))     over theta
    """

    def __init__(self, markets: Markets, beliefs: Floats) -> None:
        self.markets, self.beliefs, self.choices = markets, beliefs, markets.given(beliefs)
        super().__init__(self.choices.density)

    def estimator(self, settings: Settings) -> Estimator:
        return self.choices.estimator_for(self, settings)

    def beliefs_in(self, model: PyomoModel) -> Floats:
        return self.beliefs

    def score_slopes(self, theta: Floats) -> Floats:
        """Return each market's score's derivative in each belief: (markets, players, theta)."""
        choices, rows = self.choices, RowModel(self.choices.sample, self.choices.parameters)

        def by_expected_rivals(row: Row) -> dict[str, Expression]:
            slopes = {}
            for d in self.markets.decisions:
                sign, payoff = 2 * row[d.name] - 1, choices.payoff(d.name, row, rows.theta)
                slope = rows.theta[d.strategic[0]] * sign * choices.link.slope(sign * payoff)
                slopes[d.name] = row.weighted(slope)
            return slopes

        functions = rows.compile(by_expected_rivals, self.markets.players)
        picks = np.eye(len(self.markets.players))
        return rivals_of(np.stack([functions.gradients(theta, pick) for pick in picks], axis=1))

    def contributions(self, theta: Floats) -> Floats:
        """Return what the bread multiplies, by market."""
        return self.density.at(theta).scores

    def total_bread(self, theta: Floats, bread: Floats) -> Floats:
        """Return the bread, given that for fixed beliefs."""
        return bread

    @abstractmethod
    def check(self, solved: Solved, variance: Variance) -> Remarks:
        """Return reasons to distrust the estimate."""

    def covariances(self) -> dict[str, Covariance]:
        return {"robust": Covariance("sandwich that allows for the beliefs' errors", self._robust)}

    def _robust(self, at: LikelihoodAt, bread: Floats, free: int) -> Inference:
        sample, total = self.markets.sample, self.total_bread(at.theta, bread)
        cov = sandwich(total, sample.dependence.root(sample.by_unit(self.contributions(at.theta))))
        return Inference(Variance(cov, total), warnings=too_few_units(sample, free))


class TwoStep(PseudoLikelihood):
    """The beliefs are the `chances` of a first step, whose scores are stacked with these."""

    title = "two-step pseudo-likelihood"

    def __init__(self, markets: Markets, chances: Sequence[Chances]) -> None:
        super().__init__(markets, np.transpose([each.values for each in chances]))
        self.chances = chances

    def inherited(self, theta: Floats) -> Inherited:
        """Return the error of the first step's coefficients, with the players side by side."""
        by_player = zip(self.chances, self.score_slopes(theta).swapaxes(0, 1), strict=True)
        slopes = [in_belief.T @ first.slopes for first, in_belief in by_player]
        return Inherited(np.hstack([first.errors for first in self.chances]), np.hstack(slopes))

    def contributions(self, theta: Floats) -> Floats:
        return self.inherited(theta).added_to(super().contributions(theta))

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        theta = solved.model.theta
        of_scores = -adjoint.of_variables(theta)  # F is the gradient of minus the log likelihood
        return self.inherited(read_values(theta)).constants(self.markets.sample, of_scores)

    def check(self, solved: Solved, variance: Variance) -> Remarks:
        if variance.bread is None:  # after an edit that the formulas do not cover
            return Remarks()
        bias = self._bias(solved.theta, variance.bread, standard_errors(variance.cov))
        certain = [
            IdentificationWarning(
                f"The first step predicts the choice of {player!r} perfectly in "
                f"{first.certain.sum():,} markets, so its rivals are taken to know it there. "
                "Unless those are cells in which it always acts alike, use a lower degree=, or "
                "'ml'."
            )
            for player, first in zip(self.markets.players, self.chances, strict=True)
            if first.certain.any()
        ]
        return Remarks(warnings=[*bias, *certain])

    def _bias(self, theta: Floats, bread: Floats, errors: Floats) -> list[InferenceWarning]:
        """Compare with one Newton step towards NPL's estimate, which needs no first step."""
        if not self.markets.responses(theta).surely_unique:
            return []
        nested = NestedPseudoLikelihood(self.markets, theta, self.beliefs)
        step = nested.total_bread(theta, bread) @ nested.density.at(theta).gradient
        gaps = np.divide(np.abs(step), errors, out=np.zeros(len(step)), where=errors > 0)
        at = int(gaps.argmax())
        warning = InferenceWarning(
            "The first step's noise or poor fit seems to bias the estimate: with beliefs in "
            f"equilibrium, {self.markets.parameters[at]!r} would be about "
            f"{theta[at] + step[at]:.3g}, not {theta[at]:.3g}. Use the method 'ml' or 'npl'."
        )
        return [warning] if gaps[at] > _BIASED else []


class NestedPseudoLikelihood(PseudoLikelihood):
    """The beliefs are the equilibrium at an `earlier` theta, which at the end is the estimate."""

    title = "nested pseudo-likelihood"

    def __init__(self, markets: Markets, earlier: Floats, near: Floats) -> None:
        super().__init__(markets, markets.responses(earlier).equilibria(near)[0])
        self.earlier = earlier

    def _feedback(self, theta: Floats) -> Floats:
        """Return the derivative of the sum of the scores in `earlier`."""
        moves = self.markets.belief_slopes(self.earlier, self.beliefs)
        return np.tensordot(self.score_slopes(theta), moves, ((0, 1), (0, 1)))

    def magnifier(self, theta: Floats, bread: Floats) -> Floats:
        """Return what becomes of a change in the maximum, once the beliefs have followed it."""
        return np.linalg.inv(np.eye(len(theta)) - bread @ self._feedback(theta))

    def total_bread(self, theta: Floats, bread: Floats) -> Floats:
        return self.magnifier(theta, bread) @ bread

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        feedback = self._feedback(read_values(solved.model.theta))
        return Constants(by_earlier=-feedback.T @ adjoint.of_variables(solved.model.theta))

    def check(self, solved: Solved, variance: Variance) -> Remarks:
        if solved.binding.invalidated:
            return Remarks()
        warning = SpecificationWarning(
            "An edit has moved the estimate, but the beliefs are still those that NPL settled on "
            "before it. Give constraints= or bounds= to the fit, or edit the method 'ml'."
        )
        moved = np.linalg.norm(self.at(solved.model).root @ (solved.theta - self.earlier))
        return Remarks(warnings=[warning] if moved > _MOVED else [])


def settle(
    markets: Markets, theta: Floats, settings: Settings
) -> tuple[PseudoLikelihood, Estimator]:
    """Return NPL's last program, at the theta that maximises the likelihood given its beliefs.

    Plain updates can diverge even where equilibria are unique, so these are Newton's steps.
    """
    near = markets.responses(theta).equilibria()[0]
    base, step, distance = theta, np.zeros(len(theta)), np.inf
    for _ in range(_MAX_UPDATES):
        program = NestedPseudoLikelihood(markets, base + step, near)
        estimator = program.estimator(replace(settings, start=program.earlier))
        best = optimise(
            estimator, settings.restrictions, settings.solver, presolve=settings.presolve
        )
        at, change = program.density.at(best.theta), best.theta - program.earlier
        gap = float(np.linalg.norm(at.root @ change))
        if gap <= max(_SETTLED, 10 * best.report.stationarity):
            return program, estimator._replace(start=best.theta)
        if gap >= distance:
            step /= 2
            continue
        information = at.information + best.binding.curvature
        bread = inverse_information(information, best.binding.jacobian, markets.parameters)
        base, near, distance = program.earlier, program.beliefs, gap
        step = program.magnifier(best.theta, bread) @ change
    raise ConvergenceError(
        f"NPL has not settled after {_MAX_UPDATES} updates, as happens where markets have several "
        "equilibria or the effect of rivals is weakly identified. Use 'twostep' or 'ml'.",
        best.report,
        pd.Series(best.theta, markets.parameters, name="estimate"),
    )
