"""The first stage of the CDM model: each equation on its own, by the estimator that suits it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from optmodels import likelihood
from optmodels.core.model import Model
from optmodels.core.result import Result
from optmodels.distance.cdm.reading import Equations
from optmodels.distance.stacking import Stack
from optmodels.likelihood.heckman import Heckman
from optmodels.moments.linear_iv import LinearIV
from optmodels.numerics.errors import OptModelsError
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats
from optmodels_solvers.solver import Solver


class Table:
    """Some rows of a sample, as the data and design arguments of the library's own models."""

    def __init__(
        self, sample: Sample, extra: Mapping[str, Floats] | None = None, rows: Flags | None = None
    ) -> None:
        columns: dict[Any, Any] = {**sample.columns, **(extra or {})}
        self.design: dict[str, Any] = {}
        self._has_intercept = sample.has_intercept
        if sample.clusters is not None:
            name = sample.units.name
            self.design["cluster"] = name = f"({name})" if name in columns else name
            columns[name] = sample.units[sample.clusters]
        if sample.weights is not None:
            self.design["sample_weights"] = "(weight)"
            columns["(weight)"] = sample.weights
        frame = pd.DataFrame(columns, index=sample.index, copy=False)
        self.frame = frame if rows is None else frame[rows]

    def linear(
        self, y: str, x: Sequence[str], endogenous: Sequence[str] = (), excluded: Sequence[str] = ()
    ) -> tuple[Model, str]:
        """Return least squares or 2SLS, as a model and its method."""
        bracket = f" + [{_terms(endogenous)} ~ {_terms(excluded)}]" if endogenous else ""
        return LinearIV(self._formula(y, x) + bracket, self.frame, **self.design), "2sls"

    def tobit(self, equations: Equations) -> Heckman:
        """Return the generalized tobit of the two research equations."""
        selection, research = (
            self._formula(equations.outcomes[role], equations.regressors[role])
            for role in ("selection", "research")
        )
        return Heckman(research, self.frame, selection=selection, **self.design)

    def innovation(self, equations: Equations, x: Sequence[str]) -> tuple[Model, str | None]:
        """Return the regression of innovation on `x` that suits its kind."""
        y, frame, design = equations.outcomes["innovation"], self.frame, self.design
        if equations.kind == "continuous":
            return self.linear(y, x)
        model: Model
        if equations.kind == "count":
            offset = equations.offset
            model = likelihood.NegativeBinomial(self._formula(y, x), frame, offset=offset, **design)
        elif equations.kind == "binary":
            model = likelihood.Probit(self._formula(y, x), frame, **design)
        else:
            limits = np.concatenate([[np.nan], equations.cutoffs, [np.nan]])
            classes = frame[y].to_numpy().astype(int)
            frame = frame.assign(**{"(lower)": limits[classes - 1], "(upper)": limits[classes]})
            terms = self._right_side(x)
            model = likelihood.Interval(terms, frame, lower="(lower)", upper="(upper)", **design)
        return model, None

    def _right_side(self, x: Sequence[str]) -> str:
        constant = self._has_intercept and "Intercept" in x
        others = [name for name in x if not (constant and name == "Intercept")]
        return f"{constant:d} + {_terms(others)}".rstrip(" +")

    def _formula(self, y: str, x: Sequence[str]) -> str:
        return f"`{y}` ~ {self._right_side(x)}"


def _terms(names: Iterable[str]) -> str:
    return " + ".join(f"`{name}`" for name in names)


def estimate(model: Model, method: str | None, solver: Solver, start: Any = None) -> Result:
    """Fit a model that is one step of another, which passes its warnings on."""
    return model.formulate(method, solver=solver, start=start)._estimate()


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except OptModelsError as error:
        error.args = (f"In the {place}: {error.args[0]}", *error.args[1:])
        raise


def fit_reduced_form(
    equations: Equations,
    sample: Sample,
    z: Mapping[str, Sequence[str]],
    solver: Solver,
    research_start: Mapping[str, float] | None,
) -> Stack:
    """Fit the generalized tobit, and the other two equations on their regressors `z`."""
    table, fits = Table(sample), {}
    if research_start is not None:
        names = [f"research.{term}" for term in equations.regressors["research"]]
        own = {name: name.replace("research.", "outcome.", 1) for name in names}
        own |= {"research.sigma": "sigma", "research.rho": "rho"}
        research_start = {own.get(k, k): value for k, value in research_start.items()}
    with _within("research equations"):
        fits["research"] = estimate(table.tobit(equations), None, solver, start=research_start)
    with _within("reduced form of the innovation equation"):
        fits["innovation"] = estimate(*table.innovation(equations, z["innovation"]), solver)
    with _within("reduced form of the productivity equation"):
        y = equations.outcomes["productivity"]
        fits["productivity"] = estimate(*table.linear(y, z["productivity"]), solver)
    names = [
        term if term.startswith("selection.") else f"research.{term.removeprefix('outcome.')}"
        for term in fits["research"].params.index
    ]
    names += [f"{role}.{term}" for role in z for term in fits[role].params.index]
    return Stack(fits, dict.fromkeys(fits, np.arange(len(sample.units))), len(sample), names)
