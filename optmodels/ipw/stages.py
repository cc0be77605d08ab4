"""Stages of selection: their probabilities and scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from optmodels.base.types import RowValues
from optmodels.equations.binary_start import binary_scoring
from optmodels.equations.expressions import log
from optmodels.equations.links import Link
from optmodels.ipw.columns import PASSED
from optmodels.numerics.linalg import require_full_rank
from optmodels.sample.index import LinearIndex
from optmodels.sample.sample import Sample
from optmodels.sample.separation import require_no_separation
from optmodels_solvers.arrays import Expression, Flags, Floats


@dataclass(frozen=True)
class Stage:
    """One hurdle, faced by the rows that passed all earlier ones.

    Attributes
    ----------
    name : str
    depth : int
        The number of earlier stages.
    prefix : str
        Of its parameters. Stages with the same prefix share them.
    attributes : mapping of term to column
        Empty unless the stage is modelled.
    known : str or None
        The column of its probabilities, if they are known.
    instruments : mapping of parameter to column
        What its scores hold in place of the attributes, if those are nearly collinear.
    coding : LinearIndex or None
        How the attributes were coded.
    """

    name: str
    depth: int
    link: Link
    prefix: str = ""
    attributes: Mapping[str, str] = field(default_factory=dict)
    known: str | None = None
    instruments: Mapping[str, str] = field(default_factory=dict)
    coding: LinearIndex | None = None

    @property
    def parameters(self) -> list[str]:
        return [self.prefix + term for term in self.attributes]

    def modelled(self, prefix: str, index: LinearIndex, keys: Mapping[str, str]) -> Self:
        """Return the stage with attributes, which `index` coded and `keys` finds."""
        coding = replace(index, names=[prefix + term for term in index.names])
        return replace(self, prefix=prefix, attributes=keys, coding=coding)

    def at_risk(self, sample: Sample) -> Flags:
        return sample.columns[PASSED] >= self.depth

    def passed(self, sample: Sample) -> Flags:
        return sample.columns[PASSED] > self.depth

    def _index(self, row: RowValues, theta: Mapping[str, Expression]) -> Expression:
        return sum(theta[self.prefix + term] * row[key] for term, key in self.attributes.items())

    def log_probability(self, row: RowValues, theta: Mapping[str, Expression]) -> Expression:
        """Return the log probability of passing, for a symbolic row or for whole columns.

        That of an independent stage is a constant factor of the moments, and is left out.
        """
        if self.attributes:
            return self.link.log_cdf(self._index(row, theta))
        return 0 if self.known is None else log(row[self.known])

    def score(
        self, row: RowValues, theta: Mapping[str, Expression], passed: bool
    ) -> dict[str, Expression]:
        """Return the derivatives of a row's log likelihood."""
        index = self._index(row, theta)
        residual = self.link.slope(index) if passed else -self.link.slope(-index)
        keys = (self.instruments or self.attributes).values()
        return {name: row[key] * residual for name, key in zip(self.parameters, keys, strict=True)}


def inverse_probabilities(
    stages: Sequence[Stage], sample: Sample, theta: Mapping[str, float]
) -> Floats:
    """Return each row's weight after 0, 1, ... stages, as rows: zero once it has been lost."""
    weights = np.zeros((len(stages) + 1, len(sample)))
    weights[0] = 1.0
    for stage in stages:
        with np.errstate(over="ignore"):
            weight = weights[stage.depth] * np.exp(-stage.log_probability(sample.columns, theta))
        weights[stage.depth + 1] = np.where(stage.passed(sample), weight, 0.0)
    return weights


def selection_start(stages: Sequence[Stage], sample: Sample) -> dict[str, float]:
    """Return starting values at the maximum likelihood, refusing a model that has none."""
    start: dict[str, float] = {}
    weights = sample.row_weights
    for prefix in dict.fromkeys(stage.prefix for stage in stages if stage.attributes):
        group = [(stage, stage.at_risk(sample)) for stage in stages if stage.prefix == prefix]
        x = np.vstack([sample.matrix(stage.attributes.values())[rows] for stage, rows in group])
        passed = np.concatenate([stage.passed(sample)[rows] for stage, rows in group])
        positions = np.concatenate([np.arange(len(sample))[rows] for _, rows in group])
        weight = weights[positions]
        first = group[0][0]
        name, terms = first.name if len(group) == 1 else "retention", list(first.attributes)
        require_full_rank(x, terms, f"attributes of {name!r}")
        require_no_separation(x, passed, terms, repr(name), sample, positions)
        values = binary_scoring(x * np.where(passed, 1, -1)[:, None], weight, first.link)
        start |= dict(zip(first.parameters, values, strict=True))
    return start
