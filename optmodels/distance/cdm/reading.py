"""The four formulas of the CDM model, read into one checked sample."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from optmodels.distance.cdm.roles import Roles, separated
from optmodels.numerics.arguments import as_numbers, require_choice
from optmodels.numerics.errors import DataError, IdentificationError, SpecificationError, listing
from optmodels.numerics.linalg import require_full_rank
from optmodels.sample.equation import Equation
from optmodels.sample.formulas import Terms
from optmodels.sample.sample import Sample, as_frame, numeric_column, select_rows
from optmodels_solvers.arrays import Floats

_KINDS = ("count", "interval", "binary", "continuous")
# Each equation's latent regressor and scale parameters, whose names no term may take.
_RESERVED = {
    "research": ("sigma", "rho"),
    "innovation": ("research", "sigma", "alpha"),
    "productivity": ("innovation", "research"),
}


def read_equations(
    data: Any,
    formulas: Mapping[str, str],
    kind: str,
    offset: Any,
    cutoffs: Any,
    drop_separated: bool,
    **design: Any,
) -> tuple[Roles, Sample]:
    """Evaluate the formulas under one mask. Research is needed only where it is observed."""
    cutoffs = _read_measure(kind, offset, cutoffs)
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
        outcomes, regressors, columns = _evaluated(parsed, frame)
        if offset is not None:
            columns[_quotable(offset)] = numeric_column(frame, offset)
        equations = Roles(outcomes, regressors, kind, offset and _quotable(offset), cutoffs)
        sample = replace(sample, dropped=complete.dropped).with_columns(columns)
        _check_columns(equations, sample)
        if not (drop_separated and (found := separated(equations, sample))):
            break
        rows, error = found
        if rows.all():
            raise error
        # Without these rows the categories are coded afresh, and others may become separated.
        causes += error.terms
        nowhere = [(research, np.zeros((~rows).sum(), dtype=bool))]
        frame, sample = select_rows(frame[~rows], needed, needed_where=nowhere, **design)
    if causes:
        count = len(complete) - len(sample)
        remark = f"{count:,} rows are dropped, as {listing(causes)} predict them perfectly."
        equations = replace(equations, remarks=(remark,))
    return equations, sample


def _evaluated(
    parsed: Mapping[str, Equation], frame: pd.DataFrame
) -> tuple[dict[str, str], dict[str, list[str]], dict[str, Floats]]:
    """Return the names of the outcomes and of the regressors, and the columns of both."""
    performs = parsed["selection"].response(frame)[1] == 1
    if performs.all() or not performs.any():
        raise IdentificationError(
            f"{'Every' if performs.any() else 'No'} firm does research in the {len(frame)} rows "
            f"with no missing value, so selection cannot be estimated."
        )
    columns: dict[str, Floats] = {}
    outcomes, regressors = {}, {}
    designs = {x: x.design(frame) for x in dict.fromkeys(e.regressors for e in parsed.values())}
    for role, equation in parsed.items():
        rows = performs if role == "research" else np.ones(len(frame), dtype=bool)
        name, values = equation.response(frame[rows] if role == "research" else frame)
        outcomes[role] = _quotable(name)
        columns[outcomes[role]] = np.full(len(frame), np.nan)
        columns[outcomes[role]][rows] = values
        x = {_quotable(name): x for name, x in designs[equation.regressors].columns.items()}
        if not x:
            raise SpecificationError(f"The {role} equation has no regressor.")
        regressors[role] = list(x)
        columns |= x
    return outcomes, regressors, columns


def _quotable(name: str) -> str:
    """Return a name that can stand between backticks in a formula."""
    return name.replace("`", "'")


def _read_measure(kind: str, offset: Any, cutoffs: Any) -> Floats:
    require_choice("kind", kind, _KINDS)
    if offset is not None and kind != "count":
        raise SpecificationError("offset= applies only to kind='count'.")
    if kind != "interval":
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
    terms |= {"research", "innovation"} - set(data.columns)
    columns = {name for outcome in outcomes for name in _sole_columns(outcome, data)}
    for role, equation in parsed.items():
        endogenous = terms & set(map(str, equation.regressors.terms))
        if names := sorted(endogenous or columns & _sole_columns(equation.regressors, data)):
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
    if twice := [name for name, n in Counter(equations.outcomes.values()).items() if n > 1]:
        raise SpecificationError(f"{listing(twice)} is the outcome of two equations.")
    inherited: list[str] = []
    for role, names in equations.regressors.items():
        inherited += names if role != "selection" else []
        if taken := sorted(set(inherited) & set(_RESERVED.get(role, ()))):
            raise SpecificationError(
                f"The term {taken[0]!r} has the name of a parameter of the model. Rename the "
                "column."
            )
        what = f"regressors of the {role} equation"
        require_full_rank(sample.rooted(names), names, what)
    if equations.kind == "interval":
        name, count = equations.outcomes["innovation"], len(equations.cutoffs) + 1
        classes = sample.columns[name]
        if (other := ~np.isin(classes, np.arange(1, count + 1))).any():
            raise DataError(
                f"With {count - 1} cutoffs, {name!r} must be a class from 1 to {count}, but it is "
                f"{classes[other][0]:g} in row {sample.index[other][0]}."
            )
