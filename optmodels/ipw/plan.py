"""What a table of either shape is read into."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import linalg

from optmodels.ipw.blocks import Block, LinearBlock
from optmodels.ipw.stages import Stage
from optmodels.numerics.linalg import (
    dependent_columns,
    orthogonaliser,
    require_full_rank,
    triangular_root,
)
from optmodels.sample.index import LinearIndex
from optmodels.sample.names import require_distinct_names
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats

B = TypeVar("B", bound=Block)


@dataclass(frozen=True)
class MomentPlan:
    """The stages and the blocks of moments, which refer to a sample's columns.

    Attributes
    ----------
    start : mapping of str to float
        The parameters of a moment function, with their starting values; empty for formulas.
    indices : sequence of LinearIndex
        How the regressors of the formulas were coded.
    """

    stages: Sequence[Stage]
    blocks: Sequence[Block]
    start: Mapping[str, float]
    description: str
    notes: Sequence[str] = ()
    indices: Sequence[LinearIndex] = ()

    def __post_init__(self) -> None:
        for names in (self.coefficients + self.selection_parameters, self.moments):
            require_distinct_names(
                names,
                "Two parameters or moments would be named {all}. Rename the equation, the "
                "parameter or the column.",
            )

    @property
    def equations(self) -> dict[tuple[str, ...], list[LinearBlock]]:
        """The linear blocks, grouped by the coefficients that they share."""
        equations: dict[tuple[str, ...], list[LinearBlock]] = {}
        for block in self.blocks:
            if isinstance(block, LinearBlock):
                equations.setdefault(tuple(block.regressors), []).append(block)
        return equations

    @property
    def coefficients(self) -> list[str]:
        """The parameters of interest."""
        return list(self.start) or [name for names in self.equations for name in names]

    @property
    def selection_parameters(self) -> list[str]:
        """The parameters of the modelled stages, which also name their scores."""
        by_prefix = {stage.prefix: stage.parameters for stage in self.stages}
        return [name for names in by_prefix.values() for name in names]

    @property
    def moments(self) -> list[str]:
        own = [name for group in pools(self.blocks) for name in group[0].names]
        return own + self.selection_parameters

    def require_regressors(self, sample: Sample) -> None:
        """Refuse regressors that are collinear in all waves together."""
        for names, blocks in self.equations.items():
            require_full_rank(np.vstack([block.arrays(sample)[1] for block in blocks]), names)

    def pruned(self, sample: Sample) -> tuple[MomentPlan, dict[str, list[str]]]:
        """Drop instruments that repeat others of their pool, and say which."""
        blocks: list[Block] = []
        dropped: dict[str, list[str]] = {}
        for group in pools(self.blocks):
            if linear := [block for block in group if isinstance(block, LinearBlock)]:
                dropped |= dependent_columns(_instruments(linear, sample), linear[0].names)
            for block in group:
                if isinstance(block, LinearBlock):
                    kept = {k: v for k, v in block.instruments.items() if k not in dropped}
                    block = replace(block, instruments=kept)
                blocks.append(block)
        return replace(self, blocks=blocks), dropped

    def orthogonalised(self, sample: Sample) -> tuple[MomentPlan, Sample, Floats | None]:
        """Orthogonalise nearly collinear instruments and attributes, as `LinearIV` does.

        Return the new plan, the sample with its columns, and B if the moments g are now B g.
        """
        mixes: list[Floats] = []
        columns: dict[str, Floats] = {}

        def store(mix: Floats, names: list[str], keys: Iterable[str], depth: int) -> dict[str, str]:
            new = {name: f"{name} (orthogonalised, {depth} passed)" for name in names}
            columns.update(zip(new.values(), mix @ sample.matrix(keys).T, strict=True))
            return new

        blocks, stages = list[Block](), list(self.stages)
        for pool in pools(self.blocks):
            linear = [block for block in pool if isinstance(block, LinearBlock)]
            mix = _mix(_instruments(linear, sample)) if linear else None
            mixes.append(np.eye(len(pool[0].names)) if mix is None else mix)
            for block in pool:
                if isinstance(block, LinearBlock) and mix is not None:
                    keys = store(mix, block.names, block.instruments.values(), block.depth)
                    block = replace(block, instruments=keys)
                blocks.append(block)
        for prefix in dict.fromkeys(stage.prefix for stage in stages if stage.attributes):
            group = {at: s for at, s in enumerate(stages) if s.attributes and s.prefix == prefix}
            x = [sample.matrix(s.attributes.values())[s.at_risk(sample)] for s in group.values()]
            mixes.append(np.eye(x[0].shape[1]))
            if (mix := _mix(np.vstack(x))) is not None:
                for at, stage in group.items():
                    keys = store(mix, stage.parameters, stage.attributes.values(), stage.depth)
                    stages[at], mixes[-1] = replace(stage, instruments=keys), mix
        if not columns:
            return self, sample, None
        plan = replace(self, blocks=blocks, stages=stages)
        return plan, sample.with_columns(columns), linalg.block_diag(*mixes)


def pools(blocks: Iterable[B]) -> list[list[B]]:
    """Group the blocks whose moments are added up: those that have the same names."""
    groups: dict[tuple[str, ...], list[B]] = {}
    for block in blocks:
        groups.setdefault(tuple(block.names), []).append(block)
    return list(groups.values())


def _instruments(blocks: Iterable[LinearBlock], sample: Sample) -> Floats:
    return np.vstack([block.arrays(sample)[2] for block in blocks])


def _mix(columns: Floats) -> Floats | None:
    return orthogonaliser(triangular_root(columns)) if columns.size else None
