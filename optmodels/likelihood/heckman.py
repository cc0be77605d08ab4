"""Heckman's sample selection model, the generalized tobit."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.base.errors import IdentificationError, IdentificationWarning
from optmodels.base.types import Data, ParameterValues
from optmodels.engine.fit import (
    Fit,
    Method,
    Methods,
    Remarks,
    Settings,
    Specification,
    Step,
    Tabulation,
)
from optmodels.engine.formulation import Starts
from optmodels.equations.expressions import log, norm_cdf, norm_logcdf, sqrt
from optmodels.equations.links import PROBIT, inverse_mills, log_norm_pdf
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.gmm import GMM
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.estimators.likelihood_methods import LikelihoodSpecification
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.estimators.moment_starts import gmm_estimator
from optmodels.inference.marginal import EffectsRequest
from optmodels.likelihood.heckman_starts import RHO_LIMIT, RidgeStarts, Steps, signed_regressors
from optmodels.likelihood.regression import Nonlinear, NonlinearResult, Predictions
from optmodels.numerics.linalg import dependent_columns, require_full_rank
from optmodels.sample.equation import Equation
from optmodels.sample.frames import as_frame
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import Clusters, complete_rows, select_rows
from optmodels.sample.separation import NEARLY_CERTAIN, refuse_separation
from optmodels.sample.user_rows import UserRows
from optmodels_solvers.arrays import Expression, Floats


class Selection(Nonlinear):
    """The two equations, whichever the method. `unselected` holds the regressors of those rows."""

    outcome: str
    index: LinearIndex
    indicator: str
    choice: LinearIndex
    unselected: pd.DataFrame

    @property
    def tabulation(self) -> Tabulation:
        return Tabulation({"outcome.": self.outcome, "selection.": self.indicator})

    @cached_property
    def steps(self) -> Steps:
        return Steps(self.sample, self.outcome, self.index.names, self.choice.names)

    def require_maximum(self, theta: Floats, held: Floats) -> None:
        names = self.choice.names
        own, vectors = np.isin(self.parameters, names), signed_regressors(self.sample, names)
        margins = np.maximum(vectors @ theta[own], vectors @ self.steps.probit)
        suspects = norm_logcdf(margins) > -NEARLY_CERTAIN
        refuse_separation(vectors, suspects, held[:, own], names, repr(self.indicator), self.sample)

    def remarks(self, theta: Floats) -> Remarks:
        seen, names = self.sample.cells["selected"], [*self.index.names, *self.choice.names]
        notes = [f"{len(seen):,} rows are selected."]
        if len(dependent_columns(self.sample.rooted(names)[seen], names)) == len(self.choice.names):
            notes.append(
                "No selection term is excluded from the outcome, so only normality identifies rho."
            )
        warning = IdentificationWarning(
            f"The two-step estimate of 'rho' is {theta[-1]:.3f}, outside [-1, 1]: selection is "
            "weakly identified, or the model is wrong. Try method='ml'."
        )
        return Remarks(notes, [warning] if abs(theta[-1]) > 1 else [])

    def predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        def mean() -> Floats:
            values = self.index.predict(params, self.sample, data)
            if data is None:
                others = self.index(self.index.recode(self.unselected), params)
                values[self.sample.cells["unselected"]] = others
            return values

        def mills() -> Floats:
            return np.asarray(inverse_mills(self.choice.predict(params, self.sample, data)))

        return {
            "mean": mean,
            "linear": mean,
            "conditional": lambda: mean() + params["rho"] * params["sigma"] * mills(),
            "probability": lambda: norm_cdf(self.choice.predict(params, self.sample, data)),
            "inverse_mills": mills,
        }

    def marginal_effects(self, fit: Fit, request: EffectsRequest) -> pd.DataFrame:
        chance = self.chance(PROBIT, self.choice, fit)
        return self.effects_on(chance, self.choice, request, prefix="selection.")


class SelectionLikelihood(Selection, LikelihoodSpecification):
    """The full likelihood."""

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        propensity = self.choice(row, theta)
        if row.cell == "unselected":
            return norm_logcdf(-propensity)
        sigma, rho = theta["sigma"], theta["rho"]
        e = (row[self.outcome] - self.index(row, theta)) / sigma
        given_e = (propensity + rho * e) / sqrt((1 - rho) * (1 + rho))
        return log_norm_pdf(e) - log(sigma) + norm_logcdf(given_e)

    def start(self) -> Floats:
        return self.steps.given(np.clip(self.steps.estimate()[-1], -0.8, 0.8))

    def read_values(
        self, given: ParameterValues, argument: str, *, complete: bool = False
    ) -> Floats:
        """Complete a start that names rho with the other parameters that suit it."""
        theta = super().read_values(given, argument, complete=complete)
        if isinstance(given, Mapping | pd.Series) and "rho" in given and abs(theta[-1]) < 1:
            named = np.isin(self.parameters, list(given.keys()))
            return np.where(named, theta, self.steps.given(theta[-1]))
        return theta

    def likelihood_starts(self, program: MaximumLikelihood) -> Starts:
        return RidgeStarts(program, self.start, self.steps)

    def methods(self) -> Methods:
        return super().methods() | {"twostep": Method(SelectionLikelihood._twostep)}

    def _twostep(self, settings: Settings) -> Step:
        shared = {each.name: getattr(self, each.name) for each in fields(Selection)}
        steps = replace(SelectionSteps(**shared, names=self.parameters), name="HeckmanTwoStep")
        return steps.solve_both(settings)


class SelectionSteps(Selection, MomentSpecification):
    """The probit, then least squares with its inverse Mills ratio m, as one system.

    There is one moment for each parameter, so they are solved exactly, and their sandwich allows
    for the estimated m and for the heteroskedasticity of u.
    """

    implied_probabilities = Specification.implied_probabilities  # they would all be equal

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        propensity = self.choice(row, theta)
        if row.cell == "unselected":
            score = -inverse_mills(-propensity)
            return {name: row[name] * score for name in self.choice.names}
        sigma, rho, m = theta["sigma"], theta["rho"], inverse_mills(propensity)
        u = row[self.outcome] - self.index(row, theta) - rho * sigma * m
        return {
            **{name: row[name] * m for name in self.choice.names},
            **{name: row[name] * u for name in self.index.names},
            "sigma": u**2 - sigma**2 * (1 - rho**2 * m * (m + propensity)),
            "rho": m * u,
        }

    def start(self) -> Floats:
        return self.steps.estimate()

    def methods(self) -> Methods:
        return {"twostep": Method(SelectionSteps.solve_both)}

    def solve_both(self, settings: Settings) -> Step:
        if not settings.restrictions:
            self.require_maximum(self.start(), np.empty((0, len(self.parameters))))
            if self.steps.collinear:
                raise IdentificationError(
                    "The inverse Mills ratio is a combination of the outcome's regressors, so "
                    "'rho' is not identified. Add a selection term that the outcome leaves out."
                )
        theta = self.initial(settings)
        theta[-2:] *= np.sign(theta[-2])  # (-sigma, -rho) solves the moments too
        conditions, start = self.conditions, self.start()
        # Any weight has the same root, and an indefinite covariance gives none.
        indefinite = conditions.at(start).indefinite
        weight = (conditions.diagonal_weight if indefinite else conditions.efficient_weight)(start)
        gmm = GMM(self.conditions, weight, "probit, then least squares", only_solves=True)
        return self.inefficient_step(gmm_estimator(gmm, theta, self))


class Heckman(Model[NonlinearResult]):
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

    The narrow peak that a limit of rho nearly always has is tried only if it may be the highest.
    Under ``constraints=`` or ``bounds=`` the starts are the two-step rho (cut to 0.8 in size), and
    0.5 and 0.95 with either sign. A ``start=`` that names rho gets other parameters to suit it, and
    is solved once.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``. Its columns are read in selected rows only, and may be missing in others.
    data : pandas.DataFrame
        Rows that lack a value which they need are dropped, and counted in the summary.
    selection : str
        ``"s ~ w1 + w2"``, where s is 1 if the outcome is seen and otherwise 0.
    cluster : str or list of two str, optional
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

    def __init__(
        self,
        formula: str,
        data: Data,
        selection: str,
        *,
        cluster: Clusters = None,
        sample_weights: str | None = None,
    ) -> None:
        main, choice, data = Equation.parse(formula), Equation.parse(selection), as_frame(data)
        frame, sample = select_rows(
            data,
            choice.variables(data),
            cluster=cluster,
            two_way=True,
            sample_weights=sample_weights,
            needed_where=[(main.variables(data), choice.selected(data))],
        )
        indicator, s, propensity, w, _ = choice.code(frame, "selection.")
        seen = s == 1
        if seen.all() or not seen.any():
            raise IdentificationError(
                f"{indicator!r} is {seen[0]:d} in every complete row, so selection cannot "
                "be modelled. The data must hold both selected and unselected rows."
            )
        outcome, y, index, x, _ = main.code(
            complete_rows(frame, seen, main.variables(data)), "outcome."
        )
        columns = {name: np.full(len(frame), np.nan) for name in (outcome, *x)}
        for column, values in zip(columns.values(), (y, *x.values()), strict=True):
            column[seen] = values
        sample = sample.with_columns({**columns, **w}, {"selected": seen, "unselected": ~seen})
        require_full_rank(sample.matrix(w), w)
        require_full_rank(sample.matrix(x)[seen], x, "regressors of the selected rows")
        own = isinstance(selection, str)
        likelihood = SelectionLikelihood(
            name=type(self).__name__,
            description=f"{main.text}, seen if {choice.text}",
            parameters=[*x, *w, "sigma", "rho"],
            sample=sample,
            limits={"sigma": (0.0, None), "rho": (-RHO_LIMIT, RHO_LIMIT)},
            outcome=outcome,
            index=index,
            indicator=indicator,
            choice=propensity,
            unselected=frame.loc[~seen, index.variables],
            user_rows=UserRows.of(frame, sample, propensity.variables) if own else None,
        )
        super().__init__(likelihood, NonlinearResult)
