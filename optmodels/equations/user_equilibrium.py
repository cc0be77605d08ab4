"""An equilibrium that the user states."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pyomo.common.gc_manager import PauseGC

from optmodels.base.arguments import require_known
from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.base.types import Data, UserFunction
from optmodels.equations.counterfactual import solve_entries
from optmodels.equations.equilibrium import EquilibriumSystem, Labelled
from optmodels.equations.inputs import Inputs
from optmodels.equations.labelled import Symbols
from optmodels.equations.recording import (
    RecordedFunction,
    entry_arrays,
    explaining_misuse,
    named,
    numeric,
)
from optmodels.equations.rows import parameter_model
from optmodels.equations.switches import check_switches
from optmodels.equations.user_sample import whole_table
from optmodels.sample.frames import as_frame
from optmodels_solvers.arrays import Floats

# The starting values of a block of entries, by label or in order.
StartingEntries = pd.Series | pd.DataFrame | Mapping[Any, float] | Sequence[float] | Floats

# The estimators' own components, beside which the entries stand in the Pyomo model.
_TAKEN = (
    *("theta", "parameters", "rows", "clusters", "columns", "data", "objective", "equilibrium"),
    *("weight", "simplex", "moment", "moments", "multiplier", "whitened", "level", "restriction"),
)


class Equilibrium:
    """Entries x that equations ``h(x, theta) = 0`` tie to the parameters.

    Given to `Likelihood` or `Moments`, its entries become variables of the program and its
    equations constraints. The function of a row then takes a third argument x, and reads an entry
    by its label, as ``x["value"][row["state"]]`` or ``x["value"][0]``. In arithmetic, slices and
    ``@``, ``x["value"]`` is an array.

    Parameters
    ----------
    entries : mapping of str to pandas.Series
        Starting values, whose index holds the labels. A dict or a list serves too, and a DataFrame
        or a matrix gives two axes.
    equations : callable
        ``equations(x, theta)`` is called once, with symbols, and returns an array, a list or a
        dict of expressions that must be zero: as many as there are entries.

    Examples
    --------
    >>> import optmodels as om
    >>> def equations(x, theta):
    ...     return [x["mean"][0] - theta["a"], x["mean"][1] - theta["b"] * x["mean"][0]]
    >>> def moments(row, theta, x):
    ...     u = row["educ"] - x["mean"][row["city"]]
    ...     return [u, u * row["city"]]
    >>> means = om.Equilibrium({"mean": {0: 1.0, 1: 1.0}}, equations)
    >>> model = om.Moments(moments, om.data.load("mroz"), {"a": 10, "b": 1}, equilibrium=means)
    >>> model.fit().equilibrium["mean"].round(1).tolist()
    [11.8, 12.6]
    """

    def __init__(self, entries: Mapping[str, StartingEntries], equations: UserFunction) -> None:
        if not (isinstance(entries, Mapping) and entries):
            raise SpecificationError("entries must be a dict of starting values, such as Series.")
        if not callable(equations):
            raise SpecificationError(f"Expected a function of (x, theta), not {equations!r}.")
        self.entries = {name: _starting_values(name, given) for name, given in entries.items()}
        self.equations = equations
        self.table: pd.DataFrame | None = None

    @classmethod
    def by_row(
        cls, entries: Mapping[str, StartingEntries], equation: UserFunction, data: Data
    ) -> Self:
        """State the equations once, for a row of their own table.

        Parameters
        ----------
        entries : mapping of str to pandas.Series
            As for `Equilibrium`.
        equation : callable
            ``equation(row, theta, x)`` returns what must be zero in one row. Over all the rows
            there must be as many equations as entries. `total` sums over this table.
        data : pandas.DataFrame
            It is never weighted, resampled or shortened, so it may lack no value that is read.

        Returns
        -------
        Equilibrium
        """
        equilibrium = cls(entries, equation)
        equilibrium.table = as_frame(data).copy()
        return equilibrium

    def solve(
        self,
        theta: Mapping[str, Any] | pd.Series,
        start: Mapping[str, StartingEntries] | None = None,
    ) -> dict[str, Any]:
        """Return the entries at some parameters.

        Within a fit's ``delta`` or ``average``, its own equilibrium is followed from the fit's
        entries, along the straight line to `theta`. Otherwise, or with `start`, Newton's method
        finds one.

        Parameters
        ----------
        theta : mapping or pandas.Series
            What the equations read; other keys do no harm. Within ``delta`` or ``average`` these
            may be expressions, such as ``theta | {"cost": 2 * theta["cost"]}`` or another
            solution's entries, but may not depend on a row. There, a key that is neither the fit's
            nor in the equations gets a warning, as it may be misspelt.
        start : mapping of str to pandas.Series, optional
            Where Newton's method begins, for some or all blocks; by default as declared.

        Returns
        -------
        dict
            For numbers, a Series or DataFrame for each block. For expressions, arrays that are
            read as ``x`` is, and have total derivatives.

        Raises
        ------
        ConvergenceError
            If no solution is found, or the one that is followed ends on the way.
        IdentificationError
            If the equations are singular there.
        """
        begin = None if start is None else _other_start(self.entries, start)
        return solve_entries(self.entries, self._system_in, theta, begin)

    def _system_in(self, start: Mapping[str, Labelled], inputs: Inputs) -> EquilibriumSystem:
        """Return the system whose parameters are the scalars of some inputs."""
        stated, equations = copy.copy(self), self.equations
        stated.entries = dict(start)
        if self.table is None:
            stated.equations = lambda x, theta: equations(x, inputs.view(theta))
        else:
            stated.equations = lambda row, theta, x: equations(row, inputs.view(theta), x)
        system = system_of(stated, list(inputs.scalars))
        assert system is not None
        return system


def _other_start(
    declared: Mapping[str, Labelled], start: Mapping[str, StartingEntries]
) -> dict[str, Labelled]:
    """Read ``start=`` of `Equilibrium.solve`: by label if it has labels, or else in order."""
    if not isinstance(start, Mapping):
        raise SpecificationError("start= must be a dict of starting values, as the entries are.")
    require_known(start, declared, "start= names {}, which is no block of entries")
    entries = dict(declared)
    for name, given in start.items():
        own, values = declared[name], _starting_values(name, given)
        by_label = isinstance(given, Mapping | pd.Series | pd.DataFrame)
        fits = values.shape == own.shape
        if fits and by_label:
            values = values.reindex(own.index)
            values = values.T.reindex(own.axes[-1]).T
        if not fits or np.isnan(values.to_numpy()).any():
            raise SpecificationError(
                f"start[{name!r}] must have the shape {own.shape}, and any labels of the entries."
            )
        entries[name] = 0 * own + values.to_numpy()
    return entries


def _starting_values(name: str, given: StartingEntries) -> Labelled:
    if not isinstance(name, str) or name in _TAKEN or hasattr(parameter_model([]), name):
        raise SpecificationError(f"{name!r} cannot name entries: the Pyomo model uses that name.")
    try:
        table = isinstance(given, np.ndarray | list | pd.DataFrame) and np.ndim(given) == 2
        start: Labelled = (pd.DataFrame if table else pd.Series)(given, dtype=float).copy()
    except (TypeError, ValueError):
        raise SpecificationError(f"The entries {name!r} must be a Series of numbers.") from None
    if start.empty:
        raise SpecificationError(f"There are no entries in {name!r}.")
    finite = np.isfinite(start.to_numpy()).reshape(len(start), -1).all(axis=1)
    if not finite.all():
        raise DataError(f"{name!r} has no finite start for {listing(start.index[~finite])}.")
    for labels in start.axes:
        if labels.has_duplicates:
            repeats = listing(labels[labels.duplicated()].unique())
            raise DataError(f"The labels of {name!r} must differ, but {repeats} stands twice.")
    return start


def system_of(
    equilibrium: Equilibrium | None,
    parameters: Sequence[str],
    given: Mapping[str, float] | None = None,
) -> EquilibriumSystem | None:
    """Record and compile the equations, in a model's parameters and any `given` estimates."""
    if equilibrium is None:
        return None
    if not isinstance(equilibrium, Equilibrium):
        raise SpecificationError("equilibrium= takes an om.Equilibrium(entries, equations).")
    entries, given = equilibrium.entries, given or {}
    names = [*parameters, *given]
    if equilibrium.table is not None:
        function = record(equilibrium.equations, parameters, "h", equilibrium, given)
        sample = whole_table(function, equilibrium.table)
        return EquilibriumSystem.on_rows(sample, names, entries, function).holding(given)
    model = parameter_model(names, "equilibrium")
    with explaining_misuse(), PauseGC():
        x, theta = entry_arrays(model, entries), Symbols(dict(model.theta.items()), given)
        gaps = numeric(named(equilibrium.equations(x, theta), "h", whole=True))
    check_switches(gaps)
    return EquilibriumSystem(model, entries, gaps, {}).holding(given)


def record(
    function: UserFunction,
    parameters: Sequence[str],
    stem: str,
    equilibrium: Equilibrium | None,
    given: Collection[str] = (),
) -> RecordedFunction:
    """Call a function of ``(row, theta)``, with x too if there is an equilibrium."""
    if equilibrium is None:
        return RecordedFunction(function, parameters, stem, given=given)
    if callable(function):
        try:
            inspect.signature(function).bind("row", "theta", "x")
        except TypeError:
            raise SpecificationError(
                "With equilibrium=, the function takes three arguments: (row, theta, x)."
            ) from None
    return RecordedFunction(function, parameters, stem, equilibrium.entries, given=given)
