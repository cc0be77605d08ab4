"""The plan that a table of either shape is read into: stages, and moments by equation and wave."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import linalg

from optmodels.base.errors import SpecificationError, listing
from optmodels.base.types import UserFunction
from optmodels.equations.blocks import declared_parameters
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.rows import Parameters, Row
from optmodels.ipw.columns import PASSED, Columns
from optmodels.ipw.stages import Stage
from optmodels.numerics.linalg import (
    dependent_columns,
    orthogonaliser,
    require_full_rank,
    triangular_root,
)
from optmodels.sample.equation import Equation
from optmodels.sample.frames import numeric_column
from optmodels.sample.index import LinearIndex
from optmodels.sample.names import require_distinct_names
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Flags, Floats, Ints

Outcome = str | Mapping[str, str] | UserFunction  # a formula, several by name, or a function


@dataclass(frozen=True)
class LinearBlock:
    """The moments ``z (y - x'theta)`` of rows that have passed `depth` stages.

    Attributes
    ----------
    outcome : str
        The column of y.
    regressors : mapping of parameter to column
    instruments : mapping of moment to column
    equation : (str, str)
        The prefix of its parameters, and the user's name for y.
    """

    depth: int
    outcome: str
    regressors: Mapping[str, str]
    instruments: Mapping[str, str]
    equation: tuple[str, str] = ("", "")

    @property
    def names(self) -> list[str]:
        return list(self.instruments)

    @property
    def residual_name(self) -> str:
        return f"residual of {self.outcome}"

    def residual(self, row: Row, theta: Parameters) -> Expression:
        fitted = sum(theta[name] * row[key] for name, key in self.regressors.items())
        return row[self.outcome] - fitted

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        residual = self.residual(row, theta)
        return {name: row[key] * residual for name, key in self.instruments.items()}

    def arrays(self, sample: Sample, weights: Floats | None = None) -> list[Floats]:
        """Return y, x and z in the rows that have them, times the roots of any `weights`."""
        rows = sample.columns[PASSED] >= self.depth
        roots = np.ones(len(sample)) if weights is None else np.sqrt(weights)
        return [
            (sample.matrix(keys) * roots[:, None])[rows]
            for keys in ([self.outcome], self.regressors.values(), self.instruments.values())
        ]


@dataclass(frozen=True)
class FunctionBlock:
    """A user's moments, for rows that have passed `depth` stages."""

    depth: int
    prefix: str
    function: RecordedFunction
    columns: Mapping[str, str]

    @property
    def names(self) -> list[str]:
        return [self.prefix + name for name in self.function.names]

    @property
    def residual_name(self) -> str:
        return f"moment {self.names[0]}"

    def residual(self, row: Row, theta: Parameters) -> Expression:
        """Return the first moment, which stands in for a residual."""
        return self.moments(row, theta)[self.names[0]]

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        own = {name: row[key] for name, key in self.columns.items()}
        return {self.prefix + name: g for name, g in self.function(own, theta).items()}


Block = LinearBlock | FunctionBlock
B = TypeVar("B", bound=Block)


@dataclass(frozen=True)
class Place:
    """Where the rows of a frame go: which of them, to which rows of the sample, and as what."""

    depth: int
    rows: Flags | Ints
    source: Flags | slice
    prefix: str = ""  # of the moments
    suffix: str = ""  # of the columns

    def store(self, values: Mapping[str, Floats], columns: Columns) -> dict[str, str]:
        chosen = {name: column[self.source] for name, column in values.items()}
        return columns.add(chosen, self.rows, self.suffix)


class IPWFormulas:
    """One formula, or a dict of them. `equations` holds them by the prefix of their parameters."""

    def __init__(self, given: str | Mapping[str, str]) -> None:
        named = (
            {f"{k}.": v for k, v in given.items()} if isinstance(given, Mapping) else {"": given}
        )
        if not named:
            raise SpecificationError("The dict of formulas is empty.")
        self.equations = {k: Equation.parse(text, instruments=True) for k, text in named.items()}
        self.description = "; ".join(named.values())
        self.start: dict[str, float] = {}
        self.learnt: list[str] = []  # terms whose coding depends on the rows, as center(x) does
        self.indices: list[LinearIndex] = []

    def variables(self, data: pd.DataFrame) -> list[str]:
        return [name for equation in self.equations.values() for name in equation.variables(data)]

    def responses(self, data: pd.DataFrame) -> list[str]:
        return [name for each in self.equations.values() for name in each.outcome.variables(data)]

    def blocks(self, frame: pd.DataFrame, places: list[Place], columns: Columns) -> list[Block]:
        """Code the terms once on `frame`, and return a block for each equation and place."""
        blocks: list[Block] = []
        for label, equation in self.equations.items():
            name, y, index, x, z = equation.code(frame)
            self.learnt += equation.outcome.design(frame).learnt + index.coding.learnt
            self.indices.append(replace(index, names=[label + term for term in index.names]))
            for place in places:
                outcome = place.store({name: y}, columns)[name]
                regressors = {label + k: v for k, v in place.store(x, columns).items()}
                keys = place.store(z, columns)
                instruments = {place.prefix + label + k: v for k, v in keys.items()}
                blocks.append(
                    LinearBlock(place.depth, outcome, regressors, instruments, (label, name))
                )
        return blocks


class MomentFunction:
    """A user's moment function, with the starting values of its parameters."""

    def __init__(self, function: UserFunction, params: object) -> None:
        names, values = declared_parameters(params)
        self.start = dict(zip(names, values, strict=True))
        self.indices: list[LinearIndex] = []
        self._function = RecordedFunction(function, names, "g", has_rows=False)
        self.description = f"moments {listing(self._function.names)}"

    def variables(self, data: pd.DataFrame) -> list[str]:
        return self._function.columns

    responses = variables

    def blocks(self, frame: pd.DataFrame, places: list[Place], columns: Columns) -> list[Block]:
        """Return a block for each place."""
        values = {name: numeric_column(frame, name) for name in self._function.columns}
        return [
            FunctionBlock(place.depth, place.prefix, self._function, place.store(values, columns))
            for place in places
        ]


def read_outcome(given: Outcome, params: object) -> IPWFormulas | MomentFunction:
    """Read a formula, a dict of formulas or a moment function."""
    if callable(given):
        return MomentFunction(given, params)
    if params is not None:
        raise SpecificationError(
            "params= goes with a moment function. With formulas, pass starting values to fit."
        )
    return IPWFormulas(given)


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
            linear = [block for block in group if isinstance(block, LinearBlock)]
            if linear:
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
            mix = _mix(np.vstack(x))
            if mix is not None:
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
