"""Population means that are known, as extra moments of a game."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from optmodels.base.errors import (
    IdentificationError,
    InfeasibleError,
    SpecificationError,
    listing,
    suggestion,
)
from optmodels.equations.conditions import Conditions
from optmodels.equations.rows import Row
from optmodels.estimators.tilting import inside_hull
from optmodels.games.parts import Cell
from optmodels.numerics.linalg import dependent_columns, describe_dependence
from optmodels.sample.frames import numeric_column
from optmodels_solvers.arrays import Expression, Floats

# By column: its mean over all rows, or its mean in each market.
GivenMeans = Mapping[str, float | Mapping[Any, float] | pd.Series] | pd.Series


class KnownMeans:
    """The moments ``x - mean``, each over all rows or over one market."""

    def __init__(self, given: GivenMeans | None) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping | pd.Series):
            raise SpecificationError("known_means= must map columns to their population means.")
        self.columns: list[Any] = [column for column, _ in given.items()]
        self._means: dict[
            str, tuple[Hashable, Hashable, float]
        ] = {}  # column, market or None, mean
        for column, means in given.items():
            by_market = isinstance(means, Mapping | pd.Series)
            pairs = means.items() if isinstance(means, Mapping | pd.Series) else [(None, means)]
            for market, mean in pairs:
                if not (isinstance(mean, Real) and math.isfinite(mean)):
                    raise SpecificationError(
                        f"The known mean of {column!r} must be a finite number, not {mean!r}."
                    )
                name = f"mean.{column}" + (f"[{market}]" if by_market else "")
                self._means[name] = column, market, float(mean)

    def read(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """Return the columns for the sample."""
        return {f"mean.{column}": numeric_column(frame, column) for column in self.columns}

    def moment_names(self, markets: Collection[Hashable]) -> list[str]:
        for column, market, _ in self._means.values():
            if market is not None and market not in markets:
                advice = "Give market=." if None in markets else suggestion(market, markets)
                raise SpecificationError(
                    f"The known mean of {column!r} is for {market!r}, which is no market. {advice}"
                )
        return list(self._means)

    def blocks(self) -> list[list[str]]:
        """Partition the moments by the rows that they range over."""
        blocks: dict[Hashable, list[str]] = {}
        for name, (_, market, _) in self._means.items():
            blocks.setdefault(market, []).append(name)
        return list(blocks.values())

    def moments(self, row: Row, cell: Cell) -> dict[str, Expression]:
        return {
            name: row[f"mean.{column}"] - mean
            for name, (column, market, mean) in self._means.items()
            if market in (None, cell.labels.get("market"))
        }

    def require_reachable(self, conditions: Conditions, theta: Floats) -> None:
        """Refuse means that repeat each other, or that no positive weights give."""
        names = list(self._means)
        if not names:
            return
        at = replace(conditions, names=names).at(theta)
        if dependent := dependent_columns(at.units, names):
            raise IdentificationError(
                f"The known means are redundant: {describe_dependence(dependent)}. Drop one."
            )
        if not inside_hull(at):
            one_sided = (at.units.min(axis=0) >= 0) | (at.units.max(axis=0) <= 0)
            blamed = np.array(names)[one_sided] if one_sided.any() else names
            raise InfeasibleError(
                f"No positive weights give {listing(blamed)}: the known means lie outside the "
                "convex hull of the data. Check their values and their units."
            )
