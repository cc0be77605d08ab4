"""Wooldridge (2009): both stages of a proxy estimator as one GMM problem."""

from collections.abc import Collection, Mapping, Sequence
from typing import Self

import numpy as np
from scipy import linalg

from optmodels.api.model import Model
from optmodels.base.types import Data, WeightChoice
from optmodels.engine.fit import Method, Methods, Settings, Step
from optmodels.engine.formulation import Estimator
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_methods import GIVEN_WEIGHT
from optmodels.estimators.moment_starts import MomentGuard, MomentStarts
from optmodels.numerics.linalg import least_squares
from optmodels.production.panel import LAG
from optmodels.production.panel_moments import FIRST_YEAR, LATER
from optmodels.production.proxy.moments import ProxyMoments
from optmodels.production.proxy.polynomials import Polynomial
from optmodels.production.proxy.programs import Overidentified
from optmodels.production.proxy.reading import ProxyData, centred, lagged, raw
from optmodels.production.result import ProxyResult
from optmodels.sample.mask import Clusters
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats, PyomoModel


class TwoEquations(ProxyMoments):
    """`instruments` are those of the second equation. The first has its own regressors."""

    instruments: Polynomial

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        u1 = self.shock(row, theta)
        moments = {"u1." + name: z * u1 for name, z in self.first_stage.basis(row).items()}
        if row.cell != FIRST_YEAR:
            u2 = self.residual(row, theta)
            moments |= {name: z * u2 for name, z in self.instruments.basis(row).items()}
        return moments | self.effect_moments(row, theta)

    def _instrument_blocks(self) -> list[Floats]:
        """Return Z for each of the two equations, with the columns of both."""
        second = np.zeros((len(self.sample), len(self.instruments.terms)))
        second[self.sample.cells[LATER]] = self.instruments.matrix(self.later)
        return np.split(linalg.block_diag(self.first_stage.matrix(self.sample.columns), second), 2)

    def _all_blocks(self) -> list[Floats]:
        """Return those, and a third for the equations of the effects if there are any."""
        if not self.effects.terms:
            return self._instrument_blocks()
        d = self.effects.matrix(self.sample.columns)
        return np.split(linalg.block_diag(np.vstack(self._instrument_blocks()), d), 3)

    def first_weight(self, theta: Floats) -> Weight:
        """Return the inverse of ``Z'Z/N`` for each equation."""
        return Weight.of_instruments(self.sample, self._all_blocks)

    def methods(self) -> Methods:
        return super().methods() | {"onestep": Method(TwoEquations.own_onestep, GIVEN_WEIGHT)}

    def own_onestep(self, settings: Settings, *, weight: WeightChoice | None = None) -> Step:
        """Hold the equations of the effects as constraints, unless the user weights them too."""
        if weight is not None or not self.effects.terms:
            return super().own_onestep(settings, weight=weight)
        weighted = [name for name in self.names if name not in self.effects.terms]
        own = Weight.of_instruments(self.sample, self._instrument_blocks)
        program = Overidentified(self.conditions, "one-step GMM", self.dummy_moments, weighted, own)
        starts, guard = _WhitenedStarts(program, self), MomentGuard(program, self)
        return self.inefficient_step(Estimator(program, self.initial(settings), starts, guard))

    def on(self, sample: Sample) -> Self:
        drawn = super().on(sample)
        if not self.effects.terms:
            return drawn
        return drawn.without_terms(dict.fromkeys(drawn.instruments.redundant(drawn.later), ()))

    def without_terms(self, redundant: Mapping[str, Collection[str]]) -> Self:
        moments = {equation + name: () for name in redundant for equation in ("u1.", "u2.")}
        return super().without_terms({**redundant, **moments})

    def default_method(self, settings: Settings) -> str:
        return "onestep"

    def start(self) -> Floats:
        return self.completed({})

    def completed(self, technology: Mapping[str, float]) -> Floats:
        """Take the first equation by least squares, the states from a plain regression, then g."""
        row, constant = self.sample.columns, Polynomial({"phi.1": ()})
        plain = constant | self.technology | Polynomial.linear(self.time_terms)
        theta = self.regressed(plain, row["output"])
        theta |= self.regressed(self.first_stage, row["output"]) | dict(technology)
        theta |= dict.fromkeys(self.law.terms, 0.0) | self.fitted_effects(theta)
        row = self.later
        basis = self.law.basis(self.omega(row, theta, LAG), row)
        x = {name: np.ones(len(row["output"])) * term for name, term in basis.items()}
        g = least_squares(x, self.residual(row, theta), None)
        theta |= dict(zip(basis, g, strict=True))
        return np.array([theta[name] for name in self.parameters])

    def plain_start(self) -> Floats:
        """Return no effects, but for productivity that is the proxy's polynomial and persists."""
        theta = dict.fromkeys(self.parameters, 0.0) | {"phi.1": self.mean_output}
        linear = {x for x in self.first_stage.terms.values() if len(x) == 1}
        linear -= {*self.effects.terms.values()}
        theta |= {k: 0.3 for k, factors in self.first_stage.terms.items() if factors in linear}
        theta |= dict.fromkeys(self.technology.terms, 0.0)
        theta |= {k: 0.5 for k, term in self.law.terms.items() if term[1:3] == (1, 0)}
        theta |= self.fitted_effects(theta)
        return np.array([theta[name] for name in self.parameters])


class _WhitenedStarts(MomentStarts):
    """Leaves the way down to the solver, which needs a few steps from the model's start."""

    program: Overidentified

    def initialise(self, model: PyomoModel) -> None:
        self.program.initialise(model)


def _instruments(read: ProxyData, control: Polynomial, proxy: str, law_degree: int) -> Polynomial:
    """Return those of the second equation, less any that repeat others."""
    free, state = read.groups

    c = {f"lag({name})": tuple(x + LAG for x in term) for name, term in control.terms.items()}
    z = {**read.shifts.terms, **c}
    z |= Polynomial.complete(centred(state) | lagged([*free, *read.controls]), 1).terms
    if "rd" in read.panel.observed:
        columns = read.panel.columns
        typical = np.average(columns["log_rd"], weights=columns["performer"])
        read.add({"r": columns["performer"] * (columns["log_rd"] - typical)})
        z |= {"performer*" + name: ("performer" + LAG, *factors) for name, factors in c.items()}
        z |= Polynomial.complete({"lag(log rd)": "r" + LAG}, law_degree).terms
        if law_degree > 1:
            z |= {"lag(log rd)*" + k: ("r" + LAG, x) for k, x in lagged([*state, proxy]).items()}
    return Polynomial({"u2." + name: factors for name, factors in z.items()}).independent(
        read.later
    )


class Wooldridge(Model[ProxyResult]):
    """The model of `LevinsohnPetrin` or `OlleyPakes`, estimated in one step.

    With l the free inputs, k the states, phi a polynomial in k and the proxy, and ``_1`` for the
    year before::

        u1 = y - l'b_l - phi                            instruments: l, the terms of phi
        u2 = y - l'b_l - k'b_k - g(phi_1 - k_1'b_k)     instruments: k, l_1, the terms of phi_1

        minimise  N gbar' W gbar,  gbar being the mean over N firms of the summed moments

    Only rows that have a previous year enter. The default method, ``"onestep"``, weights each
    equation by ``inv(Z'Z)``. ``"twostep"`` and the other methods of a moment model apply too.

    With `effects`, u1 takes every row, both equations have the dummies as regressors and as
    instruments, and ``"onestep"`` minimises subject to the effects' own equations.

    Parameters
    ----------
    law_degree : int, default 1
        Of g. With 0, productivity is a random walk with drift.
    data, firm, unit, time, output, free, state, proxy, degree, rd, controls, effects, cluster
        As in `OlleyPakes`.
    """

    def __init__(
        self,
        data: Data,
        *,
        firm: str | None = None,
        unit: str | None = None,
        time: str,
        output: str,
        free: Sequence[str],
        state: Sequence[str],
        proxy: str,
        degree: int = 3,
        rd: str | None = None,
        controls: Sequence[str] = (),
        effects: Sequence[str] = (),
        law_degree: int = 1,
        cluster: Clusters = None,
    ) -> None:
        inputs = {"free": free, "state": state}
        read = ProxyData(
            data,
            inputs,
            controls,
            effects,
            firm=firm,
            unit=unit,
            time=time,
            output=output,
            rd=rd,
            cluster=cluster,
            proxy=proxy,
        )
        first_stage = read.beside_control(read.groups[0], proxy, degree)
        phi = first_stage.without(read.inputs)
        control = phi.without(Polynomial.linear(read.dummies, "phi.").terms)
        law = read.law(law_degree, least=0)
        z = _instruments(read, control, proxy, law_degree)
        technology = Polynomial.complete(raw(read.inputs), 1)
        moments = [*("u1." + name for name in first_stage.terms), *z.terms, *read.effects.terms]
        every_row = bool(read.effect_terms)
        specification = TwoEquations(
            name=type(self).__name__,
            **read.fields(technology, law, list(phi.terms), moments, every_row=every_row),
            first_stage=first_stage,
            instruments=z,
        )
        super().__init__(specification.without({}, "instrument"), ProxyResult)
