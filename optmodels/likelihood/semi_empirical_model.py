"""The base of models with a density for the outcomes and moments for the covariates."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from optmodels.engine.formulation import Formulation, Settings
from optmodels.equations.restrictions import Bounds, Restrictions
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.likelihood_methods import LikelihoodModel
from optmodels.estimators.moment_methods import MomentModel
from optmodels.estimators.semi_empirical import SemiEmpiricalLikelihood, UniformWeights
from optmodels.estimators.semi_empirical_covariance import JointAt
from optmodels.numerics.errors import SolveError
from optmodels.numerics.linalg import lengths
from optmodels_solvers.arrays import Expression, Floats


class Conditions(MomentModel):
    """Some of a model's moments, on their own."""

    def __init__(self, owner: SemiEmpiricalModel, names: Sequence[str]) -> None:
        self._owner = owner
        self._sample, self._names, self._moment_names = owner._sample, owner._names, list(names)

    def _moments(self, row: Row, theta: Parameters) -> Mapping[str, Expression]:
        return self._owner._moments(row, theta)

    def _start(self) -> Floats:
        return self._owner._start()


class SemiEmpiricalModel(LikelihoodModel):
    """A log density for each row, with ``E psi(row, theta) = 0``."""

    _moment_names: list[str]
    _cached_joint: JointAt | None = None

    @abstractmethod
    def _moments(self, row: Row, theta: Parameters) -> Mapping[str, Expression]:
        """Return one row's moments by name. Those that are zero on its cell may be left out."""

    @abstractmethod
    def _unconstrained_maximum(self, theta: Floats, bounds: Bounds) -> tuple[float, int]:
        """Return the highest log likelihood without the moments, and that model's dimension."""

    def _shorthands(self, theta: Parameters) -> dict[str, Expression]:
        """Return functions of theta that get variables of their own, to keep the program sparse.

        The program's rows find those variables in ``theta``, under the same names.
        """
        return {}

    def _shorthand_units(self) -> Floats:
        """Return about the standard error of each shorthand."""
        return np.empty(0)

    def _parameter_blocks(self) -> Sequence[Sequence[str]]:
        """Partition the parameters: those that all rows share, then those of each group of rows."""
        return [self._names]

    def _moment_blocks(self) -> Sequence[Sequence[str]]:
        """Partition the moments by the rows that they range over."""
        return [self._moment_names]

    def _least_noise(self) -> Floats:
        """Return a small standard deviation for each moment's sum, in case it has none."""
        return np.zeros(len(self._moment_names))

    def _check(self, theta: Floats, restrictions: Restrictions) -> None:
        """Raise what can be seen to be wrong before a solve."""

    def _verify(self, theta: Floats) -> None:
        """Raise a `SolveError` if a point that meets the KKT conditions is no estimate."""

    def _cause(self, error: SolveError, theta: Floats, restrictions: Restrictions) -> Exception:
        """Name the cause of a failed solve, if more can be said than `error`."""
        return error

    def _doubts(self, theta: Floats) -> list[str]:
        """Return reasons to think that the scores are correlated with the moments."""
        return []

    def _blind_scores(self) -> bool:
        """Tell whether some rows' scores show nothing of their variance, as where all agree."""
        return False

    def _spread(self, theta: Floats) -> Floats:
        return math.sqrt(len(self._sample)) / lengths(self._joint(theta).slope)

    def _default_starts(self, theta: Floats) -> Sequence[Floats]:
        """Return the points to start from when the user has named none."""
        return [theta]

    def _random_starts(self, theta: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
        spread = np.maximum(np.abs(theta), self._spread(theta)) / 2
        points = theta + spread * rng.standard_normal((count, len(theta)))
        return [self._within(point, {}) for point in points]

    @cached_property
    def _cached_conditions(self) -> Conditions:
        return Conditions(self, self._moment_names)

    def _joint(self, theta: Floats) -> JointAt:
        at = self._cached_joint
        if at is None or not np.array_equal(at.theta, theta):
            at = self._cached_joint = JointAt(self, theta)
        return at

    def _joint_start(self, settings: Settings) -> Floats:
        """Return the point that the program starts from."""
        given = self._start() if settings.start is None else settings.start
        theta = self._within(given, settings.restrictions.bounds)
        if not (np.array_equal(theta, given) and self._joint(theta).finite):
            # These name the fault. They are not run otherwise, as they cost a Hessian.
            self._cached_conditions._require_finite(self._initial(settings))
        return theta

    def _methods(self) -> dict[str, Callable[..., Formulation]]:
        return {"el": self._semi_empirical, "uniform": self._uniform}

    def _semi_empirical(self, settings: Settings) -> Formulation:
        return SemiEmpiricalLikelihood(self, self._joint_start(settings))

    def _uniform(self, settings: Settings) -> Formulation:
        return UniformWeights(self, self._joint_start(settings))
