"""Maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING

import pyomo.core as pyo

from optmodels.core.edits import Binding
from optmodels.core.errors import ConvergenceError
from optmodels.core.formulation import Formulation, Inference, Preparation
from optmodels.core.linalg import lengths
from optmodels.core.restrictions import Restrictions
from optmodels.core.rows import RowModel, read_values
from optmodels.inference.sandwich import inverse_information, sandwich
from optmodels.likelihood.evaluation import LikelihoodAt
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import Solution
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.likelihood.model import LikelihoodModel


class MaximumLikelihood(Formulation):
    """The maximum of a log likelihood, with sampling weights w of mean one:

    ::

        maximise    sum_i w_i log f(row_i; theta)     over theta
        subject to  the limits of the parameter space
    """  # noqa: D400

    source: LikelihoodModel
    title = "maximum likelihood"
    covariances = MappingProxyType(
        {
            "robust": "sandwich of the Hessian and the scores",
            "hessian": "inverse of the observed information",
        }
    )

    def __init__(self, source: LikelihoodModel, start: Floats) -> None:
        self.source = source
        self.start = start

    def state(self) -> PyomoModel:
        source = self.source
        rows = RowModel(source._sample, source._names, self.title)
        for name, limits in source._limits.items():
            rows.theta[name].bounds = limits
        loglik = rows.total(lambda row: row.weighted(source._log_density(row, rows.theta)))
        rows.model.objective = pyo.Objective(expr=loglik, sense=pyo.maximize)
        return rows.model

    def at(self, model: PyomoModel) -> LikelihoodAt:
        return self.source._at(read_values(model.theta))

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling()
        root = at.root / math.sqrt(at.dispersion)
        return Scaling(roots=[(model.theta, root)], objective=1 / at.dispersion)

    def spread(self, theta: Floats) -> Floats:
        return math.sqrt(len(self.source._sample)) / lengths(self.source._at(theta).root)

    def default_starts(self, theta: Floats, seed: int) -> Sequence[Floats]:
        return self.source._default_starts(theta)

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        if not cold and not self.at(model).finite:
            raise ConvergenceError("The log likelihood is not finite at this starting point.")
        return Preparation()

    def criterion(self, model: PyomoModel, solution: Solution) -> float:
        return -2 * solution.report.objective

    def contributions(self, theta: Floats) -> Floats:
        return self.source._at(theta).scores

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        source, sample, at = self.source, self.source._sample, self.at(model)
        bread = inverse_information(at.information, binding.jacobian, source._names)
        return Inference(
            cov=bread if cov == "hessian" else sandwich(bread, sample.by_unit(at.scores)),
            bread=bread,
            loglik=at.value,
            notes=source._notes(at.theta),
            warnings=source._warnings(at.theta),
        )
