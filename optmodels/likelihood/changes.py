"""How the columns of an index change with each of the user's variables.

Terms are any code, so they are evaluated again at other values, coded as the sample was.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from optmodels.base.errors import DataError
from optmodels.base.value import Value
from optmodels.sample.code import Code
from optmodels.sample.effects import Effects, spanned
from optmodels.sample.formulas import Terms
from optmodels.sample.index import LinearIndex
from optmodels_solvers.arrays import Flags, Floats

if TYPE_CHECKING:
    from formulaic.transforms.contrasts import ContrastsState

Columns = Mapping[str, Floats | float]  # by coefficient: a number for each row, or one for all
OFFSET = "(offset)"
_STEP = 1e-5  # near the cube root of rounding, where a difference of second order is best
_ROUGH = 1e-2  # the share by which the slopes of two steps differ only at a jump or a pole
_JUMPS = (
    "a term jumps with it, has no finite slope in some row, or depends on other rows. Make that "
    "term a column of the data, or compare the means of two predictions."
)
_ABSORBED = (
    "the effects absorb it, and with it a part of its effect that no coefficient holds. Make it a "
    "regressor in place of the effect that absorbs it, or read its interactions' coefficients."
)


class Change(NamedTuple):
    """The columns' derivatives `by` a variable; or their moves `by` one value, from a `base`.

    `by` is None if there is no effect to be had, and `cause` then says why.
    """

    label: str
    by: Columns | None
    base: Columns | None = None
    cause: str = _JUMPS


class Variable(Value):
    """A column of `frame`, from which `index` codes its `columns`. It may be the `offset` too."""

    name: str
    index: LinearIndex
    frame: pd.DataFrame
    columns: Columns
    offset: str | None = None
    effects: Effects | None = None

    @cached_property
    def _terms(self) -> dict[Any, list[str]]:
        """The terms that read it, with their columns."""
        index, spec = self.index, self.index.coding.spec
        single = {term: [at] for at, term in enumerate(index.terms.terms)}
        return {
            term: [index.names[at - index.absorbed] for at in places]
            for term, places in (single if spec is None else spec.term_indices).items()
            if self.name in Terms((term,)).variables(self.frame)
        }

    @cached_property
    def _factors(self) -> list[str]:
        """The factors that read it."""
        terms = Terms(tuple(self._terms))
        codes = [c for c in terms.factors("python") if self.name in Code(c).columns(self.frame)]
        return [self.name, *codes] if self.name in terms.factors("lookup") else codes

    def changes(self) -> Iterator[Change]:
        """Yield one change, or one for each category but the base; none for a constant."""
        values = self.frame[self.name]
        if (values == values.iloc[0]).all():
            return
        if self._absorbed:
            yield Change(self.name, None, cause=_ABSORBED)
        elif set(self._factors) & set(self.index.coding.afresh):
            yield Change(self.name, None)
        elif values.dtype.kind in "if" and values.isin([0, 1]).all():
            yield Change(self.name, self._as_in(values == 1), self._as_in(values == 0))
        elif self._categories:
            yield from self._against_base(*self._categories[0])
        else:
            slopes = self._slopes()
            yield self._step() if slopes is None else Change(self.name, slopes)

    def _values_of(self, factor: str) -> NDArray[np.generic]:
        """Return a factor's values in the sample, before any dummies are made of them."""
        if factor == self.name:
            return np.asarray(self.frame[factor])
        found = Code(factor).evaluate(self.frame, self.index.coding.spec.transform_state[factor])
        return np.asarray(getattr(found, "__wrapped__", found))

    @cached_property
    def _own_factors(self) -> list[str]:
        """Those of its factors that read no other variable."""
        alone = [self.name]
        return [f for f in self._factors if f == self.name or Code(f).columns(self.frame) == alone]

    @property
    def _absorbed(self) -> bool:
        """Whether the effects span it, or a factor such as its logarithm."""
        if self.effects is None:
            return False
        for values in map(self._values_of, dict.fromkeys([self.name, *self._own_factors])):
            if values.shape == (len(self.frame),):
                numbers = values if values.dtype.kind in "bif" else pd.factorize(values)[0]
                if np.ptp(numbers.astype(float)) and spanned(self.effects, numbers.astype(float)):
                    return True
        return False

    @cached_property
    def _categories(self) -> list[tuple[str, "ContrastsState", pd.Series]]:
        """The factors whose categories are all that it acts by, with their codings and values.

        One that joins some of its values, as ``C(np.minimum(x, 2))`` does, must be the only factor.
        """
        own, spec, found = self.frame[self.name], self.index.coding.spec, []
        for factor, state in ({} if spec is None else spec.factor_contrasts).items():
            if factor.expr not in self._own_factors:
                continue
            values = pd.Series(self._values_of(factor.expr), own.index)
            alone = len(self._factors) == 1 and self.name != self.offset
            is_step = own.dtype.kind in "if" and values.isin([0, 1]).all()
            if values.nunique() == own.nunique() or (alone and not is_step):
                found.append((factor.expr, state, values))
        return found

    def _against_base(
        self, factor: str, state: "ContrastsState", values: pd.Series
    ) -> Iterator[Change]:
        levels = [level for level in state.levels if (values == level).any()]
        chosen = getattr(state.contrasts, "base", None)
        first = chosen if chosen in levels else levels[0]
        levels.remove(first)
        base = self._as_in(values == first)
        for level in levels:
            yield Change(f"{factor}[T.{level}]", self._as_in(values == level), base)

    def _moved(self, values: Floats | ExtensionArray) -> dict[str, Floats]:
        """Return how far the columns move if it takes these values, or this one in every row."""
        rows = self.frame.iloc[: len(values)].assign(**{self.name: values})
        coded = _coded(self.index, rows)
        moves = {k: coded[k] - self.columns[k] for names in self._terms.values() for k in names}
        if self.name == self.offset:
            moves[OFFSET] = np.asarray(values, float) - self.frame[self.name].to_numpy(float)
        return moves

    def _as_in(self, marked: Flags | pd.Series) -> Columns:
        """Return the moves if every row had the value of the first marked one."""
        alone = Terms(tuple(self._terms)).variables(self.frame) == [self.name]
        count = 1 if alone and not self.index.coding.afresh else len(self.frame)
        return self._moved(self.frame[self.name].array.take(np.full(count, np.argmax(marked))))

    def _slopes(self) -> Columns | None:
        """Differentiate to the right; at the top to the left, as a spline ends there.

        The difference ``(4 f(x + h) - f(x + 2h) - 3 f(x)) / 2h`` is of second order.
        """
        if self.frame[self.name].dtype.kind not in "if":
            return None
        if self._factors == [self.name] and [len(term.factors) for term in self._terms] == [1]:
            (names,) = self._terms.values()
            return dict.fromkeys([*names, OFFSET] if self.name == self.offset else names, 1.0)
        x = self.frame[self.name].to_numpy(float)
        # A logarithm bends on the scale of each value, and a spline on that of their spread.
        sizes = np.where(x == 0, np.abs(x[x != 0]).min(), np.abs(x))
        step = _STEP * np.clip(sizes, _STEP * x.std(), x.std())
        step = x + np.where(x + 3 * step < x.max(), step, -step) - x
        try:
            near, far = self._moved(x + step), self._moved(x + 2 * step)
        except DataError:  # the step has left the categories that are made of it
            return None
        for name, move in near.items():
            if not np.abs((far[name] - 2 * move) / step).sum() < _ROUGH * np.abs(move / step).sum():
                return None
        return {name: (4 * near[name] - far[name]) / (2 * step) for name in near}

    def _step(self) -> Change:
        """Take a factor like ``I(x > 0)`` from 0 to 1, if the variable is in no other."""
        factor, *others = self._factors
        if others or self.name == self.offset or factor not in self._own_factors:
            return Change(self.name, None)
        values = self._values_of(factor)
        if values.shape != (len(self.frame),) or not np.isin(values, [0, 1]).all():
            return Change(self.name, None)
        return Change(factor, self._as_in(values == 1), self._as_in(values == 0))


def _coded(index: LinearIndex, rows: pd.DataFrame) -> dict[str, Floats]:
    """Code the sample's own rows, on which a term that mixes rows needs no warning."""
    return replace(index, coding=replace(index.coding, afresh=())).recode(rows)


def kept_variables(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Return selected rows to keep. Only their numbers are copies of the user's already."""
    return pd.DataFrame(
        {
            k: frame[k].array if frame[k].dtype.kind in "if" else frame[k].array.copy()
            for k in names
        },
        pd.RangeIndex(len(frame)),
        copy=False,
    )


def changes(
    index: LinearIndex,
    frame: pd.DataFrame,
    offset: str | None = None,
    effects: Effects | None = None,
) -> Iterator[Change]:
    """Yield the changes of every variable, in the order of the formula."""
    columns = _coded(index, frame)
    names = (name for term in index.terms.terms for name in Terms((term,)).variables(frame))
    for name in dict.fromkeys(names):
        variable = Variable(
            name=name, index=index, frame=frame, columns=columns, offset=offset, effects=effects
        )
        yield from variable.changes()
