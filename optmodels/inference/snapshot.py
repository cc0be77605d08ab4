"""Where a Pyomo model stood, so that a later solve can start from there."""

import pyomo.core as pyo

from optmodels.equations.rows import read_values, write_values
from optmodels_solvers.arrays import PyomoModel


class Snapshot:
    """The values of a model's variables, with the multipliers of its last solve."""

    def __init__(self, model: PyomoModel) -> None:
        self._model = model
        self._values = [(each, read_values(each)) for each in model.component_objects(pyo.Var)]
        self._warm_start = model._warm_start

    def restore(self) -> None:
        """Put them back."""
        for variable, values in self._values:
            write_values(variable, values)
        self._model._warm_start = self._warm_start
