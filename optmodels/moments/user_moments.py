"""Moments that the user writes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from optmodels.core.model import declared_parameters
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.moment_methods import MomentModel
from optmodels.numerics.errors import IdentificationError, listing
from optmodels.numerics.linalg import dependent_columns, lengths
from optmodels.sample.sample import numeric_column, select_rows
from optmodels_solvers.arrays import Expression, Floats


class Moments(MomentModel):
    """Any model ``E g(row, theta) = 0``.

    The methods are ``"el"`` (the default), ``"et"``, ``"cue"``, ``"hellinger"``, `CressieRead`,
    ``"etel"``, ``"ael"``, ``"onestep"``, ``"twostep"`` and ``"iterated"``.

    Parameters
    ----------
    function : callable
        ``function(row, theta)`` is called once, with symbols, and returns a dict or a list of
        expressions in ``row["x"]`` and ``theta["a"]``. It may use arithmetic and the functions of
        this package, such as `exp` and `where`. A list's moments are named ``g0``, ``g1``, ...
    data : pandas.DataFrame
        Rows that lack a column which the function reads are dropped, and counted in the summary.
    params : mapping of str to float
        The parameters, with their starting values.
    cluster : str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's moments.

    Examples
    --------
    >>> import optmodels as om
    >>> def moments(row, theta):
    ...     u = row["wage"] - om.exp(theta["a"] + theta["b"] * row["educ"])
    ...     return {"one": u, "mother": row["motheduc"] * u, "father": row["fatheduc"] * u}
    >>> om.Moments(moments, om.data.load("mroz"), params={"a": 0, "b": 0}).fit().tests["LR"].df
    1
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        data: Any,
        params: Mapping[str, float],
        *,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        self._names, self._given_start = declared_parameters(params)
        self._function = RecordedFunction(function, self._names, "g")
        self._moment_names = self._function.names
        columns = self._function.columns
        frame, sample = select_rows(data, columns, cluster=cluster, sample_weights=sample_weights)
        self._sample = sample.with_columns({name: numeric_column(frame, name) for name in columns})
        if len(sample) < len(self._moment_names):
            raise IdentificationError(
                f"There are {len(self._moment_names)} moments but only {len(sample)} rows."
            )
        self._drop_moments(redundant_moments(self, self._given_start), "moment")
        self._description = f"moments {listing(self._moment_names)}"

    def _moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        return self._function(row, theta)

    def _start(self) -> Floats:
        return self._given_start


def redundant_moments(model: MomentModel, theta: Floats) -> dict[str, list[str]]:
    """Find the moments that are combinations of earlier ones at `theta` and at points near it."""
    at = model._at(theta)
    if not at.finite or not (dependent := dependent_columns(at.rows, model._moment_names)):
        return {}
    # One start can be an accident: with a = b = 0, say, the moments in a and in b may coincide.
    size = np.where(theta != 0, np.abs(theta), np.sqrt(len(at.units)) / lengths(at.slope))
    rng = np.random.default_rng(0)
    for reach in (0.3, 0.03, 0.003):
        nearby = [
            model._at(theta + reach * size * rng.uniform(0.5, 1, len(theta))) for _ in range(2)
        ]
        if all(other.finite for other in nearby):
            blocks = [
                each.rows / np.linalg.norm(each.rows) for each in (at, *nearby) if each.rows.any()
            ]
            return (
                dependent_columns(np.vstack(blocks), model._moment_names) if blocks else dependent
            )
    return {}
