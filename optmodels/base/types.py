"""Names for what users pass, so that an editor shows what an argument takes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.solver import PyomoSolver, Solver

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = object  # matplotlib is optional, and slow to import


class PolarsFrame(Protocol):
    """A Polars DataFrame, known by this method so that Polars need not be installed."""

    def get_columns(self) -> Sequence[object]: ...


class RowValues(Protocol):
    """One row of data: ``row["x"]`` is its value of column x."""

    def __getitem__(self, column: str, /) -> Expression: ...


class PowerMethod(Protocol):
    """A member of the Cressie-Read family, as `CressieRead` makes."""

    @property
    def power(self) -> float: ...


Data: TypeAlias = pd.DataFrame | PolarsFrame
SolverChoice: TypeAlias = str | Solver | PyomoSolver
MethodChoice: TypeAlias = str | PowerMethod | None
Seed: TypeAlias = int | np.random.Generator | None
Options: TypeAlias = Mapping[str, Any]  # a method's own keywords, which it checks itself

# Numbers for the parameters, by name or in their order.
ParameterValues: TypeAlias = Mapping[str, float] | pd.Series | Sequence[float] | Floats
StartingPoints: TypeAlias = int | Sequence[ParameterValues] | None  # how many, or which
# ``params=``: each parameter's starting value, or each block's.
DeclaredParameters: TypeAlias = Mapping[str, ArrayLike | pd.Series | pd.DataFrame] | pd.Series
WeightChoice: TypeAlias = str | pd.DataFrame | Floats | Sequence[Sequence[float]]

# A user's function of theta, of a row and theta, or of those and an equilibrium's entries. It
# returns an expression or a relation, or several in a sequence or by name.
Returned: TypeAlias = Expression | Sequence[Expression] | Mapping[str, Expression]
UserFunction: TypeAlias = Callable[..., Returned]
Constraints: TypeAlias = str | UserFunction | Sequence[str | UserFunction] | None
Quantities: TypeAlias = str | Iterable[str] | UserFunction | None  # parameters, or a function
Formulas: TypeAlias = str | Sequence[str] | Mapping[str, str]  # in the parameters, as "a / b"

JSON: TypeAlias = dict[str, Any]  # a stored result or a spec file, or a part of one
