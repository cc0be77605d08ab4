"""Blocks of parameters: ``b[0]``, ``cut[low]`` and ``B[age,craft]`` are elements of arrays.

Estimates stay flat, and a block is known by its elements' names alone. So whatever has names, such
as a stack or a stored result, has blocks too.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.arguments import as_numbers, finite_values
from optmodels.base.errors import SpecificationError, listing
from optmodels.base.limits import MAX_NUMBERS
from optmodels.sample.syntax import top_level
from optmodels_solvers.arrays import Floats, Shape

_ELEMENT = re.compile(r"([^\[]+)\[(.*)\]", re.DOTALL)


class Block(NamedTuple):
    """The `names` of some parameters, row by row, and the text of each axis's labels."""

    names: list[str]
    labels: tuple[pd.Index, ...]

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.labels))


def label_text(label: Hashable) -> str:
    """Return a label as it stands in a name."""
    return f"({','.join(map(label_text, label))})" if isinstance(label, tuple) else str(label)


def spellings(label: Hashable) -> list[str]:
    """Return the texts that a label may have: a column often holds whole numbers as floats."""
    if not isinstance(label, int | float | np.integer | np.floating) or label % 1:
        return [label_text(label)]
    truth = [str(bool(label))] if label in (0, 1) else []
    return [label_text(label), str(int(label)), str(float(label)), *truth]


def blocks_among(names: Iterable[str]) -> dict[str, Block]:
    """Return the blocks that some names make up."""
    members, taken = defaultdict(list), set()
    for name in names:
        taken.add(name)
        match = _ELEMENT.fullmatch(name) if isinstance(name, str) else None
        if match:
            members[match[1]].append((name, match[2]))
    return {
        stem: _block(*map(list, zip(*each, strict=True)))
        for stem, each in members.items()
        if stem not in taken
    }


def _block(names: list[str], labels: list[str]) -> Block:
    commas = [top_level(label).find(",") for label in labels]
    pairs = [(label[:at], label[at + 1 :]) for label, at in zip(labels, commas, strict=True)]
    axes = [list(dict.fromkeys(side)) for side in zip(*pairs, strict=True)]
    table = (
        min(commas) >= 0
        and len(pairs) == len(axes[0]) * len(axes[1])
        and pairs == list(product(*axes))
    )
    return Block(
        names, tuple(pd.Index(axis, dtype=object) for axis in (axes if table else [labels]))
    )


def declared_parameters(params: object) -> tuple[list[str], Floats]:
    """Read ``params={name: start}``, where a start may be an array, a Series or a DataFrame."""
    if not isinstance(params, Mapping | pd.Series) or not len(params):
        raise SpecificationError("params= must map each parameter's name to a starting value.")
    if not all(isinstance(name, str) for name, _ in params.items()):
        raise SpecificationError("The names in params= must be strings.")
    names, values, shapes = list[str](), list[object](), dict[str, Shape]()
    for name, start in params.items():
        start = pd.Series(start) if isinstance(start, Mapping) else start
        size = getattr(start, "size", 1)
        if size**2 > MAX_NUMBERS:
            raise SpecificationError(
                f"The block {name!r} has {size:,} parameters, too many for a covariance matrix."
            )
        numbers = as_numbers(start)
        if numbers.ndim > 2 or not numbers.size:
            raise SpecificationError(
                f"The block {name!r} must have one or two axes, neither empty, but its shape is "
                f"{numbers.shape}."
            )
        axes = (
            start.axes if isinstance(start, pd.Series | pd.DataFrame) else map(range, numbers.shape)
        )
        keys = (",".join(map(label_text, key)) for key in product(*axes))
        names += [f"{name}[{key}]" for key in keys] if numbers.ndim else [str(name)]
        values += numbers.ravel().tolist()
        shapes |= {str(name): numbers.shape} if numbers.ndim else {}
    _require_distinct(names, shapes)
    return names, finite_values(values, names, "params")


def _require_distinct(names: list[str], shapes: Mapping[str, Shape]) -> None:
    repeats = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeats):
        raise SpecificationError(f"The names in params= clash: {listing(repeats)} stands twice.")
    found = blocks_among(names) if shapes else {}
    for name, shape in shapes.items():
        if name not in found or found[name].shape != shape:
            raise SpecificationError(
                f"The names of the block {name!r} clash with others, or cannot be told apart. Use "
                "no brackets in its name, and no commas in its labels."
            )


def by_element(given: Mapping[Any, Any], names: Sequence[str], argument: str) -> dict[Any, Any]:
    """Spread what is given for whole blocks over their elements, whose own values come first."""
    known = set(names)
    blocks = {} if known.issuperset(given) else blocks_among(names)
    spread: dict[str, object] = {}
    for name in given.keys() & blocks.keys():
        spread |= _spread(given[name], blocks[name], f"{argument}[{name!r}]")
    return spread | {name: value for name, value in given.items() if name not in blocks}


def _spread(value: Any, block: Block, argument: str) -> dict[str, object]:
    value = pd.Series(value) if isinstance(value, Mapping) else value
    if isinstance(value, pd.Series | pd.DataFrame):  # by label, and so perhaps only some
        stem = block.names[0].partition("[")[0]
        keys = (",".join(map(label_text, key)) for key in product(*value.axes))
        return {
            f"{stem}[{key}]": each for key, each in zip(keys, value.to_numpy().ravel(), strict=True)
        }
    values = np.array(value, object)
    if values.shape not in ((), block.shape):
        raise SpecificationError(
            f"{argument} must be one value or an array of shape {block.shape}, not {values.shape}."
        )
    return dict(zip(block.names, np.broadcast_to(values, block.shape).ravel(), strict=True))


def with_elements(chosen: Iterable[str], names: Sequence[str]) -> list[str]:
    """Return some names, with each block's elements in its place."""
    chosen = list(chosen)
    blocks = {} if all(name in names for name in chosen) else blocks_among(names)
    return [
        each
        for name in chosen
        for each in (blocks[name].names if isinstance(name, str) and name in blocks else [name])
    ]
