"""The one kind of result."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self, TypeVar

import pandas as pd

from optmodels.api.estimates import Estimated
from optmodels.api.plots import Plots
from optmodels.api.problem import Problem
from optmodels.api.sensitivity import derivatives_of
from optmodels.base.errors import OptModelsWarning
from optmodels.base.types import JSON, Constraints, Quantities, Seed, SolverChoice, UserFunction
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit
from optmodels.engine.functions_of_fit import average, delta
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.influence import added_estimates, explained_influence
from optmodels.inference.bootstrap import Plan, bootstrap
from optmodels.inference.bootstrap_result import Bootstrap
from optmodels.inference.fragility import Fragility, fragility
from optmodels.inference.marginal import listed_columns
from optmodels.inference.profile import intervals_of
from optmodels.inference.ratio import ratio_test
from optmodels.inference.region import ConfidenceRegion, confidence_region
from optmodels.report.columns import Column, columns_of, fit_column
from optmodels.report.stored import stored_result
from optmodels.report.summary import Summary, summarise
from optmodels_solvers.report import SolveReport

T = TypeVar("T")


class Result(Estimated):
    """A certified estimate, with its covariance, tests and solver report.

    It is immutable: each pandas object that it hands out is a copy. It pickles, which is meant for
    moving it between processes; to store a result, use `to_dict`.
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.estimates)
        self._fit = fit

    def __reduce__(self) -> tuple[type[Self], tuple[Fit]]:
        return type(self), (self._fit,)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _read(self, use: Callable[[Estimates], T]) -> T:
        return self._fit.read(use)

    def _delta_of(self, function: UserFunction, level: float) -> pd.DataFrame:
        return delta(self._fit, function, level)

    @property
    def cov_type(self) -> str:
        """The kind of covariance, as ``cov=`` names it."""
        return self._fit.cov_type

    @property
    def nobs(self) -> int | None:
        """The number of rows used."""
        return self._fit.nobs

    @property
    def loglik(self) -> float | None:
        """The log likelihood, for a model that has one."""
        return self._fit.inference.loglik

    @property
    def aic(self) -> float | None:
        """Akaike's criterion ``2 k - 2 loglik``, for a model with a log likelihood.

        k counts the parameters and any absorbed effects, less the equalities and moments that tie
        them. After an edit that voids the usual tests it is unknown, and the criterion is NaN.

        A parameter that ends on a bound still counts. `loglik` includes all constants, and the
        scale of sample weights does not matter. `bic` has ``k log(nobs)`` in place of ``2 k``.
        """
        return None if self.loglik is None else 2 * self._fit.dimension - 2 * self.loglik

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion ``k log(nobs) - 2 loglik``, with the k of `aic`."""
        if self.loglik is None or self.nobs is None:
            return None
        return math.log(self.nobs) * self._fit.dimension - 2 * self.loglik

    @property
    def weights(self) -> pd.Series | None:
        """The primal weights, which sum to one, by row or cluster; None for a model without."""
        weights = self._fit.inference.weights
        return None if weights is None else weights.copy()

    @property
    def multipliers(self) -> pd.Series | None:
        """The multipliers by moment, such that EL has ``p_i = 1/(n (1 - lambda'g_i))``."""
        multipliers = self._fit.inference.multipliers
        return None if multipliers is None else multipliers.copy()

    @cached_property
    def _influence(self) -> pd.DataFrame:
        return explained_influence(self._fit).iloc[:, : len(self._estimates.names)]

    @property
    def influence(self) -> pd.DataFrame:
        """How far each row or cluster moves each estimate, to first order, by counting once more.

        Each column sums to zero, and its squares to the variance of ``cov="influence"``. Under
        two-way clusters or ``hac=`` it is by row, and that variance also has the pairs of rows.
        """
        return self._influence.copy()

    @property
    def variables(self) -> pd.DataFrame:
        """The variables that were added to the problem, with the columns of `to_frame`."""
        return added_estimates(self._fit)

    @property
    def equilibrium(self) -> dict[str, pd.Series | pd.DataFrame]:
        """The entries of the model's `Equilibrium` at the estimate; empty if it has none."""
        system = self._fit.formulation.equilibrium
        return {} if system is None else system.labelled(system.read(self._fit.instance.model))

    @property
    def shadow_prices(self) -> pd.Series:
        """The slope of the minimised objective in the right side of each user's constraint."""
        return self._estimates.binding.shadow_prices

    @property
    def tests(self) -> dict[str, HypothesisTest]:
        """The specification tests, by name."""
        return dict(self._fit.tests)

    @property
    def warnings(self) -> list[OptModelsWarning]:
        """The warnings that the fit gave, whatever the filters; not those of building the model."""
        return [copy.copy(warning) for warning in self._fit.inference.warnings]

    @cached_property
    def first_step(self) -> Result | None:
        """The fit that gave the weight matrix, for an estimator in two steps."""
        first = self._fit.step.first
        return None if first is None else type(self)(first)

    @property
    def optima(self) -> pd.DataFrame | None:
        """After a fit from several starts, the distinct optima, best first."""
        return None if self._fit.optima is None else self._fit.optima.copy()

    @property
    def solve_report(self) -> SolveReport:
        """What the solver did, and the certificate's residuals."""
        return self._fit.report

    @cached_property
    def problem(self) -> Problem[Self]:
        """The problem as it was solved. Editing it leaves this result as it is."""
        fit = self._fit
        return Problem(fit.step, fit.settings, fit.instance.clone(), type(self))

    @property
    def plot(self) -> Plots:
        """The plots, such as ``fit.plot.weights()``. They need matplotlib."""
        return Plots(self._fit)

    def conf_int(
        self,
        level: float = 0.95,
        method: str = "wald",
        params: Quantities = None,
        *,
        solver: SolverChoice | None = None,
    ) -> pd.DataFrame:
        """Return confidence intervals.

        A profile is traced from the estimate. Each end takes about four certified solves, each
        started from the nearest one before it; from 500 rows on, GEL is profiled on its dual. An
        end is infinite if nothing is rejected out to a million standard errors, or if the statistic
        has levelled off past a thousand. It stops at a bound, a constraint or the convex hull. A
        set of two rays, as under weak instruments, gives ``(-inf, inf)`` and a warning that says
        where the gap begins. If another of `optima` is not rejected, a warning says that the set
        may have more pieces. If the criterion falls below the fit's, that was a local optimum, and
        there is a ``ConvergenceError``.

        Parameters
        ----------
        level : float, default 0.95
        method : {"wald", "profile"}
            A profile interval holds the values that `lr_test` does not reject. It stays within the
            parameter space, and an end that does not exist is infinite.
        params : str, list of str or callable, optional
            Names, by default all; or a function of ``theta``, as in `delta`.
        solver : str or Solver, optional
            For the profile; by default the fit's own.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``. A parameter held by an inequality has no Wald interval.

        Raises
        ------
        ConvergenceError
            If a profile cannot be followed to its end by certified solves.
        """
        return intervals_of(self._fit, level, method, params, solver)

    def average(
        self, function: UserFunction, by: str | Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Average functions of a row and the parameters over the rows that the fit used.

        The mean m has the sample weights a, and never GEL's. Its error allows for the sampling of
        the rows and for the estimates, given steps included: whatever ``cov=`` was, a row's
        influence is ``a_i (f_i - m) + (dm/dtheta) s_i``, with s as in `influence`.

        Parameters
        ----------
        function : callable
            ``function(row, theta)``, or with an `Equilibrium` ``function(row, theta, x)``, returns
            an expression, or a dict or list of them. It may read any column of the model's data,
            use `total`, and call `Equilibrium.solve`. With ``unit=``, each of a unit's rows counts;
            after ``IPW.from_panel``, each unit's first row.
        by : str or list of str, optional
            Average within the groups of these columns, skipping rows that have none.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            A row for each expression, or each (group, expression), with the columns of `to_frame`.

        Raises
        ------
        DataError
            If a value that the function reads is missing, or one that it gives is not finite.
        """
        return average(self._fit, function, listed_columns(by), level)

    def conf_region(
        self,
        params: Quantities,
        level: float = 0.95,
        method: str = "profile",
        *,
        points: int = 40,
        solver: SolverChoice | None = None,
    ) -> ConfidenceRegion:
        """Return a joint confidence region for two quantities.

        Each ray is followed to its first rejection, and ``bounded`` is False if one never ends.

        Parameters
        ----------
        params : list of str, or callable
            Two names, or a function of ``theta`` that returns two expressions.
            A Wald region takes whatever `wald` does, such as averages.
        level : float, default 0.95
        method : {"profile", "wald"}
        points : int, default 40
            The number of rays from the estimate on which the boundary is found.
        solver : str or Solver, optional

        Returns
        -------
        ConfidenceRegion
            With ``boundary``, ``bounded`` and ``plot()``.
        """
        return confidence_region(self._fit, params, level, method, points, solver)

    def bootstrap(
        self,
        reps: int = 999,
        *,
        method: str = "pairs",
        constraints: Constraints = None,
        warm: bool = False,
        seed: Seed = 0,
        solver: SolverChoice | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Repeat every step of the fit on samples of its rows, or of its clusters if it has any.

        ``warm=True`` saves the search of a multi-start estimator, but follows one optimum only. A
        progress bar shows after two seconds.

        Parameters
        ----------
        reps : int, default 999
        method : {"pairs", "implied", "recentred"}
            Draw with equal probabilities; with the empirical likelihood weights at the estimate
            (Brown and Newey); or with equal ones from moments less their means (Hall and Horowitz).
            The last two make the model true in the draws, and so calibrate its `tests`.
        constraints : str, callable or list of them, optional
            Also calibrate `lr_test` of these, as the test named ``"constraints"``.
        warm : bool, default False
            Start each draw from the estimate alone, in place of the fit's own starting points.
        seed : int, default 0
        solver : str or Solver, optional
            By default the fit's own.
        n_jobs : int, optional
            Workers, as in joblib. The numbers do not depend on it.
        progress : bool, optional
            By default a bar shows in a terminal or a notebook.

        Returns
        -------
        Bootstrap
            With ``std_errors``, ``conf_int()``, ``tests``, ``draws`` and ``failures``.

        Raises
        ------
        ConvergenceError
            If every draw fails. If some do, there is a warning.
        KeyboardInterrupt
            On Ctrl-C. Its ``finished`` is the bootstrap of the draws that were done, or None.
        """
        plan = Plan(method, constraints, warm, solver)
        return bootstrap(self._fit, plan, reps, seed, n_jobs, progress)

    def sensitivity(self) -> pd.DataFrame:
        """Return the derivative of each estimate in each moment, and in each value held fixed.

        The last step's optimality conditions are differentiated as edited, curvature included.
        Earlier steps and weight matrices stay fixed, and GEL's weights adjust.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter. The column ``("moment", name)`` is for a constant added to
            that moment in every row, or to that distance restriction: for linear GMM,
            ``-inv(G'WG) G'W`` (Andrews, Gentzkow and Shapiro 2017). The column ``("fixed", label)``
            is for the value, bound or right side of that label in `shadow_prices`. A deactivated
            moment and a slack limit have zeros.

        Raises
        ------
        SpecificationError
            For LIML and Fuller, a point without a derivative, or a fit with no such column.
        """
        return derivatives_of(self._fit).table

    def fragility(
        self, name: str, change: str = "sign", *, level: float = 0.95, max_share: float = 0.1
    ) -> Fragility:
        """Find a small set of rows or clusters whose removal changes a conclusion.

        Units are ranked by their `influence` (Broderick, Giordano and Meager). Refits, each with
        its own standard errors, then find an m such that dropping the first m shows the change and
        dropping m - 1 does not. A smaller set may exist.

        Parameters
        ----------
        name : str
            The parameter.
        change : {"sign", "significance"}
            Seek the other sign; or the loss of significance with this sign, or its gain if the
            estimate is not significant.
        level : float, default 0.95
            Significance is a p-value below ``1 - level``.
        max_share : float, default 0.1
            The largest share of the units to drop. One unit is always allowed.

        Returns
        -------
        Fragility
            With ``units``, ``share``, ``predicted``, ``refitted``, ``pvalue``, ``confirmed`` and
            ``plot()``.

        Raises
        ------
        SpecificationError
            For a time series, or edits that cannot be replayed on other rows.
        """
        return fragility(self._fit, name, change, level, max_share)

    def lr_test(
        self,
        constraints: Constraints,
        *,
        solver: SolverChoice | None = None,
        alternative: str = "two-sided",
    ) -> HypothesisTest:
        """Test equality constraints by solving again under them.

        The statistic is the likelihood ratio, the GEL ratio, or for GMM the Newey-West difference
        with one efficient weight for both solves. Outside the convex hull it is infinite.

        Parameters
        ----------
        constraints : str, callable or list of them
            As in ``fit``.
        solver : str or Solver, optional
            By default the fit's own.
        alternative : {"two-sided", "greater", "less"}
            As in `wald`.

        Returns
        -------
        HypothesisTest
        """
        return ratio_test(self._fit, constraints, solver, alternative)

    def summary(self) -> Summary:
        """Return the estimates, tests, weights and solver report as text."""
        return summarise(self._fit)

    def to_dict(self) -> JSON:
        """Return the result as strict JSON values, in a format that later releases keep reading.

        A number that is not finite becomes None. The weights, one for each row, are left out.
        """
        return stored_result(self._fit)


def fit_of(result: Result) -> Fit:
    """Return the record behind a result. Nothing else in the library reaches into one."""
    return result._fit  # noqa: SLF001


@columns_of.register
def _columns(result: Result, by_equation: bool) -> list[Column]:
    fit = fit_of(result)
    column, outcomes = fit_column(fit), fit.specification.tabulation.outcomes
    return column.split(outcomes) if by_equation and len(outcomes) > 1 else [column]
