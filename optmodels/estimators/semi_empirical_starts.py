"""Stating, scaling and reading a likelihood that is tied to moments, whatever its weights."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from optmodels.core.problem import Problem
from optmodels.engine.edits import Binding, Edits
from optmodels.engine.formulation import (
    RANDOM_FALLBACKS,
    Formulation,
    Inference,
    Preparation,
    Settings,
)
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Parameters, Row, RowModel, read_values
from optmodels.estimators.likelihood_methods import NOT_CHI_SQUARE
from optmodels.estimators.semi_empirical_covariance import JointAt, Saddle
from optmodels.estimators.tilting import Tilt
from optmodels.numerics.errors import ConvergenceError, OptModelsError, SolveError
from optmodels.numerics.linalg import rank_of
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import Solution
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.likelihood.semi_empirical_model import SemiEmpiricalModel


class ConstrainedLikelihood(Formulation):
    """The base of the programs that maximise a likelihood subject to moments."""

    source: SemiEmpiricalModel
    tilts: bool  # whether the weights are variables

    def __init__(self, source: SemiEmpiricalModel, start: Floats) -> None:
        self.source = source
        self.start = start
        self.count = len(source._sample.units)
        efficient = self.tilts and source._plain_rows
        self.covariances = {
            "robust": "efficient sandwich, inv(S + A' inv(B) A)/n"
            if efficient
            else "sandwich of the scores and the moments",
            "sandwich": "sandwich with the observed Hessian, for a density that may be wrong",
            **({"hessian": "inverse curvature of the profile objective"} if efficient else {}),
        }

    def likelihood(self) -> tuple[RowModel, Parameters, Expression]:
        """Begin the model. Return it, what its rows may read, and the log likelihood."""
        source = self.source
        rows = RowModel(source._sample, source._names, self.title)
        model, theta = rows.model, rows.theta
        model.moments = pyo.Set(initialize=source._moment_names, dimen=1)
        for name, limits in source._limits.items():
            theta[name].bounds = limits
        if shorthands := source._shorthands(theta):
            model.terms = pyo.Set(initialize=list(shorthands), dimen=1)
            model.term = pyo.Var(model.terms, initialize=0.0)
            definitions = {name: model.term[name] == body for name, body in shorthands.items()}
            model.definition = pyo.Constraint(model.terms, rule=definitions)
            theta = Parameters({**theta, **dict(model.term.items())})
        return rows, theta, rows.total(lambda row: row.weighted(source._log_density(row, theta)))

    def moment_sums(
        self, rows: RowModel, theta: Parameters, weight: Callable[[Row], Expression]
    ) -> dict[str, Expression]:
        moments = self.source._cached_conditions._weighted_moments
        return rows.totals(lambda row: {j: weight(row) * g for j, g in moments(row, theta).items()})

    def at(self, model: PyomoModel) -> JointAt:
        return self.source._joint(read_values(model.theta))

    def scaled_weights(self, model: PyomoModel) -> Floats:
        return np.ones(self.count)

    def scaling(self, model: PyomoModel) -> Scaling:
        at, source = self.at(model), self.source
        units: list[tuple[Any, Any]] = [(model.weight, 1 / self.count)] if self.tilts else []
        if model.component("term") is not None:
            units.append((model.term, source._shorthand_units()))
        if not at.finite:
            return Scaling(units)
        # A block that mixed all markets would tie every weight to every belief and every moment.
        roots = [([model.theta[j] for j in names], root) for names, root in at.block_roots()]
        constraints = dict(model.moment.items()) if model.component("moment") is not None else {}
        whiteners = [
            ([constraints[j] for j in names], self.count * whitener)
            for names, whitener in at.block_whiteners()
            if constraints.keys() >= set(names)
        ]
        return Scaling(units, roots, whiteners)

    def spread(self, theta: Floats) -> Floats:
        return self.source._spread(theta)

    def default_starts(self, theta: Floats, seed: int) -> Sequence[Floats]:
        return self.source._default_starts(theta)

    def draw_starts(self, theta: Floats, count: int, rng: np.random.Generator) -> Sequence[Floats]:
        return self.source._random_starts(theta, count, rng)

    def check(self, theta: Floats, edits: Edits) -> None:
        if edits.replayable:
            self.source._check(theta, edits.restrictions)

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        if not cold and not self.at(model).finite:
            raise ConvergenceError("The density or a moment is not finite at this starting point.")
        values = Parameters(zip(self.source._names, read_values(model.theta).tolist(), strict=True))
        for name, value in self.source._shorthands(values).items():
            if not model.term[name].fixed:
                model.term[name].set_value(value, skip_validation=True)
        return Preparation()

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        yield penalised_start(self.source, theta, restrictions)
        for point in self.draw_starts(theta, RANDOM_FALLBACKS, np.random.default_rng(0)):
            yield penalised_start(self.source, point, restrictions)

    def verify(self, model: PyomoModel, solution: Solution, binding: Binding) -> None:
        self.source._verify(read_values(model.theta))

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        if error.cut_short or not edits.replayable:
            return error
        return self.source._cause(error, theta, edits.restrictions)

    def solved_tilt(self, model: PyomoModel, solution: Solution) -> Tilt:
        prices = [
            solution.multipliers([model.moment[name]])[0] if name in model.moment else 0.0
            for name in model.moments
        ]
        return Tilt(0.0 - np.array(prices) / self.count, self.scaled_weights(model))

    def criterion(self, model: PyomoModel, solution: Solution) -> float:
        return -2 * solution.report.objective

    def for_ratio_tests(self, theta: Floats) -> Formulation:
        correlated = self.source._doubts(theta)
        self.source._allow_ratio_tests(["scores and moments are correlated"] if correlated else [])
        return self

    def contributions(self, theta: Floats) -> Floats:
        return self.source._joint(theta).rows

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        source, at, tilt = self.source, self.at(model), self.solved_tilt(model, solution)
        expected = Saddle(at, tilt, binding.jacobian, tilts=self.tilts)
        orthogonal = source._plain_rows and cov != "sandwich"
        saddle = expected if cov == "robust" else expected.observed()
        tests = {
            "LR": self._ratio_test(model, solution, binding),
            "LM": expected.multiplier_test(orthogonal=orthogonal),
        }
        doubts = source._doubts(at.theta) if source._plain_rows else []
        if doubts and tests["LR"].df:
            tests["LR"] = HypothesisTest.withheld("No LR test: scores and moments are correlated.")
        if source._blind_scores():
            tests["LM"] = HypothesisTest.withheld("No LM test, as all choose alike in some cell.")
        return Inference(
            cov=saddle.inverse if cov == "hessian" else saddle.covariance(orthogonal=orthogonal),
            bread=saddle.bread,
            tests=tests,
            weights=pd.Series(
                tilt.scaled_weights / self.count, source._sample.units, name="weight"
            ),
            multipliers=pd.Series(tilt.multipliers, source._moment_names, name="multiplier"),
            loglik=at.density.value,
            notes=source._notes(at.theta),
            warnings=[*source._warnings(at.theta), *(doubts if orthogonal else ())],
        )

    def _ratio_test(
        self, model: PyomoModel, solution: Solution, binding: Binding
    ) -> HypothesisTest:
        """Compare with the maximum of the likelihood alone, where the weights are uniform."""
        source = self.source
        if binding.foreign:
            return HypothesisTest.withheld("")
        try:
            bounds = Edits(model, model._statement).restrictions.bounds
            height, dimension = source._unconstrained_maximum(read_values(model.theta), bounds)
        except OptModelsError as error:
            return HypothesisTest.withheld(f"No LR test, as the unconstrained fit failed. {error}")
        # A limit of the parameter space restricts both models, so it is not under test.
        limits = np.eye(len(source._names))[np.isin(source._names, binding.boundary)]
        imposed = rank_of(binding.jacobian) - len(limits)
        df = dimension + len(source._moment_names) - len(source._names) + imposed
        statistic = 2 * (height - solution.report.objective)
        if df > 0 and not self.tilts:
            return HypothesisTest.withheld("With uniform weights LR is not chi-square: see LM.")
        if df > 0 and not source._plain_rows:
            return HypothesisTest.withheld(f"{NOT_CHI_SQUARE} See LM.")
        if statistic < -1e-5:
            return HypothesisTest.withheld("No LR test: the unconstrained fit is a local maximum.")
        if df <= 0 and statistic > 1e-3:
            raise ConvergenceError(
                "The model is exactly identified, but this optimum lies "
                f"{statistic / 2:.4g} below the unconstrained likelihood, so it is only a local "
                "one. Try other starting values.",
                solution.report,
                pd.Series(read_values(model.theta), source._names),
            )
        return HypothesisTest.chi_square(statistic, df)


class Penalised(ConstrainedLikelihood):
    """A small program that only ever gives starting values. It needs no convex hull.

    ::

        maximise    sum_i log f(row_i; theta) - |W sum_i psi(row_i; theta)|^2 / 2

    W whitens the moments at the start.
    """

    title = "penalised likelihood"
    tilts = False

    def state(self) -> PyomoModel:
        rows, theta, loglik = self.likelihood()
        model, sums = rows.model, self.moment_sums(rows, theta, lambda row: 1 / self.count)
        model.gap = pyo.Var(model.moments, initialize=0.0)
        relations = {}
        for names, whitener in self.source._joint(self.start).block_whiteners():
            root = np.linalg.inv(whitener) / self.count
            for name, line in zip(names, root.tolist(), strict=True):
                shares = zip(line, names, strict=True)
                relations[name] = sums[name] == sum(a * model.gap[j] for a, j in shares if a)
        model.moment = pyo.Constraint(model.moments, rule=relations)
        penalty = sum(gap**2 for gap in model.gap.values()) / 2
        model.objective = pyo.Objective(expr=loglik - penalty, sense=pyo.maximize)
        return model

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        at = self.source._joint(self.start)
        totals = dict(zip(self.source._moment_names, at.moments.total, strict=True))
        for names, whitener in at.block_whiteners():
            for name, gap in zip(names, whitener @ [totals[j] for j in names], strict=True):
                model.gap[name].set_value(float(gap))
        return super().prepare(model, restrictions, solver, cold=cold)

    def check(self, theta: Floats, edits: Edits) -> None:
        return


def penalised_start(
    source: SemiEmpiricalModel, theta: Floats, restrictions: Restrictions
) -> Floats:
    """Move `theta` towards the estimate, as far as that works. The second round renews W."""
    with suppress(SolveError):
        for _ in range(2):
            if source._joint(theta).finite:
                problem = Problem(Penalised(source, theta), Settings(restrictions))
                theta = problem._optimise(Solver(), fall_back=False).theta
    return theta
