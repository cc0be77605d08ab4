"""Inkmann's (2005) moments: those of interest over the chance of being seen, and the scores.

With ``s_k = 1`` for a row that passes stage k, and ``p_k = F(w_k'gamma_k)``::

    E s_K g(beta) / (p_1 ... p_K) = 0                                   for each block, seen after K
    E s_(k-1) d/dgamma_k [s_k log p_k + (1 - s_k) log(1 - p_k)] = 0     for each modelled k

Blocks whose moments have the same names are added up, which is Wooldridge's (2002) pooling.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from optmodels.base.errors import ConvergenceError, IdentificationError, add_advice
from optmodels.engine.fit import Fit, Remarks, Settings, Step, Tabulation
from optmodels.equations.conditions import Conditions
from optmodels.equations.expressions import exp
from optmodels.equations.redundancy import redundant_moments
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.estimators.steps import FirstStep
from optmodels.ipw.diagnostics import Weighting
from optmodels.ipw.first_step import CautiousDescent, Combinations, weighted_least_squares
from optmodels.ipw.plan import MomentPlan
from optmodels.ipw.stages import selection_start
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats


class WeightedMoments(CautiousDescent, MomentSpecification):
    """The blocks and stages of a `plan`. A row's cell counts the stages that it passed."""

    @property
    def tabulation(self) -> Tabulation:
        own = dict(each[-1].equation for each in self.plan.equations.values()) or {"": ""}
        modelled = [stage for stage in self.plan.stages if stage.attributes]
        prefixes = [stage.prefix for stage in modelled]
        stages = {s.prefix: s.name if prefixes.count(s.prefix) == 1 else "" for s in modelled}
        return Tabulation(own | stages)

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        passed, stages = int(row.cell.removeprefix("passed_")), self.plan.stages
        log_p = [stage.log_probability(row, theta) for stage in stages[:passed]]
        moments: dict[str, Expression] = {}
        for block in self.plan.blocks:
            if block.depth <= passed:
                weight = exp(-sum(log_p[: block.depth]))
                for name, g in block.moments(row, theta).items():
                    moments[name] = moments.get(name, 0) + g * weight
        for stage in stages[: passed + 1]:
            for name, score in stage.score(row, theta, passed > stage.depth).items():
                moments[name] = moments.get(name, 0) + score
        return moments

    @classmethod
    def of(cls, plan: MomentPlan, sample: Sample, name: str) -> WeightedMoments:
        """Return the model without its redundant moments, unless it is not identified."""
        sample.require_rows(len(plan.moments))
        pruned, redundant = plan.pruned(sample)
        model = cls(
            name=name,
            description=plan.description,
            parameters=plan.coefficients + plan.selection_parameters,
            sample=sample,
            names=plan.moments,
            plan=pruned,
        )
        if plan.start:
            return model.without(redundant_moments(model.conditions, model.start()), "moment")
        plan.require_regressors(sample)
        model = model.without(redundant, "instrument")
        model.start()  # refuses separation now, and not at the first fit
        plan, sample, mix = pruned.orthogonalised(sample)
        return model if mix is None else replace(model, plan=plan, sample=sample, mix=mix)

    @cached_property
    def _start(self) -> Floats:
        plan, start = self.plan, selection_start(self.plan.stages, self.sample)
        start |= plan.start or weighted_least_squares(plan, self.sample, start)[0]
        return np.array([start[name] for name in self.parameters])

    def start(self) -> Floats:
        return self._start.copy()

    def plain_start(self) -> Floats:
        return np.array([self.plan.start.get(name, 0.0) for name in self.parameters])

    def on(self, sample: Sample) -> Self:
        self.plan.require_regressors(sample)
        drawn = super().on(sample)
        drawn.start()  # a bootstrap draw can be separated though the data are not
        return drawn

    def first_step(self, settings: Settings) -> Step:
        theta = self.initial(settings)
        first = Combinations.of(self, self.plan, self.given_selection(theta))
        # Unrestricted descent could end at a root that the restrictions are there to rule out.
        theta = theta if settings.restrictions or not settings.presolve else first.start()
        title = "maximum likelihood of selection, then pooled weighted moments"
        return first.inefficient_step(first.weighted(theta, first.first_weight(theta), title))

    def first_estimate(self, settings: Settings, given: FirstStep) -> tuple[Floats, Fit | None]:
        try:
            return super().first_estimate(settings, given)
        except (ConvergenceError, IdentificationError) as error:
            if given is not None and self.plan.selection_parameters:
                advice = "With this first_step= the criterion may have no minimum: try the default."
                add_advice(error, advice)
            raise

    def weighting(self, theta: Floats) -> Weighting:
        values = dict(zip(self.parameters, theta, strict=True))
        return Weighting(self.plan.stages, self.sample, values)

    def residuals(self, theta: Floats) -> tuple[str, Floats]:
        """Name and return the first equation's residuals in the rows that passed every stage."""
        depth = len(self.plan.stages)
        block = next(block for block in self.plan.blocks if block.depth == depth)

        def of_row(row: Row, theta: Parameters) -> dict[str, Expression]:
            return {"u": block.residual(row, theta)} if row.cell == f"passed_{depth}" else {}

        sample = self.sample
        alone = Conditions(sample=sample, parameters=self.parameters, names=["u"], of_row=of_row)
        return block.residual_name, alone.at(theta).rows[:, 0] / sample.row_weights

    def remarks(self, theta: Floats) -> Remarks:
        weighting = self.weighting(theta)
        return Remarks([*self.plan.notes, weighting.note()], weighting.warnings())
