"""Wooldridge (2009): both stages of a proxy estimator as one GMM problem."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from optmodels.api.model import Model
from optmodels.base.types import Data
from optmodels.engine.fit import Method, Methods, Settings
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_methods import GIVEN_WEIGHT
from optmodels.numerics.linalg import least_squares
from optmodels.production.panel import LAG
from optmodels.production.proxy.moments import ProxyMoments
from optmodels.production.proxy.polynomials import Polynomial
from optmodels.production.proxy.reading import ProxyData, centred, lagged, raw
from optmodels.production.result import ProxyResult
from optmodels_solvers.arrays import Expression, Floats


class TwoEquations(ProxyMoments):
    """`instruments` are those of the second equation. The first has its own regressors."""

    instruments: Polynomial

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        u1, u2 = self.shock(row, theta), self.residual(row, theta)
        first = {"u1." + name: z * u1 for name, z in self.first_stage.basis(row).items()}
        return first | {name: z * u2 for name, z in self.instruments.basis(row).items()}

    def _instrument_blocks(self) -> list[Floats]:
        blocks = (
            terms.matrix(self.sample.columns) for terms in (self.first_stage, self.instruments)
        )
        return np.split(linalg.block_diag(*blocks), 2)

    def first_weight(self, theta: Floats) -> Weight:
        """Return the inverse of ``Z'Z/N`` for each equation."""
        return Weight.of_instruments(self.sample, self._instrument_blocks)

    def methods(self) -> Methods:
        return super().methods() | {"onestep": Method(TwoEquations.own_onestep, GIVEN_WEIGHT)}

    def default_method(self, settings: Settings) -> str:
        return "onestep"

    def start(self) -> Floats:
        return self.completed({})

    def completed(self, technology: Mapping[str, float]) -> Floats:
        """Take the first equation by least squares, the states from a plain regression, then g."""
        row, constant = self.sample.columns, Polynomial({"phi.1": ()})
        theta = self.regressed(constant | self.technology, row["output"])
        theta |= self.regressed(self.first_stage, row["output"]) | dict(technology)
        theta |= dict.fromkeys(self.law.terms, 0.0)
        basis = self.law.basis(self.omega(row, theta, LAG), row)
        x = np.column_stack([np.ones(len(self.sample)) * term for term in basis.values()])
        g = least_squares(x, self.residual(row, theta), None, list(basis))
        theta |= dict(zip(basis, g, strict=True))
        return np.array([theta[name] for name in self.parameters])

    def plain_start(self) -> Floats:
        """Return no effects, but for productivity that is the proxy's polynomial and persists."""
        theta = dict.fromkeys(self.parameters, 0.0) | {"phi.1": self.mean_output}
        theta |= {k: 0.3 for k, factors in self.first_stage.terms.items() if len(factors) == 1}
        theta |= dict.fromkeys(self.technology.terms, 0.0)
        theta |= {k: 0.5 for k, term in self.law.terms.items() if term[1:3] == (1, 0)}
        return np.array([theta[name] for name in self.parameters])


def _instruments(read: ProxyData, control: Polynomial, proxy: str, law_degree: int) -> Polynomial:
    """Return those of the second equation, less any that repeat others."""
    free, state = read.groups

    c = {f"lag({name})": tuple(x + LAG for x in term) for name, term in control.terms.items()}
    z = {**c, **Polynomial.complete(centred(state) | lagged([*free, *read.controls]), 1).terms}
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

    Parameters
    ----------
    law_degree : int, default 1
        Of g. With 0, productivity is a random walk with drift.
    data, firm, time, output, free, state, proxy, degree, rd, controls, cluster
        As in `OlleyPakes`.
    """

    def __init__(
        self,
        data: Data,
        *,
        firm: str,
        time: str,
        output: str,
        free: Sequence[str],
        state: Sequence[str],
        proxy: str,
        degree: int = 3,
        rd: str | None = None,
        controls: Sequence[str] = (),
        law_degree: int = 1,
        cluster: str | None = None,
    ) -> None:
        inputs = {"free": free, "state": state}
        read = ProxyData(
            data,
            inputs,
            controls,
            firm=firm,
            time=time,
            output=output,
            rd=rd,
            cluster=cluster,
            proxy=proxy,
        )
        first_stage = read.beside_control(read.groups[0], proxy, degree)
        control = Polynomial({k: x for k, x in first_stage.terms.items() if k not in read.inputs})
        law = read.law(law_degree, least=0)
        z = _instruments(read, control, proxy, law_degree)
        technology = Polynomial.complete(raw(read.inputs), 1)
        moments = [*("u1." + name for name in first_stage.terms), *z.terms]
        specification = TwoEquations(
            name=type(self).__name__,
            **read.fields(technology, law, list(control.terms), moments, every_row=False),
            first_stage=first_stage,
            instruments=z,
        )
        super().__init__(specification.without({}, "instrument"), ProxyResult)
