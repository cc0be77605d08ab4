"""Any ordinary Pyomo model as an estimator."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pyomo.common.gc_manager import PauseGC

from optmodels.api.model import Model
from optmodels.api.problem import Problem
from optmodels.api.result import Result
from optmodels.base.errors import SpecificationError
from optmodels.base.types import Constraints, MethodChoice
from optmodels.engine.draws import Draw, RandomDraw
from optmodels.engine.estimates import estimate_table
from optmodels.engine.fit import Fit, Method, Methods, Settings, Specification, Step
from optmodels.engine.formulation import Estimator
from optmodels.engine.influence import influence_at
from optmodels.equations.restrictions import Bounds, Restrictions
from optmodels.equations.rows import read_values
from optmodels.programs.copying import flat_clone
from optmodels.programs.formulation import FlatGuard, Template, TotalStarts, WeightedProgram
from optmodels.programs.reading import read_params, read_units, require_model, require_weights
from optmodels.programs.restating import Parts, Restatement
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Component, Floats, PyomoModel
from optmodels_solvers.recursion import room

_AT_ONCE = 100


class ProgramSpecification(Specification):
    """A restated model, with a weight for each of the sample's rows."""

    sample: Sample
    template: Template
    weights: Floats
    expects_binding_limits = True

    def start(self) -> Floats:
        return read_values(self.template.model.theta)

    def methods(self) -> Methods:
        return {"program": Method(type(self).step)}

    def step(self, settings: Settings) -> Step:
        program = WeightedProgram(self.template, self.sample, self.weights)
        estimator = Estimator(
            program, self.initial(settings), TotalStarts(program), FlatGuard(program)
        )
        return Step(self, estimator, self._no_contributions)

    def _no_contributions(self, theta: Floats) -> Floats:
        raise SpecificationError("A Program has no moments or scores. Use its influence.")

    @property
    def no_ratio(self) -> str:
        return "Ratio tests are withheld: a Program's objective need not give a chi-square."

    def resampled(self, draw: Draw) -> Self:
        count = len(self.sample.units)
        if isinstance(draw, RandomDraw):
            return replace(self, weights=self.sample.by_row(draw.rng.standard_exponential(count)))
        return self if np.array_equal(draw(count), np.arange(count)) else self.on(self.sample)

    @property
    def no_omission(self) -> str:
        return "in a Program, a weight of zero would leave a unit's own variables free"

    def on(self, sample: Sample) -> Self:
        raise SpecificationError(
            f"Units cannot be left out, or drawn together with another fit's: {self.no_omission}. "
            "Its own bootstrap draws positive weights."
        )


def _errors_of_others(fit: Fit) -> Floats:
    """Return the standard errors of the other variables, a few at a time to bound the memory."""
    instance = fit.instance.clone()
    others = list(Parts.of(instance.model).others.values())
    if fit.estimates.withheld or not others:
        return np.full(len(others), np.nan)
    solved, errors = instance.resume(), []
    for first in range(0, len(others), _AT_ONCE):
        influence = influence_at(fit.step, solved, others[first : first + _AT_ONCE])
        errors.append(np.linalg.norm(influence.to_numpy()[:, len(fit.theta) :], axis=0))
    scaled: Floats = np.concatenate(errors) * math.sqrt(fit.factor)
    return scaled


class ProgramResult(Result):
    """The `Result` of a `Program`."""

    @property
    def variables(self) -> pd.DataFrame:
        """The model's other variables and any that were added, with the columns of `to_frame`."""
        others = Parts.of(self._fit.instance.model).others
        values = pd.Series([v.value for v in others.values()], list(others), dtype=float)
        own, added = estimate_table(values, _errors_of_others(self._fit)), super().variables
        return pd.concat([own, added]) if len(added) else own


class Program(Model[ProgramResult]):
    """An ordinary Pyomo model as an estimator, with sandwich standard errors.

    Each unit's terms are multiplied by a weight of one. A unit's influence is the derivative of
    the solution in its weight, wherever that stands: in the objective, constraints, bounds or
    Expressions. Terms without a weight count as known. `fit` and `formulate` take no method. Ratio
    tests and profiles are withheld, and the bootstrap draws exponential weights of mean one.

    Parameters
    ----------
    model : pyomo.environ.ConcreteModel
        With one active objective and continuous variables, whose values are the start. It is
        copied, and never changes.
    params : Var or list of Var
        The variables to report, named as Pyomo names them: ``beta[educ]``. The others are in
        ``fit.variables``. Their bounds, and constraints on them alone, act as ``bounds=`` and
        ``constraints=`` do, and a problem has those constraints as ``model.restriction[name]``.
    weights : Param
        Mutable and all ones. Its index labels the units.
    cluster : pandas.Series, optional
        The cluster of each of those labels.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import optmodels as om
    >>> educ = om.data.load("mroz")["educ"]
    >>> m = pyo.ConcreteModel()
    >>> m.w = pyo.Param(list(educ.index), initialize=1.0, mutable=True)
    >>> m.mean = pyo.Var()
    >>> m.squares = pyo.Objective(expr=sum(m.w[i] * (y - m.mean) ** 2 for i, y in educ.items()))
    >>> om.Program(m, params=m.mean, weights=m.w).fit().std_errors.round(3).to_dict()
    {'mean': 0.083}
    """

    def __init__(
        self,
        model: PyomoModel,
        params: Component | list[Component],
        weights: Component,
        cluster: pd.Series | None = None,
    ) -> None:
        require_model(model)
        entries = read_params(model, params)
        require_weights(model, weights)
        with PauseGC(), room():
            copy, copies = flat_clone(model)
            own, held = [copies[id(entry)] for entry in entries], copies[id(weights)]
            sample = read_units(held, cluster)
            self._stated = Restatement(copy, own, held, list(sample.index)).run()
        specification = ProgramSpecification(
            name=type(self).__name__,
            description=f"a Pyomo model with the weights {weights.name}",
            parameters=list(copy.theta),
            sample=sample,
            template=Template(copy),
            weights=np.ones(len(sample)),
        )
        super().__init__(specification, ProgramResult)

    def formulate(
        self,
        method: MethodChoice = None,
        *,
        constraints: Constraints = None,
        bounds: Bounds | None = None,
        **options: Any,
    ) -> Problem[ProgramResult]:
        """Return the problem, which is a copy of the model; see `Model.formulate`."""
        if method is not None:
            raise SpecificationError(f"A Program is its own method, so it takes no {method!r}.")
        asked = Restrictions.parse(constraints, self._specification.parameters, bounds)
        both: Any = _joined(self._stated, asked)
        return super().formulate(constraints=both, **options)


def _joined(own: Restrictions, asked: Restrictions) -> Restrictions:
    """Return a model's own restrictions together with those given to ``fit``."""
    bounds = dict(own.bounds)
    for name, pair in asked.bounds.items():
        sides = zip(pair, bounds.get(name, (None, None)), strict=True)
        lower, upper = ([limit for limit in side if limit is not None] for side in sides)
        bounds[name] = max(lower, default=None), min(upper, default=None)
    labelled = {f"{k}'" if k in own.relations else k: each for k, each in asked.relations.items()}
    return replace(own, relations={**own.relations, **labelled}, bounds=bounds)
