"""Drawing bootstrap samples, and repeating a fit on each."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from optmodels.base.arguments import require_choice
from optmodels.base.errors import (
    ConvergenceError,
    ConvergenceWarning,
    ConvexHullError,
    InferenceWarning,
    OptModelsError,
    OptModelsWarning,
    listing,
    warn,
)
from optmodels.base.parallel import run_tasks, streams
from optmodels.base.types import Constraints, Seed, SolverChoice
from optmodels.engine.draws import RandomDraw
from optmodels.engine.edits import Edits
from optmodels.engine.estimation import lost_parameters, refit, replayable_edits
from optmodels.engine.fit import Fit, Specification
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.recycling import Recycler
from optmodels.equations.restrictions import Restrictions
from optmodels.inference.bootstrap_result import Bootstrap, Replicate
from optmodels.inference.ratio import ratio_problem, ratio_test
from optmodels.report.columns import fit_column
from optmodels_solvers.arrays import Floats
from optmodels_solvers.filters import filtering

_METHODS = ("pairs", "implied", "recentred")
NULL_TEST = "constraints"


class Plan(NamedTuple):
    """The arguments of `Result.bootstrap` that say what happens in a draw."""

    method: str
    constraints: Constraints
    warm: bool
    solver: SolverChoice | None


@dataclass(frozen=True)
class _Experiment:
    """One draw as a function of its random stream."""

    fit: Fit
    population: Specification
    probabilities: Floats | None
    null: Restrictions | None
    changes: dict[str, Any]
    recycler: Recycler = field(default_factory=Recycler)

    def __call__(self, stream: np.random.SeedSequence) -> Replicate:
        draw = RandomDraw(np.random.default_rng(stream), self.probabilities)
        with filtering("ignore", OptModelsWarning):
            try:
                drawn = self.population.resampled(draw)
                if self.null is not None and set(self.fit.estimates.names) - set(drawn.parameters):
                    raise lost_parameters(self.fit, drawn)
                with self.recycler.draw(drawn.sample):
                    again = refit(self.fit, drawn, **self.changes)
                tests = dict(again.inference.tests)
                if self.null is not None:
                    tests[NULL_TEST] = ratio_test(again, self.null)
            except OptModelsError as error:
                return Replicate.failed(error, outside_hull=isinstance(error, ConvexHullError))
        statistics = {name: test.statistic for name, test in tests.items() if test.df}
        lost = [*self.fit.specification.incomparable(), *drawn.incomparable()]
        places = {name: at for at, name in enumerate(again.estimates.names) if name not in lost}
        taken = [places.get(name, -1) for name in self.fit.estimates.names]
        theta = np.append(again.theta, np.nan)[taken]
        errors = np.append(again.estimates.errors, np.nan)[taken]
        return Replicate(theta, errors, statistics, stray=drawn.spurious(again.theta))


def _true_in_draws(constraints: Constraints, fit: Fit, method: str) -> Restrictions:
    """Shift the right sides of constraints so that they hold in the population that is drawn from.

    Plain draws centre on the optimum of the ratio test's own criterion, which after an inefficient
    fit is not the estimate. The other methods make every moment hold at the estimate.
    """
    null, theta = Restrictions.of_null(constraints, fit.estimates.names), fit.theta
    if method == "pairs" and not fit.estimates.no_ratio:
        _, theta, _ = ratio_problem(fit)
    gaps, _ = null.linearised(theta, "A ratio test")
    shifted = zip(null.relations.items(), gaps.tolist(), strict=True)
    relations = {k: (side + gap, body, side + gap) for (k, (side, body, _)), gap in shifted}
    return replace(null, relations=relations)


def _population(fit: Fit, method: str) -> tuple[Specification, Floats | None]:
    """Return the model whose units are drawn, and their probabilities unless they are equal."""
    require_choice("method", method, _METHODS)
    if method == "recentred":
        return fit.specification.recentred(fit.theta), None
    implied = fit.specification.implied_probabilities(fit.theta) if method == "implied" else None
    return fit.specification, implied


def _not_calibrated(fit: Fit) -> HypothesisTest:
    advice = "Use method='implied' or 'recentred'."
    if fit.specification.given is not None:
        advice = "The methods that do need all the steps' moments in one model."
    return HypothesisTest.withheld(
        f"Plain resampling does not impose the null, so it cannot calibrate this test. {advice}"
    )


def bootstrap(
    fit: Fit, plan: Plan, reps: int, seed: Seed, n_jobs: int | None, progress: bool | None
) -> Bootstrap:
    """Run a bootstrap; see `Result.bootstrap`."""
    method, constraints, warm, solver = plan
    seeds = streams(seed, reps)
    replayable_edits(fit)
    if limiting := Edits(fit.instance.model).limiting_definitions:
        warn(
            f"The draws leave out {listing(limiting)}, which is slack here but may limit the "
            "parameters in other samples. State any such limit by constraints= or bounds=.",
            InferenceWarning,
        )
    fit.specification.resampled(np.arange)  # a model that cannot be resampled says so once, here
    population, probabilities = _population(fit, method)
    changes: dict[str, Any] = {"solver": fit.solver(solver), "n_jobs": None, "remarks": False}
    changes |= {"inner": True, "solver_chosen": fit.settings.solver_chosen or solver is not None}
    if warm:
        changes |= {"start": fit.theta, "starts": None}
    observed = {name: test for name, test in fit.inference.tests.items() if test.df}
    null = None
    if constraints is not None:
        observed[NULL_TEST] = ratio_test(fit, constraints)
        null = _true_in_draws(constraints, fit, method)
    experiment = _Experiment(fit, population, probabilities, null, changes)
    result = partial(_result, fit, method, observed)
    return result(
        run_tasks(
            experiment, seeds, "Bootstrap", n_jobs=n_jobs, progress=progress, summarise=result
        )
    )


def _result(
    fit: Fit, method: str, observed: dict[str, HypothesisTest], draws: list[Replicate]
) -> Bootstrap:
    """Gather the draws, and warn of what is wrong with them."""
    reps = len(draws)
    failures = [draw.error for draw in draws if draw.error]
    if len(failures) == reps:
        raise ConvergenceError(f"All {reps} bootstrap draws failed. The first: {failures[0]}")
    if failures:
        warn(
            f"{len(failures)} of {reps} bootstrap draws failed and are left out, which can make "
            f"the spread look too small; `failures` lists them. The first: {failures[0]}",
            ConvergenceWarning,
        )
    strays = [draw.stray for draw in draws if draw.stray]
    if strays and not fit.specification.spurious(fit.theta):  # or else the fit has said so
        warn(
            f"{len(strays)} of {reps} bootstrap draws may have landed on another root than the "
            "estimate's. They are kept, and can inflate the standard errors many times over: see "
            f"`draws`, and prefer percentile intervals. The first: {strays[0]}",
            ConvergenceWarning,
        )
    if (
        fit.sample is not None
        and fit.sample.cluster_dummies
        and not fit.specification.incomparable()
    ):
        warn(
            f"The columns {listing(fit.sample.cluster_dummies)} each mark one cluster, which is "
            "another in each draw. Ignore the draws of their coefficients and of an intercept.",
            InferenceWarning,
        )
    # Plain draws come from a population in which the overidentifying restrictions are false.
    valid = [name for name in observed if name == NULL_TEST or method != "pairs"]
    observed |= {name: _not_calibrated(fit) for name in observed if name not in valid}
    on_bound = fit.estimates.binding.boundary or fit.estimates.binding.inequalities
    if on_bound and not fit.specification.expects_binding_limits:
        warn("The estimate is on a bound, where the bootstrap is not consistent.", InferenceWarning)
    sample = fit.sample
    scheme = f"{method}, by {'unit' if sample is None else sample.unit_name.removesuffix('s')}"
    # A bootstrap keeps none of the fit's data, and has draws of the parameters alone.
    column = fit_column(fit)
    measures = dict(column.measures()).copy
    about = replace(column, measures=measures, tests=dict, diagnostics=dict, further=None)
    return Bootstrap(about, fit.specification.tabulation.outcomes, observed, valid, draws, scheme)
