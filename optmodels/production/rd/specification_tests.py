"""The specification tests: each fits a variant of the model, with the same search for minima."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import call

import numpy as np
import pandas as pd
from scipy import special

from optmodels.base.arguments import require_count
from optmodels.base.errors import (
    ConvergenceError,
    IdentificationError,
    InferenceWarning,
    OptModelsError,
    SpecificationError,
    gathering_warnings,
    warn,
)
from optmodels.base.limits import MAX_STARTS
from optmodels.base.parallel import run_tasks
from optmodels.engine.fit import Fit, Settings
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.instance import Instance
from optmodels.equations.recording import with_parameters
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Parameters, parameter_model
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_program import MomentProgram
from optmodels.numerics.linalg import dependent_columns, rank_of
from optmodels.numerics.tolerances import SAME_CRITERION
from optmodels.production.laws import KnowledgeCapital, Sieve
from optmodels.production.panel import LAG
from optmodels.production.rd.diagnostics import few_firms
from optmodels.production.rd.equation import IN_DEMAND, OutputEquation
from optmodels.production.rd.steps import DEFAULT_STARTS, SearchedProduction
from optmodels_solvers.arrays import Floats

_SUBSETS = {
    "lagged_labor": {"labor_lag"},
    "lagged_materials": {"materials_lag"},
    "capital": {"capital", "capital_lag"},
}


@dataclass(frozen=True)
class Minimum:
    """A model's lowest certified GMM objective under a weight, and its degrees of freedom."""

    model: SearchedProduction
    weight: Weight
    settings: Settings
    theta: Floats
    objective: float
    df: int

    @classmethod
    def find(
        cls, model: SearchedProduction, weight: Weight, settings: Settings, start: Floats
    ) -> Minimum:
        if len(model.names) < len(model.parameters):
            raise IdentificationError("There would be fewer instruments than parameters.")
        gmm, rng = (
            model.weighted(start, weight, "GMM for a test"),
            np.random.default_rng(settings.seed),
        )
        instance, failures = Instance(gmm, settings.restrictions), []
        count = settings.starts if isinstance(settings.starts, int) else DEFAULT_STARTS
        # The points come lowest first, and only the lowest minimum that can be certified counts.
        for point in gmm.starts.random(start, settings.restrictions, count - 1, rng):
            try:
                optimum = instance.optimise(settings.solver, point, fall_back=False)
            except OptModelsError as error:
                failures.append(error)
                continue
            df = len(model.names) - len(start) + rank_of(optimum.binding.jacobian)
            return cls(model, weight, settings, optimum.theta, optimum.criterion, df)
        raise failures[0]

    @property
    def named(self) -> dict[str, float]:
        return dict(zip(self.model.parameters, self.theta, strict=True))

    def with_equation(self, equation: OutputEquation) -> Minimum:
        """Minimise again with other terms, starting from the parameters that they share."""
        variant, known = (
            replace(self.model, equation=equation, parameters=equation.names),
            self.named,
        )
        shared = np.array([known.get(name.removeprefix(IN_DEMAND), 0.0) for name in equation.names])
        objective = variant.concentrated(self.weight)
        start = objective.completed(objective.reduced(shared))
        settings = replace(self.settings, restrictions=self._restrictions_for(equation))
        return self.find(variant, self.weight, settings, start)

    def with_moments(self, kept: list[str]) -> Minimum:
        """Minimise again on some moments, with the inverse of their block of the covariance."""
        rows = np.isin(self.model.names, kept)
        weight = Weight.inverse_of(self.weight.inverse_root[rows].T)
        variant = replace(self.model, names=kept)
        return self.find(variant, weight, self.settings, self.theta)

    def _restrictions_for(self, equation: OutputEquation) -> Restrictions:
        """Carry the fit's restrictions over to another equation's parameters."""
        restrictions, owner = self.settings.restrictions, parameter_model(equation.names)
        try:
            restrictions.impose(owner)
        except SpecificationError:
            raise SpecificationError(
                "The fit constrains a parameter that this test leaves out."
            ) from None
        theta = Parameters(owner.theta.items())
        relations = {
            label: (lower, with_parameters(body, theta), upper)
            for label, (lower, body, upper) in restrictions.relations.items()
        }
        return replace(restrictions, owner=owner, relations=relations)


@gathering_warnings()
def specification_tests(fit: Fit, starts: int | None, n_jobs: int | None) -> pd.DataFrame:
    """See `ProductionResult.specification_tests`."""
    if starts is not None:
        require_count("starts", starts, most=MAX_STARTS)
    full = efficient_minimum(fit, starts)
    tasks = dict(_tests(full))
    guarded = [partial(_guarded, task) for task in tasks.values()]
    outcomes = run_tasks(call, guarded, "Specification tests", n_jobs=n_jobs)
    tests = {"overidentification": HypothesisTest.chi_square(full.objective, full.df)}
    tests |= dict(zip(tasks, outcomes, strict=True))
    if shortage := few_firms(full.model):
        warn(
            f"{shortage} That is too few to trust the tests: with 4 per instrument, that of "
            "exogeneity rejects about half of true hypotheses at the 5% level.",
            InferenceWarning,
        )
    for name, test in tests.items():
        if math.isnan(test.statistic):
            warn(f"The test {name!r} cannot be computed. {test.note}", InferenceWarning)
    rows = [(test.statistic, test.df or math.nan, test.pvalue) for test in tests.values()]
    return pd.DataFrame(rows, pd.Index(list(tests), name="test"), ["statistic", "df", "pvalue"])


def efficient_minimum(fit: Fit, starts: int | None) -> Minimum:
    """Return the fit as the minimum under an efficient weight, solving for one if it is not."""
    model, weight = fit.specified(SearchedProduction), fit.program(MomentProgram).efficient_weight
    restrictions = fit.restrictions(
        "The tests cannot carry the edits of this problem to other models. Only constraints, "
        "bounds and fixed values of theta can be."
    )
    settings = Settings(restrictions, solver=fit.solver(), starts=starts, seed=fit.settings.seed)
    if weight is not None:
        df = len(model.names) - fit.estimates.free_count
        return Minimum(model, weight, settings, fit.theta, fit.criterion, df)
    return Minimum.find(model, model.conditions.efficient_weight(fit.theta), settings, fit.theta)


def restricted_equations(equation: OutputEquation) -> dict[str, OutputEquation]:
    """Return the equation under each hypothesis that restricts it."""
    law = equation.law
    assert isinstance(law, Sieve)
    variants = {
        "exogeneity": replace(equation, law=Sieve.exogenous(law.degree)),
        "separability": replace(equation, law=law.separable()),
        "perfect_competition": replace(equation, demand_terms={}),
    }
    return {name: each for name, each in variants.items() if len(each.names) < len(equation.names)}


def _tests(full: Minimum) -> Iterator[tuple[str, Callable[[], HypothesisTest]]]:
    model = full.model
    for name, equation in restricted_equations(model.equation).items():
        yield name, partial(_restriction, full, equation)
    for name, suspects in _SUBSETS.items():
        kept = [z for z in model.names if suspects.isdisjoint(model.factors.get(z, ()))]
        if len(kept) < len(model.names):
            yield name, partial(_subset, full, kept)
    yield "equal_coefficients", partial(_equal_coefficients, full)
    if "rd" in model.panel.observed:
        yield "rivers_vuong", partial(_rivers_vuong, full)


def _guarded(test: Callable[[], HypothesisTest]) -> HypothesisTest:
    try:
        return test()
    except OptModelsError as error:
        return HypothesisTest.withheld(str(error))


def _difference(narrow: Minimum, wide: Minimum) -> HypothesisTest:
    rise = narrow.objective - wide.objective
    if rise < -SAME_CRITERION * max(1.0, wide.objective):
        raise ConvergenceError(
            f"The objective is {-rise:.4g} lower under the hypothesis, so the unrestricted fit is "
            "only a local minimum. Fit again with more starts=."
        )
    return HypothesisTest.chi_square(rise, narrow.df - wide.df)


def _restriction(full: Minimum, equation: OutputEquation) -> HypothesisTest:
    return _difference(full.with_equation(equation), full)


def _subset(full: Minimum, kept: list[str]) -> HypothesisTest:
    return _difference(full, full.with_moments(kept))


def _equal_coefficients(full: Minimum) -> HypothesisTest:
    """Give the inverse demand elasticities of its own, as many as the data can tell apart.

    g absorbs the scale of h, so without all prices one combination of them is not identified.
    """
    equation, row, theta = full.model.equation, full.model.sample.columns, full.named
    h = equation.productivity(row, theta, LAG)
    columns = {name: row[name + LAG] for name in equation.price_dummies}
    columns |= {"Intercept": np.ones(len(h)), "h": h}
    for name in dict.fromkeys(["capital", equation.proxy, *equation.inputs]):
        # h is affine in each elasticity.
        columns[name] = equation.productivity(row, theta | {name: theta[name] + 1}, LAG) - h
    absorbed = dependent_columns(np.column_stack(list(columns.values())), list(columns))
    released = tuple(name for name in equation.inputs if name not in absorbed)
    return _difference(full, full.with_equation(replace(equation, released=released)))


def _rivers_vuong(full: Minimum) -> HypothesisTest:
    """Compare first-step objectives, allowing for the error in their common weight."""
    model, row = full.model, full.model.sample.columns
    sieve = Minimum.find(model, model.first_weight(), full.settings, full.theta)
    performs = row["performer" + LAG] > 0
    law = KnowledgeCapital(
        typical_h=float(model.equation.productivity(row, sieve.named, LAG)[performs].mean()),
        typical_r=float(row["log_rd" + LAG][performs].mean()),
        nonperformers=not performs.all(),
    )
    rival = sieve.with_equation(replace(model.equation, law=law))
    shares = _objective_shares(sieve) - _objective_shares(rival)
    variance = model.sample.dependence.outer_sum((shares - shares.mean())[:, None]).item()
    if not variance > 0:
        return HypothesisTest.withheld("The objectives' difference has no positive variance.")
    statistic = (sieve.objective - rival.objective) / math.sqrt(variance)
    return HypothesisTest(statistic, 0, 2 * float(special.ndtr(-abs(statistic))))


def _objective_shares(minimum: Minimum) -> Floats:
    """Return each firm's ``2 gbar'A g_j - gbar'A Z_j'Z_j A gbar``."""
    model, root = minimum.model, minimum.weight.root
    moments = model.conditions.at(minimum.theta).units
    weighted_mean = root.T @ (root @ moments.mean(axis=0))
    squares = np.sum([(z @ weighted_mean) ** 2 for z in model.instruments(0.5)], axis=0)
    shares: Floats = 2 * moments @ weighted_mean - model.sample.by_unit(squares[:, None])[:, 0]
    return shares
