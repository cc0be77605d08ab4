"""How one equation's reduced form follows from those of the latent variables in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np
from scipy import linalg

from optmodels.base.errors import IdentificationError, listing
from optmodels.engine.estimates import Estimates
from optmodels.numerics.linalg import dependent_columns, left_inverse, lengths, triangular_root
from optmodels.numerics.tolerances import ZERO_SINGULAR_VALUE
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats


@dataclass(frozen=True)
class Exclusion:
    """The equation ``y = sum alpha latent + x'b``, where a latent variable's mean is ``w'pi``.

    Its reduced form has the regressors z, which are each w and x without repeats. The exclusion
    matrices give ``z J_w = w`` and ``z J_x = x``, so its coefficients are
    ``sum J_w pi alpha + J_x b``.

    Attributes
    ----------
    w, j_w : mapping
        By latent variable, which has the name of its own equation.
    root : ndarray
        A triangular root of ``z'z``.
    """

    equation: str
    w: Mapping[str, list[str]]
    x: list[str]
    z: list[str]
    j_w: Mapping[str, Floats]
    j_x: Floats
    root: Floats

    @classmethod
    def between(
        cls,
        equation: str,
        sample: Sample,
        w: Mapping[str, list[str]],
        x: Sequence[str],
        z: Sequence[str] = (),
    ) -> Exclusion:
        """Find z and the exclusion matrices from the columns, and refuse a model with no exclusion.

        Columns are compared by their values, so the formulas may code a category differently.
        Any given `z` is the start of the reduced form's regressors.
        """
        names = list(dict.fromkeys([*z, *chain(*w.values()), *x]))
        columns = sample.matrix(names)
        dependent = dependent_columns(columns, names)
        shares = np.eye(len(names))
        for name, parts in dependent.items():
            at, others = names.index(name), [names.index(part) for part in parts]
            shares[others, at] = left_inverse(columns[:, others]) @ columns[:, at]
        whole = np.abs(shares - shares.round()) < ZERO_SINGULAR_VALUE * np.abs(shares)
        shares = np.where(whole, shares.round(), shares)[[n not in dependent for n in names]]
        *j_w, j_x = (shares[:, [names.index(name) for name in part]] for part in (*w.values(), x))
        kept = [name for name in names if name not in dependent]
        root = triangular_root(sample.rooted(kept))
        exclusion = cls(equation, w, list(x), kept, dict(zip(w, j_w, strict=True)), j_x, root)
        unidentified = [latent for latent in w if not exclusion.excluded(latent)]
        if unidentified:
            latent = unidentified[0]
            raise IdentificationError(
                f"'{equation}.{latent}' is not identified, for lack of an exclusion restriction: "
                f"the {equation} equation has every regressor that explains {latent} "
                f"({listing(w[latent])}). Leave one of them out of it, or add one to the {latent} "
                "equation."
            )
        return exclusion

    @property
    def alphas(self) -> dict[str, str]:
        """The name of each latent variable's coefficient."""
        return {latent: f"{self.equation}.{latent}" for latent in self.w}

    @property
    def slopes(self) -> list[str]:
        """The names of b."""
        return [f"{self.equation}.{term}" for term in self.x]

    @property
    def parameters(self) -> list[str]:
        return [*self.alphas.values(), *self.slopes]

    def pi(self, latent: str) -> list[str]:
        """Return the names of the coefficients of a latent variable's mean."""
        return [f"{latent}.{term}" for term in self.w[latent]]

    def implied(
        self, beta: Mapping[str, Expression], pi: Mapping[str, Expression]
    ) -> dict[str, Expression]:
        """Return the reduced form ``sum J_w pi alpha + J_x b`` by name."""
        parts = [times(self.j_x, [beta[name] for name in self.slopes])]
        for latent, alpha in self.alphas.items():
            through = times(self.j_w[latent], [pi[name] for name in self.pi(latent)])
            parts.append([slope * beta[alpha] for slope in through])
        sums = map(sum, zip(*parts, strict=True))
        return {f"{self.equation}.{term}": g for term, g in zip(self.z, sums, strict=True)}

    def _beyond_x(self, latent: str) -> Floats:
        """Return the part of each column of w that x does not span, in an orthonormal basis."""
        outside = linalg.null_space((self.j_x / lengths(self.j_x)).T)
        j_w = self.j_w[latent]
        parts: Floats = outside.T @ j_w
        return np.where(np.abs(parts) > ZERO_SINGULAR_VALUE * lengths(j_w), parts, 0.0)

    def excluded(self, latent: str) -> list[str]:
        """Return the regressors of a latent variable that the equation leaves out."""
        return list(compress(self.w[latent], map(np.any, self._beyond_x(latent).T)))

    def require_own_variation(self, earlier: Sequence[Exclusion]) -> None:
        """Refuse latent variables that, given x, move together whatever their coefficients are."""
        rng, values = np.random.default_rng(0), dict[str, float]()
        for (
            exclusion
        ) in earlier:  # coefficients in general position, and free of the columns' units
            values |= dict.fromkeys(exclusion.alphas.values(), 1.0)
            for names, j in (
                (exclusion.slopes, exclusion.j_x),
                *((exclusion.pi(k), exclusion.j_w[k]) for k in exclusion.w),
            ):
                drawn = rng.uniform(1, 2, len(names)) / lengths(exclusion.root @ j)
                values = dict(zip(names, drawn, strict=True)) | values
        pi = {k: v for exclusion in earlier for k, v in exclusion.implied(values, values).items()}
        means = [self.j_w[latent] @ [pi[name] for name in self.pi(latent)] for latent in self.w]
        columns = self.root @ np.column_stack([self.j_x, *means])
        dependent = dependent_columns(columns, [*self.x, *self.w])
        if dependent:
            latent, parts = next(iter(dependent.items()))
            raise IdentificationError(
                f"'{self.equation}.{latent}' is not identified: what the {self.equation} equation "
                f"leaves out moves {latent} only in step with "
                f"{listing(name for name in parts if name in self.w)}. Each innovation needs its "
                f"own excluded variation: add to the {latent} equation a regressor that the "
                f"{self.equation} equation lacks."
            )

    def strength(self, latent: str, reduced_form: Estimates) -> float:
        """Return the F statistic of the excluded regressors in a latent variable's equation."""
        if len(self.w) > 1:
            return self._conditional_strength(latent, reduced_form)
        lines = np.array([line for line in self._beyond_x(latent) if line.any()])
        test = reduced_form.wald(lambda pi: times(lines, [pi[name] for name in self.pi(latent)]))
        return test.statistic / test.df if test.df else np.nan

    def _conditional_strength(self, latent: str, reduced_form: Estimates) -> float:
        """Return the effective F of the part of its mean that x and the other means leave.

        That part is ``A pi`` in an orthonormal basis of z, where A, of shape (len(z), len(pi)), is
        its own map from pi less the fit on the others'. Then ``F = |A pi|^2 / trace(A V A')``, with
        V the covariance of pi.
        """
        names, picks = reduced_form.names, np.eye(len(reduced_form.names))
        maps = {
            name: self.root @ j_w @ picks.take([*map(names.index, self.pi(name))], axis=0)
            for name, j_w in self.j_w.items()
        }
        own, others = maps.pop(latent), np.array(list(maps.values()))
        given = np.column_stack([(others @ reduced_form.theta).T, self.root @ self.j_x])
        inverse = left_inverse(given)
        own = own - np.tensordot((inverse @ own @ reduced_form.theta)[: len(others)], others, 1)
        own -= given @ inverse @ own
        return float(np.sum((own @ reduced_form.theta) ** 2) / np.sum(own @ reduced_form.cov * own))


def times(matrix: Floats, vector: Sequence[Expression]) -> list[Expression]:
    """Multiply a sparse matrix of numbers by a vector of expressions."""
    return [
        sum(float(line[at]) * vector[int(at)] for at in np.flatnonzero(line)) for line in matrix
    ]
