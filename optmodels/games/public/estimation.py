"""The public game by maximum likelihood, and its other methods.

::

    maximise    sum_m sum_p log F(v_pm if p entered, else -v_pm)       over theta and v
    subject to  v_pm = x_pm'b_p + rivals_p sum_{q != p} F(v_qm)        for each market and player

The variables are the expected payoffs v, as the solver needs fewer steps in those than in F(v).
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from optmodels.base.errors import IdentificationError, IdentificationWarning
from optmodels.engine.estimates import Estimates
from optmodels.engine.estimation import estimate
from optmodels.engine.fit import Fit, FitRequest, Method, Methods, Remarks, Settings, Step
from optmodels.engine.formulation import Estimator
from optmodels.equations.density import Density
from optmodels.equations.equilibrium import Entries, EquilibriumSystem
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.likelihood_methods import LikelihoodSpecification
from optmodels.games.public.first_stage import estimate_chances, monomials
from optmodels.games.public.identification import (
    excluded_terms,
    exclusion_warnings,
    no_exclusion,
    require_variation,
    several_equilibria,
)
from optmodels.games.public.markets import Markets
from optmodels.games.public.selection import SelectionGuard, SelectionStarts, find_equilibria
from optmodels.games.public.steps import GameLikelihood, PseudoLikelihood, TwoStep, settle
from optmodels.numerics.tolerances import RANK_TOLERANCE
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.route import keeping_route


def _entry(player: str) -> str:
    return f"payoff_{player}"


class EquilibriumLikelihood(GameLikelihood):
    """The program above."""

    equilibrium: Entries

    def __init__(self, markets: Markets, density: Density) -> None:
        super().__init__(density)
        self.markets = markets

    def beliefs_in(self, model: PyomoModel) -> Floats:
        payoffs = self.equilibrium.read(model).reshape(-1, len(self.markets.sample))
        return np.asarray(self.markets.link.cdf(payoffs.T))


class PublicSpecification(LikelihoodSpecification):
    """The likelihood of the choices in some `markets`."""

    markets: Markets

    @classmethod
    def of(cls, markets: Markets, name: str, description: str) -> Self:
        require_variation(markets)
        return cls(
            name=name,
            description=description,
            parameters=markets.parameters,
            sample=markets.sample,
            markets=markets,
        )

    def on(self, sample: Sample) -> Self:
        return self.of(replace(self.markets, sample=sample), self.name, self.description)

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        signed = ((2 * row[p] - 1) * row.entry(_entry(p)) for p in self.markets.players)
        return sum(map(self.markets.link.log_cdf, signed))

    def equations(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        """Return each expected payoff, less what the rivals' chances make it."""
        markets, gaps = self.markets, {}
        payoff = {p: row.entry(_entry(p)) for p in markets.players}
        for d in markets.decisions:
            rivals = sum(markets.link.cdf(v) for q, v in payoff.items() if q != d.name)
            own = markets.without_rivals.payoff(d.name, row, theta)
            gaps[d.name] = payoff[d.name] - own - theta[d.strategic[0]] * rivals
        return gaps

    @cached_property
    def equilibrium(self) -> EquilibriumSystem:
        start = {_entry(p): np.zeros(len(self.sample)) for p in self.markets.players}
        return EquilibriumSystem.one_per_row(self.sample, self.parameters, start, self.equations)

    @cached_property
    def without_rivals(self) -> Estimates:
        step = self.markets.without_rivals.maximum_likelihood(Settings())
        return estimate(step, Settings()).estimates

    def plain_start(self) -> Floats:
        with keeping_route():  # the checks read it, but the solver gets none of it
            _ = self.without_rivals
        return np.zeros(len(self.parameters))

    def start(self) -> Floats:
        """Return the estimate without rivals, at which each market has one equilibrium."""
        return np.array([self.without_rivals.values.get(name, 0.0) for name in self.parameters])

    def methods(self) -> Methods:
        model, requires = PublicSpecification, (self._require_exclusions,)
        return {
            "ml": Method(model.maximum_likelihood, requires=requires),
            "twostep": Method(model.two_step, requires=requires),
            "npl": Method(model.nested, requires=requires),
        }

    def _require_exclusions(self, request: FitRequest) -> None:
        lacking = [effect for effect, terms in self._excluded.items() if not terms]
        if lacking and not request.settings.restrictions:
            raise IdentificationError(no_exclusion(lacking))

    def maximum_likelihood(self, settings: Settings) -> Step:
        markets, program = self.markets, EquilibriumLikelihood(self.markets, self.density)
        find_equilibria(markets, self.equilibrium, settings.start_of(self))
        starts = SelectionStarts(program, self.start, markets)
        weak = list(map(str, exclusion_warnings(self._excluded, self.without_rivals)))
        guard = SelectionGuard(program, self.start(), markets=markets, advice=weak)
        return self.step(Estimator(program, self.initial(settings), starts, guard))

    def two_step(self, settings: Settings, *, degree: int = 2) -> Step:
        markets, x = self.markets, monomials(self.markets, degree)
        chances = [estimate_chances(markets, player, x, settings) for player in markets.players]
        program = TwoStep(markets, chances)
        return self._pseudo_step(
            program, program.estimator(replace(settings, start=settings.start_of(self)))
        )

    def nested(self, settings: Settings) -> Step:
        theta = self.start() if settings.start is None else settings.start
        return replace(self._pseudo_step(*settle(self.markets, theta, settings)), iterated=settings)

    def _pseudo_step(self, program: PseudoLikelihood, estimator: Estimator) -> Step:
        return Step(
            self, estimator, program.contributions, self._full_ratio, checks=[program.check]
        )

    def _full_ratio(self, fit: Fit, repeated: bool) -> Estimator:
        """Take ratios from the full likelihood, as a pseudo-likelihood's are not chi-square."""
        self.allow_ratio_tests("")
        return self.maximum_likelihood(Settings()).estimator

    @cached_property
    def _excluded(self) -> dict[str, list[str]]:
        return excluded_terms(self.markets)

    def remarks(self, theta: Floats) -> Remarks:
        values = dict(zip(self.parameters, theta, strict=True))
        # An effect that is held at zero needs no identifying.
        excluded = {
            k: terms for k, terms in self._excluded.items() if abs(values[k]) > RANK_TOLERANCE
        }
        warnings = exclusion_warnings(excluded, self.without_rivals)
        if (several := self.markets.several(theta)).any():
            warnings.append(
                IdentificationWarning(
                    f"At the estimate, {several_equilibria(self.sample.index, several)}. Maximum "
                    "likelihood and NPL can then pick the one nearest to each outcome, overstate "
                    "the effect of rivals and understate its error. 'twostep' needs only that like "
                    "markets play alike."
                )
            )
        return Remarks(warnings=warnings)


def fitted_beliefs(fit: Fit) -> Floats:
    """Return the beliefs in a fit's own program."""
    return fit.program(GameLikelihood).beliefs_in(fit.instance.model)
