"""How the columns of an index change with each of the user's variables.

Terms are any code, so they are evaluated again at other values, coded as the sample was.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from optmodels.base.arguments import require_known
from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.base.value import Value
from optmodels.sample.code import Code
from optmodels.sample.effects import Effects, spanned
from optmodels.sample.formulas import Terms
from optmodels.sample.index import LinearIndex
from optmodels.sample.user_rows import UserRows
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
    """The columns' derivatives `by` a variable; or their moves to a `base`, and `by` how much more.

    Columns that stay as they are may be left out. `by` is None if there is no effect to be had,
    and `cause` then says why.
    """

    label: str
    by: Columns | None
    base: Columns | None = None
    cause: str = _JUMPS


class Variable(Value):
    """A column of `frame`, from which `index` codes its `columns`. It may be the `offset` too.

    The sample's `frame` decides what kind of variable it is. Its changes are taken in the `rows`,
    which may have other values, and which the `columns` belong to.
    """

    name: str
    index: LinearIndex
    frame: pd.DataFrame
    rows: pd.DataFrame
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
            yield from self._from_base(_first(values == 0), {self.name: _first(values == 1)})
        elif self._categories:
            yield from self._against_base(*self._categories[0])
        elif (slopes := self._in_sample.slopes({})) is None:
            yield self._step()
        else:
            yield Change(self.name, slopes if self.rows is self.frame else self.slopes(slopes))

    @property
    def _in_sample(self) -> "Variable":
        if self.rows is self.frame:
            return self
        return replace(self, rows=self.frame, columns=_coded(self.index, self.frame))

    def repeated(self, value: object) -> Floats | ExtensionArray:
        """Return its column with this value in every row, if it can take that."""
        own = self.frame[self.name]
        if set(self._factors) & set(self.index.coding.afresh):
            raise SpecificationError(
                f"at= cannot set {self.name!r}, as a term of it depends on other rows. Make that "
                "term a column of the data."
            )
        (seen,) = np.nonzero(own.isin([value]).to_numpy())
        if len(seen):
            column: ExtensionArray = own.array.take(np.full(len(own), seen[0]))
            return column
        one_for_one = any(values.nunique() == own.nunique() for *_, values in self._categories)
        if own.dtype.kind not in "if" or one_for_one:
            raise SpecificationError(
                f"at= sets {self.name!r} to {value!r}, a category that the sample lacks. It has "
                f"{listing(own.unique().tolist())}."
            )
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise SpecificationError(f"at= needs finite numbers for {self.name!r}, not {value!r}.")
        return np.full(len(own), float(value))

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
        firsts = values.reset_index(drop=True).drop_duplicates()
        found = {level: firsts.index[firsts == level] for level in state.levels}
        row_of = {level: int(rows[0]) for level, rows in found.items() if len(rows)}
        levels = list(row_of)
        chosen = getattr(state.contrasts, "base", None)
        first = chosen if chosen in levels else levels[0]
        levels.remove(first)
        return self._from_base(row_of[first], {f"{factor}[T.{k}]": row_of[k] for k in levels})

    @cached_property
    def _own_columns(self) -> dict[str, Floats | float]:
        """The columns that read it, as they are in the `rows`."""
        columns = {k: self.columns[k] for names in self._terms.values() for k in names}
        if self.name == self.offset:
            columns[OFFSET] = self.rows[self.name].to_numpy(float)
        return columns

    def _columns_at(self, values: Floats | ExtensionArray) -> dict[str, Floats]:
        """Return its `_own_columns` in as many first rows as there are `values` for it."""
        coded = _coded(self.index, self.rows.iloc[: len(values)].assign(**{self.name: values}))
        if self.name == self.offset:
            coded[OFFSET] = np.asarray(values, float)
        return {name: coded[name] for name in self._own_columns}

    def _moved(self, values: Floats) -> dict[str, Floats]:
        """Return how far the columns move if it takes these values."""
        return {k: new - self._own_columns[k] for k, new in self._columns_at(values).items()}

    def _as_in(self, positions: list[int]) -> Iterator[Floats]:
        """Yield its columns, as (columns,) or (columns, rows), if all rows had each one's value."""
        own = self.frame[self.name].array
        alone = Terms(tuple(self._terms)).variables(self.frame) == [self.name]
        if alone and not self.index.coding.afresh:  # one row then stands for all
            table = np.array(list(self._columns_at(own.take(positions)).values()))
            yield from table.T
            return
        for position in positions:
            yield np.array(list(self._columns_at(own.take(np.full(len(own), position))).values()))

    def _from_base(self, base: int, others: Mapping[str, int]) -> Iterator[Change]:
        """Yield the changes from its value in the row `base` to that in each labelled row."""
        names, columns = list(self._own_columns), self._as_in([base, *others.values()])
        low = next(columns)
        to_base = {k: new - self._own_columns[k] for k, new in zip(names, low, strict=True)}
        for label, high in zip(others, columns, strict=True):
            moving = np.flatnonzero((high != low).reshape(len(names), -1).any(axis=1))
            yield Change(label, {names[j]: high[j] - low[j] for j in moving}, to_base)

    def slopes(self, usual: Columns) -> Columns | None:
        """Differentiate to the right; at the top to the left, as a spline ends there.

        The difference ``(4 f(x + h) - f(x + 2h) - 3 f(x)) / 2h`` is of second order. Where slopes
        vanish, as that of a square does at zero, the `usual` ones say what is small.
        """
        if self.frame[self.name].dtype.kind not in "if":
            return None
        if self._factors == [self.name] and [len(term.factors) for term in self._terms] == [1]:
            (names,) = self._terms.values()
            return dict.fromkeys([*names, OFFSET] if self.name == self.offset else names, 1.0)
        x, seen = (each[self.name].to_numpy(float) for each in (self.rows, self.frame))
        # A logarithm bends on the scale of each value, and a spline on that of their spread.
        sizes = np.where(x == 0, np.abs(seen[seen != 0]).min(), np.abs(x))
        step = _STEP * np.clip(sizes, _STEP * seen.std(), seen.std())
        step = x + np.where(x + 3 * step < seen.max(), step, -step) - x
        try:
            near, far = self._moved(x + step), self._moved(x + 2 * step)
        except DataError:  # the step has left the categories that are made of it
            return None
        for name, move in near.items():
            size = np.sum(np.abs(move / step) + np.abs(usual.get(name, 0.0)))
            if not np.abs((far[name] - 2 * move) / step).sum() < _ROUGH * size:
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
        return next(self._from_base(_first(values == 0), {factor: _first(values == 1)}))


def _first(marked: Flags | pd.Series) -> int:
    return int(np.argmax(marked))


def _coded(index: LinearIndex, rows: pd.DataFrame) -> dict[str, Floats]:
    """Code the sample's own rows, on which a term that mixes rows needs no warning."""
    return replace(index, coding=replace(index.coding, afresh=())).recode(rows)


class Scenario(Value):
    """The `sample`'s variables as `rows`, in which some have the given `values` throughout."""

    sample: UserRows
    rows: pd.DataFrame
    values: Mapping[str, object]

    def moves(self, index: LinearIndex, offset: str | None = None) -> Columns:
        """Return how far the columns of an index are from those of the sample."""
        if not self.values:
            return {}
        frame = self.sample.frame
        try:
            new, old = _coded(index, self.rows), _coded(index, frame)
        except DataError as error:
            raise SpecificationError(f"at= cannot be {self.values}. {error}") from None
        if not np.isfinite(list(new.values())).all():
            raise SpecificationError(f"at= cannot be {self.values}: a term is not finite there.")
        moves = {name: new[name] - old[name] for name in new}
        if offset in self.values:
            moves[OFFSET] = self.rows[offset].to_numpy(float) - frame[offset].to_numpy(float)
        return moves

    def variables(self, index: LinearIndex, offset: str | None = None) -> Iterator[Variable]:
        """Yield those of an index, in the order of the formula."""
        frame, columns = self.sample.frame, _coded(index, self.rows)
        names = (name for term in index.terms.terms for name in Terms((term,)).variables(frame))
        for name in dict.fromkeys(names):
            yield Variable(
                name=name,
                index=index,
                frame=frame,
                rows=self.rows,
                columns=columns,
                offset=offset,
                effects=self.sample.effects,
            )

    def changes(self, index: LinearIndex, offset: str | None = None) -> Iterator[Change]:
        """Yield the changes of every variable of an index."""
        for variable in self.variables(index, offset):
            yield from variable.changes()


def scenarios(sample: UserRows, indices: Sequence[LinearIndex], at: object) -> Iterator[Scenario]:
    """Read ``at=``, and yield each combination of its values; without it, the sample as it is."""
    as_seen = Scenario(sample=sample, rows=sample.frame, values={})
    if not (at is None or isinstance(at, Mapping)):
        raise SpecificationError(f"at= must map regressors to their values; got {at!r}.")
    if not at:
        yield as_seen
        return
    variables = {each.name: each for index in indices for each in as_seen.variables(index)}
    require_known(at, variables, "at= names {}, which is no regressor")
    lists = {k: list(v) if pd.api.types.is_list_like(v) else [v] for k, v in at.items()}
    for name, listed in lists.items():
        if not listed or len(pd.Series(listed, dtype=object).drop_duplicates()) < len(listed):
            raise SpecificationError(f"at= needs one or more different values for {name!r}.")
    for combination in product(*lists.values()):
        values = dict(zip(lists, combination, strict=True))
        columns = {name: variables[name].repeated(value) for name, value in values.items()}
        yield replace(as_seen, rows=sample.frame.assign(**columns), values=values)
