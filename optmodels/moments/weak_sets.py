"""Confidence sets from the S and K tests, searched for over the whole line."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from optmodels.equations.targets import read_targets
from optmodels.inference.crossing import FAR
from optmodels.moments.weak import estimate_under, statistic_at
from optmodels.numerics.arguments import require_choice, require_level
from optmodels.numerics.errors import (
    ConvergenceError,
    IdentificationError,
    SolveError,
    SpecificationError,
    warn,
)
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.moments.result import MomentResult

_TESTS = ("S", "K")
_POINTS = 16  # on each side of the estimate
_SCALE = 3  # half the points lie within this many standard errors


class _Line:
    """A test of one parameter at ``estimate + scale * tan(angle)``, which reaches every value."""

    def __init__(
        self, fit: MomentResult, name: str, test: str, level: float, centred: bool
    ) -> None:
        self._fit, self._name, self._test = fit, name, test
        self._level, self._centred = level, centred
        self._centre, self._scale = float(fit.params[name]), _SCALE * float(fit.std_errors[name])
        self._solved: dict[float, Floats] = {}
        self.excesses: dict[float, float] = {}

    def value(self, angle: float) -> float:
        return self._centre + self._scale * math.tan(angle)

    def excess(self, angle: float) -> float:
        """Return the statistic less its critical value."""
        if angle not in self.excesses:
            near = min(self._solved, key=lambda seen: abs(seen - angle), default=None)
            start = self._fit._theta if near is None else self._solved[near]
            value = self.value(angle)
            estimate = estimate_under(self._fit, lambda theta: theta[self._name] == value, start)
            test = statistic_at(self._fit, estimate, self._test, centred=self._centred)
            if not test.df:
                raise SpecificationError(f"There is no {self._test} set. {test.note}")
            self._solved[angle] = estimate.optimum.theta
            self.excesses[angle] = test.statistic - special.chdtri(test.df, 1 - self._level)
        return self.excesses[angle]

    def scan(self, side: int) -> None:
        """Walk from the estimate towards infinity, for as long as the model can be solved."""
        angles = side * np.linspace(0, math.atan(FAR / _SCALE), _POINTS + 1)
        for last, angle in itertools.pairwise(angles.tolist()):
            rejected = self.excess(last) > 0
            try:
                self.excess(angle)
            except (SolveError, IdentificationError) as error:
                where = f"The {self._test} set of {self._name!r} was searched for only as far as "
                where += f"{self.value(last):.6g}"
                if not rejected:
                    raise ConvergenceError(f"{where}, which is still in it. {error}") from error
                warn(f"{where}: beyond that the model could not be solved.")
                return

    def refine(self) -> None:
        """Look into each dip and peak of the scan, which could hide a piece or a gap."""
        from scipy import optimize

        seen = sorted(self.excesses.items())
        for (left, a), (_, b), (right, c) in zip(seen, seen[1:], seen[2:], strict=False):
            if abs(b) < min(abs(a), abs(c)) and a * b > 0 and b * c > 0:
                optimize.minimize_scalar(
                    lambda angle, sign: sign * self.excess(angle),
                    args=(np.sign(b),),
                    bounds=(left, right),
                    options={"xatol": 1e-4},
                )

    def ends(self) -> list[float]:
        """Return the ends of the pieces, in order."""
        from scipy import optimize

        seen = sorted(self.excesses.items())
        crossings = [
            self.value(optimize.brentq(self.excess, left, right, xtol=1e-10))
            for (left, a), (right, b) in itertools.pairwise(seen)
            if (a > 0) != (b > 0)
        ]
        return [-math.inf] * int(seen[0][1] <= 0) + crossings + [math.inf] * int(seen[-1][1] <= 0)


def weak_set(
    fit: MomentResult, name: str, level: float, test: str, *, centred: bool
) -> pd.DataFrame:
    """Invert the S or the K test; see `MomentResult.conf_set`."""
    require_level(level)
    require_choice("method", test, _TESTS)
    if not isinstance(name, str):
        raise SpecificationError(f"conf_set takes the name of one parameter, not {name!r}.")
    read_targets(fit._names, name)
    if not fit.std_errors[name] > 0:
        raise SpecificationError(fit._withheld or f"The fit's constraints hold {name!r} in place.")
    line = _Line(fit, name, test, level, centred)
    line.scan(-1)
    line.scan(1)
    line.refine()
    pieces = np.reshape(line.ends(), (-1, 2))
    return pd.DataFrame(pieces, columns=["lower", "upper"]).rename_axis("piece")
