"""The moments of interest, in blocks: one for each equation and wave."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optmodels.base.arguments import declared_parameters
from optmodels.base.errors import SpecificationError, listing
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.rows import Parameters, Row
from optmodels.ipw.columns import PASSED, Columns
from optmodels.sample.equation import Equation
from optmodels.sample.frames import numeric_column
from optmodels.sample.index import LinearIndex
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Flags, Floats, Ints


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


class Formulas:
    """One formula, or a dict of them. `equations` holds them by the prefix of their parameters."""

    def __init__(self, given: Any) -> None:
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

    def variables(self, data: Any) -> list[str]:
        return [name for equation in self.equations.values() for name in equation.variables(data)]

    def responses(self, data: Any) -> list[str]:
        return [name for each in self.equations.values() for name in each.outcome.variables(data)]

    def blocks(self, frame: Any, places: list[Place], columns: Columns) -> list[Block]:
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


class Function:
    """A user's moment function, with the starting values of its parameters."""

    def __init__(self, function: Any, params: Any) -> None:
        names, values = declared_parameters(params)
        self.start = dict(zip(names, values, strict=True))
        self.indices: list[LinearIndex] = []
        self._function = RecordedFunction(function, names, "g")
        self.description = f"moments {listing(self._function.names)}"

    def variables(self, data: Any) -> list[str]:
        return self._function.columns

    responses = variables

    def blocks(self, frame: Any, places: list[Place], columns: Columns) -> list[Block]:
        """Return a block for each place."""
        values = {name: numeric_column(frame, name) for name in self._function.columns}
        return [
            FunctionBlock(place.depth, place.prefix, self._function, place.store(values, columns))
            for place in places
        ]


def read_outcome(given: Any, params: Any) -> Formulas | Function:
    """Read a formula, a dict of formulas or a moment function."""
    if callable(given):
        return Function(given, params)
    if params is not None:
        raise SpecificationError(
            "params= goes with a moment function. With formulas, pass starting values to fit."
        )
    return Formulas(given)
