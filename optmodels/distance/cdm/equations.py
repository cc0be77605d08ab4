"""The model of Crépon, Duguet and Mairesse (1998), by asymptotic least squares.

::

    selection       g* = x0'b0 + u0              research is observed if g* > 0
    research        k* = x1'b1 + u1
    innovation      t* = alpha_K k* + x2'b2 + u2
    productivity    q  = alpha_I t* + x3'b3 + u3

The first stage estimates b1, and the reduced forms pi2 and pi3 of the last two. The second
minimises ``g' W g`` in ``g = (pi2 - J21 b1 alpha_K - J22 b2,  pi3 - J32 pi2 alpha_I - J33 b3)``.
Each further innovation adds a block like the first, and a term in its own pi2 to the last.
"""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from optmodels.api.model import fit_quietly
from optmodels.base.errors import errors_within
from optmodels.distance.cdm.chain import Chain
from optmodels.distance.cdm.exclusions import Exclusion
from optmodels.distance.cdm.reduced_form import Regressions
from optmodels.distance.cdm.sequential import Sequential
from optmodels.distance.stacking import JointFits
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit, FitRequest, Methods, Remarks
from optmodels.equations.distance import DistanceConditions, record_restrictions
from optmodels.equations.rows import Parameters
from optmodels.estimators.distance_methods import DistanceSpecification
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.solver import Solver


def restrictions(
    exclusion: Exclusion, beta: Mapping[str, Expression], pi: Mapping[str, Expression]
) -> dict[str, Expression]:
    """Return ``pi - sum J_w pi_latent alpha - J_x b`` for one equation."""
    return {name: pi[name] - implied for name, implied in exclusion.implied(beta, pi).items()}


def restriction_names(exclusions: Iterable[Exclusion]) -> list[str]:
    """Name the restrictions: one for each coefficient of each reduced form."""
    return [f"{each.equation}.{term}" for each in exclusions for term in each.z]


class Innovation(Chain, DistanceSpecification):
    """The equations that have a latent regressor, as restrictions on their reduced forms."""

    def on(self, sample: Sample) -> Self:
        model = super().on(sample)
        return replace(model, names=restriction_names(model.exclusions))

    def after_tobit(self, tobit: JointFits, solver: Solver) -> Self:
        """Fit each other equation on all that explains it."""
        roles, models = self.roles, Regressions(self.sample, roles=self.roles)
        fits, names = dict(tobit.results), list(tobit.names)
        for exclusion in self.exclusions:
            with errors_within(
                f"In the reduced form of the {(name := exclusion.equation)} equation"
            ):
                model = (
                    models.innovation(roles, name, exclusion.z)
                    if name in roles.kinds
                    else models.linear(roles.outcomes[name], exclusion.z)
                )
                fits[name] = fit_quietly(*model, solver)
            names += [f"{name}.{term}" for term in fits[name].params.index]
        return replace(self, reduced=self.joined(fits, names))

    @cached_property
    def conditions(self) -> DistanceConditions:
        def every(beta: Parameters, pi: Parameters) -> dict[str, Expression]:
            return {
                k: g
                for exclusion in self.exclusions
                for k, g in restrictions(exclusion, beta, pi).items()
            }

        pi = self.first_stage.estimates
        g = record_restrictions(every, self.parameters, pi.names)
        return self.conditions_on(
            g, pi, more_units_than_estimates=self.first_stage.more_units_than_estimates
        )

    @cached_property
    def _sequential(self) -> Sequential:
        return Sequential(**{each.name: getattr(self, each.name) for each in fields(Chain)})

    def _step_by_step(self, request: FitRequest) -> Sequential:
        return self._sequential

    def methods(self) -> Methods:
        table = {
            k: m._replace(accepts=(Chain.with_first_stage,)) for k, m in super().methods().items()
        }
        sequential = self._sequential.methods()["sequential"]
        accepts = (Innovation._step_by_step, *sequential.accepts)
        return table | {"sequential": sequential._replace(accepts=accepts)}

    def start(self) -> Floats:
        return np.zeros(len(self.parameters))

    def neutral(self) -> Floats:
        return self.start()

    def never_settles(self, updates: int, moving: str) -> str:
        return " ".join([super().never_settles(updates, moving), *map(str, self._remarks.warnings)])

    def first_stage_influence(self) -> pd.DataFrame:
        return self.first_stage.influence.set_axis(self.sample.units)

    def first_stage_errors(self) -> Floats:
        return np.hstack([fit.row_errors() for fit in self.first_stage.fits.values()])

    def with_research(self, fit: Fit) -> Estimates:
        """Return the estimates and then the research equation's, with their joint covariance.

        Both are functions of the p reduced-form estimates, whose covariance is Omega. With B (k, m)
        the bread, D (m, p) the restrictions' slope in those, and P (r, p) picking out research's::

            cov = [B D; P] Omega [B D; P]'

        Influence errors take the two parts' influence, side by side, in its place.
        """
        reduced, bread = self.first_stage.estimates, fit.inference.variance.bread
        names, sensitivity = (
            list(self.further.names),
            self.sensitivity(fit.formulation, fit.cov_type, fit.theta),
        )
        if bread is None:
            bread = np.full((len(fit.theta), len(sensitivity)), np.nan)
        picks = np.eye(len(reduced.names))[[reduced.names.index(name) for name in names]]
        response = np.vstack([bread @ sensitivity, picks])
        cov = response @ reduced.cov @ response.T
        if fit.influence is not None:
            research = self.first_stage_influence().to_numpy() @ picks.T
            both = np.hstack([fit.influence.iloc[:, : len(fit.theta)], research])
            cov = both.T @ both
        theta = np.append(fit.theta, reduced.params[names])
        return Estimates.joint([fit.estimates], self.parameters + names, theta, cov * fit.factor)

    def remarks(self, theta: Floats) -> Remarks:
        return self._remarks

    @cached_property
    def _remarks(self) -> Remarks:
        return self.on_exclusions(self.first_stage.estimates, "fit")
