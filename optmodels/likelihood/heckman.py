"""Heckman's sample selection model, the generalized tobit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from optmodels.engine.formulation import Formulation, Settings
from optmodels.equations.expressions import log, norm_cdf, norm_logcdf, sqrt
from optmodels.equations.rows import Parameters, Row
from optmodels.likelihood.heckman_ridge import RHO_LIMIT, SelectionLikelihood
from optmodels.likelihood.heckman_steps import HeckmanTwoStep, Steps, inverse_mills
from optmodels.likelihood.interval import log_norm_pdf
from optmodels.likelihood.regression import Predictions, Regression
from optmodels.numerics.errors import IdentificationError, SpecificationError
from optmodels.numerics.linalg import dependent_columns
from optmodels.sample.formulas import Equation, require_full_rank
from optmodels.sample.index import LinearIndex, require_binary
from optmodels.sample.sample import as_frame, select_rows
from optmodels.sample.separation import NEARLY_CERTAIN, separation, separation_error
from optmodels_solvers.arrays import Expression, Flags, Floats


class Heckman(Regression):
    """``y = x'b + sigma e`` is seen if ``w'c + u > 0``; e and u are normal with correlation rho.

    With ``e_i = (y_i - x_i'b) / sigma``::

        maximise    sum_{unselected} log Phi(-w_i'c)
                    + sum_{selected} log phi(e_i) - log sigma
                                     + log Phi((w_i'c + rho e_i) / sqrt(1 - rho^2))
        subject to  sigma > 0,  -1 < rho < 1

    The parameters are ``outcome.*``, ``selection.*``, ``sigma`` and ``rho``. The methods are
    ``"ml"`` (the default), which looks for maxima across rho and keeps the highest, and
    ``"twostep"``.

    `predict` has the kinds ``"mean"`` (``x'b``, selected or not), ``"conditional"`` (the mean if
    selected), ``"probability"`` (of selection) and ``"inverse_mills"``.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``. Its columns are read in selected rows only, and may be missing in others.
    data : pandas.DataFrame
        Rows that lack a value which they need are dropped, and counted in the summary.
    selection : str
        ``"s ~ w1 + w2"``, where s is 1 if the outcome is seen and otherwise 0.
    cluster : str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's log density.

    Examples
    --------
    >>> import optmodels as om
    >>> mroz = om.data.load("mroz")
    >>> om.Heckman("lwage ~ educ", mroz, selection="inlf ~ educ + age + kidslt6").fit().nobs
    753
    """

    _limits = MappingProxyType({"sigma": (0.0, None), "rho": (-RHO_LIMIT, RHO_LIMIT)})

    def __init__(
        self,
        formula: str,
        data: Any,
        selection: str,
        *,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        main, choice, data = Equation.parse(formula), Equation.parse(selection), as_frame(data)
        frame, sample = select_rows(
            data,
            choice.variables(data),
            cluster=cluster,
            sample_weights=sample_weights,
            needed_where=[(main.variables(data), _selected(choice, data))],
        )
        self._description = f"{formula}, seen if {selection}"
        self._indicator, indicator = choice.response(frame)
        seen = indicator == 1
        if seen.all() or not seen.any():
            raise IdentificationError(
                f"{self._indicator!r} is {seen[0]:d} in every complete row, so selection cannot "
                "be modelled. The data must hold both selected and unselected rows."
            )
        self._index = LinearIndex(main.regressors, "outcome.")
        self._choice = LinearIndex(choice.regressors, "selection.")
        selected = select_rows(frame[seen], main.variables(data))[0]
        self._outcome, y = main.response(selected)
        x, w = self._index.code(selected), self._choice.code(frame)
        for name in (f"outcome.{self._outcome}", f"selection.{self._indicator}"):
            if name in x or name in w:
                raise SpecificationError(f"{name!r} stands on both sides of its formula.")
        self._names = [*x, *w, *self._limits]
        self._unselected = frame.loc[~seen, self._index.variables]
        spread = {name: np.full(len(frame), np.nan) for name in (self._outcome, *x)}
        for column, values in zip(spread.values(), (y, *x.values()), strict=True):
            column[seen] = values
        self._sample = sample.with_columns(spread | w, {"selected": seen, "unselected": ~seen})
        require_full_rank(self._rooted(list(w)), w)
        require_full_rank(self._rooted(list(x))[seen], x, "regressors of the selected rows")

    def _log_density(self, row: Row, theta: Parameters) -> Expression:
        propensity = self._choice(row, theta)
        if row.cell == "unselected":
            return norm_logcdf(-propensity)
        sigma, rho = theta["sigma"], theta["rho"]
        e = (row[self._outcome] - self._index(row, theta)) / sigma
        given_e = (propensity + rho * e) / sqrt((1 - rho) * (1 + rho))
        return log_norm_pdf(e) - log(sigma) + norm_logcdf(given_e)

    def _rooted(self, names: list[str]) -> Floats:
        return self._sample.weighted(self._sample.matrix(names), 0.5)

    @cached_property
    def _cached_steps(self) -> Steps:
        return Steps(self)

    def _start(self) -> Floats:
        return self._cached_steps.given(np.clip(self._cached_steps.estimate()[-1], -0.8, 0.8))

    def _values(self, given: Any, argument: str, *, complete: bool = False) -> Floats:
        """Complete a start that names rho with the other parameters that suit it."""
        theta = super()._values(given, argument, complete=complete)
        if isinstance(given, Mapping | pd.Series) and "rho" in given and abs(theta[-1]) < 1:
            named = np.isin(self._names, list(given.keys()))
            return np.where(named, theta, self._cached_steps.given(theta[-1]))
        return theta

    def _maximum_likelihood(self, settings: Settings) -> Formulation:
        restricted = bool(settings.restrictions)
        return SelectionLikelihood(self, self._initial(settings), restricted=restricted)

    def _methods(self) -> dict[str, Callable[..., Formulation]]:
        return {**super()._methods(), "twostep": self._twostep}

    def _twostep(self, settings: Settings) -> Formulation:
        return HeckmanTwoStep(self)._formulation("twostep", settings, {})

    def _require_maximum(self, theta: Floats, held: Floats) -> None:
        names, counted = self._choice.names, self._counted()
        own = np.isin(self._names, names)
        signs = np.ones(len(self._sample))
        signs[self._sample.cells["unselected"]] = -1
        vectors = (self._sample.matrix(names) * signs[:, None])[counted]
        margins = np.maximum(vectors @ theta[own], vectors @ self._cached_steps.probit)
        suspects = norm_logcdf(margins) > -NEARLY_CERTAIN
        if found := separation(vectors, suspects, held[:, own], names):
            rows = self._sample.index[counted][found[0]]
            raise separation_error(repr(self._indicator), found[1], rows)

    def _notes(self, theta: Floats) -> Sequence[str]:
        seen = self._sample.cells["selected"]
        notes = [f"{len(seen):,} rows are selected."]
        names = [*self._index.names, *self._choice.names]
        if len(dependent_columns(self._rooted(names)[seen], names)) == len(self._choice.names):
            notes.append(
                "No selection term is excluded from the outcome, so only normality identifies rho."
            )
        return notes

    def _predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        def mean() -> Floats:
            values = self._linear(self._index, params, data)
            if data is None:
                others = self._index.value(self._index.recode(self._unselected), params)
                values[self._sample.cells["unselected"]] = others
            return values

        def mills() -> Floats:
            return np.asarray(inverse_mills(self._linear(self._choice, params, data)))

        return {
            "mean": mean,
            "linear": mean,
            "conditional": lambda: mean() + params["rho"] * params["sigma"] * mills(),
            "probability": lambda: norm_cdf(self._linear(self._choice, params, data)),
            "inverse_mills": mills,
        }


def _selected(choice: Equation, data: pd.DataFrame) -> Flags:
    """Mark the rows whose indicator is known to be one."""
    variables = choice.outcome.variables(data)
    frame, _ = select_rows(data, variables)
    name, indicator = choice.response(frame)
    require_binary(indicator, name, frame.index)
    selected: Flags = data[variables].notna().all(axis=1).to_numpy(copy=True)
    selected[selected] = indicator == 1
    return selected
