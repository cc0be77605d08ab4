"""Estimates with a covariance, and all that follows from those two alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from optmodels.base.arguments import require_level
from optmodels.base.errors import InferenceWarning, SpecificationError, listing, warn
from optmodels.base.labels import index_of
from optmodels.base.types import Constraints, Formulas, Quantities, UserFunction
from optmodels.engine.edits import Binding
from optmodels.engine.freedom import Freedom
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.further import NO_FURTHER, Further
from optmodels.equations.restrictions import Restrictions, read_functions, read_targets
from optmodels.numerics.linalg import lengths, null_space, rank_of, standard_errors
from optmodels.numerics.tolerances import ZERO_EIGENVALUE
from optmodels_solvers.arrays import Flags, Floats, largest

_CONTRADICTION = 1e-6  # the share of the gaps that constraints which agree leave unexplained
# Shares of what a variance, or an error, would be if none of its terms cancelled.
_NEGATIVE, _CANCELLED = -1e-8, 2e-7
_GAPS = 100  # an error within so many times a solver's distance to a limit is due to that distance


def critical_value(level: float, df: int) -> float:
    """Return the chi-square quantile."""
    require_level(level)
    return float(special.chdtri(df, 1 - level))


def errors_of(variances: Floats, sizes: Floats) -> Floats:
    """Return standard errors; NaN, with a warning, for a variance that is negative.

    `sizes` are the sums of each variance's absolute terms, against which rounding is judged.
    """
    negative = variances < _NEGATIVE * sizes
    if negative.any():
        warn(
            "An estimated variance is negative, so its standard error is withheld. Two-way "
            "clusters can give one when there are few, and so can Windmeijer's correction: cluster "
            "one way, or choose another cov=.",
            InferenceWarning,
        )
    return np.where(negative, np.nan, np.sqrt(np.maximum(variances, 0.0)))


def known_part(slopes: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Confine the NaN of estimates that have no variance to the functions that move with them.

    Returns the `slopes` with NaN in those functions' rows, and `cov` with zeros for its NaN.
    """
    unknown = np.isnan(np.diag(cov))
    reached = slopes[:, unknown].any(axis=1, keepdims=True) | unknown.all()
    return np.where(reached, np.nan, slopes), np.where(unknown | unknown[:, None], 0.0, cov)


def delta_errors(slopes: Floats, cov: Floats) -> Floats:
    """Return the standard errors of functions that have these `slopes`, one in each row."""
    slopes, cov = known_part(slopes, cov)
    sizes = np.sum(np.abs(slopes) @ np.abs(cov) * np.abs(slopes), axis=1)
    return errors_of(np.sum(slopes @ cov * slopes, axis=1), sizes)


def estimate_table(
    estimates: pd.Series, errors: Floats, level: float = 0.95, df: Floats | None = None
) -> pd.DataFrame:
    """Put estimates beside their errors, tests and intervals: normal, or Student's with `df`."""
    require_level(level)
    values = estimates.to_numpy()
    t = values / np.where(errors > 0, errors, np.nan)
    if df is None:
        tail, reach = special.ndtr(-abs(t)), special.ndtri(0.5 + level / 2) * errors
    else:
        tail, reach = special.stdtr(df, -abs(t)), special.stdtrit(df, 0.5 + level / 2) * errors
    columns = {"estimate": values, "std_error": errors, "t": t, "pvalue": 2 * tail}
    columns |= {"lower": values - reach, "upper": values + reach}
    if df is not None:
        columns["df"] = np.where(np.isnan(errors), np.nan, df)
    return pd.DataFrame(np.array([*columns.values()]).T, estimates.index, index_of(columns))


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates, their covariance, and the restrictions that bind on them."""

    names: list[str]
    theta: Floats
    cov: Floats
    binding: Binding
    withheld: str = ""  # the reason why there is no covariance
    freedom: Freedom | None = None  # if intervals and tests take Student's t
    without_ratio: str = ""  # the reason why the model has no ratio tests, even unedited
    further: Further = NO_FURTHER  # what may be named beside the parameters; see `Fit.read`

    @classmethod
    def joint(
        cls,
        parts: Sequence[Estimates],
        names: Sequence[str],
        theta: Floats,
        cov: Floats,
        freedom: Freedom | None = None,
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
        withheld = " ".join(part.withheld for part in parts).strip()
        return cls(list(names), theta, cov, binding, withheld, freedom)

    def extended(
        self, values: Floats, cov: Floats, slopes: Floats, identities: Floats | None = None
    ) -> Estimates:
        """Return these k estimates followed by the m `further` ones.

        Parameters
        ----------
        values : ndarray of shape (m,)
        cov : ndarray of shape (k + m, k + m)
        slopes : ndarray of shape (m, k)
            The part of their error that comes by way of the parameters, for the `freedom`.
        identities : ndarray of shape (r, k + m), optional
            The Jacobian of the relations that hold exactly among them all. They count as binding.
        """
        own = self.binding
        tied = np.empty((0, len(cov))) if identities is None else identities
        jacobian, equalities = (
            np.vstack([np.pad(each, ((0, 0), (0, len(values)))), tied])
            for each in (own.jacobian, own.equalities)
        )
        gaps = np.append(own.gaps, np.zeros(len(jacobian) - len(own.gaps)))
        return replace(
            self,
            names=[*self.names, *self.further.keys],
            theta=np.append(self.theta, values),
            cov=cov,
            binding=replace(own, jacobian=jacobian, equalities=equalities, gaps=gaps),
            freedom=self.freedom
            and self.freedom.through(np.vstack([np.eye(len(self.theta)), slopes])),
        )

    def df_of(self, slopes: Floats) -> Floats | None:
        """Return the degrees of freedom of functions with these `slopes`; None for the normal."""
        return None if self.freedom is None else self.freedom.df(slopes)

    def covariance_of(self, slopes: Floats) -> Floats:
        """Return the covariance of such functions."""
        slopes, cov = known_part(slopes, self.cov)
        return slopes @ cov @ slopes.T

    def wald_limit(self, slopes: Floats, level: float) -> float:
        """Return the Wald statistic at which a test of such functions begins to reject."""
        count, df = len(slopes), self.df_of(slopes)
        if df is None:
            return critical_value(level, count)
        rest = max(1.0, df.min() - count + 1)
        return float(special.fdtri(count, rest, level) * df.min() * count / rest)

    @property
    def no_ratio(self) -> str:
        """The reason why tests that solve the program again do not hold, or nothing."""
        return self.withheld or self.binding.invalidated or self.without_ratio

    @property
    def free_count(self) -> int:
        """The number of parameters less the number of restrictions that bind."""
        return len(self.theta) - rank_of(self.binding.jacobian)

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.theta.tolist(), strict=True))

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.theta.copy(), index_of(self.names), name="estimate")

    @property
    def errors(self) -> Floats:
        """The standard errors; NaN for a parameter on the boundary."""
        held = [name in self.binding.boundary for name in self.names]
        return np.where(held, np.nan, standard_errors(self.cov))

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(self.errors, index_of(self.names), name="std_error")

    @property
    def cov_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.cov.copy(), self.names, self.names)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Return `estimate_table`, with no interval for a parameter that an inequality holds."""
        return self.table_of(self.params, self.errors, np.eye(len(self.theta)), level)

    def table_of(
        self, values: pd.Series, errors: Floats, slopes: Floats, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the same for functions of the parameters, given their `slopes` in those.

        One that an inequality pins has no error in this sample, but may be free in the next. A
        jackknife gives it an error, which the inequality cuts short, and so no test or interval.
        """
        binding, df = self.binding, self.df_of(slopes)
        if not (binding.inequalities or binding.invalidating_edits):
            return estimate_table(values, errors, level, df)
        noise = _CANCELLED * np.abs(slopes) @ np.nan_to_num(standard_errors(self.cov))
        if len(binding.gaps):
            noise += _GAPS * np.abs(slopes @ np.linalg.pinv(binding.jacobian)) @ binding.gaps
        room = _can_move(slopes, binding.equalities)
        pinned = (errors <= noise) & room
        table = estimate_table(values, np.where(pinned, 0.0, errors), level, df)
        table.loc[pinned, ["lower", "upper"]] = np.nan
        if df is not None:
            held = room & ~_can_move(slopes, binding.jacobian)
            table.loc[held, ["t", "pvalue", "lower", "upper"]] = np.nan
        return table

    def intervals(self, level: float, params: Quantities) -> pd.DataFrame:
        """Return Wald intervals for what ``params=`` names."""
        if callable(params):
            return self.delta(params, level)[["lower", "upper"]]
        return self.rows(level, params, ["lower", "upper"])

    def rows(self, level: float, names: Quantities, columns: Sequence[str] = ()) -> pd.DataFrame:
        """Return the rows of `table` that have some names, with some `columns` or else all."""
        chosen, table = read_targets(self.names, names, self.further), self.table(level)
        every, places = table.columns.tolist(), {name: at for at, name in enumerate(self.names)}
        columns = columns or every
        down = [places[entry.index()] for entry in chosen.expressions]
        across = [every.index(name) for name in columns]
        values = table.to_numpy()[down][:, across]
        return pd.DataFrame(values, index_of(chosen.labels), index_of(columns))

    def null(
        self, constraints: Constraints | Restrictions, test: str, *, solves: bool = True
    ) -> Null | None:
        """Read the equalities of a test that `solves` again or not; None if it does not hold."""
        restrictions = Restrictions.of_null(constraints, self.names, self.further)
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
        cov = self.covariance_of(null.jacobian)
        if np.isnan(cov).any():
            return HypothesisTest.withheld(f"An estimate in {labels} has no standard error.")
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
        if (each := self.df_of(null.jacobian)) is None:
            return HypothesisTest.chi_square(statistic, df).one_sided(alternative, null.gaps)
        least = float(each.min())
        return HypothesisTest.hotelling(statistic, df, least).one_sided(
            alternative, null.gaps, least
        )

    def delta(self, function: Formulas | UserFunction, level: float = 0.95) -> pd.DataFrame:
        """Estimate functions of the parameters, with standard errors by the delta method."""
        targets = read_functions(self.names, function, self.further)
        values, jacobian = targets.at_estimate(self.theta)
        errors = delta_errors(jacobian, self.cov)
        errors[jacobian[:, np.isin(self.names, self.binding.boundary)].any(axis=1)] = np.nan
        return self.table_of(pd.Series(values, targets.labels), errors, jacobian, level)


def _can_move(slopes: Floats, restrictions: Floats) -> Flags:
    """Mark the functions that restrictions with this Jacobian leave free."""
    free = null_space(restrictions, lengths(restrictions))
    moves: Flags = np.abs(slopes @ free) > _CANCELLED * np.abs(slopes) @ np.abs(free)
    return np.asarray(moves.any(axis=1))


class Null(NamedTuple):
    """Equalities to test, linearised at an estimate. `df` counts those that it does not pin."""

    restrictions: Restrictions
    gaps: Floats
    jacobian: Floats
    df: int
