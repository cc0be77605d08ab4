"""What a table or a plot shows of anything that has estimates.

Each kind of thing registers with `columns_of` where it is defined.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, singledispatch

import numpy as np
import pandas as pd

from optmodels.base.errors import SpecificationError, listing
from optmodels.engine.estimates import estimate_table
from optmodels.engine.fit import Fit
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.sample.syntax import as_printed

Tests = Mapping[str, HypothesisTest]
SAMPLES = "samples"  # in a frame's attrs: what to say below each of its columns, by title


@dataclass(frozen=True)
class Column:
    """Estimates, with what is said above and below them. What is empty or None is not said.

    Attributes
    ----------
    estimates : callable
        Takes a level, and returns the columns of ``Result.to_frame``.
    heading : mapping of str to str
        What tells it from other columns of the same source.
    prefix : str
        What was taken off the parameters' names.
    sample : mapping of str to int or str
        What a column without a fit says of its sample, by the titles of the rows.
    measures : callable
        Returns R-squared and the like, by name.
    tests, diagnostics : callable
        Return the tests that are shown unasked, and all of them.
    further : callable or None
        Takes names, and returns the rows of those that are estimates beside the parameters.
    of_units : bool
        Whether `nobs` counts the units of a long table, and not its rows.
    """

    estimates: Callable[[float], pd.DataFrame]
    heading: Mapping[str, str] = field(default_factory=dict)
    prefix: str = ""
    outcome: str = ""
    model: str = ""
    estimator: str = ""
    covariance: str = ""
    nobs: int | None = None
    clusters: Mapping[str, int] = field(default_factory=dict)
    absorbed: tuple[str, ...] = ()
    sample: Mapping[str, int | str] = field(default_factory=dict)
    loglik: float | None = None
    measures: Callable[[], Mapping[str, float]] = dict
    tests: Callable[[], Tests] = dict
    diagnostics: Callable[[], Tests] = dict
    note: str = ""
    further: Callable[[Sequence[str]], pd.DataFrame] | None = None
    of_units: bool = False

    def split(self, outcomes: Mapping[str, str], main: int = 0) -> list[Column]:
        """Return a column for each equation, given its outcome by the prefix of its names.

        The `main` one takes the other parameters, and what is said of the whole fit.
        """
        prefixes, columns = list(outcomes), []
        for prefix, outcome in outcomes.items():
            whole = prefix == prefixes[main]
            part = replace(
                self,
                estimates=partial(_of_equation, self.estimates, prefixes, prefix, whole),
                heading={**self.heading, "Equation": prefix.rstrip(".") or "outcome"},
                prefix=self.prefix + prefix,
                outcome=outcome,
                further=None,
            )
            quiet = replace(part, loglik=None, measures=dict, tests=dict, diagnostics=dict)
            columns.append(part if whole else quiet)
        return columns


def _of_equation(
    estimates: Callable[[float], pd.DataFrame],
    prefixes: list[str],
    prefix: str,
    main: bool,
    level: float,
) -> pd.DataFrame:
    table = estimates(level)
    owners = [max(filter(name.startswith, ["", *prefixes]), key=len) for name in table.index]
    own = table[[owner == prefix or (main and not owner) for owner in owners]]
    # A regressor called sigma keeps its prefix, beside the parameter of that name.
    taken = {name for name in own.index if not name.startswith(prefix)}
    bare = {name: name.removeprefix(prefix) for name in own.index}
    return own.rename(index=lambda name: name if bare[name] in taken else bare[name])


def fit_column(fit: Fit) -> Column:
    """Return a whole fit as one column."""
    sample, model = fit.sample, fit.specification
    shown = model.tabulation
    return Column(
        fit.estimates.table,
        outcome=next(iter(shown.outcomes.values()), ""),
        model=model.name,
        estimator=fit.formulation.title,
        covariance=fit.cov_type if sample is None else sample.dependence.label(fit.cov_type),
        nobs=fit.nobs,
        clusters={} if sample is None else sample.cluster_counts,
        absorbed=shown.fixed_effects,
        loglik=fit.inference.loglik,
        measures=partial(shown.measures, fit.theta),
        tests=lambda: fit.tests if shown.shows_diagnostics else fit.inference.tests,
        diagnostics=lambda: fit.tests,
        further=partial(_further_rows, fit) if fit.estimates.further.names else None,
        of_units=sample is not None and sample.of_units,
    )


def _further_rows(fit: Fit, asked: Sequence[str]) -> pd.DataFrame:
    known = [*fit.estimates.further.names, *fit.estimates.further.keys]
    names = [name for name in asked if as_printed(name, known) in known]
    return fit.read(lambda estimates: estimates.rows(0.95, names))


@singledispatch
def columns_of(source: object, by_equation: bool) -> list[Column] | None:
    """Return the columns of anything that has estimates, or None if it has none."""
    return None


@columns_of.register
def _of_frame(frame: pd.DataFrame, by_equation: bool) -> list[Column]:
    if _is_side_by_side(frame):
        return [
            replace(column, heading={"Estimator": title})
            for title, column in _side_by_side(frame).items()
        ]
    lacking = [name for name in ("estimate", "std_error") if name not in frame.columns]
    if lacking:
        raise SpecificationError(
            f"A frame of estimates, as delta returns, needs the columns {listing(lacking)}."
        )
    names = [
        ", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame.index
    ]
    if len(set(names)) < len(names):
        raise SpecificationError("The rows of a frame of estimates must have different names.")
    values = pd.Series(frame["estimate"].to_numpy(float), names)
    errors = frame["std_error"].to_numpy(float, na_value=np.nan)
    df = frame["df"].to_numpy(float, na_value=np.inf) if "df" in frame else None

    def estimates(level: float) -> pd.DataFrame:
        table = estimate_table(values, errors, level, df)
        return table.assign(pvalue=frame["pvalue"].to_numpy()) if "pvalue" in frame else table

    return [Column(estimates)]


def _is_side_by_side(frame: pd.DataFrame) -> bool:
    """Tell a frame with a column for each estimator, as ``production.compare`` returns."""
    return frame.index.nlevels == 2 and set(frame.index.unique(1)) == {"estimate", "std_error"}


def _side_by_side(frame: pd.DataFrame) -> dict[str, Column]:
    columns = {}
    for title, values in frame.items():
        parts = {part: values.xs(part, level=1) for part in ("estimate", "std_error")}
        (column,) = _of_frame(pd.DataFrame(parts).dropna(subset="estimate"), False)
        columns[str(title)] = replace(column, sample=frame.attrs.get(SAMPLES, {}).get(title, {}))
    return columns


def titled(sources: object, by_equation: bool) -> list[tuple[str | None, list[Column]]]:
    """Read one source, a list or a dict. Those of a dict have their keys as titles."""
    if isinstance(sources, pd.DataFrame) and _is_side_by_side(sources):
        return [(title, [column]) for title, column in _side_by_side(sources).items()]
    named: list[tuple[str | None, object]] = [(None, sources)]
    if isinstance(sources, Mapping):
        named = [(str(title), source) for title, source in sources.items()]
    elif hasattr(sources, "__iter__") and not isinstance(sources, pd.DataFrame):
        named = [(None, source) for source in sources]
    if not named:
        raise SpecificationError("A table needs at least one fit.")
    found = []
    for at, (title, source) in enumerate(named, 1):
        columns = columns_of(source, by_equation)
        if columns is None:
            raise SpecificationError(
                f"Column {title or f'({at})'} of the table is a {type(source).__name__}, not a "
                "result of fit() or anything else with estimates."
            )
        found.append((title, columns))
    return found


def with_titles(found: list[tuple[str | None, list[Column]]]) -> list[tuple[str, Column]]:
    """Number the columns that have no title."""
    flat = [(title, column) for title, columns in found for column in columns]
    return [(f"({at})" if title is None else title, c) for at, (title, c) in enumerate(flat, 1)]


def full_title(title: str, column: Column) -> str:
    """Return a title that tells a column from the others of its source."""
    return " ".join([title, *column.heading.values()])
