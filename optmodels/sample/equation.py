"""A formula with an outcome, and its columns on a sample's rows."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from optmodels.base.errors import DataError, SpecificationError, SpecificationWarning, listing, warn
from optmodels.base.types import Data
from optmodels.sample.code import Code
from optmodels.sample.formulas import Coder, Terms
from optmodels.sample.frames import numeric_column, own_frame, with_derived
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import Clusters, cluster_columns, select_rows
from optmodels.sample.syntax import as_arithmetic, top_level, with_dot_as
from optmodels_solvers.arrays import Flags, Floats


@dataclass(frozen=True)
class Equation:
    """A formula ``outcome ~ exogenous + [endogenous ~ instruments] | effects``.

    Attributes
    ----------
    effects : tuple of tuple of str
        The columns whose values mark the groups of each absorbed effect.
    """

    text: str
    outcome: Terms
    exogenous: Terms
    endogenous: Terms
    excluded: Terms
    effects: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def parse(
        cls,
        formula: str | Equation,
        *,
        instruments: bool = False,
        absorbs: bool = False,
        others: Iterable[str] | None = None,
    ) -> Equation:
        """Read a formula; only with `instruments` may it have a bracket, and with `absorbs` a bar.

        A ``.`` stands for those of the columns `others` that have no other role in the formula.
        """
        if isinstance(formula, Equation):
            return formula
        if not isinstance(formula, str):
            raise SpecificationError(f"A formula must be a string, not {type(formula).__name__}.")
        text, (formula, effects) = formula, _split_effects(formula, allowed=absorbs)
        masked = top_level(formula)
        brackets = list(re.finditer(r"\+?\s*\[([^\[\]~]*)~([^\[\]~]*)\]", masked))
        if len(brackets) > instruments:
            allowed = "one bracket" if instruments else "no bracket"
            raise SpecificationError(
                f"{formula!r} may have {allowed} of instruments in this model."
            )
        endogenous = excluded = Terms(())
        if brackets:
            bracket = brackets[0]
            before, after = masked[: bracket.start(1) - 1], masked[bracket.end() :]
            if not before.rstrip().endswith(("~", "+")) or after.lstrip()[:1] not in ("", "+", "-"):
                raise SpecificationError(
                    f"In {formula!r}, join the bracket to the other terms with '+'. Interactions "
                    "go inside it: [x + x:w ~ z + z:w]."
                )
            sides = (formula[slice(*bracket.span(side))].strip() or "0" for side in (1, 2))
            endogenous, excluded = (Terms.parse(f"0 + {side}") for side in sides)
            formula = formula[: bracket.start()] + formula[bracket.end() :]
            masked = masked[: bracket.start()] + after
        left, right = formula[: masked.find("~")], formula[masked.find("~") + 1 :]
        if masked.count("~") != 1 or not left.strip():
            raise SpecificationError(
                f"Cannot read {formula!r}: write it as 'y ~ x1 + x2'"
                + (", with instruments as '+ [x3 ~ z1 + z2]'." if instruments else ".")
            )
        outcome = Terms.parse(as_arithmetic(left), intercept=False)
        if others is not None:
            taken = set().union(*map(_read_by, (outcome + endogenous + excluded).terms))
            taken = taken.union(*effects)
            right = with_dot_as(right, (name for name in others if name not in taken))
        # The effects span an intercept, so categories are coded against a base level.
        terms = Terms.of_columns([], intercept=bool(effects)) + Terms.parse(right)
        equation = cls(text, outcome, terms, endogenous, excluded, effects)
        _check_roles(equation)
        return equation

    @classmethod
    def of_columns(
        cls,
        y: str,
        x: Sequence[str],
        endogenous: Sequence[str] = (),
        excluded: Sequence[str] = (),
        *,
        intercept: bool,
        coder: Coder | None = None,
    ) -> Equation:
        """Return the equation in columns that are coded already, by `coder` on other rows."""
        left, right, inner, outer = (
            " + ".join(f"`{name}`" for name in names) for names in ([y], x, endogenous, excluded)
        )
        text = f"{left} ~ {intercept:d} + {right}".rstrip(" +")
        return cls(
            f"{text} + [{inner} ~ {outer}]" if endogenous else text,
            Terms.of_columns([y]),
            Terms.of_columns(x, coder, intercept=intercept),
            Terms.of_columns(endogenous),
            Terms.of_columns(excluded if endogenous else ()),
        )

    @cached_property
    def regressors(self) -> Terms:
        return self.exogenous + self.endogenous

    @cached_property
    def instruments(self) -> Terms:
        return self.exogenous + self.excluded

    def variables(self, data: pd.DataFrame) -> list[str]:
        """Return the columns that the formula reads."""
        groups = Terms.of_columns(name for effect in self.effects for name in effect)
        return (self.outcome + self.regressors + self.excluded + groups).variables(data)

    def response(self, frame: pd.DataFrame) -> tuple[str, Floats]:
        """Return the name and the values of the outcome."""
        lookups = self.outcome.factors("lookup")
        if len(lookups) == 1 and self.outcome == Terms.of_columns(lookups):  # a plain column
            return lookups[0], numeric_column(frame, lookups[0])
        for name in lookups:
            if frame[name].dtype != np.float64:
                frame = frame.assign(**{name: numeric_column(frame, name)})
        columns = self.outcome.design(frame).columns
        if len(columns) != 1:
            raise SpecificationError(f"The outcome must be one column, not {listing(columns)}.")
        return next(iter(columns.items()))

    def indicator(self, data: pd.DataFrame) -> tuple[str, Floats]:
        """Return the outcome on all the data, NaN in the rows that lack it."""
        names = self.outcome.variables(data)
        data = with_derived(data, names)
        frame, values = select_rows(data, names)[0], np.full(len(data), np.nan)
        name, values[data[names].notna().all(axis=1).to_numpy()] = self.response(frame)
        return name, values

    def selected(self, data: pd.DataFrame) -> Flags:
        """Mark the rows of all the data whose 0/1 outcome is known to be one."""
        name, values = self.indicator(data)
        require_binary(np.nan_to_num(values), name, data.index)
        marks: Flags = values == 1
        return marks

    def code(
        self,
        frame: pd.DataFrame,
        prefix: str = "",
        clash: str = "stands on both sides of the formula",
    ) -> CodedEquation:
        """Evaluate the formula on selected rows. `prefix` begins the regressors' names.

        `clash` words the error for an outcome among the regressors.
        """
        outcome, y = self.response(frame)
        index, x = LinearIndex.code(self.regressors, frame, prefix, absorbed=bool(self.effects))
        if prefix + outcome in x:
            raise SpecificationError(f"{prefix + outcome!r} {clash}.")
        instrumented = self.endogenous.terms or self.excluded.terms
        z = self.instruments.design(frame).columns if instrumented else x
        coded = self.regressors.factors("lookup")
        outside = [name for name in self.excluded.factors("lookup") if name not in coded]
        if outside:
            Terms.of_columns(outside).warn_of_numbers_in_text(frame)
        if self.effects:
            z = {name: values for name, values in z.items() if name != "Intercept"}
        return CodedEquation(outcome, y, index, x, z)


class CodedEquation(NamedTuple):
    """An equation's outcome y, regressors x and instruments z on some rows."""

    outcome: str
    y: Floats
    regressors: LinearIndex
    x: Mapping[str, Floats]
    z: Mapping[str, Floats]


def require_binary(values: Floats, name: str, index: pd.Index) -> None:
    """Refuse an outcome that is not all zeros and ones."""
    other = (values != 0) & (values != 1)
    if other.any():
        raise DataError(
            f"{name!r} must be 0 or 1, but is not in rows {listing(index[other], 4)}: the first "
            f"holds {values[other][0]:g}. Recode it, or write the outcome as I({name} > 0)."
        )


def _split_effects(formula: str, *, allowed: bool) -> tuple[str, tuple[tuple[str, ...], ...]]:
    """Return a formula up to its bar, and the columns of each effect after that."""
    masked = top_level(formula)
    bar = masked.find("|")
    if bar < 0:
        return formula, ()
    if not allowed:
        raise SpecificationError(
            f"{formula!r} has effects after '|', which only LinearIV and Poisson absorb. Write "
            "them as dummies, C(group); a logical 'or' goes inside I(...)."
        )
    after = masked[bar + 1 :]
    if re.search(r"[|~\[\]]", after) or not after.strip():
        raise SpecificationError(
            f"Cannot read {formula!r}: the effects come last, after one '|', as in "
            "'y ~ x + [d ~ z] | firm + industry:year'."
        )
    # fixest writes an interaction as a^b.
    text = "".join(":" if m == "^" else c for c, m in zip(formula[bar + 1 :], after, strict=True))
    effects = []
    for term in Terms.parse(text, intercept=False).terms:
        names = []
        for factor in term.factors:
            wrapped = re.fullmatch(r"C\(\s*(?:`([^`]*)`|([\w.]+))\s*\)", factor.expr)
            if factor.eval_method.value != "lookup" and not wrapped:
                raise SpecificationError(
                    f"An effect is a column, or columns joined by ':', not {factor.expr!r}. Make "
                    "a column that holds its groups."
                )
            names.append(wrapped[1] or wrapped[2] if wrapped else factor.expr)
        effects.append(tuple(dict.fromkeys(names)))
    if not effects:
        raise SpecificationError(f"{formula!r} names no effect after '|'.")
    return formula[:bar], tuple(dict.fromkeys(effects))


def _check_roles(equation: Equation) -> None:
    exogenous = equation.instruments.terms if equation.excluded.terms else ()
    reads = {term: _read_by(term) for term in exogenous}
    for term in (equation.outcome + equation.endogenous).terms:
        if term in exogenous:
            raise SpecificationError(f"{str(term)!r} is both endogenous and exogenous.")
        read = _read_by(term)
        within = [other for other in exogenous if read and read <= reads[other]]
        if within:
            warn(
                f"{str(term)!r} is endogenous, but {listing(map(str, within))} is taken as "
                "exogenous. Unless that is meant, put it on the left side of the bracket.",
                SpecificationWarning,
            )


def _read_by(term: Term) -> set[str]:
    alone = Terms((term,))
    coded = (name for code in alone.factors("python") for name in Code(code).names)
    return {*alone.factors("lookup"), *coded}


def free_columns(data: Data, *taken: Clusters) -> list[str]:
    """Return the columns of the user's data that a ``.`` may stand for: none of its index."""
    names = [name for each in taken for name in cluster_columns(each)]
    return [name for name in own_frame(data).columns if name not in names]
