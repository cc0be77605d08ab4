"""Gandhi, Navarro and Rivers (2020): gross output, by the first-order condition of materials."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from optmodels.api.model import Model
from optmodels.base.arguments import require_count
from optmodels.base.errors import (
    DataWarning,
    SpecificationError,
    SpecificationWarning,
    listing,
    warn,
)
from optmodels.base.types import Data, RowValues
from optmodels.engine.fit import Remarks
from optmodels.equations.expressions import exp, log
from optmodels.equations.rows import Parameters, Row
from optmodels.numerics.descent import minpack
from optmodels.production.laws import Values
from optmodels.production.proxy.methods import SolvedInTurn
from optmodels.production.proxy.polynomials import Polynomial
from optmodels.production.proxy.programs import Root
from optmodels.production.proxy.reading import ProxyData, centred, raw, require_log_share
from optmodels.production.result import ProxyResult
from optmodels.sample.mask import Clusters
from optmodels_solvers.arrays import Expression, Floats

_MEAN = "mean_exp_shock"
_FALL = 1e-14  # the relative fall in the share's sum of squares at which its descent stops
_NO_LOG = 1e3  # a residual that no descent accepts, for a row in which P is not positive
# A row's part in the mean of exp(e) is an outlier's if it exceeds that of so many rows by so much.
_LARGE_SHOCK, _DOMINANT = 5, 0.05


class GNRStages(SolvedInTurn):
    """`first_stage` is P, and `technology` C.

    Attributes
    ----------
    origin : float
        The centred flexible input where its log is zero.
    """

    origin: float

    def shock(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        return log(self.first_stage.value(row, theta, lag)) - row["share" + lag]

    def earlier_moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        e = self.shock(row, theta)
        slope = e / self.first_stage.value(row, theta)
        normal = {name: x * slope for name, x in self.first_stage.basis(row).items()}
        return normal | {_MEAN: exp(e) - theta[_MEAN]}

    def _integral(self, theta: Values) -> tuple[Polynomial, dict[str, Any]]:
        """Return the terms and coefficients of the integral of P over the flexible input.

        It runs from 0. Its value at the mean is left out wherever C has a term to hold it.
        """
        (m,), held = centred(self.free).values(), {(), *self.technology.terms.values()}
        terms, coefficients = {}, {}
        for name, factors in self.first_stage.terms.items():
            power, fixed = factors.count(m) + 1, tuple(x for x in factors if x != m)
            terms[name], coefficients[name] = (*factors, m), theta[name] / power
            if fixed not in held:
                terms[name + " at 0"] = fixed
                coefficients[name + " at 0"] = -theta[name] * self.origin**power / power
        return Polynomial(terms), coefficients

    def input_part(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        integral, coefficients = self._integral(theta)
        flexible = integral.value(row, coefficients, lag) / theta[_MEAN]
        return flexible + self.technology.value(row, theta, lag)

    def elasticity(self, name: str, row: RowValues, theta: Values) -> Expression:
        (integral, coefficients), x = self._integral(theta), centred([name])[name]
        flexible = integral.slope(x, row, coefficients) / theta[_MEAN]
        return flexible + self.technology.slope(x, row, theta)

    def program(self) -> Root:
        return Root(self.conditions, "a root of the stages' moments", self.dummy_moments)

    def earlier_estimates(self) -> dict[str, float]:
        """Fit the share from a constant P, by steps that keep P positive."""
        share = self.sample.columns["share"]
        x, root = np.linalg.qr(self.first_stage.matrix(self.sample.columns))

        def shocks(a: Floats) -> Floats:
            return np.where(x @ a > 0, np.log(x @ a) - share, _NO_LOG)

        constant = np.exp(share.mean()) * x.sum(axis=0)
        a = minpack(shocks, lambda a: x / (x @ a)[:, None], constant, _FALL).x
        estimates = dict(zip(self.first_stage.terms, np.linalg.solve(root, a), strict=True))
        return estimates | {_MEAN: float(np.mean(x @ a / np.exp(share)))}

    def remarks(self, theta: Floats) -> Remarks:
        notes, warnings = super().remarks(theta)
        named = dict(zip(self.parameters, theta, strict=True))
        parts = np.exp(self.shock(self.sample.columns, named))
        if (part := parts.max() / parts.sum()) > _DOMINANT + _LARGE_SHOCK / len(parts):
            dominant = DataWarning(
                f"The share in row {listing(self.sample.index[[parts.argmax()]])} is so small "
                f"that it makes up {part:.0%} of {_MEAN!r}, by which every elasticity of "
                f"{self.free[0]!r} is divided. Check that row, or trim the smallest shares."
            )
            warnings = [*warnings, dominant]
        return Remarks(notes, warnings)

    @property
    def inputs(self) -> dict[str, str]:
        return raw([*self.state, *self.free])

    @property
    def materials(self) -> str:
        return self.free[0]

    def value_added(self) -> Floats:
        return super().value_added() * -np.expm1(self.panel.columns["share"])


class GNR(Model[ProxyResult]):
    """A flexible production function for gross output, for firms that take prices as given.

    With x the fixed inputs, m the flexible one, s its log share and ``_1`` for the year before::

        e = log P(x, m) - s,    f = the integral of P / E over m, plus C(x)
        omega = y - e - f,      xi = omega - g(omega_1)

        find the polynomials P, C and g, and E
        subject to  sum xi z = 0, for z the terms of g and of C
                    the first-order conditions of the least sum of e^2,  E = mean exp(e)

    The elasticities vary by row, and ``fit.averages`` has their means. The parameters are those of
    polynomials in the inputs' deviations from their means. The errors allow for both stages.

    Parameters
    ----------
    output : str
        Log gross output.
    fixed : list of str
        Inputs in logs that are chosen before this year's productivity is known.
    flexible : str
        The log of the input that is chosen after, at no cost of adjustment.
    share : str
        The log of spending on it over revenue.
    degree, constant_degree : int, default 2
        Of P and of C.
    data, firm, unit, time, rd, controls, effects, law_degree, cluster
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
        fixed: Sequence[str],
        flexible: str,
        share: str,
        degree: int = 2,
        constant_degree: int = 2,
        rd: str | None = None,
        controls: Sequence[str] = (),
        effects: Sequence[str] = (),
        law_degree: int = 3,
        cluster: Clusters = None,
    ) -> None:
        require_count("constant_degree", constant_degree)
        inputs = {"flexible": flexible, "fixed": fixed}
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
            share=share,
        )
        (free, fixed), columns = read.groups, read.panel.columns
        if len(free) > 1:
            raise SpecificationError("flexible= is one column. Add up the intermediate inputs.")
        require_log_share(share, columns["share"])
        first_stage = read.control([*fixed, *free], degree, "share.")
        if constant_degree < degree:
            warn(
                f"With constant_degree={constant_degree} below degree={degree}, the estimate "
                f"depends on the unit of {free[0]!r}. Give constant_degree={degree}.",
                SpecificationWarning,
            )
        constant = Polynomial.complete(centred(fixed), constant_degree, constant=True)
        constant = Polynomial(dict(list(constant.independent(read.later).terms.items())[1:]))
        specification = GNRStages(
            name=type(self).__name__,
            **read.fields(constant, read.law(law_degree), [*first_stage.terms, _MEAN]),
            first_stage=first_stage,
            instruments=constant,
            origin=-float(columns[raw(free)[free[0]]].mean()),
        )
        super().__init__(specification, ProxyResult)
