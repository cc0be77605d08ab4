"""Formulas, read by formulaic and turned into checked columns."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from optmodels.base.errors import DataError, DataWarning, SpecificationError, listing, warn
from optmodels.base.limits import require_size
from optmodels.base.spelling import is_number
from optmodels.sample.code import Code, Materialiser, has_learnt, warn_afresh
from optmodels.sample.frames import check_finite, dtypes_of, numeric_column
from optmodels.sample.syntax import QUOTED, read_terms
from optmodels_solvers.arrays import Flags, Floats

_LOGICAL_OPERAND = re.compile(
    r"(?<=[(&|~])\s*(`[^`]*`|\w+)\s*(?=[&|])|(?<=[&|~])\s*(`[^`]*`|\w+)(?=\))"
)
_ARITHMETIC = re.compile(r"\+|(?<!\b[IC])(?<=\w)\(")


Coder = Callable[[pd.DataFrame], pd.DataFrame]
# What accounts put round a number: (3) and 3- for a loss, 3k or 3 bn for its size.
_DRESSED = re.compile(r"\((.*)\)|(.*?)(?:-| ?(?:[kKmM]|mn|bn))")


@dataclass(frozen=True)
class Design:
    """The columns of some terms.

    Attributes
    ----------
    columns : mapping of str to ndarray
    spec : formulaic.ModelSpec or None
        How they were coded; None if they are plain columns.
    afresh : tuple of str
        The factors that mix rows in a way that cannot be kept for other rows, as a rank does.
    """

    columns: Mapping[str, Floats]
    spec: formulaic.ModelSpec
    afresh: tuple[str, ...] = ()

    @property
    def learnt(self) -> list[str]:
        """The factors whose coding depends on the rows, as that of ``center(x)`` does."""
        states = {} if self.spec is None else self.spec.transform_state
        return [code for code, state in states.items() if has_learnt(state) or code in self.afresh]

    @property
    def names(self) -> list[str]:
        return list(self.columns)


@dataclass(frozen=True)
class Terms:
    """One side of a formula. If its columns were coded earlier, `coder` adds them to new rows."""

    terms: tuple[Term, ...]
    coder: Coder | None = field(default=None, compare=False)

    @classmethod
    def parse(cls, text: str, *, intercept: bool = True) -> Terms:
        """Read terms, with the intercept implied or else left out."""
        if not isinstance(text, str):
            raise SpecificationError(f"A formula must be a string, not {type(text).__name__}.")
        terms = cls(tuple(term for term in read_terms(text) if intercept or str(term) != "1"))
        for code in terms.factors("python"):
            if "^" in re.sub(QUOTED, "", code):
                raise SpecificationError(f"In {code!r}, write ** for a power: ^ is exclusive or.")
        return terms

    @classmethod
    def of_columns(
        cls, names: Iterable[str], coder: Coder | None = None, *, intercept: bool = False
    ) -> Terms:
        """Return a term for each column, whatever its name."""
        constant = [Factor("1", eval_method="literal")] if intercept else []
        columns = [Factor(name, eval_method="lookup") for name in names]
        return cls(tuple(Term([factor]) for factor in constant + columns), coder)

    def __add__(self, other: Terms) -> Terms:
        return Terms(tuple(dict.fromkeys(self.terms + other.terms)), self.coder)

    def factors(self, kind: str) -> list[str]:
        """Return the factors of one kind: ``"lookup"`` for a column, ``"python"`` for code."""
        return list(self._factors.get(kind, ()))

    @cached_property
    def _factors(self) -> dict[str, dict[str, None]]:
        by_kind: dict[str, dict[str, None]] = {}
        for term in self.terms:
            for factor in term.factors:
                by_kind.setdefault(factor.eval_method.value, {})[factor.expr] = None
        return by_kind

    def variables(self, data: pd.DataFrame) -> list[str]:
        """Return the columns that the terms read.

        formulaic's own list leaves out a column with a dot in its name, or one named like a
        transform (``scale``), and their missing values would escape the sample mask.
        """
        mentioned = _mentioned(self.factors("python"), data)
        return list(dict.fromkeys(self.factors("lookup") + mentioned))

    def warn_of_numbers_in_text(self, frame: pd.DataFrame) -> None:
        """Warn of a column with cells like ``1,500``, ``15%`` or ``(3)`` that becomes dummies."""
        kinds = dtypes_of(frame)
        for name in self.factors("lookup"):
            if kinds[name].kind != "O" or isinstance(kinds[name], pd.CategoricalDtype):
                continue
            column = frame[name]
            codes, cells = pd.factorize(column)
            numbers = [cell for cell in cells if _looks_like_a_number(cell)]
            if len(numbers) > 1 and _mostly_numbers(column, ~cells.isin(numbers)[codes]):
                odd = max(numbers, key=lambda cell: len(re.sub(r"[\d.]", "", str(cell))))
                warn(
                    f"Column {name!r} holds text that looks like numbers, such as {odd!r}, and "
                    f"becomes dummies for its {len(cells):,} values. Convert it to numbers, or "
                    f"write C({name}) if dummies are meant.",
                    DataWarning,
                )

    def design(self, frame: pd.DataFrame, like: Design | None = None) -> Design:
        """Evaluate the terms on selected rows; with `like`, coded as they were there."""
        plain, kinds = self.factors("lookup"), dtypes_of(frame)
        text = [name for name in plain if not pd.api.types.is_numeric_dtype(kinds[name])]
        for name in text:
            _check_categories(frame[name])
        advice = "Use fewer rows or terms, or a coarser grouping for the dummies."
        require_size(len(frame), self._width(frame, text), "columns in the formula", advice)
        names = [str(term.factors[0].expr) for term in self.terms]
        simple = all(len(term.factors) == 1 for term in self.terms) and not self.factors("python")
        if (like.spec is None) if like else (simple and not text):
            # The common case, and many times faster than formulaic's general one.
            columns = [
                numeric_column(frame, n) if n in plain else np.ones(len(frame)) for n in names
            ]
            names = [name if name in plain else "Intercept" for name in names]
            spec = None
        else:
            matrix = self.materialise(frame, like)
            spec, names = matrix.model_spec, list(matrix.model_spec.column_names)
            columns = list(np.ascontiguousarray(np.asarray(matrix, dtype=float).T))
            for name, column in zip(names, columns, strict=True):
                advice = "Drop those rows, or change the term."
                check_finite(column, frame.index, f"The term {name!r}", advice)
            self._require_categories(frame)
        if len(set(names)) < len(names):
            raise SpecificationError(f"Two terms have the same name among {listing(names, 20)}.")
        design = Design(dict(zip(names, columns, strict=True)), spec)
        return design if like else replace(design, afresh=self._afresh(frame, design))

    def _afresh(self, frame: pd.DataFrame, design: Design) -> tuple[str, ...]:
        """Find the factors whose values in some rows change without the other rows."""
        suspects = [code for code in self.factors("python") if Code(code).may_mix_rows]
        if not suspects:
            return ()
        rows = _with_truth_values(frame, self.factors("python")).reset_index(drop=True)

        def changes(code: str) -> bool:
            state = design.spec.transform_state[code]
            whole, part = (_table(Code(code).evaluate(r, state)) for r in (rows, rows[::-2]))
            if whole.shape[1:] != part.shape[1:] or len(whole[::-2]) != len(part):
                return True
            numbers = whole.dtype.kind == "f"
            return not (np.allclose if numbers else np.array_equal)(whole[::-2], part)

        with np.errstate(all="ignore"):
            return tuple(filter(changes, suspects))

    def _require_categories(self, frame: pd.DataFrame) -> None:
        """Refuse a row that C(...) gives no category, which would pass for the base level."""
        for code in self.factors("python"):
            if code.startswith("C(") and code[2:-1].strip("`") not in frame:
                rows = frame.reset_index(drop=True)
                with np.errstate(all="ignore"):
                    lacking = pd.isna(_table(Code(code).evaluate(rows, {})))
                if lacking.any():
                    raise DataError(
                        f"{code!r} has no category in rows {listing(frame.index[lacking])}."
                    )

    def _width(self, frame: pd.DataFrame, text: list[str]) -> int:
        """Count, near enough, the columns that the terms will make."""
        levels = {name: frame[name].nunique() for name in text}
        for code in self.factors("python"):
            levels[code] = Code(code).width
            found = re.match(r"C\(`?([^`,)]+)`?[,)]", code)
            if found and found[1] in frame:
                levels[code] = frame[found[1]].nunique()
        return sum(math.prod(levels.get(f.expr, 1) for f in term.factors) for term in self.terms)

    def materialise(self, frame: pd.DataFrame, like: Design | None) -> formulaic.ModelMatrix:
        """Return formulaic's matrix, which may hold values that are not finite."""
        formula = formulaic.SimpleFormula(self.terms, _ordering="none")
        frame = _with_truth_values(frame, self.factors("python"))
        for code in like.afresh if like else ():
            warn_afresh(code)

        def evaluate(as_float: set[str]) -> formulaic.ModelMatrix:
            rows = frame.astype(dict.fromkeys(as_float, float)).reset_index(drop=True)
            if like is not None:
                return Materialiser(rows).get_model_matrix(like.spec)
            return Materialiser(rows).get_model_matrix(formula, output="numpy", na_action="ignore")

        # Integers wrap round quietly in a term like I(x**4), but they make the labels in C(x).
        codes = self.factors("python")
        labels = set(_mentioned([code for code in codes if code.startswith("C(")], frame))
        numbers = _mentioned([code for code in codes if not code.startswith("C(")], frame)
        numbers += self.factors("lookup")
        integers = {name for name in numbers if frame[name].dtype.kind == "i"}
        try:
            with np.errstate(all="ignore"):
                matrix = evaluate(integers - labels)
                if integers & labels and not np.allclose(
                    matrix, evaluate(integers), equal_nan=True
                ):
                    raise DataError(
                        f"A term overflows the integers of {listing(integers & labels)}. Convert "
                        "the column to float."
                    )
                return matrix
        except (FormulaicError, TypeError, ValueError) as error:
            cause = str(error).splitlines()[0]
            raise SpecificationError(f"Cannot evaluate the formula: {cause}") from None


def _mentioned(codes: list[str], data: pd.DataFrame) -> list[str]:
    return [name for code in codes for name in Code(code).columns(data)]


def _table(values: Any) -> Any:
    """Return a factor's values as an array with a line for each row."""
    values = getattr(values, "__wrapped__", values)
    return (
        np.column_stack(list(values.values()))
        if isinstance(values, dict)
        else np.atleast_1d(values)
    )


def _with_truth_values(frame: pd.DataFrame, codes: list[str]) -> pd.DataFrame:
    """Make boolean the 0/1 columns to which only ``&``, ``|`` and ``~`` apply, as in ``I(~a)``.

    A column stays a number if it is in any factor with a sum or an inner call: the sum of two
    booleans is their "or", and NumPy takes a function of one in half precision.
    """
    rest = [c if _ARITHMETIC.search(c) else _LOGICAL_OPERAND.sub("0", c) for c in codes]
    operands = set(_mentioned(codes, frame)) - set(_mentioned(rest, frame))
    return frame.astype({name: bool for name in operands if frame[name].isin([0, 1]).all()})


def _check_categories(column: pd.Series) -> None:
    """Refuse a column of numbers that was read as text, which would become a set of dummies."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    name = column.name
    if column.dtype.kind in "mM":
        raise DataError(f"Column {name!r} holds times. Convert it to numbers, or write C({name}).")
    words = pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    if not words.any():
        raise DataError(
            f"Column {name!r} holds numbers stored as text. Convert it with pandas.to_numeric, "
            f"or write C({name}) for a set of dummies."
        )
    if _mostly_numbers(column, words):
        raise DataError(
            f"Column {name!r} holds numbers, but row {column.index[words][0]} holds "
            f"{column[words].iloc[0]!r}. Correct that cell, or write C({name}) for dummies."
        )


def _mostly_numbers(column: pd.Series, words: Flags) -> bool:
    return bool(words.mean() <= 0.5 or column[words].nunique() < column[~words].nunique())


def _looks_like_a_number(cell: object) -> bool:
    text = str(cell).strip()
    dressed = _DRESSED.fullmatch(text)
    return is_number(text) or bool(dressed and is_number((dressed[1] or dressed[2] or "").strip()))
