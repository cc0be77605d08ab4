"""The library's own models, on columns of a CDM sample."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.distance.cdm.roles import Roles
from optmodels.likelihood.binary import Probit
from optmodels.likelihood.counts import NegativeBinomial
from optmodels.likelihood.heckman import Heckman
from optmodels.likelihood.interval import Interval
from optmodels.moments.linear_iv import LinearIV
from optmodels.sample.equation import Equation
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats

ModelAndMethod = tuple[Model[Any], str | None]  # a model, and the method to fit it by


class Regressions:
    """Models of some `rows` of a sample, which has `extra` columns too.

    With the `roles` that coded the sample, they predict from a user's own variables.
    """

    def __init__(
        self,
        sample: Sample,
        extra: Mapping[str, Floats] | None = None,
        rows: Flags | None = None,
        roles: Roles | None = None,
    ) -> None:
        self._roles = roles
        columns: dict[Any, Floats | pd.Index] = {**sample.columns, **(extra or {})}
        self.design: dict[str, Any] = {}
        self._has_intercept = sample.has_intercept
        if sample.clustered:
            name = sample.units.name
            self.design["cluster"] = name = f"({name})" if name in columns else name
            columns[name] = sample.units[sample.unit_of_row]
        if sample.weights is not None:
            self.design["sample_weights"] = "(weight)"
            columns["(weight)"] = sample.weights
        frame = pd.DataFrame(columns, index=sample.index, copy=False)
        self.frame = frame if rows is None else frame[rows]

    def _equation(self, y: str, x: Sequence[str], *instrumented: Sequence[str]) -> Any:
        constant = self._has_intercept and "Intercept" in x
        others = [name for name in x if not (constant and name == "Intercept")]
        coder = None if self._roles is None else partial(self._roles.coded, others)
        return Equation.of_columns(y, others, *instrumented, intercept=constant, coder=coder)

    def linear(self, y: str, x: Sequence[str], *instrumented: Sequence[str]) -> ModelAndMethod:
        """Return least squares; given endogenous regressors and excluded instruments, 2SLS."""
        return LinearIV(self._equation(y, x, *instrumented), self.frame, **self.design), "2sls"

    def tobit(self, roles: Roles) -> ModelAndMethod:
        """Return the generalized tobit of the two research equations."""
        selection, research = (
            self._equation(roles.outcomes[role], roles.regressors[role])
            for role in ("selection", "research")
        )
        return Heckman(research, self.frame, selection=selection, **self.design), None

    def innovation(self, roles: Roles, name: str, x: Sequence[str]) -> ModelAndMethod:
        """Return the regression of an innovation on `x` that suits its kind."""
        y, kind, frame, design = roles.outcomes[name], roles.kinds[name], self.frame, self.design
        equation, values = self._equation(y, x), frame[y].to_numpy()
        if kind == "continuous":
            return self.linear(y, x)
        if kind == "count":
            return NegativeBinomial(equation, frame, offset=roles.offset, **design), None
        if kind == "binary":
            return Probit(equation, frame, **design), None
        if kind == "censored":
            lower, upper = np.where(values > 0, values, np.nan), values
        else:
            limits = np.concatenate([[np.nan], roles.cutoffs, [np.nan]])
            lower, upper = limits[values.astype(int) - 1], limits[values.astype(int)]
        frame = frame.assign(**{"(lower)": lower, "(upper)": upper})
        return Interval(equation, frame, "(lower)", "(upper)", **design), None
