"""The one kind of result."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from optmodels.core.estimates import Estimates
from optmodels.core.plots import Plots
from optmodels.engine.formulation import Formulation, Inference
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.inference.bootstrap import Plan, bootstrap
from optmodels.inference.bootstrap_result import Bootstrap
from optmodels.inference.profile import profile_intervals
from optmodels.inference.ratio import ratio_test
from optmodels.inference.region import ConfidenceRegion, confidence_region
from optmodels.numerics.arguments import require_choice
from optmodels.numerics.errors import SpecificationError, listing, warn
from optmodels.numerics.linalg import rank_of
from optmodels.report.stored import stored_result
from optmodels.report.summary import Summary, summarise
from optmodels_solvers.arrays import Floats
from optmodels_solvers.report import SolveReport

if TYPE_CHECKING:
    from optmodels.core.problem import Optimum, Problem


class Result(Estimates):
    """A certified estimate, with its covariance, tests and solver report.

    It is immutable: each pandas object that it hands out is a copy. It pickles, which is meant for
    moving it between processes; to store a result, use `to_dict`.
    """

    def __init__(
        self,
        problem: Problem,
        optimum: Optimum,
        inference: Inference,
        cov_type: str,
        optima: pd.DataFrame | None,
    ) -> None:
        names = problem._formulation.source._names
        super().__init__(names, optimum.theta, inference.cov, optimum.binding)
        self._problem = problem
        self._formulation = problem._formulation
        self._source = problem._formulation.source
        self._criterion = optimum.criterion
        self._report = optimum.report
        self._cov_type = cov_type
        self._optima = optima
        self._inference = self._qualified(inference)
        self._cov = self._inference.cov

    def _qualified(self, inference: Inference) -> Inference:
        """Apply what holds for every estimator: factors, cautions, and withholding."""
        binding, notes, warnings = self._binding, [*inference.notes], [*inference.warnings]
        if self._problem._settings.small_sample:
            inference = replace(inference, cov=inference.cov * self._small_sample_factor())
            notes.append("The covariance has a small-sample factor.")
        if binding.inequalities:
            notes.append(
                f"Binding: {listing(binding.inequalities)}. Standard errors and tests treat "
                "what binds as an equality known beforehand."
            )
        if binding.boundary:
            warnings.append(
                f"The estimate of {listing(binding.boundary)} is on the boundary of the parameter "
                "space, so it has no Wald interval. The other standard errors take it as known."
            )
        optima = self._optima
        if optima is not None and len(optima) > 1:
            values = ", ".join(f"{value:.7g}" for value in optima.iloc[:8, 0])
            (warnings if self._formulation.warns_of_other_optima else notes).append(
                f"There are several optima, with objectives {values}. This is the best one found; "
                "`optima` lists them, and start= reaches another."
            )
        if optima is not None and optima.attrs["failed"]:
            notes.append(f"{optima.attrs['failed']} starting points led to no certified optimum.")
        if self._withheld:
            warnings.append(self._withheld)
            tests = {name: HypothesisTest.withheld(self._withheld) for name in inference.tests}
            inference = replace(inference, cov=inference.cov * np.nan, bread=None, tests=tests)
        return replace(inference, notes=notes, warnings=warnings)

    @property
    def _free_count(self) -> int:
        """The number of parameters less the number of restrictions that bind."""
        return len(self._theta) - rank_of(self._binding.jacobian)

    def _small_sample_factor(self) -> float:
        sample = self._source._sample
        if sample is None or self._cov_type == "classical" or len(sample) <= self._free_count:
            raise SpecificationError("small_sample=True does not apply to this covariance.")
        units = len(sample.units)
        return units / (units - 1) * (len(sample) - 1) / (len(sample) - self._free_count)

    def _warned(self) -> Self:
        for message in self._inference.warnings:
            warn(message)
        return self

    def _influence(self) -> Floats:
        """Return each row's share in the error of the estimate, shape (n, k)."""
        if self._inference.bread is None:
            raise SpecificationError(self._withheld or "This fit has no contributions by row.")
        return self._formulation.contributions(self._theta) @ self._inference.bread.T

    def _profiled(self) -> Formulation:
        """Return the formulation on which to trace the ratio statistic by many solves."""
        return self._formulation.for_ratio_tests(self._theta)

    def _null_probabilities(self) -> Floats:
        """Return probabilities for the units under which the model holds at the estimate."""
        raise SpecificationError(
            "Only a moment model has implied probabilities that make it true in the draws. Use "
            "method='pairs'."
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def cov_type(self) -> str:
        """The kind of covariance, as ``cov=`` names it."""
        return self._cov_type

    @property
    def nobs(self) -> int | None:
        """The number of rows used."""
        sample = self._source._sample
        return None if sample is None else len(sample)

    @property
    def loglik(self) -> float | None:
        """The log likelihood, for a model that has one."""
        return self._inference.loglik

    @property
    def weights(self) -> pd.Series | None:
        """The primal weights, which sum to one, by row or cluster; None for a model without."""
        weights = self._inference.weights
        return None if weights is None else weights.copy()

    @property
    def multipliers(self) -> pd.Series | None:
        """The multipliers by moment, such that EL has ``p_i = 1/(n (1 - lambda'g_i))``."""
        multipliers = self._inference.multipliers
        return None if multipliers is None else multipliers.copy()

    @property
    def shadow_prices(self) -> pd.Series:
        """The slope of the minimised objective in the right side of each user's constraint."""
        return self._binding.shadow_prices.copy()

    @property
    def tests(self) -> dict[str, HypothesisTest]:
        """The specification tests, by name."""
        return dict(self._inference.tests)

    @property
    def first_step(self) -> Result | None:
        """The fit that gave the weight matrix, for an estimator in two steps."""
        return self._inference.first_step

    @property
    def optima(self) -> pd.DataFrame | None:
        """After a fit from several starts, the distinct optima, best first."""
        return None if self._optima is None else self._optima.copy()

    @property
    def solve_report(self) -> SolveReport:
        """What the solver did, and the certificate's residuals."""
        return self._report

    @cached_property
    def _cached_problem(self) -> Problem:
        return self._problem._copy()

    @property
    def problem(self) -> Problem:
        """The problem as it was solved. Editing it leaves this result as it is."""
        return self._cached_problem

    @property
    def plot(self) -> Plots:
        """The plots, such as ``fit.plot.weights()``. They need matplotlib."""
        return Plots(self)

    def conf_int(
        self, level: float = 0.95, method: str = "wald", params: Any = None, *, solver: Any = None
    ) -> pd.DataFrame:
        """Return confidence intervals.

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
        require_choice("method", method, ("wald", "profile"))
        if method == "profile":
            return profile_intervals(self, level, params, solver)
        return super().conf_int(level, method, params)

    def conf_region(
        self,
        params: Any,
        level: float = 0.95,
        method: str = "profile",
        *,
        points: int = 40,
        solver: Any = None,
    ) -> ConfidenceRegion:
        """Return a joint confidence region for two quantities.

        Parameters
        ----------
        params : list of str, or callable
            Two names, or a function of ``theta`` that returns two expressions.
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
        return confidence_region(self, params, level, method, points, solver)

    def bootstrap(
        self,
        reps: int = 999,
        *,
        method: str = "pairs",
        constraints: Any = None,
        warm: bool = False,
        seed: Any = 0,
        solver: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Repeat every step of the fit on samples of its rows, or of its clusters if it has any.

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
        """
        plan = Plan(method, constraints, warm, solver)
        return bootstrap(self, plan, reps, seed, n_jobs, progress)

    def lr_test(self, constraints: Any, *, solver: Any = None) -> HypothesisTest:
        """Test equality constraints by solving again under them.

        The statistic is the likelihood ratio, the GEL ratio, or for GMM the Newey-West difference
        with one efficient weight for both solves. Outside the convex hull it is infinite.

        Parameters
        ----------
        constraints : str, callable or list of them
            As in ``fit``.
        solver : str or Solver, optional
            By default the fit's own.

        Returns
        -------
        HypothesisTest
        """
        return ratio_test(self, constraints, solver)

    def summary(self) -> Summary:
        """Return the estimates, tests, weights and solver report as text."""
        return summarise(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON values, in a format that later releases keep reading.

        A number that is not finite becomes None. The weights, one for each row, are left out.
        """
        return stored_result(self)
