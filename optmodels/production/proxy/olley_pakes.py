"""Olley and Pakes (1996), and Levinsohn and Petrin (2003): least squares in two stages."""

from collections import ChainMap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.base.arguments import require_count
from optmodels.base.errors import DataError, DataWarning, SpecificationError, warn
from optmodels.base.types import Data
from optmodels.equations.binary_start import binary_scoring
from optmodels.equations.expressions import norm_cdf
from optmodels.equations.links import PROBIT, inverse_mills
from optmodels.equations.rows import Parameters, Row
from optmodels.production.laws import SURVIVAL, Columns, Values
from optmodels.production.panel import LAG
from optmodels.production.proxy.methods import SolvedInTurn
from optmodels.production.proxy.polynomials import Polynomial
from optmodels.production.proxy.programs import LeastSquares
from optmodels.production.proxy.reading import ProxyData, centred, level_of, raw
from optmodels.production.result import ProxyResult
from optmodels.sample.frames import as_frame
from optmodels.sample.mask import Clusters
from optmodels.sample.sample import Sample
from optmodels.sample.separation import require_no_separation
from optmodels_solvers.arrays import Expression, Flags, Floats, Ints

_FATE = "fate"  # 1 for a firm that survives the year, -1 for one that exits, 0 in the last year
_SAFE = "safe"  # 1 in a level of the effects that no firm leaves
_NET = "net_"  # before the column of a state input, less its regression on the effects
_EXODUS = 0.5  # the share of a year's firms whose leaving is more likely the survey's doing


class LeastSquaresStages(SolvedInTurn):
    """`survival` is the index of the probit for exit, and has no terms if there is none."""

    survival: Polynomial
    survival_rate: float

    def earlier_moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        score = row[_FATE] * inverse_mills(row[_FATE] * self.survival.value(row, theta))
        probit = {name: x * score for name, x in self.survival.basis(row).items()}
        return super().earlier_moments(row, theta) | probit

    def last_moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        """Return the first-order conditions of the last stage's sum of squares."""
        slopes = self.law.basis(self.omega(row, theta, LAG), self.law_row(row, theta))
        persistence, residual = self.expected(row, theta, dh=1), self.residual(row, theta)
        for name, k in centred(self.state).items():
            k = _NET + k if self.effects.terms else k  # since a moves with its coefficient
            slopes[name] = row[k] - persistence * row[k + LAG]
        return {name: slope * residual for name, slope in slopes.items()}

    def law_row(self, row: Any, theta: Values) -> Any:
        if not self.survival.terms:
            return row
        probability = norm_cdf(self.survival.value(row, theta, LAG))
        if self.effects.terms:
            probability = row[_SAFE + LAG] + (1 - row[_SAFE + LAG]) * probability
        return ChainMap({SURVIVAL: probability - self.survival_rate}, row)

    def on(self, sample: Sample) -> Self:
        return super().on(sample).with_effect_columns()

    def with_effect_columns(self) -> Self:
        """Add what depends on the effects in these very rows, and so differs in each draw."""
        if not self.effects.terms:
            return self
        row, added = self.sample.columns, {}
        for k in centred(self.state).values():
            slopes = self.regressed(self.effects, row[k])
            for lag in ("", LAG):
                added[_NET + k + lag] = row[k + lag] - self.effects.value(row, slopes, lag)
        if not self.survival.terms:
            return replace(self, sample=self.sample.with_columns(added))
        added |= _without_certain_fates(row, self.effect_terms)
        if not (added[_FATE] < 0).any():
            raise DataError("No level of the effects has both exits and survivors. Use exit=False.")
        at_risk = {name: values[added[_FATE] != 0] for name, values in row.items()}
        model = replace(self, sample=self.sample.with_columns(added))
        return model.without_terms(self.survival.redundant(at_risk))

    def program(self) -> LeastSquares:
        last = [*self.state, *self.law.terms]
        return LeastSquares(
            self.conditions, "least squares in stages", self.dummy_moments, last, self.residual
        )

    def earlier_estimates(self) -> dict[str, float]:
        estimates, names = super().earlier_estimates(), list(self.survival.terms)
        if not names:
            return estimates
        fate = self.sample.columns[_FATE]
        rows = np.flatnonzero(fate)
        x = self.survival.matrix(self.sample.columns)[rows]
        require_no_separation(x, fate[rows] > 0, names, "survival", self.sample, rows)
        probit = binary_scoring(x * fate[rows, None], np.ones(len(rows)), PROBIT)
        return estimates | dict(zip(names, probit.tolist(), strict=True))


def _without_certain_fates(row: Columns, terms: Sequence[str]) -> dict[str, Floats]:
    """Take the levels whose firms all survive, or all exit, out of the probit.

    Their dummies would run to infinity. Taking out one level can leave another so.
    """
    fate, safe = row[_FATE].copy(), row.get(_SAFE + LAG, np.zeros(len(row[_FATE]))) == 1
    count = None
    while count != np.count_nonzero(fate):
        count = np.count_nonzero(fate)
        for column in map(level_of, terms):
            exits, stays = row[column][fate < 0], row[column][fate > 0]
            safe |= np.isin(row[column + LAG], np.setdiff1d(stays, exits))
            fate *= np.isin(row[column], np.intersect1d(stays, exits))
    return {_FATE: fate, _SAFE + LAG: 1.0 * safe}


def _check_exits(years: Ints, exits: Flags) -> None:
    if not exits.any():
        raise DataError(
            "No firm leaves the data from a complete row before their last year. Use exit=False, "
            "or fill in what the firms' last rows lack, such as their investment."
        )
    counts = pd.Series(exits).groupby(years).agg(["sum", "size"])
    for year, left, present in counts[counts["sum"] > _EXODUS * counts["size"]][-1:].itertuples():
        warn(
            f"{left:,} of the {present:,} firms of {year} are never seen again, and count as "
            "exits. If the survey ended or changed its sample then, drop the later years or use "
            "exit=False.",
            DataWarning,
        )


def _specify(
    name: str, read: ProxyData, proxy: str, degree: int, law_degree: int, exit_degree: int | None
) -> LeastSquaresStages:
    panel, (free, state) = read.panel, read.groups
    first_stage = read.beside_control(free, proxy, degree)
    at_risk = panel.years < panel.years.max()
    fate, survival = np.where(panel.ends[1], -1.0, 1.0) * at_risk, Polynomial({})
    if exit_degree is not None:
        require_count("exit_degree", exit_degree)
        _check_exits(panel.years, fate < 0)
        rd = {"performer": "performer", "log_rd": "log_rd"} if "rd" in panel.observed else {}
        survival = Polynomial.complete(
            centred([*state, proxy]), exit_degree, "survival.", constant=True
        ) | Polynomial.complete(centred(read.controls) | rd, 1, "survival.")
        survival |= Polynomial.linear(read.dummies, "survival.")
        survival = survival.independent({key: x[at_risk] for key, x in panel.columns.items()})
    read.add({_FATE: fate})
    law = read.law(law_degree, "hp" if survival.terms else "h")
    others = [term for term in (first_stage | survival).terms if term not in free]
    stages = LeastSquaresStages(
        name=name,
        **read.fields(Polynomial.complete(raw(read.inputs), 1), law, others),
        first_stage=first_stage,
        instruments=Polynomial({}),
        survival=survival,
        survival_rate=float(np.mean(fate[at_risk] > 0)),
    )
    return replace(stages.with_effect_columns(), rebased=())


class OlleyPakes(Model[ProxyResult]):
    """A Cobb-Douglas production function, with investment as the proxy for productivity.

    With l the free inputs, k the states, m the proxy and ``_1`` for the year before::

        minimise    sum (y - l'b_l - k'b_k - g(phi_1 - k_1'b_k, p_1))^2
        subject to  the normal equations of y on l and the polynomial phi(k, m)
                    the scores of a probit for survival, whose probability is p

    The probit and p enter only with `exit`. The errors allow for every stage.

    Rows with a missing value are dropped, and the summary counts them and the gaps. For exit, rows
    without any output or input do not count; if a firm's last row is incomplete, the probit does
    not see its exit. R's prodest takes g from regressing omega on its lag, not from this minimum,
    so its coefficient of capital differs a little.

    Parameters
    ----------
    data : pandas.DataFrame
        One row for each firm and year, in any order. Rows with missing values are dropped.
    firm, time : str
        The columns that name the firm and count the periods.
    unit : str
        Another name for `firm`.
    output : str
        Log value added.
    free, state : list of str
        Inputs in logs: those chosen once this year's productivity is known, and those before.
    proxy : str
        Log investment. Rows in which it is the log of zero are dropped, with a warning.
    degree, law_degree, exit_degree : int
        Of the polynomials phi, g and the probit's index.
    exit : bool, default False
        Correct for selection. A firm exits in its last row, unless that is in the last year.
    rd : str, optional
        R&D spending in levels, 0 for none. It splits g as in `Production`.
    controls : list of str, optional
        They enter g lagged and linearly. A Categorical or text becomes dummies such as
        ``owner[state]``, less the first level; one with the levels 0 and 1 keeps its name.
    effects : list of str, optional
        Columns of levels, as ``["year", "industry"]``, or their cells, as ``["year:industry"]``.
        With d a constant and their dummies, output gains ``d'a`` and the program the constraints
        ``sum d omega = 0``. The first stage, g and the probit each gain d, with the prefixes
        ``phi.``, ``g.`` and ``survival.``. A level without exits leaves the probit, and has p = 1.
    cluster : str or list of str, optional
        A column of groups that are independent; by default the firms. Two give two-way clusters.

    Examples
    --------
    >>> import optmodels as om
    >>> data = om.data.simulate("proxy", exit=True)
    >>> fit = om.OlleyPakes(data, **data.attrs["columns"] | {"proxy": "i"}, exit=True).fit()
    >>> round(float(fit.params["l"]), 1)
    0.6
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
        exit: bool = False,
        exit_degree: int = 2,
        rd: str | None = None,
        controls: Sequence[str] = (),
        effects: Sequence[str] = (),
        law_degree: int = 3,
        cluster: Clusters = None,
    ) -> None:
        if not isinstance(exit, bool | np.bool_):
            raise SpecificationError("exit= is True or False: exits are read off the firms' rows.")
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
        data = as_frame(data)
        if lacking := int((data[proxy].isna() & data[output].notna()).sum()):
            warn(
                f"The proxy {proxy!r} is missing in {lacking:,} rows, as the log of zero or "
                "negative investment is. They are dropped. om.LevinsohnPetrin can keep them.",
                DataWarning,
            )
        probit = exit_degree if exit else None
        super().__init__(
            _specify(type(self).__name__, read, proxy, degree, law_degree, probit), ProxyResult
        )


class LevinsohnPetrin(Model[ProxyResult]):
    """`OlleyPakes` without exit, and with an intermediate input as the proxy.

    Parameters
    ----------
    proxy : str
        The log of materials, energy or another input that value added leaves out.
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
        rd: str | None = None,
        controls: Sequence[str] = (),
        effects: Sequence[str] = (),
        law_degree: int = 3,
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
        super().__init__(
            _specify(type(self).__name__, read, proxy, degree, law_degree, None), ProxyResult
        )
