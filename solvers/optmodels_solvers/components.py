"""The kinds of Pyomo component that a program may have. Any other would be ignored in silence."""

import pyomo.core as pyo

from optmodels_solvers.arrays import PyomoModel
from optmodels_solvers.errors import SpecificationError

_COMPILED = {pyo.Var, pyo.Objective, pyo.Constraint, pyo.Block}
# These restrict nothing by themselves, and count only where an expression reads them.
_PASSIVE = {
    *(pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.Param, pyo.Expression, pyo.ExternalFunction),
    *(pyo.Suffix, pyo.BooleanVar, pyo.BuildAction, pyo.BuildCheck),
}


def require_known_components(model: PyomoModel) -> None:
    """Refuse an active component, such as a disjunction, that is no part of a smooth program."""
    # With active=True, Pyomo would run through every row of the data.
    for kind in sorted(model.collect_ctypes() - _COMPILED - _PASSIVE, key=str):
        part = next(model.component_data_objects(kind, active=True), None)
        if part is not None:
            raise SpecificationError(
                f"{part.name} is not a smooth constraint: a program can have no {kind.__name__}. "
                "Write it as Constraints on continuous variables, or solve each case in turn."
            )
