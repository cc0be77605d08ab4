"""Rows and their groups, cut into chunks that no group crosses."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from optmodels_solvers.arrays import Expression, Ints, as_slice
from optmodels_solvers.bridge.tensors.maps import Selection

_ELEMENTS = 2**19  # of an array in a chunk, so that its temporaries stay in the cache


@dataclass(frozen=True, eq=False)
class Domain:
    """What the first axis of an array runs over: the rows of an `index`, or else some groups."""

    size: int
    index: Expression = None


@dataclass(frozen=True, eq=False)
class Link:
    """The group of each row."""

    rows: Domain
    groups: Domain
    key: Ints


class Chunk:
    """Some members of each domain, in their order."""

    def __init__(self, members: Mapping[Domain, Ints]) -> None:
        self._members = members
        self._rows = {domain: as_slice(each) for domain, each in members.items()}
        self._links: dict[Link, Selection] = {}

    def rows(self, domain: Domain | None) -> Ints | slice:
        return slice(None) if domain is None else self._rows[domain]

    def count(self, domain: Domain | None) -> int:
        """Return the length of an array's first axis, which is one if it reads no row."""
        return 1 if domain is None else len(self._members[domain])

    def spread(self, link: Link) -> Selection:
        """Return the map that gives each row its group's value."""
        if link not in self._links:
            groups = self._members[link.groups]
            positions = np.searchsorted(groups, link.key[self.rows(link.rows)])
            self._links[link] = Selection(positions, len(groups))
        return self._links[link]


def cut(costs: Mapping[Domain, float], links: Collection[Link]) -> list[Chunk]:
    """Return the chunks, given the number of elements that one member of each domain brings."""
    if not costs:
        return []
    edges = np.cumsum([0, *(domain.size for domain in costs)])
    first = dict(zip(costs, edges, strict=False))
    part = np.arange(edges[-1])
    if links:
        rows = np.concatenate([first[link.rows] + np.arange(link.rows.size) for link in links])
        groups = np.concatenate([first[link.groups] + link.key for link in links])
        joins = sparse.coo_array((np.ones(len(rows), bool), (rows, groups)), (edges[-1],) * 2)
        part = connected_components(joins, directed=False)[1]
    sizes = np.bincount(part, np.repeat(list(costs.values()), np.diff(edges)))
    chunk_of = np.unique((np.cumsum(sizes) - sizes) // _ELEMENTS, return_inverse=True)[1][part]
    count, members = int(chunk_of.max()) + 1, []
    for domain in costs:
        own = chunk_of[first[domain] : first[domain] + domain.size]
        ends = np.cumsum(np.bincount(own, minlength=count))[:-1]
        members.append(np.split(np.argsort(own, kind="stable"), ends))
    return [Chunk(dict(zip(costs, each, strict=True))) for each in zip(*members, strict=True)]
