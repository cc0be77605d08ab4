"""The formulas of the CDM model, read into one checked sample."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from optmodels.base.arguments import as_numbers, require_choice
from optmodels.base.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    SpecificationWarning,
    listing,
    warn,
)
from optmodels.base.types import Data
from optmodels.distance.cdm.roles import Roles, separated
from optmodels.numerics.linalg import require_full_rank
from optmodels.sample.equation import Equation
from optmodels.sample.formulas import Terms
from optmodels.sample.frames import as_frame, numeric_column
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import select_rows
from optmodels.sample.sample import Sample
from optmodels.sample.user_rows import UserRows
from optmodels_solvers.arrays import Flags, Floats

_KINDS = ("count", "interval", "binary", "censored", "continuous")
_TAKEN = ("selection", "research", "productivity", "outcome", "sigma", "rho")
_PILED_UP = 0.1  # a share of the rows at one value that rounding does not explain


def read_innovations(
    innovation: str | Mapping[str, str], kind: str | Mapping[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the formula and the kind of each innovation, by its name."""
    formulas = dict(innovation) if isinstance(innovation, Mapping) else {"innovation": innovation}
    if not formulas:
        raise SpecificationError("innovation= is an empty dict. Give it {name: formula}.")
    for name in formulas:
        if not isinstance(name, str) or not name or "." in name or name in _TAKEN:
            raise SpecificationError(
                f"An innovation cannot be named {name!r}. Use text without a dot, other than "
                f"{listing(_TAKEN)}."
            )
    kinds = kind if isinstance(kind, Mapping) else dict.fromkeys(formulas, kind)
    if kinds.keys() != formulas.keys():
        raise SpecificationError(f"A dict for kind= must have the keys {listing(formulas)}.")
    for each in kinds.values():
        require_choice("kind", each, _KINDS)
    return formulas, {name: kinds[name] for name in formulas}


def read_equations(
    data: Data,
    formulas: Mapping[str, str],
    kinds: Mapping[str, str],
    offset: str | None,
    cutoffs: object,
    drop_separated: bool,
    **design: Any,
) -> tuple[Roles, Sample]:
    """Evaluate the formulas under one mask. Research is needed only where it is observed."""
    limits = _read_measure(kinds.values(), offset, cutoffs)
    data = as_frame(data)
    parsed = {role: Equation.parse(formula) for role, formula in formulas.items()}
    _refuse_latent_terms(parsed, data)
    needed = [] if offset is None else [offset]
    for role, equation in parsed.items():
        needed += (equation.regressors if role == "research" else equation).variables(data)
    research = parsed["research"].outcome.variables(data)
    observed = [(research, parsed["selection"].selected(data))]
    frame, complete = select_rows(data, needed, needed_where=observed, **design)

    sample, causes = complete, []
    while True:
        outcomes, regressors, indices, columns = _evaluated(parsed, frame)
        if offset is not None:
            columns[_quotable(offset)] = numeric_column(frame, offset)
        kept = UserRows.of(frame, sample, (k for index in indices for k in index.variables))
        known = offset and _quotable(offset)
        equations = Roles(outcomes, regressors, kinds, indices, known, limits, kept, drop_separated)
        sample = replace(sample, dropped=complete.dropped, weightless=complete.weightless)
        sample = sample.with_columns(columns)
        _check_columns(equations, sample)
        found = separated(equations, sample) if drop_separated else None
        if not found:
            break
        rows, error = found
        if rows.all():
            raise error
        # Without these rows the categories are coded afresh, and others may become separated.
        causes += error.terms
        nowhere = [(research, np.zeros((~rows).sum(), dtype=bool))]
        origin = sample.origin and sample.origin.take(np.flatnonzero(~rows))
        frame, sample = select_rows(frame[~rows], needed, needed_where=nowhere, **design)
        sample = replace(sample, origin=origin)
    if causes:
        count = len(complete) - len(sample)
        remark = f"{count:,} rows are dropped, as {listing(causes)} predict them perfectly."
        equations = replace(equations, remarks=(remark,))
    return equations, sample


def _evaluated(
    parsed: Mapping[str, Equation], frame: pd.DataFrame
) -> tuple[dict[str, str], dict[str, list[str]], tuple[LinearIndex, ...], dict[str, Floats]]:
    """Return the names of the outcomes and of the regressors, their coding, and the columns."""
    performs = parsed["selection"].response(frame)[1] == 1
    if performs.all() or not performs.any():
        raise IdentificationError(
            f"{'Every' if performs.any() else 'No'} firm does research in the {len(frame)} rows "
            f"with no missing value, so selection cannot be estimated."
        )
    columns: dict[str, Floats] = {}
    outcomes, regressors, indices = {}, {}, []
    empty = [role for role, equation in parsed.items() if not equation.regressors.terms]
    if empty:
        raise SpecificationError(f"The {empty[0]} equation has no regressor.")
    distinct = dict.fromkeys(equation.regressors for equation in parsed.values())
    coded = {terms: LinearIndex.code(terms, frame) for terms in distinct}
    for role, equation in parsed.items():
        rows = performs if role == "research" else np.ones(len(frame), dtype=bool)
        name, values = equation.response(frame[rows] if role == "research" else frame)
        outcomes[role] = _quotable(name)
        columns[outcomes[role]] = np.full(len(frame), np.nan)
        columns[outcomes[role]][rows] = values
        index, x = coded[equation.regressors]
        regressors[role] = [_quotable(name) for name in x]
        columns |= zip(regressors[role], x.values(), strict=True)
        indices.append(replace(index, names=[f"{role}.{name}" for name in regressors[role]]))
    return outcomes, regressors, tuple(indices), columns


def _quotable(name: str) -> str:
    """Return a name that can stand between backticks in a formula."""
    return name.replace("`", "'")


def _read_measure(kinds: Collection[str], offset: str | None, cutoffs: object) -> Floats:
    if offset is not None and "count" not in kinds:
        raise SpecificationError("offset= applies only to kind='count'.")
    if "interval" not in kinds:
        if cutoffs is not None:
            raise SpecificationError("cutoffs= applies only to kind='interval'.")
        return np.empty(0)
    values = as_numbers(cutoffs)
    if values.ndim != 1 or not np.isfinite(values).all() or (np.diff(values) <= 0).any():
        raise SpecificationError(
            "kind='interval' needs cutoffs=, the finite and increasing limits between the classes "
            "on the latent scale, such as numpy.log([0.1, 0.3, 0.7])."
        )
    if len(values) < 2:
        raise SpecificationError(
            "Two classes do not identify the latent scale. Give at least two cutoffs, or use "
            "kind='binary' with a 0/1 outcome."
        )
    return values


def _refuse_latent_terms(parsed: Mapping[str, Equation], data: pd.DataFrame) -> None:
    outcomes = [equation.outcome for equation in parsed.values()]
    terms = {str(term) for outcome in outcomes for term in outcome.terms}
    terms |= set(parsed) - {"selection", "productivity"} - set(data.columns)
    columns = {name for outcome in outcomes for name in _sole_columns(outcome, data)}
    for role, equation in parsed.items():
        endogenous = terms & set(map(str, equation.regressors.terms))
        names = sorted(endogenous or columns & _sole_columns(equation.regressors, data))
        if names:
            raise SpecificationError(
                f"{names[0]!r} is endogenous, so it cannot be in a regressor of the {role} "
                "equation. Leave it out: latent research is implied in the innovation "
                "equation, and latent innovation in the productivity equation."
            )


def _sole_columns(terms: Terms, data: pd.DataFrame) -> set[str]:
    """Return each column that makes up a factor alone: x in ``log(x)``, but not in ``I(x / w)``."""
    factors = (Term([factor]) for term in terms.terms for factor in term.factors)
    read = (Terms((factor,)).variables(data) for factor in factors)
    return {names[0] for names in read if len(names) == 1}


def _check_columns(equations: Roles, sample: Sample) -> None:
    twice = [name for name, n in Counter(equations.outcomes.values()).items() if n > 1]
    if twice:
        raise SpecificationError(f"{listing(twice)} is the outcome of two equations.")
    x, kinds = equations.regressors, equations.kinds
    # No term may take the name of a latent regressor or a scale, in any reduced form that has it.
    reserved = {"selection": set(), "research": {"sigma", "rho", "research", "alpha", *kinds}}
    reserved |= {name: {"sigma", "research", "alpha", *kinds} for name in kinds}
    for role, names in x.items():
        taken = sorted(set(names) & reserved.get(role, {"research", *kinds}))
        if taken:
            raise SpecificationError(
                f"The term {taken[0]!r} has the name of a parameter of the model. Rename the "
                "column."
            )
        what = f"regressors of the {role} equation"
        require_full_rank(sample.matrix(names), names, what)
    for role, name in equations.outcomes.items():
        values = sample.columns[name]
        if role in kinds:
            _check_innovation(name, kinds[role], len(equations.cutoffs) + 1, sample)
        only = np.nanmin(values)
        if only == np.nanmax(values):
            raise IdentificationError(
                f"{name!r}, the outcome of the {role} equation, never varies: it is {only:g} in "
                "every row used."
            )


def _check_innovation(name: str, kind: str, classes: int, sample: Sample) -> None:
    values = sample.columns[name]

    def refuse(rows: Flags, rule: str, advice: str = "") -> None:
        if rows.any():
            where = f"it is {values[rows][0]:g} in row {sample.index[rows][0]}"
            raise DataError(f"{rule}, but {where}. {advice}".strip())

    if kind == "count" and np.array_equal(np.unique(values), [0, 1]):
        warn(
            f"{name!r} is only ever 0 or 1, but is fitted as a count, which is the default kind. "
            "For a yes or no, pass kind='binary'.",
            SpecificationWarning,
        )
    if kind == "interval":
        rule = f"With {classes - 1} cutoffs, {name!r} must be a class from 1 to {classes}"
        advice = "For an amount or a share that is seen exactly, use kind='censored'."
        refuse(~np.isin(values, np.arange(1, classes + 1)), rule, advice)
    if kind == "censored":
        rule = f"With kind='censored', {name!r} is max(t*, 0) and cannot be negative"
        refuse(values < 0, rule, "For a share in logs, take np.log1p of the percentage.")
        if len(np.unique(values)) == 2 and not values.min():
            raise DataError(
                f"{name!r} is only ever 0 or {values.max():g}, so it has no amounts for "
                "kind='censored' to explain. Use kind='binary'."
            )
        if values.min() > 0 and np.ptp(values) and np.mean(values == values.min()) > _PILED_UP:
            warn(
                f"{name!r} piles up at its least value, {values.min():g}, but kind='censored' "
                "censors at zero, where it has no row. Subtract that value.",
                SpecificationWarning,
            )
