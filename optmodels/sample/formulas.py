"""Formulas, read by formulaic and turned into checked columns."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from optmodels.numerics.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    listing,
    warn,
)
from optmodels.numerics.limits import require_size
from optmodels.numerics.linalg import dependent_columns
from optmodels.sample.sample import check_finite, numeric_column
from optmodels_solvers.arrays import Floats

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_LOGICAL_OPERAND = re.compile(
    r"(?<=[(&|~])\s*(`[^`]*`|\w+)\s*(?=[&|])|(?<=[&|~])\s*(`[^`]*`|\w+)(?=\))"
)
_ARITHMETIC = re.compile(r"\+|(?<!\b[IC])(?<=\w)\(")
# In a factor's Python code: a quoted column, or a name that is no call, attribute or keyword.
_MENTION = re.compile(
    rf"`([^`]*)`|\bQ\(['\"](.*?)['\"]\)|{_QUOTED}|(?<![\w.])([^\W\d]\w*)\b(?!\s*\(|\s*=[^=])"
)


@dataclass(frozen=True)
class Design:
    """The columns of some terms.

    Attributes
    ----------
    columns : mapping of str to ndarray
    spec : formulaic.ModelSpec or None
        How they were coded; None if they are plain columns.
    """

    columns: Mapping[str, Floats]
    spec: Any

    @property
    def names(self) -> list[str]:
        return list(self.columns)


@dataclass(frozen=True)
class Terms:
    """One side of a formula."""

    terms: tuple[Any, ...]

    @classmethod
    def parse(cls, text: str, *, intercept: bool = True) -> Terms:
        """Read terms, with the intercept implied or else left out."""
        if not isinstance(text, str):
            raise SpecificationError(f"A formula must be a string, not {type(text).__name__}.")
        try:
            parsed = formulaic.Formula(text if text.strip() else "1")
        except (FormulaicError, SyntaxError) as error:
            cause = str(error).splitlines()[0]
            raise SpecificationError(f"Cannot read the formula {text.strip()!r}: {cause}") from None
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise SpecificationError(f"Expected terms joined by '+', not {text.strip()!r}.")
        terms = cls(tuple(term for term in parsed if intercept or str(term) != "1"))
        for code in terms._factors("python"):
            if "^" in re.sub(_QUOTED, "", code):
                raise SpecificationError(f"In {code!r}, write ** for a power: ^ is exclusive or.")
        return terms

    def __add__(self, other: Terms) -> Terms:
        return Terms(tuple(dict.fromkeys(self.terms + other.terms)))

    def _factors(self, kind: str) -> list[str]:
        factors = (factor for term in self.terms for factor in term.factors)
        return list(dict.fromkeys(f.expr for f in factors if f.eval_method.value == kind))

    def variables(self, data: pd.DataFrame) -> list[str]:
        """Return the columns that the terms read.

        formulaic's own list leaves out a column with a dot in its name, or one named like a
        transform (``scale``), and their missing values would escape the sample mask.
        """
        mentioned = _mentioned(self._factors("python"), data)
        return list(dict.fromkeys(self._factors("lookup") + mentioned))

    def design(self, frame: pd.DataFrame, like: Design | None = None) -> Design:
        """Evaluate the terms on selected rows; with `like`, coded as they were there."""
        plain = self._factors("lookup")
        text = [name for name in plain if not pd.api.types.is_numeric_dtype(frame[name])]
        for name in text:
            _check_categories(frame[name])
        advice = "Use fewer rows or terms, or a coarser grouping for the dummies."
        require_size(len(frame), self._width(frame, text), "columns in the formula", advice)
        names = [str(term.factors[0].expr) for term in self.terms]
        simple = all(len(term.factors) == 1 for term in self.terms) and not self._factors("python")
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
        return Design(dict(zip(names, columns, strict=True)), spec)

    def _require_categories(self, frame: pd.DataFrame) -> None:
        """Refuse a row that C(...) gives no category, which would pass for the base level."""
        for code in self._factors("python"):
            if code.startswith("C(") and code[2:-1].strip("`") not in frame:
                alone = formulaic.Formula(f"0 + {code}")
                rows = frame.reset_index(drop=True)
                with np.errstate(all="ignore"):
                    lacking = ~rows.index.isin(alone.get_model_matrix(rows).index)
                if lacking.any():
                    raise DataError(
                        f"{code!r} has no category in rows {listing(frame.index[lacking])}."
                    )

    def _width(self, frame: pd.DataFrame, text: list[str]) -> int:
        """Count, near enough, the columns that the terms will make."""
        levels = {name: frame[name].nunique() for name in text}
        for code in self._factors("python"):
            if (found := re.match(r"C\(`?([^`,)]+)`?[,)]", code)) and found[1] in frame:
                levels[code] = frame[found[1]].nunique()
        return sum(math.prod(levels.get(f.expr, 1) for f in term.factors) for term in self.terms)

    def materialise(self, frame: pd.DataFrame, like: Design | None) -> Any:
        """Return formulaic's matrix, which may hold values that are not finite."""
        formula = formulaic.SimpleFormula(self.terms, _ordering="none")
        frame = _with_truth_values(frame, self._factors("python"))

        def evaluate(as_float: set[str]) -> Any:
            rows = frame.astype(dict.fromkeys(as_float, float)).reset_index(drop=True)
            if like is not None:
                return like.spec.get_model_matrix(rows)
            return formula.get_model_matrix(rows, output="numpy", na_action="ignore")

        # Integers wrap round quietly in a term like I(x**4), but they make the labels in C(x).
        codes = self._factors("python")
        labels = set(_mentioned([code for code in codes if code.startswith("C(")], frame))
        numbers = _mentioned([code for code in codes if not code.startswith("C(")], frame)
        numbers += self._factors("lookup")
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
    found = (match for code in codes for match in _MENTION.findall(code))
    return [name for match in found for name in match if name and name in data.columns]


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
    if words.mean() <= 0.5 or column[words].nunique() < column[~words].nunique():
        raise DataError(
            f"Column {name!r} holds numbers, but row {column.index[words][0]} holds "
            f"{column[words].iloc[0]!r}. Correct that cell, or write C({name}) for dummies."
        )


@dataclass(frozen=True)
class Equation:
    """A formula ``outcome ~ exogenous + [endogenous ~ instruments]``."""

    outcome: Terms
    exogenous: Terms
    endogenous: Terms
    excluded: Terms

    @classmethod
    def parse(cls, formula: str, *, instruments: bool = False) -> Equation:
        """Read a formula; only with `instruments` may it have a bracket."""
        if not isinstance(formula, str):
            raise SpecificationError(f"A formula must be a string, not {type(formula).__name__}.")
        masked = _top_level(formula)
        brackets = list(re.finditer(r"\+?\s*\[([^\[\]~]*)~([^\[\]~]*)\]", masked))
        if len(brackets) > instruments:
            allowed = "one bracket" if instruments else "no bracket"
            raise SpecificationError(
                f"{formula!r} may have {allowed} of instruments in this model."
            )
        endogenous = excluded = Terms(())
        for bracket in brackets:
            before, after = (
                masked[: bracket.start(1) - 1].rstrip(),
                masked[bracket.end() :].lstrip(),
            )
            if not before.endswith(("~", "+")) or after[:1] not in ("", "+", "-"):
                raise SpecificationError(
                    f"In {formula!r}, join the bracket to the other terms with '+'. Interactions "
                    "go inside it: [x + x:w ~ z + z:w]."
                )
            sides = (formula[slice(*bracket.span(side))].strip() or "0" for side in (1, 2))
            endogenous, excluded = (Terms.parse(f"0 + {side}") for side in sides)
            formula = formula[: bracket.start()] + formula[bracket.end() :]
            masked = masked[: bracket.start()] + masked[bracket.end() :]
        left, right = formula[: masked.find("~")], formula[masked.find("~") + 1 :]
        if masked.count("~") != 1 or not left.strip():
            raise SpecificationError(
                f"Cannot read {formula!r}: write it as 'y ~ x1 + x2'"
                + (", with instruments as '+ [x3 ~ z1 + z2]'." if instruments else ".")
            )
        equation = cls(Terms.parse(left, intercept=False), Terms.parse(right), endogenous, excluded)
        equation._check_roles()
        return equation

    def _check_roles(self) -> None:
        for term in (self.outcome + self.endogenous).terms if self.excluded.terms else ():
            if term in self.instruments.terms:
                raise SpecificationError(f"{str(term)!r} is both endogenous and exogenous.")
            within = [t for t in self.instruments.terms if set(term.factors) <= set(t.factors)]
            if within:
                warn(
                    f"{str(term)!r} is endogenous, but {listing(map(str, within))} is taken as "
                    "exogenous. Unless that is meant, put it on the left side of the bracket."
                )

    @property
    def regressors(self) -> Terms:
        return self.exogenous + self.endogenous

    @property
    def instruments(self) -> Terms:
        return self.exogenous + self.excluded

    def variables(self, data: pd.DataFrame) -> list[str]:
        """Return the columns that the formula reads."""
        return (self.outcome + self.regressors + self.excluded).variables(data)

    def response(self, frame: pd.DataFrame) -> tuple[str, Floats]:
        """Return the name and the values of the outcome."""
        for name in self.outcome._factors("lookup"):
            frame = frame.assign(**{name: numeric_column(frame, name)})
        columns = self.outcome.design(frame).columns
        if len(columns) != 1:
            raise SpecificationError(f"The outcome must be one column, not {listing(columns)}.")
        return next(iter(columns.items()))


def _top_level(formula: str) -> str:
    """Blank out what is quoted or in parentheses, keeping the positions of the rest."""
    masked, inner = formula, re.compile(rf"{_QUOTED}|\([^()]*\)|\{{[^{{}}]*\}}")
    masked = re.sub(_QUOTED, lambda match: "_" * len(match[0]), masked)
    while inner.search(masked):
        masked = inner.sub(lambda match: "_" * len(match[0]), masked)
    return masked


def describe_dependence(dependent: Mapping[str, list[str]]) -> str:
    """Say which columns are combinations of which."""
    return "; ".join(
        f"{name!r} is a combination of {listing(others)}" if others else f"{name!r} is always zero"
        for name, others in dependent.items()
    )


def require_full_rank(matrix: Floats, names: Iterable[str], what: str = "regressors") -> None:
    """Refuse collinear columns, naming them."""
    rows, count = matrix.shape
    if rows < count:
        raise IdentificationError(f"There are {count} {what} but only {rows} rows.")
    if dependent := dependent_columns(matrix, list(names)):
        raise IdentificationError(
            f"The {what} are collinear: {describe_dependence(dependent)}. Drop a term."
        )
