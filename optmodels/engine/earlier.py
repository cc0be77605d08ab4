"""A model that is given earlier steps: how their units match, and how all are drawn together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field, replace
from functools import cached_property
from typing import NoReturn, Self, TypeVar

import numpy as np
import pandas as pd

from optmodels.base.errors import (
    DataError,
    InferenceWarning,
    SpecificationError,
    errors_within,
    listing,
)
from optmodels.engine.draws import Draw, RandomDraw
from optmodels.engine.estimates import Estimates
from optmodels.engine.estimation import refit
from optmodels.engine.fit import Fit, Remarks, Specification
from optmodels.engine.given import Given, Shares
from optmodels.engine.influence import explained_shares
from optmodels.equations.equilibrium import EquilibriumSystem
from optmodels.equations.rows import Parameters
from optmodels.sample.matching import require_matching, union
from optmodels.sample.sample import Sample
from optmodels.sample.ways import for_influence
from optmodels_solvers.arrays import Floats

S = TypeVar("S", bound=Specification)
Steps = Mapping[str, Fit | Estimates]  # by name: fits, or outside estimates


def given_values(steps: Steps) -> dict[str, float]:
    """Return all the estimates, named ``step.term``."""
    return {
        f"{key}.{term}": value
        for key, step in steps.items()
        for term, value in _estimates(step).values.items()
    }


def _estimates(step: Fit | Estimates) -> Estimates:
    return step.estimates if isinstance(step, Fit) else step


def _shares(step: Fit | Estimates) -> Shares:
    if isinstance(step, Estimates):
        return Shares.of_outside(step)
    return explained_shares(step).of_first(len(step.theta))


class AfterSteps(Specification):
    """A user's model, whose functions and equilibrium may read the estimates of earlier `steps`.

    Attributes
    ----------
    system : EquilibriumSystem or None
        It holds the steps' estimates.
    """

    sample: Sample
    steps: Steps = field(default_factory=dict)
    system: EquilibriumSystem | None = None

    @property
    def equilibrium(self) -> EquilibriumSystem | None:
        return self.system

    @cached_property
    def given_values(self) -> Mapping[str, float]:
        return given_values(self.steps)

    def with_given(self, theta: Parameters) -> Parameters:
        """Add the steps' estimates as numbers, unless `theta` has variables for them."""
        return Parameters({**self.given_values, **theta}) if self.steps else theta

    @property
    def no_ratio(self) -> str:
        if self.given is None:
            return ""
        return (
            f"Specification and ratio tests are withheld: they do not hold with {self.given.cause}."
        )

    def remarks(self, theta: Floats) -> Remarks:
        own = super().remarks(theta)
        if self.given is None or not (held := self.given.estimates.binding.boundary):
            return own
        warning = InferenceWarning(
            f"The given estimate of {listing(held)} is on the boundary of its parameter space. "
            "Standard errors and tests take it as known."
        )
        return Remarks(own.notes, [*own.warnings, warning])

    @property
    def no_omission(self) -> str:
        fits = (step for step in self.steps.values() if isinstance(step, Fit))
        return next(filter(None, (fit.specification.no_omission for fit in fits)), "")

    @cached_property
    def given(self) -> Given | None:
        if not self.steps:
            return None
        parts = []
        for key, step in self.steps.items():
            with errors_within(f"The step {key!r} cannot be given"):
                parts.append(_shares(step))
        shares = Shares.beside(parts, units_of(self))
        values = self.given_values
        estimates = Estimates.joint(
            [_estimates(step) for step in self.steps.values()],
            list(values),
            np.array(list(values.values())),
            shares.matrix.T @ shares.matrix,
        )
        return Given(steps=list(self.steps), estimates=estimates, shares=shares)

    def require_steps(self) -> None:
        """Refuse steps whose units cannot be matched, or which have no influence."""
        if not self.steps:
            return
        samples = samples_of(self, self.name)
        for key, sample in samples.items():
            if not sample.dependence.independent:
                raise SpecificationError(
                    f"given= needs independent units, but {key!r} has two-way clusters or is a "
                    "time series. Cluster one way, or state all the moments together."
                )
        require_matching(samples)
        assert self.given is not None

    def resampled(self, draw: Draw) -> Self:
        if not self.steps:
            return super().resampled(draw)
        assert self.given is not None
        units = self.given.units
        return on_draw(self, self.name, units[draw(len(units))], draw)

    def with_steps(self, steps: Steps) -> Self:
        """Return the same model after other estimates of its steps."""
        system = self.system and self.system.holding(given_values(steps))
        return replace(self, steps=steps, system=system)

    def recentred(self, theta: Floats) -> Self:
        return self._refuse_draws() if self.steps else super().recentred(theta)

    def implied_probabilities(self, theta: Floats) -> Floats:
        return self._refuse_draws() if self.steps else super().implied_probabilities(theta)

    def _refuse_draws(self) -> NoReturn:
        raise SpecificationError(
            f"Only method='pairs' repeats the earlier steps ({listing(self.steps)})."
        )


def _steps_of(model: Specification) -> Steps:
    return model.steps if isinstance(model, AfterSteps) else {}


def samples_of(model: Specification, key: str) -> dict[str, Sample]:
    """Return the samples of a model called `key`, and then those of all its earlier steps."""
    if model.sample is None:
        raise SpecificationError(
            f"The fit {key!r} has no rows of its own, so it cannot be stacked or given. If it is "
            "independent of the rest, give the pair (fit.params, fit.cov)."
        )
    samples = {key: model.sample}
    for name, step in _steps_of(model).items():
        if isinstance(step, Fit):
            for inner, sample in samples_of(step.specification, name).items():
                add_sample(samples, inner, sample, key)
    return samples


def add_sample(samples: dict[str, Sample], name: str, sample: Sample, owner: str) -> None:
    """Add a step's sample, unless it is there already, under a name that no other has."""
    if all(sample is not each for each in samples.values()):
        while name in samples:
            name = f"{owner}.{name}"
        samples[name] = sample


def units_of(model: Specification) -> pd.Index:
    """Return the labels of the units of a model, and then those that only earlier steps have."""
    return union([for_influence(sample).units for sample in samples_of(model, "").values()])


def on_draw(model: S, key: str, labels: pd.Index, draw: Draw) -> S:
    """Return a model on the drawn units that it has, with its earlier steps fitted to theirs.

    A unit is labelled by its place in the draw, so that its copies still match across the steps.
    """
    sample = model.sample
    assert sample is not None
    positions = sample.units.get_indexer(labels)
    places = pd.Index(np.flatnonzero(positions >= 0), name=sample.units.name)
    if places.empty:
        raise DataError(f"The draw has no row of the fit {key!r}.")
    taken = sample.take(positions[places])
    if taken.clustered:
        taken = replace(taken, cluster_labels=places)
    else:
        taken = replace(taken, index=places)
    drawn = model.on(taken)
    if not (isinstance(drawn, AfterSteps) and drawn.steps):
        return drawn
    steps = {name: _step_on(step, name, labels, draw) for name, step in drawn.steps.items()}
    return drawn.with_steps(steps)


def _step_on(step: Fit | Estimates, key: str, labels: pd.Index, draw: Draw) -> Fit | Estimates:
    if isinstance(step, Estimates):
        return _drawn(step, draw)
    # Its influence is all that a later step reads, so a jackknife would be wasted.
    plain = replace(step, settings=replace(step.settings, cov=None, remarks=False))
    return refit_whole(plain, key, on_draw(step.specification, key, labels, draw))


def refit_whole(fit: Fit, key: str, model: Specification) -> Fit:
    """Repeat a fit all of whose estimates are needed."""
    if lost := [name for name in fit.estimates.names if name not in model.parameters]:
        raise DataError(f"The draw has no rows for {listing(lost)} of the fit {key!r}.")
    return refit(fit, model)


def _drawn(outside: Estimates, draw: Draw) -> Estimates:
    """Draw outside estimates from their normal distribution, if the draw is a random one."""
    if not isinstance(draw, RandomDraw):
        return outside
    ((source, root),) = Shares.of_outside(outside).outside.items()
    return replace(outside, theta=outside.theta + draw.normal(source, len(root)) @ root)
