"""The default first step: the selection model by maximum likelihood, then weighted least squares.

Both solve one exactly identified set of moments, which are combinations of the model's own.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.moment_methods import MomentModel
from optmodels.ipw.blocks import FunctionBlock, LinearBlock
from optmodels.ipw.design import Design
from optmodels.ipw.stages import inverse_probabilities
from optmodels.numerics.linalg import left_inverse, lengths
from optmodels.numerics.sandwich import identified_directions
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats

if TYPE_CHECKING:
    from optmodels.ipw.model import IPW

Mix = dict[str, dict[str, float]]  # for each parameter, the share of each moment in its equation


class FirstStep(MomentModel):
    """One combination of an `IPW` model's moments for each parameter, chosen near `theta`."""

    def __init__(self, model: IPW, theta: Floats) -> None:
        design, self._sample = model._design, model._sample
        self._model, self._theta, self._description = model, theta, model._description
        self._names = self._moment_names = model._names
        self._mix = {name: {name: 1.0} for name in design.selection_parameters}
        if design.start:
            self._mix |= _pooled_functions(model, theta)
        else:
            selection = dict(zip(model._names, model._start(), strict=True))
            self._mix |= least_squares(design, self._sample, selection)[1]
        self._kernel = model._kernel
        if (centre := model._centre) is not None:
            self._centre = {
                name: sum(share * centre[j] for j, share in shares.items())
                for name, shares in self._mix.items()
            }

    def _moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        moments = self._model._moments(row, theta)
        parts = {
            name: [share * moments[j] for j, share in shares.items() if j in moments and share]
            for name, shares in self._mix.items()
        }
        return {name: sum(terms) for name, terms in parts.items() if terms}

    def _start(self) -> Floats:
        return self._theta


def least_squares(
    design: Design, sample: Sample, selection: Mapping[str, float]
) -> tuple[dict[str, float], Mix]:
    """Return weighted two-stage least squares on the pooled waves, and the moments it solves."""
    weights = inverse_probabilities(design.stages, sample, selection)
    start: dict[str, float] = {}
    mix: Mix = {name: {} for name in design.coefficients}
    for names, blocks in design.equations.items():
        outcomes, fitted = [], []
        for block in blocks:
            y, x, z = block.arrays(sample, weights[block.depth])
            shares = _projection(block, x, z)
            outcomes.append(y[:, 0])
            fitted.append(z @ shares)
            for name, column in zip(names, shares.T.tolist(), strict=True):
                mix[name] |= zip(block.names, column, strict=True)
        q, r = np.linalg.qr(np.vstack(fitted))
        identified_directions(r, np.empty((0, len(names))), names)
        start |= zip(names, left_inverse(r) @ (np.concatenate(outcomes) @ q), strict=True)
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


def _pooled_functions(model: IPW, theta: Floats) -> Mix:
    """Add up the waves' moments of one name; if too many are left, weight by inverse variances."""
    names, coefficients = model._moment_names, model._design.coefficients
    groups: dict[str, list[str]] = {}
    for block in model._design.blocks:
        assert isinstance(block, FunctionBlock)
        for own, name in zip(block.function.names, block.names, strict=True):
            groups.setdefault(own, []).append(name)
    pool = np.array([np.isin(names, group) for group in groups.values()], dtype=float)
    pool = pool[pool.any(axis=1)]
    at = model._at(theta)
    if len(pool) < len(coefficients):
        pool = np.eye(len(names))[pool.any(axis=0)]
    if len(pool) > len(coefficients):
        pool /= lengths(at.rows @ pool.T)[:, None]
        pool = np.linalg.qr(pool @ at.jacobian[:, : len(coefficients)])[0].T @ pool
    lines = zip(coefficients, pool.tolist(), strict=True)
    return {name: dict(zip(names, line, strict=True)) for name, line in lines}
