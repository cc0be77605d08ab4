"""Estimates with a covariance, and all that follows from those two alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from optmodels.base.arguments import require_level
from optmodels.base.errors import SpecificationError, listing
from optmodels.base.types import Constraints, Formulas, Quantities, UserFunction
from optmodels.engine.edits import Binding
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.constraint_text import as_function
from optmodels.equations.restrictions import Restrictions, read_targets
from optmodels.numerics.linalg import lengths, null_space, rank_of, standard_errors
from optmodels.numerics.tolerances import ZERO_EIGENVALUE
from optmodels_solvers.arrays import Floats, largest

_CONTRADICTION = 1e-6  # the share of the gaps that constraints which agree leave unexplained


def critical_value(level: float, df: int) -> float:
    """Return the chi-square quantile."""
    require_level(level)
    return float(special.chdtri(df, 1 - level))


def estimate_table(estimates: pd.Series, errors: Floats, level: float = 0.95) -> pd.DataFrame:
    """Put estimates beside their standard errors, tests and normal intervals."""
    require_level(level)
    values = estimates.to_numpy()
    t = values / np.where(errors > 0, errors, np.nan)
    reach = special.ndtri(0.5 + level / 2) * errors
    columns = {"estimate": values, "std_error": errors, "t": t, "pvalue": 2 * special.ndtr(-abs(t))}
    return pd.DataFrame(
        columns | {"lower": values - reach, "upper": values + reach}, estimates.index
    )


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates, their covariance, and the restrictions that bind on them."""

    names: list[str]
    theta: Floats
    cov: Floats
    binding: Binding
    withheld: str = ""  # the reason why there is no covariance

    @classmethod
    def joint(
        cls, parts: Sequence[Estimates], names: Sequence[str], theta: Floats, cov: Floats
    ) -> Estimates:
        """Return estimates whose first ones are those of `parts`, with what binds in any."""
        bindings = [part.binding for part in parts]
        held = [name in part.binding.boundary for part in parts for name in part.names]
        rest = np.empty((0, len(names) - len(held)))
        binding = Binding(
            jacobian=linalg.block_diag(*(each.jacobian for each in bindings), rest),
            equalities=linalg.block_diag(*(each.equalities for each in bindings), rest),
            inequalities=[label for each in bindings for label in each.inequalities],
            boundary=list(compress(names, held)),
            invalidating_edits=[cause for each in bindings for cause in each.invalidating_edits],
            shadow_by_label={},
        )
        return cls(list(names), theta, cov, binding, " ".join(p.withheld for p in parts).strip())

    @property
    def no_ratio(self) -> str:
        """The reason why tests that solve the program again do not hold, or nothing."""
        return self.withheld or self.binding.invalidated

    @property
    def free_count(self) -> int:
        """The number of parameters less the number of restrictions that bind."""
        return len(self.theta) - rank_of(self.binding.jacobian)

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.theta.tolist(), strict=True))

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.theta.copy(), self.names, name="estimate")

    @property
    def errors(self) -> Floats:
        """The standard errors; NaN for a parameter on the boundary."""
        held = [name in self.binding.boundary for name in self.names]
        return np.where(held, np.nan, standard_errors(self.cov))

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(self.errors, self.names, name="std_error")

    @property
    def cov_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.cov.copy(), self.names, self.names)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Return `estimate_table`, with no interval for a parameter that an inequality holds."""
        table = estimate_table(self.params, self.errors, level)
        if self.binding.inequalities:
            equalities = self.binding.equalities
            room = np.abs(null_space(equalities, lengths(equalities))).sum(axis=1)
            table.loc[(table["std_error"] == 0) & (room > 0), ["lower", "upper"]] = np.nan
        return table

    def intervals(self, level: float, params: Quantities) -> pd.DataFrame:
        """Return Wald intervals for what ``params=`` names."""
        if callable(params):
            return self.delta(params, level)[["lower", "upper"]]
        chosen = read_targets(self.names, params).labels
        return self.table(level).loc[chosen, ["lower", "upper"]]

    def null(
        self, constraints: Constraints | Restrictions, test: str, *, solves: bool = True
    ) -> Null | None:
        """Read the equalities of a test that `solves` again or not; None if it does not hold."""
        restrictions = Restrictions.of_null(constraints, self.names)
        gaps, jacobian = restrictions.linearised(self.theta, test)
        if self.no_ratio if solves else self.withheld:
            return None
        # Solved again, the estimate may leave a bound that it is on.
        binding = self.binding.equalities if solves else self.binding.jacobian
        labels = listing(restrictions.relations)
        if not np.isfinite(jacobian).all():
            raise SpecificationError(f"{labels} cannot be differentiated at the estimate.")
        df = rank_of(np.vstack([binding, jacobian])) - rank_of(binding)
        if df == 0:
            raise SpecificationError(
                f"There is nothing to test: the fit already pins down {labels}."
            )
        return Null(restrictions, gaps, jacobian, df)

    def wald(
        self, constraints: Constraints | Restrictions, alternative: str = "two-sided"
    ) -> HypothesisTest:
        """Test equality constraints by the Wald statistic."""
        if not (null := self.null(constraints, "A Wald test", solves=False)):
            return HypothesisTest.withheld(self.withheld)
        labels, df = listing(null.restrictions.relations), null.df
        cov = null.jacobian @ self.cov @ null.jacobian.T
        scale = standard_errors(cov)
        scale = np.where(scale > 0, scale, 1.0)
        variances, directions = np.linalg.eigh(cov / np.outer(scale, scale))
        if variances[-df] < ZERO_EIGENVALUE:
            return HypothesisTest.withheld(
                f"The covariance of {labels} is singular; there may be too few clusters."
            )
        components = directions.T @ (null.gaps / scale)
        if largest(components[:-df]) > _CONTRADICTION * max(1.0, largest(components)):
            raise SpecificationError(
                f"The constraints {labels} contradict each other, or those of the fit."
            )
        statistic = np.sum(components[-df:] ** 2 / variances[-df:])
        return HypothesisTest.chi_square(statistic, df).one_sided(alternative, null.gaps)

    def delta(self, function: Formulas | UserFunction, level: float = 0.95) -> pd.DataFrame:
        """Estimate functions of the parameters, with standard errors by the delta method."""
        targets = read_targets(
            self.names, function if callable(function) else as_function(function)
        )
        values, jacobian = targets.at_estimate(self.theta)
        errors = standard_errors(jacobian @ self.cov @ jacobian.T)
        errors[jacobian[:, np.isin(self.names, self.binding.boundary)].any(axis=1)] = np.nan
        return estimate_table(pd.Series(values, targets.labels), errors, level)


class Null(NamedTuple):
    """Equalities to test, linearised at an estimate. `df` counts those that it does not pin."""

    restrictions: Restrictions
    gaps: Floats
    jacobian: Floats
    df: int
