"""Starts, and the default first step: selection by maximum likelihood, then weighted moments.

Both solve one exactly identified set of moments, which are combinations of the model's own.

Scores vanish as probabilities go to one. So a weight that neglects them, as the identity does,
gives a criterion with several minima and with valleys to infinity, into which long steps fall.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from optmodels.equations.conditions import Conditions
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.estimators.moment_model import Limits, MomentModel, unlimited
from optmodels.ipw.plan import FunctionBlock, LinearBlock, MomentPlan, pools
from optmodels.ipw.stages import inverse_probabilities
from optmodels.numerics.descent import trust_region
from optmodels.numerics.linalg import left_inverse, lengths, orthogonaliser, triangular_root
from optmodels.numerics.sandwich import identified_directions
from optmodels.numerics.tolerances import RANK_TOLERANCE
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats

Mix = dict[str, dict[str, float]]  # for each parameter, the share of each moment in its equation


class Combinations(MomentSpecification):
    """One combination of the moments `of_row` for each parameter, chosen near `theta`."""

    of_row: Callable[[Row, Parameters], Mapping[str, Expression]]
    shares: Mix
    theta: Floats

    @classmethod
    def of(cls, model: MomentSpecification, plan: MomentPlan, theta: Floats) -> Combinations:
        shares = {name: {name: 1.0} for name in plan.selection_parameters}
        if plan.start:
            shares |= _pooled_functions(model.conditions, plan, theta)
        else:
            selection = dict(zip(model.parameters, model.start(), strict=True))
            shares |= weighted_least_squares(plan, model.sample, selection)[1]
        own = model.centre
        centre = own and {k: sum(a * own[j] for j, a in mix.items()) for k, mix in shares.items()}
        return cls(
            name="FirstStep",
            description=model.description,
            parameters=model.parameters,
            sample=model.sample,
            names=model.parameters,
            centre=centre,
            of_row=model.moments,
            shares=shares,
            theta=theta,
        )

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        moments = self.of_row(row, theta)
        parts = {
            name: [share * moments[j] for j, share in shares.items() if j in moments and share]
            for name, shares in self.shares.items()
        }
        return {name: sum(terms) for name, terms in parts.items() if terms}

    def start(self) -> Floats:
        return self.theta


def weighted_least_squares(
    plan: MomentPlan, sample: Sample, selection: Mapping[str, float]
) -> tuple[dict[str, float], Mix]:
    """Return weighted two-stage least squares on the pooled waves, and the moments it solves."""
    weights = inverse_probabilities(plan.stages, sample, selection) * sample.row_weights
    start: dict[str, float] = {}
    mix: Mix = {name: {} for name in plan.coefficients}
    for names, blocks in plan.equations.items():
        outcomes, fitted, lines, moments = [], [], [], []
        for pool in pools(blocks):
            parts = (block.arrays(sample, weights[block.depth]) for block in pool)
            y, x, z = map(np.vstack, zip(*parts, strict=True))
            lines.append(_projection(pool[0], x, z))
            outcomes.append(y[:, 0])
            fitted.append(z @ lines[-1])
            moments += pool[0].names
        q, r = np.linalg.qr(np.vstack(fitted))
        identified_directions(r, np.empty((0, len(names))), names)
        start |= zip(names, left_inverse(r) @ (np.concatenate(outcomes) @ q), strict=True)
        shares = np.vstack(lines).T
        if (apart := orthogonaliser(r)) is not None:  # or the equations would nearly repeat
            shares = apart @ shares
        for name, line in zip(names, shares.tolist(), strict=True):
            mix[name] |= zip(moments, line, strict=True)
    return start, mix


def _projection(block: LinearBlock, x: Floats, z: Floats) -> Floats:
    """Regress x on z. A regressor that is its own instrument gets exactly that."""
    shares = np.array(
        [[own == key for key in block.regressors.values()] for own in block.instruments.values()],
        float,
    ).reshape(z.shape[1], x.shape[1])
    if (others := ~shares.any(axis=0)).any():
        scale = lengths(z)
        shares[:, others] = np.linalg.lstsq(z / scale, x[:, others])[0] / scale[:, None]
    return shares


def _pooled_functions(conditions: Conditions, plan: MomentPlan, theta: Floats) -> Mix:
    """Add up the waves' moments of one name; if too many are left, weight by inverse variances."""
    names, coefficients = conditions.names, plan.coefficients
    groups: dict[str, list[str]] = {}
    for block in plan.blocks:
        assert isinstance(block, FunctionBlock)
        for own, name in zip(block.function.names, block.names, strict=True):
            groups.setdefault(own, []).append(name)
    pool = np.array([np.isin(names, group) for group in groups.values()], dtype=float)
    pool = pool[pool.any(axis=1)]
    at = conditions.at(theta)
    if len(pool) < len(coefficients):
        pool = np.eye(len(names))[pool.any(axis=0)]
    if len(pool) > len(coefficients):
        pool /= lengths(at.rows @ pool.T)[:, None]
        pool = np.linalg.qr(pool @ at.jacobian[:, : len(coefficients)])[0].T @ pool
    lines = zip(coefficients, pool.tolist(), strict=True)
    return {name: dict(zip(names, line, strict=True)) for name, line in lines}


class CautiousDescent(MomentModel):
    """A model whose descents begin in a trust region that is measured in standard errors."""

    plan: MomentPlan

    def descend(
        self, theta: Floats, weight: Weight, lower: Limits = -np.inf, upper: Limits = np.inf
    ) -> Floats:
        if self.plan.selection_parameters and unlimited(lower, upper):
            theta = self._cautious(theta, weight.root)
        return super().descend(theta, weight, lower, upper)

    @np.errstate(all="ignore")
    def _cautious(self, theta: Floats, weight_root: Floats) -> Floats:
        at = self.conditions.at(theta)
        information, size = triangular_root(at.slope), np.linalg.norm(weight_root @ at.root.T)
        if not size or (np.abs(np.diag(information)) < RANK_TOLERANCE * lengths(information)).any():
            return theta
        return trust_region(
            self.conditions.at, theta, weight_root / size, np.linalg.inv(information)
        )

    def given_selection(self, theta: Floats) -> Floats:
        """Improve a moment function's rough start, with the probabilities held where they are."""
        if not self.plan.start:
            return theta
        reach = np.where(np.arange(len(theta)) < len(self.plan.start), np.inf, 0.0)
        return self.descend(theta, self.first_weight(theta), theta - reach, theta + reach)

    def preliminary(self, theta: Floats) -> Floats:
        conditions, theta = self.conditions, self.given_selection(theta)
        if conditions.at(theta).singularity(conditions.names):
            return theta
        return super().descend(theta, conditions.efficient_weight(theta))
