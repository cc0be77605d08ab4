"""What a bootstrap gives: standard errors, intervals and calibrated tests."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_choice, require_level
from optmodels.base.errors import SpecificationError
from optmodels.base.types import Quantities
from optmodels.engine.estimates import estimate_table
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.restrictions import read_targets
from optmodels.report.columns import Column, columns_of
from optmodels.report.markup import aligned, ruled
from optmodels.report.plugin import Tabulated
from optmodels.report.summary import Summary, number
from optmodels_solvers.arrays import Floats

_INTERVALS = ("percentile", "basic", "studentized", "symmetric")


@dataclass(frozen=True)
class Replicate:
    """One draw's estimates, standard errors and test statistics, or why it has none.

    `stray` says why its estimates may be another solution than the fit's.
    """

    theta: Floats | None = None
    std_errors: Floats | None = None
    statistics: Mapping[str, float] = field(default_factory=dict)
    error: str = ""
    outside_hull: bool = False
    stray: str = ""

    @classmethod
    def failed(cls, error: Exception, *, outside_hull: bool) -> Replicate:
        """Record an error by its text, which is all that needs to travel between workers."""
        return cls(error=f"{type(error).__name__}: {error}", outside_hull=outside_hull)


class Bootstrap(Tabulated):
    """The draws of a bootstrap, and the inference from them. Made by `Result.bootstrap`.

    Draws that failed are left out of everything but `failures`. The exception is a draw outside
    the convex hull, whose test statistics count as infinite.

    The p-values in `tests` are ``(1 + draws at least as large) / (1 + draws)``. Draws on ACF's
    spurious root are kept, with a warning. With a dummy for each cluster, every cluster drawn gets
    its own; those coefficients and their equation's intercept then have no draws.
    """

    def __init__(
        self,
        fit: Column,
        outcomes: Mapping[str, str],
        observed: Mapping[str, HypothesisTest],
        calibrated: Sequence[str],
        draws: Sequence[Replicate],
        scheme: str,
    ) -> None:
        table, self._fit, self._outcomes = fit.estimates(0.95), fit, outcomes
        self._params, self._errors = table["estimate"], table["std_error"]
        self._observed, self._calibrated = observed, calibrated
        self._draws, self._scheme = draws, scheme

    def _table(self, part: str) -> pd.DataFrame:
        rows = {at: getattr(draw, part) for at, draw in enumerate(self._draws) if not draw.error}
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="draw"), self._params.index)

    @property
    def params(self) -> pd.Series:
        """The estimates from the data themselves."""
        return self._params.copy()

    @property
    def reps(self) -> int:
        """The number of draws made, those that failed included."""
        return len(self._draws)

    @property
    def draws(self) -> pd.DataFrame:
        """The estimates in each draw that succeeded."""
        return self._table("theta")

    @property
    def t_draws(self) -> pd.DataFrame:
        """Each draw's estimates less `params`, over that draw's own standard errors."""
        errors = self._table("std_errors")
        return (self.draws - self._params) / errors.where(errors > 0)

    @property
    def test_draws(self) -> pd.DataFrame:
        """The statistics of the tests that are calibrated, in each draw."""
        rows = {
            at: [math.inf if draw.error else draw.statistics.get(k) for k in self._calibrated]
            for at, draw in enumerate(self._draws)
            if draw.outside_hull or not draw.error
        }
        index = pd.Index(rows, name="draw")
        return pd.DataFrame(list(rows.values()), index, list(self._calibrated), dtype=float)

    @property
    def failures(self) -> pd.Series:
        """The error of each draw that failed."""
        errors = {at: draw.error for at, draw in enumerate(self._draws) if draw.error}
        return pd.Series(errors, dtype=object, name="error").rename_axis("draw")

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviations of the draws."""
        return self.draws.std().rename("std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return self.draws.cov()

    @property
    def bias(self) -> pd.Series:
        """The mean of the draws less `params`."""
        return (self.draws.mean() - self._params).rename("bias")

    @property
    def tests(self) -> dict[str, HypothesisTest]:
        """The fit's tests, with the p-values ``(1 + draws at least as large) / (1 + draws)``."""
        tests = dict(self._observed)  # those that are not calibrated say why
        for name, column in self.test_draws.items():
            test, draws = self._observed[str(name)], column.dropna()
            pvalue = (1 + int((draws >= test.statistic).sum())) / (1 + len(draws))
            note = f"From {len(draws)} bootstrap draws."
            tests[str(name)] = (
                HypothesisTest(test.statistic, test.df, pvalue, note) if test.df else test
            )
        return tests

    def conf_int(
        self, level: float = 0.95, method: str = "percentile", params: Quantities = None
    ) -> pd.DataFrame:
        """Return bootstrap intervals.

        Parameters
        ----------
        level : float, default 0.95
        method : {"percentile", "basic", "studentized", "symmetric"}
            The quantiles of `draws`; those reflected about the estimate; the quantiles of `t_draws`
            times the fit's standard error; or the same with the quantile of their absolute values.
        params : str or list of str, optional
            By default all.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        require_level(level)
        require_choice("method", method, _INTERVALS)
        if callable(params):
            raise SpecificationError("For a function of the parameters, apply it to `draws`.")
        tail, centre = (1 - level) / 2, self._params
        if method in ("percentile", "basic"):
            low, high = _quantile(self.draws, tail), _quantile(self.draws, 1 - tail)
            ends = (low, high) if method == "percentile" else (2 * centre - high, 2 * centre - low)
        elif method == "studentized":
            low, high = _quantile(self.t_draws, tail), _quantile(self.t_draws, 1 - tail)
            ends = (centre - high * self._errors, centre - low * self._errors)
        else:
            reach = _quantile(self.t_draws.abs(), level) * self._errors
            ends = (centre - reach, centre + reach)
        chosen = read_targets(list(centre.index), params).labels
        return pd.DataFrame({"lower": ends[0], "upper": ends[1]}).loc[chosen]

    def to_frame(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Return ``estimate``, ``bias``, ``std_error``, ``lower`` and ``upper``."""
        table = pd.concat([self._params, self.bias, self.std_errors], axis=1)
        return table.join(self.conf_int(level, method))

    def summary(self) -> Summary:
        """Return the standard errors, percentile intervals, tests and failures as text."""
        rows = [["", "estimate", "bias", "std. error", "[95%", "percentile]"]]
        rows += [[str(name), *map(number, line)] for name, *line in self.to_frame().itertuples()]
        table, failures = aligned(rows), self.failures
        heading = f"Bootstrap ({self._scheme}): {self.reps} draws, {len(failures)} failed"
        tests = [f"{name} test: {test}" for name, test in self.tests.items() if test.df]
        kinds = failures.map(lambda text: text.partition(":")[0]).value_counts()
        causes = [f"Failed: {count} with {kind}" for kind, count in kinds.items()]
        return Summary(ruled([heading], table, after=tests + causes))

    def __repr__(self) -> str:
        return str(self.summary())


@columns_of.register
def _columns(boot: Bootstrap, by_equation: bool) -> list[Column]:
    def estimates(level: float) -> pd.DataFrame:
        table = estimate_table(boot.params, boot.std_errors.to_numpy(), level)
        return table.drop(columns=["lower", "upper"]).join(boot.conf_int(level))

    def tests() -> dict[str, HypothesisTest]:
        return boot.tests

    fit, outcomes = boot._fit, boot._outcomes  # noqa: SLF001
    covariance = f"{len(boot.draws):,} bootstrap draws"
    column = replace(
        fit, estimates=estimates, covariance=covariance, tests=tests, diagnostics=tests
    )
    return column.split(outcomes) if by_equation and len(outcomes) > 1 else [column]


def _quantile(draws: pd.DataFrame, share: float) -> pd.Series:
    """Return the ``(B + 1) share``-th smallest of the B draws in each column that are numbers."""
    columns = {name: column.dropna() for name, column in draws.items()}
    return pd.Series(
        {
            k: np.quantile(x, share, method="weibull") if len(x) else np.nan
            for k, x in columns.items()
        }
    )
