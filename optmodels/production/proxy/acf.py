"""Ackerberg, Caves and Frazer (2015): all elasticities come from the last stage."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.base.arguments import require_choice
from optmodels.base.errors import IdentificationWarning, InferenceWarning, SpecificationError, warn
from optmodels.base.types import Data
from optmodels.engine.fit import Remarks, Settings, Step
from optmodels.engine.formulation import Solved, Variance, too_few_units
from optmodels.equations.weights import Weight
from optmodels.numerics.linalg import require_full_rank
from optmodels.production.panel_moments import LATER
from optmodels.production.proxy.methods import SolvedInTurn
from optmodels.production.proxy.polynomials import CONSTANT, Polynomial
from optmodels.production.proxy.programs import Overidentified, Root
from optmodels.production.proxy.reading import ProxyData, centred, lagged, raw
from optmodels.production.proxy.stages import ADMISSIBLE
from optmodels.production.result import ProxyResult
from optmodels.sample.mask import Clusters
from optmodels_solvers.arrays import Floats

_REACH = 1.96  # of a 95% interval
_UNEVEN = 1.25  # errors a fifth below those at the true value make that interval cover 88%


class ACFStages(SolvedInTurn):
    """`proxy_is_input` where output is gross."""

    proxy_is_input: bool

    def program(self) -> Root:
        if len(self.names) == len(self.parameters):
            return Root(self.conditions, "a root of the stages' moments", self.dummy_moments)
        weight = Weight.of_instruments(self.sample, self._instrument_blocks)
        return Overidentified(
            self.conditions, "GMM in stages", self.dummy_moments, [*self.instruments.terms], weight
        )

    def in_stages(self, settings: Settings) -> Step:
        return replace(super().in_stages(settings), checks=[self._uneven_errors])

    def _uneven_errors(self, solved: Solved, variance: Variance) -> Remarks:
        """Tell whether the largest error of an elasticity is larger still at its interval's ends.

        Lagged inputs are weak instruments, which makes the error depend on the estimate itself.
        With more moments than parameters the estimate is biased too, towards the small errors.
        """
        if solved.binding.invalidated:
            return Remarks()
        theta, cov, size = solved.theta, variance.cov, len(self.technology.terms)
        free = self.conditions.at(theta).free_directions(solved.binding.jacobian, self.parameters)
        if too_few_units(self.sample, free.shape[1]):  # which has its own warning
            return Remarks()
        slopes = pd.DataFrame(map(self.mean_elasticities, np.eye(size, len(theta))))  # linear
        errors = np.sqrt((slopes * (cov[:size, :size] @ slopes)).sum().clip(0))
        error = errors.max()
        if not error > 0:
            return Remarks()
        slope = slopes[errors.idxmax()].to_numpy()
        step = _REACH * cov[:size, :size] @ slope / error
        ends = (self.last_stage.completed(theta[:size] + sign * step) for sign in (-1, 1))
        program = self.program()
        at_ends = (program.sandwich(self.conditions.at(end), free).cov for end in ends)
        wider = max(slope @ each[:size, :size] @ slope for each in at_ends) ** 0.5
        if not wider > _UNEVEN * error:
            return Remarks()
        uneven = (
            f"The Wald interval of the elasticity of {errors.idxmax()!r} may be too short on one "
            f"side: its standard error is {error:.3g} at the estimate, but {wider:.3g} at one end "
            "of the interval. Use conf_int(method='profile') and lr_test."
        )
        return (
            Remarks([uneven])
            if len(self.names) == len(theta)
            else Remarks(warnings=[InferenceWarning(uneven)])
        )

    def _instrument_blocks(self) -> list[Floats]:
        """Return Z net of its mean and the effects, and zero in rows without a previous year."""
        z, d = self.instruments.matrix(self.later), (CONSTANT | self.shifts).matrix(self.later)
        block = np.zeros((len(self.sample), z.shape[1]))
        block[self.sample.cells[LATER]] = z - d @ np.linalg.lstsq(d, z)[0]
        return [block]

    def remarks(self, theta: Floats) -> Remarks:
        notes, warnings = super().remarks(theta)
        if spurious := self.spurious(theta):
            advice = "Try starts=100, and compare om.LevinsohnPetrin."
            warnings = [*warnings, IdentificationWarning(f"{spurious} {advice}")]
        return Remarks(notes, warnings)

    def spurious(self, theta: Floats) -> str:
        means = self.mean_elasticities(theta)
        if means.max() < ADMISSIBLE:
            return ""
        return (
            f"The mean elasticity of {means.idxmax()!r} is {means.max():.3f}. These moments have a "
            "spurious root with an elasticity near 1, which only restates that input's first-order "
            "condition."
        )

    @property
    def output_is_gross(self) -> bool:
        return self.proxy_is_input

    def value_added(self) -> Floats:
        if self.proxy_is_input:
            raise SpecificationError("Output is gross. Give value_added=.")
        return super().value_added()


class ACF(Model[ProxyResult]):
    """A production function whose free inputs may depend on productivity and the states alone.

    With l the free inputs, k the states, m the proxy and ``_1`` for the year before::

        omega = Phi(l, k, m) - f(l, k),    xi = omega - g(omega_1)

        find f, g and Phi
        subject to  sum xi z = 0, for z the terms of g and those of f in (l_1, k)
                    the normal equations of y on the polynomial Phi

    There are often two roots. The fit searches from a grid, lists them in ``optima``, and warns.
    It reports the one whose mean elasticities all lie between 0 and 0.9; if several or none do,
    the one that best meets the moments of ``k_1``. The errors allow for both stages.

    If just one root has all mean elasticities between 0 and 0.9, it is reported. Otherwise it is
    the root with the fewest outside that range, and then the lowest Sargan statistic once last
    year's states join the instruments. The minima of ``instruments="lags"`` are ranked by the same
    rule, and the warning says so if the data reject the chosen one and another is lower. The
    instrument counts as weak if a standard error is a quarter larger at an end of its Wald
    interval.

    Parameters
    ----------
    proxy : str
        The log of an intermediate input, or of investment.
    translog : bool, default False
        Give f the squares and products of the inputs, named as in ``l*k``, with no factor of 1/2.
    instruments : {"exact", "lags"}
        ``"lags"`` adds ``k_1``, and minimises ``xi'Z inv(Z'Z) Z'xi`` subject to the other moments.
        Only that leaves room for an equality in ``constraints=``.
    data, firm, unit, time, output, free, state, degree, rd, controls, effects, law_degree, cluster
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
        translog: bool = False,
        instruments: str = "exact",
        rd: str | None = None,
        controls: Sequence[str] = (),
        effects: Sequence[str] = (),
        law_degree: int = 3,
        cluster: Clusters = None,
    ) -> None:
        require_choice("instruments", instruments, ("exact", "lags"))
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
            proxy_may_be_input=True,
        )
        if proxy_is_input := str(proxy) in read.inputs:
            warn(
                f"The proxy {proxy!r} is also an input. Unless its price varies across firms, the "
                "elasticities of gross output are not identified. Use om.GNR, or value added.",
                IdentificationWarning,
            )
        order, (free, state) = 2 if translog else 1, read.groups
        technology = Polynomial.complete(raw(read.inputs), order)
        z = Polynomial.complete(lagged(free) | centred(state), order, "xi.")
        d = CONSTANT | read.shifts
        require_full_rank((d | z).matrix(read.later), (d | z).terms, "instruments")
        if instruments == "lags":  # but not that of a state like age, which its lag only repeats
            lags = Polynomial.complete(lagged(state), 1, "xi.")
            kept = (d | z | lags).independent(read.later).terms
            z |= Polynomial({name: x for name, x in lags.terms.items() if name in kept})
        first_stage = read.with_effects(read.control([*read.inputs, proxy], degree))
        law = read.law(law_degree)
        moments = [*first_stage.terms, *read.effects.terms, *law.terms, *z.terms]
        specification = ACFStages(
            name=type(self).__name__,
            **read.fields(technology, law, list(first_stage.terms), moments),
            first_stage=first_stage,
            instruments=z,
            proxy_is_input=proxy_is_input,
        )
        super().__init__(specification, ProxyResult)
