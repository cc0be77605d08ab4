"""The tie between one equation's reduced form and that of the latent variable in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from optmodels.engine.estimates import Estimates
from optmodels.numerics.errors import IdentificationError, listing
from optmodels.numerics.linalg import dependent_columns, left_inverse, lengths
from optmodels.numerics.tolerances import ZERO_SINGULAR_VALUE
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats


@dataclass(frozen=True)
class Exclusion:
    """The equation ``y = alpha latent + x'b``, where the latent variable's mean is ``w'pi``.

    Its reduced form has the regressors z, which are w and x without repeats. The exclusion
    matrices give ``z J_w = w`` and ``z J_x = x``, so its coefficients are
    ``J_w pi alpha + J_x b``.

    Attributes
    ----------
    equation, latent : str
        The names of the two equations.
    w, x, z : list of str
    """

    equation: str
    latent: str
    w: list[str]
    x: list[str]
    z: list[str]
    j_w: Floats
    j_x: Floats

    @classmethod
    def between(
        cls,
        equation: str,
        latent: str,
        sample: Sample,
        w: Sequence[str],
        x: Sequence[str],
        z: Sequence[str] = (),
    ) -> Exclusion:
        """Find z and the exclusion matrices from the columns, and refuse a model with no exclusion.

        Columns are compared by their values, so the formulas may code a category differently.
        Any given `z` is the start of the reduced form's regressors.
        """
        names = list(dict.fromkeys([*z, *w, *x]))
        columns = sample.rooted(names)
        dependent = dependent_columns(columns, names)
        shares = np.eye(len(names))
        for name, parts in dependent.items():
            at, others = names.index(name), [names.index(part) for part in parts]
            shares[others, at] = left_inverse(columns[:, others]) @ columns[:, at]
        whole = np.abs(shares - shares.round()) < ZERO_SINGULAR_VALUE * np.abs(shares)
        shares = np.where(whole, shares.round(), shares)[[n not in dependent for n in names]]
        j_w, j_x = (shares[:, [names.index(name) for name in part]] for part in (w, x))
        kept = [name for name in names if name not in dependent]
        tie = cls(equation, latent, list(w), list(x), kept, j_w, j_x)
        if not tie.excluded:
            raise IdentificationError(
                f"'{equation}.{latent}' is not identified, for lack of an exclusion restriction: "
                f"the {equation} equation has every regressor that explains {latent} "
                f"({listing(w)}). Leave one of them out of it, or add one to the {latent} equation."
            )
        return tie

    @property
    def parameters(self) -> list[str]:
        """The names of alpha and b."""
        return [f"{self.equation}.{term}" for term in (self.latent, *self.x)]

    @property
    def _beyond_x(self) -> Floats:
        """The part of each column of w that x does not span, in an orthonormal basis."""
        outside = linalg.null_space((self.j_x / lengths(self.j_x)).T)
        parts: Floats = outside.T @ self.j_w
        return np.where(np.abs(parts) > ZERO_SINGULAR_VALUE * lengths(self.j_w), parts, 0.0)

    @property
    def excluded(self) -> list[str]:
        """The regressors of the latent variable that the equation leaves out."""
        return [name for name, out in zip(self.w, self._beyond_x.T, strict=True) if out.any()]

    def strength(self, reduced_form: Estimates) -> float:
        """Return the F statistic of the excluded regressors in the latent variable's equation."""
        names = [f"{self.latent}.{term}" for term in self.w]
        lines = [line for line in self._beyond_x if line.any()]
        test = reduced_form.wald(lambda pi: times(np.array(lines), [pi[name] for name in names]))
        return test.statistic / test.df if test.df else np.nan


def times(matrix: Floats, vector: Sequence[Any]) -> list[Expression]:
    """Multiply a sparse matrix of numbers by a vector of expressions."""
    return [
        sum(float(line[at]) * vector[int(at)] for at in np.flatnonzero(line)) for line in matrix
    ]
