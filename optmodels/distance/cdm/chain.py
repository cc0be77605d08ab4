"""What both estimators of the CDM model share: its equations, and the fits that come first."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from optmodels.api.model import fit_quietly
from optmodels.api.result import Result
from optmodels.base.errors import (
    IdentificationError,
    IdentificationWarning,
    add_advice,
    errors_within,
    listing,
)
from optmodels.distance.cdm.exclusions import Exclusion
from optmodels.distance.cdm.reduced_form import Regressions
from optmodels.distance.cdm.roles import Roles, separated
from optmodels.distance.stacking import JointFits
from optmodels.engine.estimates import Estimates
from optmodels.engine.estimation import jackknife_covariance
from optmodels.engine.fit import Fit, FitRequest, Remarks, Specification
from optmodels.equations.further import Further
from optmodels.numerics.tolerances import WEAK_F
from optmodels.sample.sample import Sample
from optmodels_solvers.solver import Solver

TOBIT_START = "_tobit_start"  # the option in which the user's start for the tobit travels


def exclusions_of(roles: Roles, sample: Sample) -> tuple[Exclusion, ...]:
    """Return the innovation equations, and last that of productivity."""
    x = roles.regressors
    first = [Exclusion.between(k, sample, {"research": x["research"]}, x[k]) for k in roles.kinds]
    latents = {each.equation: each.z for each in first}
    last = Exclusion.between("productivity", sample, latents, x["productivity"])
    if len(first) > 1:
        last.require_own_variation(first)
    return (*first, last)


def _with_research(fit: Fit) -> pd.Series:
    return fit.specified(Chain).with_research(fit).params


class Chain(Specification):
    """From research to each innovation, and on to productivity.

    Attributes
    ----------
    exclusions : tuple of Exclusion
        The innovation equations, and last that of productivity.
    reduced : JointFits or None
        The first stage, once it is fitted.
    rebased : tuple of str
        The coefficients that have another base level in this draw, which lost the data's own.
    """

    sample: Sample
    roles: Roles
    exclusions: tuple[Exclusion, ...]
    reduced: JointFits | None = None
    rebased: tuple[str, ...] = ()

    @abstractmethod
    def after_tobit(self, tobit: JointFits, solver: Solver) -> Self:
        """Return the model with its whole first stage, given the research equations."""

    @abstractmethod
    def with_research(self, fit: Fit) -> Estimates:
        """Return a fit's parameters with the tobit's and all else that effects need, as one."""

    def for_effects(self, fit: Fit) -> Estimates:
        """Return `with_research`; after a jackknife, with that of all its entries."""
        joint, freedom = self.with_research(fit), fit.estimates.freedom
        if freedom is None:
            return joint
        own = freedom.through(np.eye(len(joint.theta), len(fit.theta)))
        return replace(joint, cov=jackknife_covariance(fit, _with_research), freedom=own)

    @property
    def further(self) -> Further:
        roles, regressors = ("selection", "research"), self.roles.regressors
        slopes = [f"{role}.{term}" for role in roles for term in regressors[role]]
        return Further([*slopes, "research.sigma", "research.rho"])

    def with_further(self, fit: Fit) -> Estimates:
        joint, names = self.for_effects(fit), list(self.further.names)
        cov = joint.cov_frame.loc[self.parameters + names, self.parameters + names].to_numpy()
        slopes = np.zeros((len(names), len(fit.theta)))
        both = fit.estimates.extended(joint.params[names].to_numpy(), cov, slopes)
        held = [name for name in self.first_stage.estimates.binding.boundary if name in names]
        return replace(both, binding=replace(both.binding, boundary=both.binding.boundary + held))

    @property
    def first_stage(self) -> JointFits:
        assert self.reduced is not None
        return self.reduced

    def joined(self, fits: Mapping[str, Result], names: list[str]) -> JointFits:
        """Stack fits on the model's own rows."""
        places = dict.fromkeys(fits, np.arange(len(self.sample.units)))
        return JointFits(results=fits, places=places, nobs=len(self.sample), names=names)

    def _tobit(self, solver: Solver, start: Mapping[str, float] | None) -> JointFits:
        names = {f"outcome.{x}": f"research.{x}" for x in self.roles.regressors["research"]}
        names |= {"sigma": "research.sigma", "rho": "research.rho"}
        own = {ours: its for its, ours in names.items()}
        start = start and {own.get(name, name): value for name, value in start.items()}
        with errors_within("In the research equations"):
            fit = fit_quietly(
                *Regressions(self.sample, roles=self.roles).tobit(self.roles), solver, start
            )
        return self.joined({"research": fit}, [names.get(x, x) for x in fit.params.index])

    @cached_property
    def _by_solver(self) -> dict[str, Self]:
        return {}

    def fitted(self, solver: Solver, start: Mapping[str, float] | None = None) -> Self:
        """Return the model with its first stage, which is kept for later fits."""
        known = self._by_solver if start is None else {}
        if repr(solver) not in known:
            try:
                known[repr(solver)] = self.after_tobit(self._tobit(solver, start), solver)
            except IdentificationError:
                if not (found := separated(self.roles, self.sample)):
                    raise
                if not found[0].all():
                    add_advice(found[1], "CDM(..., drop_separated=True) drops such rows.")
                raise found[1] from None
        return known[repr(solver)]

    def with_first_stage(self, request: FitRequest) -> Self:
        """Fit what comes first, from any start for the tobit that the request carries."""
        return self.fitted(request.settings.solver, request.options.pop(TOBIT_START, None))

    def on(self, sample: Sample) -> Self:
        model = replace(self, sample=sample, reduced=None)
        return model.without_separated() if self.roles.drops_separated else model

    def incomparable(self) -> list[str]:
        return [*super().incomparable(), *self.rebased]

    def without_separated(self) -> Self:
        """Drop the rows that are predicted perfectly, and the dummies that are left with none."""
        sample, regressors, rebased = self.sample, {}, list[str]()
        while found := separated(self.roles, sample):
            rows, error = found
            if rows.all():
                raise error
            sample = sample.subset(~rows)
        for role, names in self.roles.regressors.items():
            repeated = sample.dependent(names)
            regressors[role] = [name for name in names if name not in repeated]
            rebased += [f"{role}.{name}" for parts in repeated.values() for name in parts]
        if sample is self.sample and regressors == self.roles.regressors:
            return self
        roles = replace(self.roles, regressors=regressors)
        exclusions = exclusions_of(roles, sample)
        return replace(
            self,
            sample=sample,
            roles=roles,
            exclusions=exclusions,
            parameters=[name for each in exclusions for name in each.parameters],
            rebased=tuple(rebased),
        )

    def on_exclusions(self, reduced_form: Estimates, call: str) -> Remarks:
        """Pass on the first stage's warnings, and tell how strong each exclusion is.

        `call` is how the user reaches a fit that has ``conf_set``.
        """
        notes, fits = list(self.roles.remarks), self.first_stage.fits.items()
        warnings = [
            w.within(f"reduced_form[{k!r}]") for k, fit in fits for w in fit.inference.warnings
        ]
        weak = {}
        for exclusion in self.exclusions:
            for latent, alpha in exclusion.alphas.items():
                strength = exclusion.strength(latent, reduced_form)
                given = ", given the other innovations" if len(exclusion.w) > 1 else ""
                notes.append(
                    f"'{alpha}' is identified by {listing(exclusion.excluded(latent))}, with "
                    f"F = {strength:.1f} in the {latent} equation{given}."
                )
                if strength < WEAK_F:
                    weak[alpha] = notes.pop()
        if weak:
            (alpha, account), *others = weak.items()
            text = (
                f"{account} That is weak: its estimate may be biased and its interval too short. "
                f"{call}.conf_set('{alpha}') and s_test hold however weak it is."
            )
            if others:
                text += f" Also weak: {' '.join(account for _, account in others)}"
            warnings.append(IdentificationWarning(text))
        return Remarks(notes, warnings)
