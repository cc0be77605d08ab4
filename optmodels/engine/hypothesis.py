"""The outcome of a test."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy import special

from optmodels.base.arguments import require_choice
from optmodels.base.errors import SpecificationError
from optmodels_solvers.arrays import Floats


@dataclass(frozen=True)
class HypothesisTest:
    """A test statistic with its degrees of freedom and p-value.

    Attributes
    ----------
    statistic : float
    df : int
    pvalue : float
        NaN if there is nothing to test, or the test does not apply.
    note : str
        Why, in those cases.
    """

    statistic: float
    df: int
    pvalue: float
    note: str = ""

    @classmethod
    def chi_square(cls, statistic: float, df: int, note: str = "") -> HypothesisTest:
        """Refer a statistic to the chi-square distribution."""
        if df <= 0:
            return cls(0.0, 0, math.nan, note or "Exactly identified: there is nothing to test.")
        statistic = max(float(statistic), 0.0)
        return cls(statistic, int(df), float(special.chdtrc(df, statistic)), note)

    @classmethod
    def hotelling(cls, statistic: float, df: int, freedom: float) -> HypothesisTest:
        """Refer a Wald statistic W to F, where its covariance has `freedom` v.

        With q restrictions and ``m = max(1, v - q + 1)``, ``W m / (v q)`` is taken as F(q, m).
        """
        statistic, rest = max(float(statistic), 0.0), max(1.0, freedom - df + 1)
        pvalue = float(special.fdtrc(df, rest, statistic * rest / (freedom * df)))
        return cls(statistic, int(df), pvalue, f"The p-value is from F({df}, {rest:.1f}).")

    @classmethod
    def withheld(cls, reason: str) -> HypothesisTest:
        """Stand in for a test that does not apply."""
        return cls(math.nan, 0, math.nan, reason)

    def one_sided(
        self, alternative: str, gaps: Floats, freedom: float | None = None
    ) -> HypothesisTest:
        """Refer the signed root to the normal, or to t with `freedom`.

        `gaps` are left sides less right sides.
        """
        require_choice("alternative", alternative, ("two-sided", "greater", "less"))
        if alternative == "two-sided" or not self.df:
            return self
        if len(gaps) != 1:
            raise SpecificationError(f"A one-sided test takes one equality, not {len(gaps)}.")
        root = math.copysign(math.sqrt(self.statistic), gaps[0])
        note = f"One-sided: the signed root, against the left side being {alternative}."
        tail = root if alternative == "less" else -root
        pvalue = float(special.ndtr(tail) if freedom is None else special.stdtr(freedom, tail))
        return HypothesisTest(root, 1, pvalue, f"{note} {self.note}".strip())

    def __str__(self) -> str:
        if math.isnan(self.pvalue):
            return self.note
        figures = f"{self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4f}"
        return f"{figures}. {self.note}".strip(". ")
