"""The labels of results."""

from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache

import pandas as pd


def ordered_index(keys: Sequence[Sequence[object]], names: Sequence[Hashable]) -> pd.MultiIndex:
    """Return an index whose levels are in order of appearance, so pandas takes it as sorted."""
    parts = [pd.Index([key[at] for key in keys]) for at in range(len(names))]
    levels = [part.unique() for part in parts]
    codes = [level.get_indexer(part) for level, part in zip(levels, parts, strict=True)]
    return pd.MultiIndex([list(x) for x in levels], [x.tolist() for x in codes], names=list(names))


@lru_cache(256)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names))


def index_of(names: Iterable[str]) -> pd.Index:
    """Return an index of names, which pandas takes longer to make than a small table."""
    return _index(tuple(names)).copy(deep=True)
