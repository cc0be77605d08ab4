"""The effects of a Poisson model, which maximise its likelihood at each theta.

The program holds them as free variables, so its certificate covers them. Starts, units and
covariances need them and their derivative at a given theta, as they do an equilibrium's entries.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from optmodels.base.errors import ConvergenceError, SpecificationError
from optmodels.engine.fit import Fit
from optmodels.engine.formulation import Preparation
from optmodels.engine.means import mean_errors
from optmodels.equations.equilibrium import Entries
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values, write_values
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.estimators.likelihood_starts import LikelihoodStarts
from optmodels.inference.marginal import Effect, Mean
from optmodels.numerics.descent import ascend
from optmodels.sample.effects import Effects, Projection
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.route import Leg, record
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solver import Solver

EFFECT = "effect"
_STEPS, _HALVINGS = 100, 50
_STEPS_OF_START = 12  # more would only carry a separating term further off
_ARRIVED = 1e-18  # the mean square of a step in the log mean, after which the next is rounding
_SAME = 1e-7  # the same for the gap between a solver's effects and the best ones
# Times rounding: the effects in the regressors only aim a step, and do not move where steps end.
_SLACK = 1e7
_LEAST_MEAN = 1e-200  # keeps a weight from underflowing to zero


class Concentrated:
    """The best effects `x` at one theta, NaN unless `regular`, with each row's weight ``w mu``."""

    def __init__(self, system: PoissonEffects, theta: Floats, guess: Floats) -> None:
        self.theta, self._regressors = theta.copy(), system.x
        _, x, self.regular = system.climb(system.x @ theta, system.x[:, :0], guess, _STEPS)
        self.x = x if self.regular else x * np.nan
        self._effects = system.effects
        self.weights = system.means(system.x @ theta + system.effects.dummies @ self.x)

    @cached_property
    def response(self) -> Floats:
        """The derivative in theta, which takes out of each regressor its weighted effects."""
        if not self.regular:
            return np.full((len(self.x), len(self.theta)), np.nan)
        return -Projection(self._effects, self.weights).fit(self._regressors)

    def hessian_term(self, slope: Floats) -> Floats:
        """Return nothing to add to a Hessian, as the likelihood has no slope in the effects."""
        return np.zeros((len(self.theta),) * 2)


class PoissonEffects(Entries):
    """Entries that no equations tie: the objective's own conditions ``D'w(y - mu) = 0`` do."""

    noun = "effects"

    def __init__(
        self, effects: Effects, x: Floats, y: Floats, weights: Floats, offset: Floats | float
    ) -> None:
        self.effects, self.x, self._weights, self._offset = effects, x, weights, offset
        self._counts = weights * y
        level = np.log(self._counts.sum() / len(y)) - np.mean(offset)
        self.start = self._guess = level * effects.in_largest
        self.entries = {EFFECT: pd.Series(self.start)}
        self._found: Concentrated | None = None

    def means(self, index: Floats) -> Floats:
        """Return each row's ``w mu``."""
        means: Floats = self._weights * np.exp(index + self._offset)
        return np.maximum(means, _LEAST_MEAN, out=means)

    def _matched(self, index: Floats, effects: Floats) -> Floats:
        """Match each group's total, one effect after another, which is safe from any guess."""
        dummies, effects = self.effects.dummies, effects.copy()
        for places in self.effects.positions:
            logs, top = index + dummies @ effects, np.full(len(effects), -np.inf)
            np.maximum.at(top, places, logs + self._offset)
            own, totals = np.isfinite(top), np.bincount(places, self._counts, len(top))
            fitted = np.bincount(places, self.means(logs - top[places]), len(top))
            effects[own] += np.log(totals[own] / fitted[own]) - top[own]
        return effects

    @np.errstate(all="ignore")
    def climb(
        self, known: Floats, x: Floats, effects: Floats, steps: int
    ) -> tuple[Floats, Floats, bool]:
        """Maximise over the effects and the coefficients of x, and tell whether that was done.

        With ``log mu = known + offset + x b + D effects``, for x (n, k) and the dummies D, each
        Newton step s in ``log mu`` is the weighted least-squares fit::

            (y - mu) / mu   on   [x, D],    with the weights w mu

        It is halved until the likelihood rises: ``sum w y s > sum w mu (exp(s) - 1)``.
        """
        dummies, counts, slopes = self.effects.dummies, self._counts, np.zeros(x.shape[1])
        effects = self._matched(known, effects)
        for _ in range(steps):
            means = self.means(known + x @ slopes + dummies @ effects)
            forces = counts - means
            size = float(np.sqrt(forces @ (forces / np.maximum(counts, means))))
            if not np.isfinite(size):
                break
            try:
                of_slopes, of_effects = Projection(self.effects, means).regress(
                    x, forces, size, _SLACK
                )
            except ConvergenceError:  # at a wild theta, a few rows have all the weight
                break
            step = x @ of_slopes + dummies @ of_effects
            if forces @ step <= _ARRIVED * counts.sum():
                return slopes + of_slopes, effects + of_effects, True
            shares = (0.5**halvings for halvings in range(_HALVINGS))
            share = next((s for s in shares if s * counts @ step > means @ np.expm1(s * step)), 0)
            if not share:
                break
            slopes, effects = slopes + share * of_slopes, effects + share * of_effects
        return slopes, effects, False

    @cached_property
    def peak(self) -> Floats:
        """The parameters to start from, whose effects become the first guess of any others."""
        record(Leg("Newton's method on the parameters and the effects", None))
        nothing = np.zeros(len(self.x))
        theta, self._guess, _ = self.climb(nothing, self.x, self.start, _STEPS_OF_START)
        return theta

    def forget(self) -> None:
        self._found = None

    def at(self, theta: Floats, guess: Floats | None = None) -> Concentrated:
        """Return the best effects. Their sums are unique, so a `guess` only saves steps."""
        last = self._found
        if last is None or not np.array_equal(last.theta, theta):
            near = last.x if last is not None and last.regular else self._guess
            last = self._found = Concentrated(self, theta, near if guess is None else guess)
        return last

    def require_solved(self, theta: Floats, where: str, guess: Floats | None = None) -> None:
        if not self.at(theta).regular:
            raise ConvergenceError(
                f"{where}, no effects were found that maximise the likelihood: the means differ "
                "too widely. Choose other starting values, or check the regressors for outliers."
            )

    def initialise(self, model: PyomoModel) -> None:
        if (found := self.at(read_values(model.theta))).regular:
            write_values(model.component(EFFECT), found.x)

    def accept(self, model: PyomoModel) -> None:
        self.require_solved(theta := read_values(model.theta), "At the solver's point")
        found = self.at(theta)
        gaps = self.effects.dummies @ (self.read(model) - found.x)
        if np.average(gaps**2, weights=found.weights) > _SAME:
            raise SpecificationError(
                "An edit keeps the absorbed effects from maximising the likelihood. To restrict "
                "effects, write them as dummies."
            )


class LikelihoodWithEffects(MaximumLikelihood):
    """The maximum over theta and ``effect``, which has a variable for each level of each effect.

    Sums of effects are unique where the effects are not, so the objective is level in some
    directions. It is concave in them, and the certificate's curvature is that left for theta.
    """

    equilibrium: PoissonEffects

    def scaling(self, model: PyomoModel) -> Scaling:
        own, effects = super().scaling(model), model.component(EFFECT)
        if own.roots:
            weights = self.equilibrium.at(read_values(model.theta)).weights
            curvatures = own.objective * (weights @ self.equilibrium.effects.dummies)
            own = replace(own, units=[(effects, curvatures**-0.5)])
        return replace(own, separable=[effects], convex=True)


class MeanWithEffects(Mean):
    """A count's mean, whose `slopes` follow the effects too (Martin 2017).

    Each effect is as noisy as its few rows, so they cannot be held fixed as regressors are. The
    variance is that of an average over sampled rows or clusters, each with its own effects.
    """

    fit: Fit
    y: Floats

    def standard_errors(self, effect: Effect) -> Floats:
        sample = self.fit.sample
        assert sample is not None
        mean, w = np.exp(self.index), sample.row_weights
        assert sample.effects is not None
        # A row's surprise moves its groups' effects, and with them all their rows' means.
        shares = Projection(sample.effects, w * mean).fit((effect.rows / mean)[:, None])
        rows = effect.rows + (sample.effects.dummies @ shares)[:, 0] * (self.y - mean)
        weights = w[:, None] / len(w)
        return mean_errors(self.fit, rows[:, None], weights, effect.gradient, follow="sandwich")


class StartsWithEffects(LikelihoodStarts):
    """Climbs first however few the rows, as each of the solver's steps factorises the effects."""

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        if not restrictions:
            theta, density = read_values(model.theta), self.density
            free = np.zeros(len(theta), dtype=bool)
            write_values(model.theta, ascend(density.at, theta, free, density.within, patience=3))
        return super().improve(model, restrictions, solver)
