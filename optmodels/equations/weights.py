"""GMM weight matrices, held as square roots."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from optmodels.base.arguments import as_numbers
from optmodels.base.errors import SpecificationError, listing
from optmodels.base.types import WeightChoice
from optmodels.numerics.linalg import triangular_root
from optmodels.numerics.tolerances import ASYMMETRY
from optmodels.sample.sample import Sample
from optmodels.sample.ways import for_influence
from optmodels_solvers.arrays import Floats

Blocks = Callable[[], Sequence[Floats] | Sequence[sparse.csr_array]]


@dataclass(frozen=True)
class Weight:
    """A positive definite W.

    Attributes
    ----------
    inverse_root : ndarray
        The lower triangle L with ``L L' = inv(W)``.
    root : ndarray
        ``inv(L)``, so that ``root' root = W``.
    unit_parts : callable or None
        If W was estimated: takes a matrix A and a vector v, and returns a row ``v' O_i A`` for
        each unit, where ``inv(W)`` is the sum of the units' parts O_i. It must pickle.
    given_parts : callable or None
        The same, with the derivative of ``inv(W)`` in each given estimate in the place of O_i.
    """

    inverse_root: Floats
    root: Floats
    unit_parts: Callable[[Floats, Floats], Floats] | None = None
    given_parts: Callable[[Floats, Floats], Floats] | None = None

    @classmethod
    def inverse_of(
        cls, factor: Floats, unit_parts: Callable[[Floats, Floats], Floats] | None = None
    ) -> Weight:
        """Return the inverse of ``factor' factor``."""
        lower = triangular_root(factor).T
        return cls(
            lower, linalg.solve_triangular(lower, np.eye(len(lower)), lower=True), unit_parts
        )

    @classmethod
    def of_instruments(cls, sample: Sample, blocks: Blocks, root: Floats | None = None) -> Weight:
        """Return ``inv(Z'Z/N)`` for N units, the weight of two-stage least squares.

        `blocks` must pickle, and returns matrices of shape (rows, moments) that Z stacks, as one
        for each equation. A `root` of ``Z'Z``, if it is at hand, saves a pass over the rows;
        sparse blocks need one.
        """
        root = np.vstack(blocks()) if root is None else root
        parts = partial(_instrument_parts, sample, blocks)
        return cls.inverse_of(root / np.sqrt(len(sample.units)), parts)

    def mixed(self, mix: Floats) -> Weight:
        """Return the same weight for the moments ``mix @ g``, `mix` being a lower triangle."""
        lower = mix @ self.inverse_root
        return Weight(lower, linalg.solve_triangular(lower, np.eye(len(lower)), lower=True))

    @classmethod
    def read(
        cls, given: WeightChoice, moments: Sequence[str], argument: str, dropped: Sequence[str]
    ) -> Weight:
        """Read ``"identity"``, a DataFrame labelled by moment, or an array in their order."""
        if isinstance(given, str) and given == "identity":
            return cls.inverse_of(np.eye(len(moments)))
        if isinstance(given, pd.DataFrame):
            for labels in (given.index, given.columns):
                if sorted(set(map(str, labels)) - set(dropped)) != sorted(moments):
                    raise SpecificationError(
                        f"The rows and columns of {argument}= must be named {listing(moments, 30)}."
                    )
            given = given.loc[list(moments), list(moments)]
        matrix = as_numbers(given)
        if matrix.shape != (len(moments),) * 2 or not np.isfinite(matrix).all():
            raise SpecificationError(
                f"{argument}= must be 'identity' or a finite square matrix of size {len(moments)}."
            )
        scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
        if (np.abs(matrix - matrix.T) > ASYMMETRY * scale).any():
            raise SpecificationError(f"The matrix of {argument}= must be symmetric.")
        try:
            upper = np.linalg.cholesky((matrix + matrix.T) / 2).T
        except np.linalg.LinAlgError:
            raise SpecificationError(
                f"The matrix of {argument}= must be positive definite. To give a moment no "
                "weight, leave it out of the model."
            ) from None
        return cls.inverse_of(linalg.solve_triangular(upper, np.eye(len(upper))).T)


def _instrument_parts(sample: Sample, blocks: Blocks, a: Floats, v: Floats) -> Floats:
    """Return the `unit_parts` of ``inv(Z'Z/N)``, where Z stacks blocks of the sample's rows."""
    by_row = np.sum([(z @ a) * (z @ v)[:, None] for z in blocks()], axis=0)
    return for_influence(sample).by_unit(by_row) / len(sample.units)
