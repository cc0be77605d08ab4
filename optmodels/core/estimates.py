"""Estimates with a covariance, and all that follows from those two alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optmodels.engine import wald
from optmodels.engine.edits import Binding
from optmodels.engine.formulation import without_caches
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.targets import read_targets
from optmodels.numerics.arguments import require_choice
from optmodels.numerics.linalg import lengths, null_space
from optmodels_solvers.arrays import Floats


class Estimates:
    """Named estimates and their covariance. Immutable: each pandas object handed out is a copy."""

    def __init__(self, names: Sequence[str], theta: Floats, cov: Floats, binding: Binding) -> None:
        self._names = list(names)
        self._theta = theta
        self._cov = cov
        self._binding = binding

    @property
    def _withheld(self) -> str:
        """The reason why there is no inference, or nothing."""
        causes = " and ".join(self._binding.foreign)
        return causes and (
            f"Standard errors and tests are withheld: the usual ones do not hold with {causes}."
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError("A Result is immutable.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._theta.copy(), self._names, name="estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._cov.copy(), self._names, self._names)

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors: zero for a parameter that constraints pin, NaN for one on a boundary."""
        errors = wald.standard_errors(self._cov)
        named = pd.Series(errors, self._names, name="std_error")
        return named.mask(named.index.isin(self._binding.boundary))

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.to_frame()["t"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return self.to_frame()["pvalue"]

    def conf_int(
        self, level: float = 0.95, method: str = "wald", params: Any = None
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
        if callable(params):
            return self.delta(params, level)[["lower", "upper"]]
        chosen = read_targets(self._names, params).labels
        return self.to_frame(level).loc[chosen, ["lower", "upper"]]

    def wald(self, constraints: Any) -> HypothesisTest:
        """Test equality constraints by the Wald statistic.

        Parameters
        ----------
        constraints : str, callable or list of them
            As in ``fit``.

        Returns
        -------
        HypothesisTest
        """
        return wald.wald_test(self, constraints)

    def delta(self, function: Callable[[Any], Any], level: float = 0.95) -> pd.DataFrame:
        """Estimate functions of the parameters, with standard errors by the delta method.

        Parameters
        ----------
        function : callable
            Takes ``theta`` and returns an expression, or a dict or list of them.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            A row for each expression, with the columns of `to_frame`.
        """
        return wald.delta_method(self, function, level)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return ``estimate``, ``std_error``, ``t``, ``pvalue``, ``lower`` and ``upper``."""
        table = wald.estimate_table(self.params, self.std_errors.to_numpy(), level)
        if self._binding.inequalities:
            equalities = self._binding.equalities
            room = np.abs(null_space(equalities, lengths(equalities))).sum(axis=1)
            table.loc[(table["std_error"] == 0) & (room > 0), ["lower", "upper"]] = np.nan
        return table
