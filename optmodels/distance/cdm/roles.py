"""The columns of the CDM model, and the firms whose outcomes they predict perfectly.

Real data have them as a rule: a small industry in which no firm patents, or all do research.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from optmodels.numerics.linalg import dependent_columns
from optmodels.sample.index import LinearIndex
from optmodels.sample.sample import Sample
from optmodels.sample.separation import SeparationError, refuse_separation, separated_rows
from optmodels.sample.user_rows import UserRows
from optmodels_solvers.arrays import Flags, Floats


@dataclass(frozen=True)
class Roles:
    """The columns of each equation, and what is seen of innovation.

    Attributes
    ----------
    outcomes, regressors : mapping
        By equation: ``selection``, ``research``, each innovation and ``productivity``.
    kinds : mapping of str to str
        By innovation. One that has no name of its own is ``innovation``.
    indices : tuple of LinearIndex
        How each equation's regressors were coded.
    user_rows : UserRows
        For marginal effects.
    drops_separated : bool
        Whether rows that are predicted perfectly are dropped, from a bootstrap's draws too.
    remarks : tuple of str
        On rows that were dropped, for the summary.
    """

    outcomes: Mapping[str, str]
    regressors: Mapping[str, list[str]]
    kinds: Mapping[str, str]
    indices: tuple[LinearIndex, ...]
    offset: str | None
    cutoffs: Floats
    user_rows: UserRows
    drops_separated: bool = False
    remarks: tuple[str, ...] = ()

    def coded(self, columns: Collection[str], data: pd.DataFrame) -> pd.DataFrame:
        """Return a user's rows with some `columns` of the sample, coded as they were there."""
        indices = dict(zip(self.outcomes, self.indices, strict=True))
        # The equations with the least else in them come first, so as to ask for no other variable.
        for role in sorted(indices, key=lambda role: len({*self.regressors[role]} - {*columns})):
            names = self.regressors[role]
            if any(name in columns and name not in data for name in names):
                values = indices[role].columns_to_predict(data).values()
                data = data.assign(**dict(zip(names, values, strict=True)))
        return data


def separated(equations: Roles, sample: Sample) -> tuple[Flags, SeparationError] | None:
    """Return such rows in the first equation that has any, with the error that describes them."""
    for role, terms, sides in _one_sided(equations, sample):
        repeated = dependent_columns(sample.matrix(terms), terms)
        names = [name for name in terms if name not in repeated]
        vectors = sample.matrix(names) * np.where(sides < 0, -1.0, 1.0)[:, None]
        outcome = f"{equations.outcomes[role]!r} (the {role} equation)"
        try:
            refuse_separation(vectors, sides != 0, None, names, outcome, sample)
        except SeparationError as error:
            return np.isin(np.arange(len(sample)), separated_rows(error)), error
    return None


def _one_sided(equations: Roles, sample: Sample) -> Iterator[tuple[str, list[str], Floats]]:
    """Yield the side on which each row's likelihood rises for ever in its index; 0 for neither."""
    x, columns = equations.regressors, sample.columns
    yield "selection", x["selection"], 2 * columns[equations.outcomes["selection"]] - 1
    for name, kind in equations.kinds.items():
        y = columns[equations.outcomes[name]]
        sides = {
            "count": -1.0 * (y == 0),
            "censored": -1.0 * (y == 0),
            "binary": 2 * y - 1,
            "interval": 1.0 * (y == len(equations.cutoffs) + 1) - (y == 1),
        }
        if kind in sides:
            yield name, list(dict.fromkeys([*x["research"], *x[name]])), sides[kind]
