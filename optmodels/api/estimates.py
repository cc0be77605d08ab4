"""The members that a result and a stack of results share."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_choice
from optmodels.base.errors import SpecificationError, listing
from optmodels.base.types import Constraints, Formulas, Quantities, UserFunction
from optmodels.engine.estimates import Estimates
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.counterfactual import at_estimate
from optmodels.report.plugin import Tabulated

T = TypeVar("T")


class Estimated(Tabulated):
    """Named estimates and their covariance. Immutable: each pandas object handed out is a copy."""

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError("A Result is immutable.")
        super().__setattr__(name, value)

    def _read(self, use: Callable[[Estimates], T]) -> T:
        return use(self._estimates)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._estimates.params

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return self._estimates.cov_frame

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors: zero for a parameter that constraints pin, NaN for one on a boundary."""
        return self._estimates.std_errors

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.to_frame()["t"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution; after a jackknife, from Student's t."""
        return self.to_frame()["pvalue"]

    def conf_int(
        self, level: float = 0.95, method: str = "wald", params: Quantities = None
    ) -> pd.DataFrame:
        """Return Wald intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        level : float, default 0.95
        method : {"wald"}
        params : str, list of str or callable, optional
            Names, by default all; or a function of ``theta``, as in `delta`.
        """
        require_choice("method", method, ["wald"])
        return self._estimates.intervals(level, params)

    def wald(self, constraints: Constraints, *, alternative: str = "two-sided") -> HypothesisTest:
        """Test equality constraints by the Wald statistic.

        Parameters
        ----------
        constraints : str, callable or list of them
            As in ``fit``. A name, or a term such as ``"C(year)"``, says that all its coefficients
            are zero. Any estimate that the summary prints may be named, such as an average.
        alternative : {"two-sided", "greater", "less"}
            For one equality, whether its left side is greater or less than its right side under
            the alternative. The statistic is then the signed root, which is standard normal.
            After a jackknife it has Student's t, and a two-sided test the F that its note names.

        Returns
        -------
        HypothesisTest
        """
        return self._read(lambda estimates: estimates.wald(constraints, alternative))

    def delta(self, function: Formulas | UserFunction, level: float = 0.95) -> pd.DataFrame:
        """Estimate functions of the parameters, with standard errors by the delta method.

        Parameters
        ----------
        function : str, list or dict of str, or callable
            Text such as ``"a / b"``, written as a side of a constraint is. Or a function that takes
            ``theta`` and returns an expression, or a dict or list of them. After a fit with an
            `Equilibrium` it may take ``(theta, x)``. It may call `Equilibrium.solve`.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            A row for each expression, with the columns of `to_frame`.
        """
        if callable(function):
            return self._delta_of(function, level)
        return self._read(lambda estimates: estimates.delta(function, level))

    def _delta_of(self, function: UserFunction, level: float) -> pd.DataFrame:
        return self._estimates.delta(at_estimate(function, self._estimates.values), level)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return ``estimate``, ``std_error``, ``t``, ``pvalue``, ``lower`` and ``upper``.

        After a jackknife, ``df`` has the degrees of freedom of each test and interval.
        """
        return self._estimates.table(level)


def estimates_of(result: Estimated) -> Estimates:
    """Return the record behind a result or a stack."""
    return result._estimates  # noqa: SLF001


def require_covariance(estimates: Estimated, what: str) -> None:
    """Refuse estimates whose inference was withheld."""
    if not np.isfinite(estimates.cov.to_numpy()).all():
        unknown = estimates.cov.index[np.isnan(np.diag(estimates.cov))]
        reason = estimates_of(estimates).withheld or f"It lacks the errors of {listing(unknown)}."
        raise SpecificationError(f"{what} has no covariance. {reason}")
