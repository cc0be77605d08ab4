"""The model of Crépon, Duguet and Mairesse (1998), by asymptotic least squares.

::

    selection       g* = x0'b0 + u0              research is observed if g* > 0
    research        k* = x1'b1 + u1
    innovation      t* = alpha_K k* + x2'b2 + u2
    productivity    q  = alpha_I t* + x3'b3 + u3

The first stage estimates b1, and the reduced forms pi2 and pi3 of the last two. The second
minimises ``g' W g`` in ``g = (pi2 - J21 b1 alpha_K - J22 b2,  pi3 - J32 pi2 alpha_I - J33 b3)``.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from optmodels.core.model import fit_quietly
from optmodels.distance.cdm.exclusions import Exclusion, times
from optmodels.distance.cdm.reduced_form import Regressions
from optmodels.distance.cdm.roles import Roles, separated
from optmodels.distance.stacking import JointFits
from optmodels.engine.fit import Remarks, Settings, Step
from optmodels.equations.distance import DistanceConditions, record_restrictions
from optmodels.estimators.distance_methods import DistanceSpecification
from optmodels.numerics.errors import IdentificationError, add_advice, errors_within, listing
from optmodels.numerics.tolerances import WEAK_F
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.solver import Solver

TOBIT_START = "_tobit_start"  # the option in which the user's start for the tobit travels


def restrictions(tie: Exclusion, beta: Any, pi: Any) -> dict[str, Expression]:
    """Return ``pi - J_w pi_latent alpha - J_x b`` for the equation ``y = alpha latent + x'b``."""
    alpha, *b = (beta[name] for name in tie.parameters)
    latent = [pi[f"{tie.latent}.{term}"] for term in tie.w]
    names = [f"{tie.equation}.{term}" for term in tie.z]
    parts = zip(names, times(tie.j_w, latent), times(tie.j_x, b), strict=True)
    return {name: pi[name] - through * alpha - own for name, through, own in parts}


class Innovation(DistanceSpecification):
    """The two equations that have a latent regressor. `reduced` is None until it is fitted."""

    sample: Sample
    roles: Roles
    ties: tuple[Exclusion, Exclusion]
    reduced: JointFits | None = None

    def reduced_form(self, solver: Solver, start: Mapping[str, float] | None) -> JointFits:
        """Fit the generalized tobit, and the other two equations on all that explains them."""
        roles, models, (innovation, productivity) = self.roles, Regressions(self.sample), self.ties
        names = {f"outcome.{term}": f"research.{term}" for term in roles.regressors["research"]}
        names |= {"sigma": "research.sigma", "rho": "research.rho"}
        own = {ours: its for its, ours in names.items()}
        start = start and {own.get(name, name): value for name, value in start.items()}
        with errors_within("In the research equations"):
            fits = {"research": fit_quietly(*models.tobit(roles), solver, start)}
        with errors_within("In the reduced form of the innovation equation"):
            fits["innovation"] = fit_quietly(*models.innovation(roles, innovation.z), solver)
        with errors_within("In the reduced form of the productivity equation"):
            y = roles.outcomes["productivity"]
            fits["productivity"] = fit_quietly(*models.linear(y, productivity.z), solver)
        joined = [names.get(term, term) for term in fits["research"].params.index]
        joined += [
            f"{t.equation}.{term}" for t in self.ties for term in fits[t.equation].params.index
        ]
        places = dict.fromkeys(fits, np.arange(len(self.sample.units)))
        return JointFits(results=fits, places=places, nobs=len(self.sample), names=joined)

    @cached_property
    def conditions(self) -> DistanceConditions:
        def both(beta: Any, pi: Any) -> dict[str, Expression]:
            return {k: g for tie in self.ties for k, g in restrictions(tie, beta, pi).items()}

        pi = self.first_stage.estimates
        g = record_restrictions(both, self.parameters, pi.names)
        return self.conditions_on(g, pi, ample=self.first_stage.ample)

    @property
    def first_stage(self) -> JointFits:
        assert self.reduced is not None
        return self.reduced

    @cached_property
    def _by_solver(self) -> dict[str, Self]:
        return {}

    def fitted(self, solver: Solver, start: Mapping[str, float] | None = None) -> Self:
        """Return the model with its reduced form, which is kept for later fits."""
        known = self._by_solver if start is None else {}
        if repr(solver) not in known:
            try:
                known[repr(solver)] = replace(self, reduced=self.reduced_form(solver, start))
            except IdentificationError:
                if not (found := separated(self.roles, self.sample)):
                    raise
                if not found[0].all():
                    add_advice(found[1], "CDM(..., drop_separated=True) drops such rows.")
                raise found[1] from None
        return known[repr(solver)]

    def last_step(self, method: Any, settings: Settings, options: Mapping[str, Any]) -> Step:
        rest = dict(options)
        fitted = self.fitted(settings.solver, rest.pop(TOBIT_START, None))
        return DistanceSpecification.last_step(fitted, method, settings, rest)

    def start(self) -> Floats:
        return np.zeros(len(self.parameters))

    def on(self, sample: Sample) -> Self:
        return replace(self, sample=sample, reduced=None)

    def first_stage_influence(self) -> pd.DataFrame:
        return self.first_stage.influence.set_axis(self.sample.units)

    def first_stage_errors(self) -> Floats:
        return np.hstack([fit.row_errors() for fit in self.first_stage.fits.values()])

    def remarks(self, theta: Floats) -> Remarks:
        return self._remarks

    @cached_property
    def _remarks(self) -> Remarks:
        notes, fits = list(self.roles.remarks), self.first_stage.fits.items()
        warnings = [
            f"reduced_form[{k!r}]: {text}" for k, fit in fits for text in fit.inference.warnings
        ]
        for tie in self.ties:
            strength = tie.strength(self.first_stage.estimates)
            notes.append(
                f"'{tie.parameters[0]}' is identified by {listing(tie.excluded)}, with "
                f"F = {strength:.1f} in the {tie.latent} equation."
            )
            if strength < WEAK_F:
                advice = "That is weak: its estimate may be biased and its interval too short."
                warnings.append(f"{notes.pop()} {advice}")
        return Remarks(notes, warnings)
