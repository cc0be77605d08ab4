"""Moment conditions ``E g(row, theta) = 0`` on a sample."""

from collections.abc import Callable, Mapping
from dataclasses import field, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd
import pyomo.core as pyo

from optmodels.base.errors import DataError, IdentificationError
from optmodels.base.labels import index_of
from optmodels.base.value import Latest, Value
from optmodels.equations.equilibrium import Entries, EquilibriumSystem
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.rows import Parameters, Row, RowModel
from optmodels.equations.total import Functions, compile_sample
from optmodels.equations.weights import Weight
from optmodels.sample.frames import check_finite
from optmodels.sample.sample import Sample
from optmodels.sample.ways import for_influence
from optmodels_solvers.arrays import Expression, Floats

_CONSTANT = 1e-10  # a moment whose standard deviation is this small a share of its level


class Conditions(Value):
    """The moments of one row, ready to be stated in a program or evaluated.

    Attributes
    ----------
    names : list of str
        The moments in use.
    of_row : callable
        Returns one row's moments by name. It may leave out those that are zero on the row's cell,
        and it must pickle.
    linear : bool
        Whether they are linear in theta, so that GMM has one minimum.
    centre : mapping of str to float, or None
        What is taken off each moment, to make them hold in a bootstrap's population.
    centred : bool
        Whether S is formed from each row's moments less their mean over the rows.
    mix : ndarray or None
        B, if the program holds ``B g`` in place of the moments g that the user knows.
    classical_root : callable or None
        Takes theta and the number of free parameters, and returns a root of the moments'
        covariance under homoskedasticity.
    equilibrium : Entries or None
        Whose entries the moments read.
    given : mapping of str to float
        Earlier steps' estimates, which `of_row` reads from theta if they are there.
    """

    sample: Sample
    parameters: list[str]
    names: list[str]
    of_row: Callable[[Row, Parameters], Mapping[str, Expression]]
    linear: bool = False
    centre: Mapping[str, float] | None = None
    centred: bool = False
    mix: Floats | None = None
    classical_root: Callable[[Floats, int], Floats] | None = None
    equilibrium: Entries | None = None
    given: Mapping[str, float] = field(default_factory=dict)

    def weighted(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        """Return one row's moments, times its sampling weight."""
        moments = self.of_row(row, theta)
        if self.centre is not None:
            moments = {name: moments.get(name, 0) - mean for name, mean in self.centre.items()}
        return {name: row.weighted(moments[name]) for name in self.names if name in moments}

    def row_model(self, title: str) -> RowModel:
        """Begin a program, with the set ``moments``."""
        rows = RowModel(self.sample, self.parameters, title)
        rows.hold(self.given)
        rows.model.moments = pyo.Set(initialize=self.names, dimen=1)
        if self.equilibrium is not None:
            self.equilibrium.state(rows.model)
        return rows

    @cached_property
    def functions(self) -> Functions:
        return compile_sample(
            self.sample, self.parameters, self.weighted, self.names, self.equilibrium
        )

    @cached_property
    def at(self) -> Callable[[Floats], MomentsAt]:
        """Evaluates the moments."""
        shares = np.bincount(self.sample.unit_of_row) / len(self.sample) if self.centred else None
        slope = partial(self.functions.jacobian, np.zeros(len(self.parameters)))
        constant = cache(slope) if self.linear else None
        return Latest(
            partial(MomentsAt, self.functions, self.sample, shares=shares, constant=constant)
        )

    @cached_property
    def _freed(self) -> "Conditions":
        system = self.equilibrium
        freed = system.holding({}) if isinstance(system, EquilibriumSystem) else None
        return replace(
            self, parameters=[*self.parameters, *self.given], given={}, equilibrium=freed
        )

    def at_freed(self, theta: Floats) -> MomentsAt:
        """Evaluate the moments with the `given` estimates as parameters that follow theta."""
        whole, system = np.append(theta, list(self.given.values())), self._freed.equilibrium
        if system is not None and self.equilibrium is not None:
            system.at(whole, self.equilibrium.at(theta).x)  # so that it is the same equilibrium
        return self._freed.at(whole)

    @property
    def centring(self) -> str:
        """What a summary calls S."""
        return "centred" if self.centred else "uncentred"

    def require_finite(self, theta: Floats) -> Floats:
        """Return a start, or name the rows in which the moments are not finite there."""
        at = self.at(theta)
        if at.finite:
            return theta
        if self.equilibrium is not None:
            self.equilibrium.require_solved(theta, "At the starting values")
        advice = "Check the data there, or choose other starting values."
        for name, values in zip(self.names, at.rows.T, strict=True):
            what = f"At the starting values, the moment {name!r}"
            check_finite(values, self.sample.index, what, advice)
        for name, pick in zip(self.names, np.eye(len(at.total)), strict=True):
            slopes = self.functions.gradients(theta, pick).sum(axis=1)
            what = f"At the starting values, the derivative of the moment {name!r}"
            check_finite(slopes, self.sample.index, what, advice)
        raise DataError(f"At the starting values, the moments overflow. {advice}")

    def require_invertible(self, at: MomentsAt) -> None:
        error = at.singularity(self.names)
        if error:
            raise error

    def flatness(self, theta: Floats) -> IdentificationError | None:
        """Return the error that names a direction in which the moments do not change, if any."""
        at = self.at(theta)
        try:
            if at.finite:
                at.free_directions(np.empty((0, len(theta))), self.parameters)
        except IdentificationError as error:
            return error
        return None

    def efficient_weight(self, theta: Floats) -> Weight:
        """Return ``inv(S / N)``, for N units: the efficient weight of Hansen (1982)."""
        at = self.at(theta)
        self.require_invertible(at)
        root = np.linalg.inv(at.whitener).T / np.sqrt(len(at.units))
        weight = Weight.inverse_of(root, partial(self._covariance_parts, theta))
        return replace(weight, given_parts=partial(self._covariance_slopes, theta))

    def _covariance_slopes(self, theta: Floats, a: Floats, v: Floats) -> Floats:
        slopes = self.at_freed(theta).covariance_slope(v)[:, len(theta) :]
        return slopes.T @ a / len(self.sample.units)

    def _covariance_parts(self, theta: Floats, a: Floats, v: Floats) -> Floats:
        return self.at(theta).covariance_parts(a, v) / len(self.sample.units)

    def _variance_parts(self, theta: Floats, centre: Floats, a: Floats, v: Floats) -> Floats:
        """Return each unit's part in ``v' V a``, where V is the diagonal of the variances."""
        rows = self.at(theta).rows
        parts = (rows - centre) ** 2 @ (a * v[:, None]) / len(rows)
        return for_influence(self.sample).by_unit(parts)

    def _variance_slopes(self, theta: Floats, centre: Floats, a: Floats, v: Floats) -> Floats:
        """Return the derivative of ``v' V a`` in each given estimate."""
        at = self.at_freed(theta)
        slopes = [
            self._freed.functions.gradient(at.theta, pick, 2 * deviations / len(deviations))
            for pick, deviations in zip(np.eye(len(v)), (at.rows - centre).T, strict=True)
        ]
        return np.transpose(slopes)[len(theta) :] @ (a * v[:, None])

    def diagonal_weight(self, theta: Floats) -> Weight:
        """Return a weight that is free of units: the moments' inverse variances.

        Where one is the same in every row, as a residual can be at starts of zero, all are measured
        about zero: its level against the others' deviations would leave it next to no weight.
        """
        rows = self.at(theta).rows
        constant = rows.std(axis=0) < _CONSTANT * np.abs(rows).max(axis=0)
        centre = np.zeros(len(constant)) if constant.any() else rows.mean(axis=0)
        sizes = np.sqrt(np.mean((rows - centre) ** 2, axis=0))
        parts = partial(self._variance_parts, theta, centre)
        weight = Weight.inverse_of(np.diag(np.where(sizes > 0, sizes, 1.0)), parts)
        return replace(weight, given_parts=partial(self._variance_slopes, theta, centre))

    def by_moment(self, multipliers: Floats) -> pd.Series:
        """Label the program's multipliers, as those of the moments that the user knows."""
        known = multipliers if self.mix is None else multipliers @ self.mix
        return pd.Series(known, index_of(self.names), name="multiplier")
