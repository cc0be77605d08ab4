"""What ``Equilibrium.solve`` is given as theta, read as named scalars."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from optmodels.base.errors import SpecificationError
from optmodels.equations import array_algebra as algebra
from optmodels.equations.labelled import LabelAxis, LabelledArray, Symbols, overridden
from optmodels.equations.symbols import Labels, SymbolicArray, bare, is_symbolic, labels_of
from optmodels_solvers import templates
from optmodels_solvers.arrays import Expression, Shape


class Inputs:
    """The numbers or expressions of a mapping, whose blocks and steps may be among `known` names.

    Attributes
    ----------
    scalars : dict of str to expression
        With the elements of any other array, under names that no function sees.
    """

    def __init__(self, theta: object, known: Sequence[str]) -> None:
        if not isinstance(theta, Mapping | pd.Series):
            raise SpecificationError(
                f"solve takes the parameters as a mapping or a Series, not {type(theta).__name__}."
            )
        self.scalars: dict[str, Expression] = {}
        self._arrays: dict[str, tuple[list[str], Shape, Labels]] = {}
        self._others: dict[str, object] = {}
        for name, value in overridden({}, theta, known).items():
            self._read(name, value)
        for name, value in self.scalars.items():
            if templates.reads_row(value):
                raise SpecificationError(
                    f"An equilibrium is solved once for all rows, but {name!r} depends on a row. "
                    "Give it an entry for each case, and look that up by the row's label."
                )

    def _read(self, name: str, value: Expression) -> None:
        if isinstance(value, Real | np.bool_) or templates.is_expression(value):
            self.scalars[name] = bare(value)
        elif isinstance(value, Mapping | pd.Series) and _is_step(value):
            for term, each in overridden({}, value, []).items():
                self._read(f"{name}.{term}", each)
        elif isinstance(value, Mapping):
            self._read_array(name, list(value.values()), (pd.Index(list(value)),))
        elif is_symbolic(value) or _holds_numbers(value):
            self._read_array(name, value, labels_of(value))
        else:
            self._others[name] = value

    def _read_array(self, name: str, value: Expression, labels: Labels) -> None:
        if isinstance(value, SymbolicArray):
            elements = algebra.numeric(value.array).elements
        else:
            elements = np.array(value, object)
        names = [f"{name} (element {at})" for at in range(elements.size)]
        self.scalars |= zip(names, map(bare, elements.ravel()), strict=True)
        counted = tuple(map(pd.RangeIndex, elements.shape))
        self._arrays[name] = names, elements.shape, labels or counted

    def unread(self, read: Collection[int]) -> list[str]:
        """Return the scalars and arrays of which no element is at one of the positions `read`."""
        array_of = {each: name for name, (names, _, _) in self._arrays.items() for each in names}
        keys = [array_of.get(name, name) for name in self.scalars]
        used = {keys[at] for at in read}
        return [key for key in dict.fromkeys(keys) if key not in used]

    def view(self, theta: Symbols) -> Symbols:
        """Return theta as the user gave it, in the symbols of a model that has `scalars`."""
        scalars, arrays = dict(theta), {}
        for name, (names, shape, labels) in self._arrays.items():
            elements = np.fromiter((bare(scalars.pop(each)) for each in names), object, len(names))
            array = algebra.of_elements(elements.reshape(shape))
            axes = [LabelAxis(name, each, by_text=False) for each in labels]
            arrays[name] = LabelledArray(array, axes) if shape else array.expression
        return Symbols(scalars | arrays | self._others)


def _is_step(value: Mapping[object, object] | pd.Series) -> bool:
    """Tell estimates that have blocks or steps of their own from a plain array with labels."""
    if isinstance(value, Symbols):
        return True
    return any(
        (isinstance(key, str) and key.endswith("]"))
        or not (isinstance(each, Real) or templates.is_expression(each))
        for key, each in value.items()
    )


def _holds_numbers(value: object) -> bool:
    listed = isinstance(value, list | tuple | np.ndarray | pd.Series | pd.DataFrame)
    return listed and np.asarray(value).dtype.kind in "biuf"
