"""The outcome of a test."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy import special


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
    def withheld(cls, reason: str) -> HypothesisTest:
        """Stand in for a test that does not apply."""
        return cls(math.nan, 0, math.nan, reason)

    def __str__(self) -> str:
        if math.isnan(self.pvalue):
            return self.note
        figures = f"{self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4f}"
        return f"{figures}. {self.note}".strip(". ")
