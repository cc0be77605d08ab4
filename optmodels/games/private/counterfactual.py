"""The standard errors of a counterfactual in a game with types.

Its beliefs b* join the parameters, and its equilibrium conditions join the moments::

    sum_{i in t} p_i (b* - probability(x*_i, payoffs*, b*)) = 0       for each belief of each cell t

These only define b*, so no estimate moves. The fit's own kind of covariance is then taken of the
longer system, which allows for the sampling of the covariates as well as for the payoffs' errors.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import pyomo.core as pyo

from optmodels.base.errors import (
    InferenceWarning,
    OptModelsError,
    SpecificationError,
    listing,
    warn,
)
from optmodels.engine.estimation import INFLUENCE
from optmodels.engine.fit import Fit
from optmodels.engine.influence import influence_at
from optmodels.equations.joint import ConstrainedDensity
from optmodels.equations.rows import Row, RowModel, write_values
from optmodels.estimators.semi_empirical import ConstrainedLikelihood
from optmodels.estimators.semi_empirical_covariance import Saddle
from optmodels.estimators.tilting import Tilt
from optmodels.games.parts import changed_covariates, fitted_rows, require_complete, split_rows
from optmodels.games.private.players import Players, Values
from optmodels.numerics.linalg import standard_errors
from optmodels.sample.mask import select_rows
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats


def changed_sample(game: Players, data: pd.DataFrame) -> Sample:
    """Return the game's sample with the covariates of `data`."""
    sample, data = game.sample, fitted_rows(data, game.decisions, game.sample)
    labels = {level: name for level, name in game.label_columns.items() if name is not None}
    if labels and all(name in data.columns for name in labels.values()):
        require_complete(data, list(labels.values()))
        cells = split_rows(*select_rows(data, labels.values()), labels)[1].cells
        if any(not np.array_equal(cells.get(k, []), rows) for k, rows in sample.cells.items()):
            raise SpecificationError(
                f"A counterfactual cannot change {listing(labels.values())}. State a new game on "
                "those data, and call its `equilibrium` with these payoffs."
            )
    return sample.with_columns(changed_covariates(game.decisions, data))


def _starred(name: str) -> str:
    return f"{name} (counterfactual)"


@dataclass(frozen=True)
class Counterfactual:
    """A `game` with a `changed` sample and some new `payoffs`, and its equilibrium `beliefs`."""

    game: Players
    changed: Sample
    payoffs: Mapping[str, float]
    beliefs: Mapping[str, float]

    @property
    def names(self) -> list[str]:
        return [*map(_starred, self.beliefs)]

    @property
    def sample(self) -> Sample:
        """The rows with both their old and their new covariates."""
        columns = self.changed.columns.items()
        return self.game.sample.with_columns({_starred(name): x for name, x in columns})

    def conditions(self, row: Row, theta: Values) -> dict[str, Expression]:
        decisions = [
            replace(d, slopes={b: _starred(x) for b, x in d.slopes.items()})
            for d in self.game.decisions
        ]
        theta = {**theta, **self.payoffs, **{b: theta[_starred(b)] for b in self.beliefs}}
        errors = replace(self.game, decisions=decisions).belief_errors(row, theta)
        return {_starred(name): error for name, error in errors.items()}

    def appended_to(self, joint: ConstrainedDensity) -> ConstrainedDensity:
        """Return the longer system."""
        longer: dict[str, Any] = {
            "sample": self.sample,
            "parameters": [*self.game.parameters, *self.names],
        }
        moments = joint.conditions.names
        noise = dict(zip(moments, np.broadcast_to(joint.least_noise, len(moments)), strict=True))
        return replace(
            joint,
            density=replace(joint.density, **longer),
            conditions=replace(
                joint.conditions,
                **longer,
                names=[*moments, *self.names],
                of_row=lambda row, t: self.game.moments(row, t) | self.conditions(row, t),
            ),
            least_noise=np.array([noise[name] for name in (*moments, *self.beliefs)]),
        )


def change_errors(fit: Fit, change: Counterfactual) -> dict[str, float]:
    """Return the standard error of the change in each belief."""
    errors = np.full(len(change.beliefs), np.nan)
    try:
        if fit.moves:
            warn(
                "A counterfactual has no standard errors after cov='jackknife'. Take them from a "
                "fit with the default covariance.",
                InferenceWarning,
            )
        elif not fit.estimates.withheld:
            cov = (_influence_cov if fit.cov_type == INFLUENCE else _own_cov)(fit, change)
            old = np.equal.outer(list(change.beliefs), fit.estimates.names)
            difference = np.hstack([-1.0 * old, np.eye(len(old))])
            errors = standard_errors(fit.factor * difference @ cov @ difference.T)
    except OptModelsError:
        warn(
            "The counterfactual has no standard errors: its equilibrium is singular, so that it "
            "does not move smoothly with the estimates.",
            InferenceWarning,
        )
    return dict(zip(change.beliefs, errors.tolist(), strict=True))


def _own_cov(fit: Fit, change: Counterfactual) -> Floats:
    program, more = cast(ConstrainedLikelihood, fit.formulation), (0, len(change.beliefs))
    weights, multipliers = np.asarray(fit.inference.weights), np.asarray(fit.inference.multipliers)
    tilt = Tilt(np.pad(multipliers, more), len(weights) * weights)
    binding = fit.estimates.binding
    binding = replace(
        binding,
        jacobian=np.pad(binding.jacobian, ((0, 0), more)),
        curvature=np.pad(binding.curvature + np.zeros_like(fit.estimates.cov), more),
    )
    at = change.appended_to(program.joint).at(np.append(fit.theta, [*change.beliefs.values()]))
    saddle = partial(Saddle, at, tilt, binding, tilts=program.tilts)
    cov: Floats = program.covariances()[fit.cov_type].compute(saddle)[0].cov
    return cov


def _influence_cov(fit: Fit, change: Counterfactual) -> Floats:
    """Add the conditions to a copy of the program as it was solved, edits included."""
    program, instance = cast(ConstrainedLikelihood, fit.formulation), fit.instance.clone()
    model, rows = instance.model, RowModel(change.sample, change.names)
    theta = {**dict(model.theta.items()), **rows.theta}

    def weighted(row: Row) -> dict[str, Expression]:
        mass = row.of_unit(model.weight) if program.tilts else 1 / program.count
        return {k: mass * row.weighted(gap) for k, gap in change.conditions(row, theta).items()}

    sums = rows.totals(weighted)
    model.counterfactual = block = rows.model
    block.condition = pyo.Constraint(block.parameters, rule={k: sums[k] == 0 for k in sums})
    write_values(block.theta, np.array([*change.beliefs.values()]))
    influence = influence_at(fit.step, instance.resume(), [*block.theta.values()])
    return np.asarray(influence.T @ influence)
