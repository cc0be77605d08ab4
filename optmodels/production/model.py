"""Production functions in which R&D drives productivity."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from optmodels.core.problem import Problem
from optmodels.core.result import Result
from optmodels.engine.formulation import Formulation, Settings
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_methods import MomentModel
from optmodels.numerics.errors import IdentificationError
from optmodels.numerics.linalg import dependent_columns
from optmodels.production import diagnostics
from optmodels.production.choices import Choices
from optmodels.production.equation import Equation
from optmodels.production.guesses import Guesses
from optmodels.production.instruments import column_of, instruments_for
from optmodels.production.objective import Concentrated
from optmodels.production.reading import LAG, Panel
from optmodels.production.result import ProductionResult
from optmodels.production.search import Search
from optmodels.production.steps import SearchedGMM, SecondStep
from optmodels.production.terms import specify
from optmodels.sample.formulas import require_full_rank
from optmodels.sample.sample import as_frame
from optmodels_solvers.arrays import Expression, Floats


class Production(MomentModel):
    """The production function of Doraszelski and Jaumandreu (2007).

    With ``_1`` for the year before, D for a performer of R&D and r for the log of its spending::

        v = y - Intercept - trend t - labor l - capital k - materials m
              - (1 - D) g0(h_1) - D (performer + g1(h_1, r_1))
        h = - trend t + (1 - labor - materials) l - capital k
              + (1 - materials) (w - p) + materials (pm - p) - log(1 - 1/eta)
        eta = 1 + exp(q(p, z))

        minimise  gbar' W gbar,  gbar being the mean over firms of sum_t instruments_t v_t

    where g0, g1 and q are polynomials without constants. The default method is ``"twostep"`` with
    ``cov="windmeijer"``; every other method of a moment model applies too. Each GMM step searches
    from 48 starting points, or from ``starts=``.

    Parameters
    ----------
    data : pandas.DataFrame
        One row for each firm and year, in any order. A row enters if it and the firm's row of the
        year before are complete.
    firm, time : str
        The columns that name the firm and count the periods.
    output, labor, capital : str
        Columns in logs. Without `materials`, output is value added.
    materials, wage, materials_price, price : str, optional
        Columns in logs; `price` is that of output. Year dummies stand in for any price not given.
    demand_shifter : str, optional
        z, used as it is.
    rd : str, optional
        R&D spending in levels, 0 for none. Without it productivity is exogenous: ``g(h_1)``.
    trend : {"linear", "dummies", None}
    competition : {"imperfect", "perfect"}, optional
        By default imperfect if there is a shifter. Under perfect competition h has no eta.
    degree : int, default 3
        Of the polynomials, and of the instruments.
    instruments : {"paper", "interacted", "competitive"} or list of str, optional
        By default ``"paper"`` under imperfect competition, or else ``"competitive"``. A list names
        the user's own columns, to which the constant and the equation's time terms are added.
    proxy : {"labor", "materials"}
        The input whose demand reveals productivity.
    cluster : str, optional
        A column of groups that are independent; by default the firms.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's moments.

    Examples
    --------
    >>> import optmodels as om
    >>> data = om.data.simulate("production", competition="perfect")
    >>> fit = om.Production(data, **data.attrs["columns"]).fit()
    >>> fit.tests["J"].df
    38
    """

    _default_method = "twostep"
    _result_type = ProductionResult

    def __init__(
        self,
        data: Any,
        *,
        firm: str,
        time: str,
        output: str,
        labor: str,
        capital: str,
        materials: str | None = None,
        wage: str | None = None,
        materials_price: str | None = None,
        price: str | None = None,
        demand_shifter: str | None = None,
        rd: str | None = None,
        trend: str | None = "linear",
        competition: str | None = None,
        degree: int = 3,
        instruments: str | Sequence[str] | None = None,
        proxy: str = "labor",
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        given = {"output": output, "labor": labor, "capital": capital, "materials": materials}
        given |= {"wage": wage, "materials_price": materials_price, "price": price}
        given |= {"demand_shifter": demand_shifter, "rd": rd}
        choices = Choices.read(given, trend, competition, degree, instruments, proxy)
        panel = Panel.read(as_frame(data), firm, time, choices.roles)
        self._equation, self._panel = specify(panel, choices)
        self._choices, self._names = choices, self._equation.names
        self._description = choices.describe()
        self._cluster, self._sample_weights = firm if cluster is None else cluster, sample_weights
        self._select()

    def _moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        residual = self._equation.residual(row, theta)
        dummies = self._equation.price_dummies
        shock = self._equation.shock(row, theta, LAG) if dummies else None
        return {
            name: row[name + LAG] * shock if name in dummies else row[column_of(name)] * residual
            for name in self._moment_names
        }

    def _select(self) -> None:
        """Take the rows that have a previous year, and build their instruments."""
        own = self._choices.own_instruments
        sample, self._rows, given = self._panel.sample(own, self._cluster, self._sample_weights)
        columns = sample.columns
        regressors = [*self._equation.inputs, *self._equation.time_terms]
        design = np.column_stack([np.ones(len(sample)), sample.matrix(regressors)])
        instruments, self._factors = instruments_for(self._choices, self._equation, columns, given)
        if len(sample) <= len(instruments):
            raise IdentificationError(
                f"There are {len(instruments)} instruments but only {len(sample)} rows with a "
                "previous year. Lower degree=, or add firms."
            )
        require_full_rank(sample.weighted(design, 0.5), ["Intercept", *regressors])
        self._sample = sample.with_columns({column_of(k): z for k, z in instruments.items()})
        self._moment_names = [*instruments, *self._equation.price_dummies]
        z = sample.weighted(np.column_stack(list(instruments.values())), 0.5)
        self._drop_moments(dependent_columns(z, list(instruments)), "instrument")

    def _variant(self, equation: Equation, moments: Sequence[str]) -> Production:
        """Return a model of the same rows with other terms or fewer instruments, for a test."""
        variant = copy.copy(self)
        variant._equation, variant._names = equation, equation.names
        variant._moment_names = list(moments)
        return variant

    def _instruments(self, power: float) -> list[Floats]:
        """Return Z, times a power of the sampling weights.

        With price dummies a second block of rows follows, which multiplies last year's shock.
        """
        sample, dummies = self._sample, self._equation.price_dummies
        own = np.isin(self._moment_names, dummies)
        names = [name + LAG if name in dummies else column_of(name) for name in self._moment_names]
        z = sample.weighted(sample.matrix(names), power)
        return [z * ~own, z * own] if dummies else [z]

    def _default_weight(self, theta: Floats | None = None) -> Weight:
        """Return the inverse of ``Z'Z/N``."""
        return Weight.inverse_of(np.vstack(self._instruments(0.5)) / len(self._sample.units) ** 0.5)

    def _concentrated(self, weight: Weight) -> Concentrated:
        whitened = (weight.root @ z.T for z in self._instruments(1))
        centre = [(self._centre or {}).get(name, 0.0) for name in self._moment_names]
        offset = weight.root @ centre * len(self._sample)
        return Concentrated(self._equation, self._sample.columns, offset, *whitened)

    def _start(self) -> Floats:
        objective = self._concentrated(self._default_weight())
        return objective.completed(Guesses(objective).informed())

    def _descend(
        self, theta: Floats, weight: Weight, lower: Any = -np.inf, upper: Any = np.inf
    ) -> Floats:
        if np.isfinite([lower, upper]).any():
            return super()._descend(theta, weight, lower, upper)
        return Search(self._concentrated(weight)).downhill(theta)

    def _gel_start(self, settings: Settings) -> Floats:
        """Start from the two-step estimate, which is in the basin of the lowest minimum."""
        if settings.start is not None:
            return super()._gel_start(settings)
        helper = Settings(settings.restrictions, seed=settings.seed)
        return Problem(self._twostep(helper), helper)._best_optimum(helper)[0].theta

    def _gmm(self, theta: Floats, weight: Weight, title: str) -> Formulation:
        return SearchedGMM(self, theta, weight, title)

    def _second_step(self, theta: Floats, weight: Weight, first: Result | None) -> Formulation:
        return SecondStep(self, theta, weight, first)

    def _notes(self, theta: Floats) -> Sequence[str]:
        return list(diagnostics.notes(self))

    def _warnings(self, theta: Floats) -> Sequence[str]:
        return list(diagnostics.warnings(self, dict(zip(self._names, theta, strict=True))))
