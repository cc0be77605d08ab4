"""One outcome under several assumptions on selection, side by side (Inkmann's Tables 3 and A2)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.api.result import fit_of
from optmodels.base.errors import (
    SpecificationError,
    errors_within,
    gathering_warnings,
    warnings_within,
)
from optmodels.base.types import Constraints, MethodChoice, Options, SolverChoice, WeightChoice
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.ipw.result import IPWResult
from optmodels.ipw.wide import Declared, stages_passed
from optmodels.report.columns import Column, columns_of, fit_column
from optmodels.report.markup import aligned, ruled
from optmodels.report.summary import Summary, number

_MODELS = {
    "A": "selection is independent",
    "B": "the second stage is modelled",
    "C": "the first stage is modelled",
    "D": "being selected is modelled as one stage",
    "E": "each stage is modelled",
}


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """The fits of `IPW.sensitivity`, which print as one table.

    Attributes
    ----------
    fits : mapping of (method, model) to IPWResult
    wald : mapping of (method, model) to HypothesisTest
        Empty if no Wald test was asked for.
    """

    fits: Mapping[tuple[str, str], IPWResult]
    wald: Mapping[tuple[str, str], HypothesisTest]

    @property
    def _parameters(self) -> list[str]:
        return list(dict.fromkeys(name for fit in self.fits.values() for name in fit.params.index))

    @property
    def _tests(self) -> dict[str, Mapping[tuple[str, str], HypothesisTest]]:
        overidentifying = {key: fit.tests["J"] for key, fit in self.fits.items()}
        return {"J": overidentifying, **({"Wald": self.wald} if self.wald else {})}

    def to_frame(self) -> pd.DataFrame:
        """Return the table as numbers, with a column for each method and model.

        A parameter has the rows ``estimate`` and ``std_error``, and a test has ``statistic``,
        ``df`` and ``pvalue``.
        """
        tables = [fit.to_frame() for fit in self.fits.values()]
        lines = {
            (name, kind): [table[kind].get(name, np.nan) for table in tables]
            for name in self._parameters
            for kind in ("estimate", "std_error")
        }
        for name, tests in self._tests.items():
            for kind in ("statistic", "df", "pvalue"):
                lines[name, kind] = [getattr(test, kind) for test in tests.values()]
        columns = pd.MultiIndex.from_tuples(list(self.fits), names=["method", "model"])
        return pd.DataFrame(list(lines.values()), pd.MultiIndex.from_tuples(list(lines)), columns)

    def summary(self) -> Summary:
        """Return the table as text."""
        frame = self.to_frame()
        rows = [["", *(method for method, _ in self.fits)], ["", *(key[1] for key in self.fits)]]
        for (name, kind), values in zip(frame.index, frame.to_numpy(), strict=True):
            label, form = {
                "std_error": ("", "({})"),
                "df": ("  df", "{}"),
                "pvalue": ("  p-value", "{}"),
            }.get(kind, (name, "{}"))
            shown = {"df": "{:.0f}".format, "pvalue": "{:.4f}".format}.get(kind, number)
            rows.append([label, *("" if np.isnan(v) else form.format(shown(v)) for v in values)])
        lines, tests = aligned(rows), 3 * len(self._tests)
        key = [f"{model}: {_MODELS[model]}" for model in dict.fromkeys(k[1] for k in self.fits)]
        after = ["Standard errors are in parentheses.", *key]
        return Summary(ruled(lines[:2], lines[2:-tests], lines[-tests:], after=after))

    def __repr__(self) -> str:
        return str(self.summary())


@columns_of.register
def _columns(sensitivity: Sensitivity, by_equation: bool) -> list[Column]:
    letters = dict.fromkeys(letter for _, letter in sensitivity.fits)
    note = "; ".join(f"{letter}: {_MODELS[letter]}" for letter in letters) + "."
    columns = []
    for key, fit in sensitivity.fits.items():
        wald = {"Wald": sensitivity.wald[key]} if sensitivity.wald else {}
        whole = fit_of(fit)
        column = fit_column(whole)
        one_equation = "" in whole.specification.tabulation.outcomes  # several have a prefix each
        columns.append(
            replace(
                column,
                outcome=column.outcome if one_equation else "",
                heading={"Method": key[0], "Assumption": key[1]},
                estimator="",
                tests=partial(dict, {"J": fit.tests["J"]} | wald),
                diagnostics=partial(dict, fit.tests | wald),
                note=note,
            )
        )
    return columns


@gathering_warnings()
def compare_assumptions(
    build: Callable[[pd.DataFrame, list[str]], Model[IPWResult]],
    data: pd.DataFrame,
    stages: str | Sequence[str],
    attributes: str,
    wald: Constraints,
    models: str | None,
    methods: MethodChoice | Sequence[MethodChoice],
    first_step: WeightChoice | None,
    solver: SolverChoice,
) -> Sensitivity:
    """Fit each model by each method; see `IPW.sensitivity`."""
    names = [stages] if isinstance(stages, str) else list(stages)
    declared = [Declared.parse(name, data) for name in names]
    if len(names) not in (1, 2) or any(stage.equation for stage in declared):
        raise SpecificationError("stages= must name one or two 0/1 columns, without formulas.")
    modelled = [f"{_quoted(stage.name)} ~ {attributes}" for stage in declared]
    selections = {"A": names, "D": modelled[-1:]}
    if len(names) == 2:
        selections |= {"B": [names[0], modelled[1]], "C": [modelled[0], names[1]], "E": modelled}
    letters = sorted(set(selections) - {"E"}) if models is None else list(models)
    if not letters or set(letters) - set(selections):
        raise SpecificationError(f"models= takes letters of {''.join(sorted(selections))!r} here.")
    chosen: list[Any] = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not chosen:
        raise SpecificationError("methods= must name at least one method.")

    built, fits = {}, {}
    for letter in letters:
        label = f"Model {letter}"
        with errors_within(label), warnings_within(label):
            built[letter] = build(
                _as_one(data, declared) if letter == "D" else data, selections[letter]
            )
    for method in chosen:
        stepwise = first_step is not None and str(method).lower() in ("twostep", "iterated")
        options: Options = {"first_step": first_step} if stepwise else {}
        for letter, model in built.items():
            label = f"Model {letter} by {method}"
            with errors_within(label), warnings_within(label):
                fits[str(method), letter] = model.fit(method, solver=solver, **options)
    return Sensitivity(fits, {} if wald is None else {k: fit.wald(wald) for k, fit in fits.items()})


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _as_one(data: pd.DataFrame, declared: list[Declared]) -> pd.DataFrame:
    """Make the last 0/1 column stand for all stages: it may be empty for those lost earlier."""
    passed, unsure = stages_passed(declared, data)
    return data.assign(**{declared[-1].name: np.where(unsure, np.nan, passed == len(declared))})
