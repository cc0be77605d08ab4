"""The values of one parameter that a test does not reject, wherever on the line they lie."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from optmodels.base.arguments import require_level
from optmodels.base.errors import (
    ConvergenceWarning,
    IdentificationError,
    SolveError,
    SpecificationError,
    SpecificationWarning,
    gathering_warnings,
    warn,
)
from optmodels.base.types import Constraints
from optmodels.engine.fit import Fit
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.restrictions import Restrictions, read_targets
from optmodels.inference.profile import FAR
from optmodels_solvers.arrays import Floats

# Takes a null and a start, and returns the test with the parameters under that null.
NullTest = Callable[[Constraints, Floats], tuple[HypothesisTest, Floats]]

_POINTS = 16  # on each side of the estimate, evenly in angle, as far as 30 standard errors
_SCALE = 3  # half of those lie within this many standard errors
_BEYOND = (1e2, 3e2, 1e3, 3e3, 1e4, FAR)  # the further points, in standard errors
# The precision in angle of a dip, which is only looked into, and of an end.
_DIP, _END = 1e-4, 1e-10
_UNSOLVED = (SolveError, IdentificationError)


def under_null(fit: Fit, null: Constraints | Restrictions) -> Restrictions:
    """Return a fit's own restrictions together with those of a null."""
    own = fit.restrictions("The edits to this problem cannot be carried to another one.")
    added = Restrictions.of_null(null, fit.estimates.names).relations
    relations = {**own.relations, **{f"null: {label}": each for label, each in added.items()}}
    return Restrictions(own.owner, relations, own.bounds, own.fixed)


class _Line:
    """A test of one parameter at ``estimate + scale * tan(angle)``, which reaches every value."""

    def __init__(self, fit: Fit, name: str, level: float, test: NullTest, kind: str) -> None:
        self._start, self._name, self._level = fit.theta, name, level
        self._test, self._kind = test, kind
        self._centre = float(fit.estimates.params[name])
        self._scale = _SCALE * float(fit.estimates.std_errors[name])
        self._solved: dict[float, Floats] = {}
        self._pvalues: dict[float, float] = {}
        self.excesses: dict[float, float] = {}

    def value(self, angle: float) -> float:
        return self._centre + self._scale * math.tan(angle)

    def excess(self, angle: float) -> float:
        """Return the statistic less its critical value."""
        if angle not in self.excesses:
            near = min(self._solved, key=lambda seen: abs(seen - angle), default=None)
            start, value = self._start if near is None else self._solved[near], self.value(angle)
            test, self._solved[angle] = self._test(lambda theta: theta[self._name] == value, start)
            if not test.df:
                raise SpecificationError(f"There is no {self._kind} set. {test.note}")
            self._pvalues[angle] = test.pvalue
            self.excesses[angle] = test.statistic - special.chdtri(test.df, 1 - self._level)
        return self.excesses[angle]

    def scan(self, side: int, far: float) -> None:
        """Walk from the estimate towards infinity, until two points running cannot be solved."""
        near = np.linspace(0, math.atan(FAR / _SCALE), _POINTS + 1)[1:-1].tolist()
        last, failures = 0.0, 0
        self.excess(last)
        for angle in (*near, *(math.atan(reach / _SCALE) for reach in _BEYOND if reach <= far)):
            try:
                self.excess(side * angle)
                last, failures = side * angle, 0
            except _UNSOLVED:
                if (failures := failures + 1) > 1:
                    break
        if failures:
            rest = (
                "It may have further pieces there."
                if self.excess(last) > 0
                else "That value is still in the set, which is therefore given no end on that side."
            )
            warn(
                f"The {self._kind} set of {self._name!r} was searched for only as far as "
                f"{self.value(last):.6g}: beyond that the model could not be solved. {rest}",
                ConvergenceWarning,
            )

    def refine(self) -> None:
        """Look into each dip and peak of the scan, which could hide a piece or a gap."""
        from scipy import optimize

        seen = sorted(self.excesses.items())
        for (left, a), (_, b), (right, c) in zip(seen, seen[1:], seen[2:], strict=False):
            if abs(b) < min(abs(a), abs(c)) and a * b > 0 and b * c > 0:
                with suppress(*_UNSOLVED):
                    optimize.minimize_scalar(
                        lambda angle, sign: sign * self.excess(angle),
                        args=(np.sign(b),),
                        bounds=(left, right),
                        options={"xatol": _DIP},
                    )

    def why_empty(self) -> str:
        """Say why no value is accepted, and which came nearest."""
        best = min(self.excesses, key=self.excesses.__getitem__)
        return (
            f"The {self._kind} set of {self._name!r} is empty: the test rejects every value, and "
            f"the best that was found, {self.value(best):.4g}, has p = {self._pvalues[best]:.2g}. "
            "That is evidence against the model's overidentifying restrictions, and not of "
            "precision. See `tests`, and reconsider the instruments or exclusions."
        )

    def ends(self) -> list[float]:
        """Return the ends of the pieces, in order."""
        from scipy import optimize

        seen = sorted(self.excesses.items())
        crossings = [
            self.value(optimize.brentq(self.excess, left, right, xtol=_END))
            for (left, a), (right, b) in itertools.pairwise(seen)
            if (a > 0) != (b > 0)
        ]
        return [-math.inf] * int(seen[0][1] <= 0) + crossings + [math.inf] * int(seen[-1][1] <= 0)


def accepted_set(
    fit: Fit, name: str, level: float, test: NullTest, kind: str, far: float = FAR
) -> pd.DataFrame:
    """Invert a `test` of some `kind`. A value `far` standard errors away stands for infinity."""
    require_level(level)
    if not isinstance(name, str):
        raise SpecificationError(f"conf_set takes the name of one parameter, not {name!r}.")
    name = read_targets(fit.estimates.names, name, fit.estimates.further).labels[0]
    if fit.estimates.no_ratio or not fit.estimates.std_errors[name] > 0:
        raise SpecificationError(
            fit.estimates.no_ratio or f"The fit's constraints hold {name!r} in place."
        )
    line = _Line(fit, name, level, test, kind)
    with gathering_warnings():
        line.scan(-1, far)
        line.scan(1, far)
    line.refine()
    pieces = np.reshape(line.ends(), (-1, 2))
    if not len(pieces):
        warn(line.why_empty(), SpecificationWarning)
    return pd.DataFrame(pieces, columns=["lower", "upper"]).rename_axis("piece")
