"""A density, and perhaps moments, that the user writes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from optmodels.core.model import declared_parameters
from optmodels.core.problem import Problem
from optmodels.engine.edits import Binding
from optmodels.engine.formulation import Formulation, Settings
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.restrictions import Bounds, Restrictions
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.estimators.likelihood_methods import LikelihoodModel
from optmodels.estimators.semi_empirical_starts import penalised_start
from optmodels.estimators.tilting import inside_hull
from optmodels.likelihood.semi_empirical_model import SemiEmpiricalModel
from optmodels.moments.user_moments import redundant_moments
from optmodels.numerics.errors import (
    ConvexHullError,
    IdentificationError,
    SolveError,
    SpecificationError,
    listing,
    warn,
)
from optmodels.numerics.linalg import RANK_TOLERANCE, lengths, null_space
from optmodels.sample.formulas import describe_dependence
from optmodels.sample.sample import numeric_column, select_rows
from optmodels.sample.separation import SeparationError, separation, separation_error
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.solve import Solution
from optmodels_solvers.solver import Solver

# How seldom a correct model may be told that its scores and moments are correlated.
_FALSE_ALARM = 1e-5


class _Height(MaximumLikelihood):
    """The top of a likelihood that may be a ridge, as it is where moments alone fix a belief."""

    def verify(self, model: PyomoModel, solution: Solution, binding: Binding) -> None:
        return


class Likelihood(SemiEmpiricalModel):
    """The user's own log density, by maximum likelihood or by semi-empirical likelihood.

    ::

        maximise    sum_i log f(row_i; theta)                       without moments

        maximise    sum_i log f(row_i; theta) + sum_i log(n p_i)    with moments psi
        subject to  sum_i p_i = 1,  sum_i p_i psi(row_i; theta) = 0

    In the second, f is the density of the outcomes given the covariates, p is the distribution of
    the covariates, and psi reads covariates only. Its methods are ``"el"`` (the default) and
    ``"uniform"``, which holds each p at 1/n.

    Parameters
    ----------
    function : callable
        ``function(row, theta)`` is called once, with symbols, and returns the log density of one
        row as an expression in ``row["x"]`` and ``theta["a"]``. It may use arithmetic and the
        functions of this package, such as `log_expit` and `where`.
    data : pandas.DataFrame
        Rows that lack a column which a function reads are dropped, and counted in the summary.
    params : mapping of str to float
        The parameters of both functions, with their starting values.
    moments : callable, optional
        ``moments(row, theta)`` returns a dict or a list of expressions, as for `Moments`.
    cluster : str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's log density and moments.

    Examples
    --------
    >>> import optmodels as om
    >>> def density(row, theta):
    ...     return om.log_expit((2 * row["inlf"] - 1) * (theta["a"] + theta["b"] * row["educ"]))
    >>> def rate(row, theta):
    ...     return {"rate": om.expit(theta["a"] + theta["b"] * row["educ"]) - 0.55}
    >>> model = om.Likelihood(density, om.data.load("mroz"), {"a": 0, "b": 0}, moments=rate)
    >>> model.fit().tests["LR"].df
    1
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        data: Any,
        params: Mapping[str, float],
        moments: Callable[[Any, Any], Any] | None = None,
        *,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        self._names, self._given_start = declared_parameters(params)
        self._density = RecordedFunction(function, self._names, "f")
        if len(self._density.names) > 1:
            raise SpecificationError(
                "The function must return one expression, the log density of a row, not "
                f"{len(self._density.names)}. Add the parts up, or pass moments as moments=."
            )
        self._psi = None if moments is None else RecordedFunction(moments, self._names, "g")
        self._moment_names = self._psi.names if self._psi else []
        columns = [*self._density.columns, *(self._psi.columns if self._psi else ())]
        frame, sample = select_rows(data, columns, cluster=cluster, sample_weights=sample_weights)
        self._sample = sample.with_columns({name: numeric_column(frame, name) for name in columns})
        self._description = f"a log density in {listing(self._density.columns)}"
        if self._psi:
            self._drop_redundant_moments()
            self._description += f", with moments {listing(self._moment_names)}"

    def _log_density(self, row: Row, theta: Parameters) -> Expression:
        return self._density(row, theta)[self._density.names[0]]

    def _moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        return self._psi(row, theta) if self._psi else {}

    def _start(self) -> Floats:
        return self._given_start

    def _methods(self) -> dict[str, Callable[..., Formulation]]:
        return super()._methods() if self._psi else LikelihoodModel._methods(self)

    def _drop_redundant_moments(self) -> None:
        sample = self._sample
        if len(sample.units) <= len(self._moment_names):
            raise IdentificationError(
                f"There are {len(self._moment_names)} moments but only {len(sample.units)} "
                f"{sample.unit_name}. Use fewer moments, or more {sample.unit_name}."
            )
        if dependent := redundant_moments(self._cached_conditions, self._given_start):
            self._moment_names = [name for name in self._moment_names if name not in dependent]
            del self._cached_conditions
            if not self._moment_names:
                raise SpecificationError("The moments are always zero. Leave moments= out.")
            warn(f"A redundant moment is dropped: {describe_dependence(dependent)}.")

    def _joint_start(self, settings: Settings) -> Floats:
        # The user's values are seldom near enough for zero to lie in the hull of the moments.
        return penalised_start(self, super()._joint_start(settings), settings.restrictions)

    def _uniform(self, settings: Settings) -> Formulation:
        formulation = super()._uniform(settings)
        at = self._joint(formulation.start)
        slopes = at.whitener @ at.moments.jacobian / lengths(at.slope)
        if np.linalg.matrix_rank(slopes, tol=RANK_TOLERANCE**2) < len(slopes):
            raise SpecificationError(
                "With uniform weights only the parameters can make the moments zero, and they do "
                "not move them all. Use method 'el'."
            )
        return formulation

    def _unconstrained_maximum(self, theta: Floats, bounds: Bounds) -> tuple[float, int]:
        ridge = _Height(self, theta)
        best = Problem(ridge, Settings(Restrictions(bounds=bounds)))._optimise(Solver())
        at = self._joint(best.theta)
        free = null_space(best.binding.jacobian, lengths(at.slope))
        dimension = np.linalg.matrix_rank(at.score_root @ free, tol=RANK_TOLERANCE / 100)
        return at.density.value, int(dimension)

    def _cause(self, error: SolveError, theta: Floats, restrictions: Restrictions) -> Exception:
        at = self._joint(penalised_start(self, theta, restrictions))
        if at.finite and not inside_hull(at.moments):
            return ConvexHullError(
                "No positive weights make the moments zero: zero is not inside their convex hull "
                "at any parameters that the solver found. The data reject the moments.",
                error.report,
                error.last_iterate,
            )
        if at.finite and not restrictions:
            return self._separation(at.theta) or error
        return error

    def _separation(self, theta: Floats) -> SeparationError | None:
        """Look for a direction that no row or moment resists, at the start and at `theta`."""
        points = [self._joint(point) for point in (self._given_start, theta)]
        scores = np.vstack([at.density.scores for at in points])
        held = np.vstack([at.moments.jacobian for at in points])
        if found := separation(scores, np.ones(len(scores), dtype=bool), held, self._names):
            rows = np.unique(np.flatnonzero(found[0]) % len(self._sample))
            return separation_error("the outcome", found[1], self._sample.index[rows])
        return None

    def _doubts(self, theta: Floats) -> list[str]:
        at = self._joint(theta)
        scores, moments = at.density.scores, at.moments.rows - at.moments.rows.mean(axis=0)
        spread = np.sqrt((scores**2).T @ moments**2)
        t = np.abs(scores.T @ moments) / np.where(spread > 0, spread, 1.0)
        tied = t.max(axis=0) > -special.ndtri(_FALSE_ALARM / t.size / 2)
        if not tied.any():
            return []
        return [
            f"The moments {listing(np.array(self._moment_names)[tied])} are correlated with the "
            "scores, so they involve an outcome, or the density is wrong. Then this covariance "
            "does not hold: use cov='sandwich' and its LM test."
        ]
