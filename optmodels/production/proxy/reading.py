"""The user's columns as the checked panel and the law of motion that all proxy estimators share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_count
from optmodels.base.errors import (
    DataError,
    DataWarning,
    IdentificationError,
    SpecificationError,
    listing,
    warn,
)
from optmodels.base.limits import require_size
from optmodels.base.types import Data
from optmodels.numerics.linalg import require_full_rank
from optmodels.production.laws import Sieve, Term
from optmodels.production.panel import LAG, FirmYears, firm_column, warn_of_levels
from optmodels.production.panel_moments import FIRST_YEAR, LATER
from optmodels.production.proxy.dummies import (
    Levels,
    control_dummies,
    effect_dummies,
    effect_terms,
    is_categorical,
)
from optmodels.production.proxy.polynomials import CONSTANT, Polynomial
from optmodels.sample.frames import as_frame
from optmodels.sample.mask import Clusters, cluster_columns, select_rows
from optmodels.sample.names import require_distinct_names, require_one_role
from optmodels_solvers.arrays import Floats

_HEAPED = 0.02  # the share of rows at a proxy's lowest value that rounding does not explain
_NAMED_TWICE = "Two parameters would be named {first}. Rename that column."
_PROXY_AS_INPUT = dict.fromkeys(
    [("free", "proxy"), ("state", "proxy")],
    "A proxy that is also an input leaves its elasticity unidentified. For gross output use "
    "om.GNR.",
)


def raw(names: Iterable[object]) -> dict[str, str]:
    """Map the user's names to the panel's columns, whose names no role of the panel can have."""
    return {str(name): f"({name})" for name in names}


def centred(names: Iterable[object]) -> dict[str, str]:
    """Map them to their deviations from the mean, whose powers keep their digits."""
    return {str(name): f"centred({name})" for name in names}


def lagged(names: Iterable[object]) -> dict[str, str]:
    """Name last year's deviations. A user's own column may well be called ``l_lag``."""
    return {f"lag({name})": key + LAG for name, key in centred(names).items()}


def level_of(term: str) -> str:
    """Name the panel's column that numbers the levels of an effect."""
    return f"level({term})"


def listed(given: str | Iterable[str]) -> list[str]:
    """Read one column's name, or several."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def require_log_share(name: str, values: Floats) -> None:
    """Refuse a share that is not in logs."""
    if values.min() >= 0:
        raise DataError(
            f"{name!r} must be the log of spending over output, but is never negative. Take the "
            "logarithm of the share, as a fraction."
        )


class ProxyData:
    """Reads a panel, with each variable also as a deviation from its mean.

    Parameters
    ----------
    inputs : mapping of str to column or columns
        By the argument that named them: first those that respond within the year, then the others.
    controls, effects : column or columns, or None
    time, output : str
    cluster : list of str
    firm, unit, rd, proxy, share : str, optional

    Attributes
    ----------
    controls : list of str
        With the dummies of a category in its place.
    dummies : list of str
        The panel's columns for the `effect_terms`, of full rank beside a constant.
    shifts : Polynomial
        Those that the rows with a previous year leave room for: ``d'c`` in the law of motion.
    """

    def __init__(
        self,
        data: Data,
        inputs: Mapping[str, str | Iterable[str]],
        controls: str | Iterable[str] | None,
        effects: str | Iterable[str] | None,
        *,
        firm: str | None,
        unit: str | None,
        time: str,
        output: str,
        rd: str | None,
        cluster: Clusters,
        proxy: str | None = None,
        share: str | None = None,
        proxy_may_be_input: bool = False,
    ) -> None:
        firm = firm_column(firm, unit)
        self.cluster = cluster_columns(firm if cluster is None else cluster)
        groups = {argument: listed(names) for argument, names in inputs.items()}
        empty = [argument for argument, names in groups.items() if not names]
        if empty:
            raise SpecificationError(f"{empty[0]}= must name at least one column.")
        every = [name for names in groups.values() for name in names]
        controls = [] if controls is None else listed(controls)
        single = {"firm": firm, "time": time, "output": output, "rd": rd, "share": share}
        single["proxy"] = None if proxy_may_be_input and proxy in every else proxy
        given = {role: [name] for role, name in single.items() if name is not None}
        data = as_frame(data)
        require_one_role(data, {**groups, "controls": controls, **given}, advice=_PROXY_AS_INPUT)
        terms = effect_terms(data, [] if effects is None else listed(effects), controls)
        categories = [name for name in controls if is_categorical(data[name])]
        numeric = [name for name in controls if name not in categories]
        variables = [*every, *numeric, *given.get("proxy", [])]
        roles: dict[str, str] = {
            role: x for role, (x,) in given.items() if role in ("output", "rd", "share")
        }
        roles |= dict(zip(raw(variables).values(), variables, strict=True))
        data = data if proxy is None else _without_log_of_zero(data, proxy)
        labels = [*self.cluster, *categories, *(x for names in terms.values() for x in names)]
        self.panel = FirmYears.read(data, firm, time, roles, labels, list(raw(every)))
        self._add_centred({name: self.panel.columns[key] for name, key in raw(variables).items()})
        self.groups = [list(raw(names)) for names in groups.values()]
        self.inputs = list(raw(every))
        self.controls: list[str] = []
        for name in controls:
            dummies = control_dummies(self.panel, name) if name in categories else {}
            self._add_centred(dummies)
            self.controls += list(dummies or raw([name]))
        self._read_effects(terms)
        columns = self.panel.columns
        self.description = f"{output} on {', '.join(self.inputs)}; "
        self.description += f"share {share}" if proxy is None else f"proxy {proxy}"
        for name, key in {output: "output", **raw([*every, *given.get("proxy", [])])}.items():
            warn_of_levels(name, columns[key])
        if proxy is not None:
            _check_proxy(proxy, columns[raw([proxy])[str(proxy)]])
        linear = CONSTANT | Polynomial.complete(centred(self.inputs), 1)
        require_full_rank(linear.matrix(columns), linear.terms, "inputs")
        if terms:
            self.description += f"; effects {', '.join(terms)}"
            self._require_variation([*self.inputs, *given.get("proxy", [])])

    def _add_centred(self, variables: Mapping[str, Floats]) -> None:
        self.add({key: variables[x] - variables[x].mean() for x, key in centred(variables).items()})

    def _read_effects(self, terms: Mapping[str, Sequence[str]]) -> None:
        levels = {term: Levels.read(self.panel.data, names) for term, names in terms.items()}
        dummies = effect_dummies(self.panel, levels)
        self.add(dummies | {level_of(term): 1.0 * own.of_row for term, own in levels.items()})
        self.effect_terms, self.dummies = list(terms), list(dummies)
        shifts = CONSTANT | Polynomial.linear(dummies, "g.")
        self.shifts = shifts.independent(self.later).without(CONSTANT.terms)

    def _require_variation(self, variables: Sequence[str]) -> None:
        """Refuse an input, proxy or lagged control that the effects absorb."""
        current = CONSTANT | Polynomial.linear(self.dummies)
        current |= Polynomial.complete(centred(variables), 1)
        lags = Polynomial({name: (key + LAG,) for name, key in centred(self.controls).items()})
        redundant = current.redundant(self.panel.columns)
        redundant |= (CONSTANT | self.shifts | lags).redundant(self.later)
        dummies = {*self.dummies, *self.shifts.terms}
        absorbed = [name for name, parts in redundant.items() if dummies.intersection(parts)]
        if absorbed:
            raise IdentificationError(
                f"The effects {listing(self.effect_terms)} absorb {listing(absorbed)}, which does "
                "not vary given them and the other columns. Leave it out, or use coarser effects."
            )

    def add(self, columns: Mapping[str, Floats]) -> None:
        self.panel = replace(self.panel, columns={**self.panel.columns, **columns})

    @property
    def effects(self) -> Polynomial:
        """``d'a``, with its constant; no terms if there are no effects."""
        return CONSTANT | Polynomial.linear(self.dummies) if self.effect_terms else Polynomial({})

    @property
    def later(self) -> dict[str, Floats]:
        """The columns of the rows that have a previous year, with their lags."""
        return self.panel.with_lags(np.flatnonzero(self.panel.previous >= 0))

    def control(self, variables: Sequence[str], degree: int, prefix: str = "phi.") -> Polynomial:
        """Return a complete polynomial with a constant, less any terms that repeat others."""
        require_count("degree", degree)
        count = math.comb(len(centred(variables)) + degree, degree)
        if count >= len(self.panel.keys):
            raise IdentificationError(
                f"The first stage has {count} terms but only {len(self.panel.keys)} rows. Lower "
                "degree=, or add firms."
            )
        require_size(len(self.panel.keys), count, "terms", "Lower degree=.")
        complete = Polynomial.complete(centred(variables), degree, prefix, constant=True)
        return complete.independent(self.panel.columns)

    def with_effects(self, control: Polynomial) -> Polynomial:
        """Add the effects' dummies, with coefficients of their own: prices shift the proxy."""
        if not self.dummies:
            return control
        terms = control | Polynomial.linear(self.dummies, "phi.")
        if len(terms.terms) >= len(self.panel.keys):
            raise IdentificationError(
                f"With the effects the first stage has {len(terms.terms)} terms, but only "
                f"{len(self.panel.keys)} rows. Use coarser effects, or lower degree=."
            )
        return terms.independent(self.panel.columns)

    def beside_control(self, free: Sequence[str], proxy: str, degree: int) -> Polynomial:
        """Return a polynomial in the states and the proxy, the effects and the free inputs."""
        terms = self.control([*self.groups[1], proxy], degree)
        if f"phi.{proxy}" not in terms.terms:
            raise IdentificationError(f"The proxy {proxy!r} is a combination of the state inputs.")
        terms = self.with_effects(terms) | Polynomial.complete(raw(free), 1)
        independent = terms.independent(self.panel.columns).terms
        lost = [name for name in free if name not in independent]
        if lost:
            raise IdentificationError(
                f"The free input {listing(lost)} does not vary given the states and the proxy, so "
                "the first stage cannot estimate its elasticity. Use om.ACF."
            )
        return terms

    def law(self, degree: int, states: str = "h", *, least: int = 1) -> Sieve:
        """Return g, with a constant, controls and effects. Degree 0 is a random walk."""
        require_count("law_degree", degree, least)
        row = self.later
        if not degree and "rd" in row:
            raise SpecificationError("A random walk has no place for rd=. Use law_degree=1.")
        if "rd" in row and len(np.unique(row["rd" + LAG][row["rd" + LAG] > 0])) == 1:
            raise DataError(
                "rd= is spending in levels, but is the same for all performers. Give a dummy for "
                "R&D as controls=."
            )
        shifts = {
            name: Term("all", 0, control=key + LAG) for name, key in centred(self.controls).items()
        }
        own = Sieve.for_rows(row, degree, states).terms
        own = {**own, **{k: Term("all", 0, control=x) for k, (x,) in self.shifts.terms.items()}}
        require_distinct_names([*shifts, "g_1", *own], _NAMED_TWICE)
        law = Sieve({**shifts, "g_1": Term("all", 0), **own}, random_walk=not degree)
        known = {k: t for k, t in reversed([*law.terms.items()]) if not (t.a or t.c)}
        design = [np.ones(len(row["output"])) * term.data_factor(row) for term in known.values()]
        require_full_rank(np.column_stack(design), known, "terms of the law of motion")
        return law

    def fields(
        self,
        technology: Polynomial,
        law: Sieve,
        others: Sequence[str],
        moments: Sequence[str] = (),
        *,
        every_row: bool = True,
    ) -> dict[str, Any]:
        """Return the fields of a `ProxyMoments`; by default it has a moment for each parameter."""
        panel, effects = self.panel, self.effects
        parameters = [*technology.terms, *effects.terms, *law.terms, *others]
        require_distinct_names(parameters, _NAMED_TWICE)
        count = int((panel.previous >= 0).sum())
        if count <= len(technology.terms) + len(law.terms):
            raise IdentificationError(
                f"Only {count} rows have a previous year, too few for the law of motion and the "
                "elasticities. Lower law_degree=, or add firms."
            )
        rows = np.flatnonzero((panel.previous >= 0) | every_row)
        first = panel.previous[rows] < 0
        sample = select_rows(panel.data.iloc[rows], [], cluster=self.cluster, two_way=True)[1]
        sample.require_rows(len(parameters) + 1)
        columns = panel.with_lags(rows)
        columns |= {x + LAG: np.where(first, np.nan, columns[x + LAG]) for x in panel.columns}
        sample = sample.with_columns(columns, {FIRST_YEAR: first, LATER: ~first})
        means = technology.matrix(panel.columns).mean(axis=0).tolist()
        return {
            "description": self.description,
            "parameters": parameters,
            "names": list(moments or parameters),
            "sample": replace(sample, dropped=panel.dropped),
            "panel": panel,
            "rows": rows,
            "cluster": self.cluster,
            "free": self.groups[0],
            "state": self.groups[1],
            "technology": technology,
            "law": law,
            "effects": effects,
            "shifts": self.shifts,
            "terms_of_effects": self.effect_terms,
            "mean_terms": dict(zip(technology.terms, means, strict=True)),
            "mean_output": float(panel.columns["output"].mean()),
        }


def _without_log_of_zero(data: pd.DataFrame, proxy: str) -> pd.DataFrame:
    values = pd.to_numeric(data[proxy].astype(object), errors="coerce")
    zero = np.isneginf(values.to_numpy(float, na_value=np.nan))
    if not zero.any():
        return data
    warn(
        f"The proxy {proxy!r} is the log of zero in {zero.sum():,} rows, where it says nothing of "
        "productivity. They are dropped. If investment is often zero, use materials as the proxy.",
        DataWarning,
    )
    data = data.copy(deep=False)
    data[proxy] = data[proxy].mask(zero)
    return data


def _check_proxy(name: str, values: Floats) -> None:
    if not np.ptp(values):
        raise DataError(f"The proxy {name!r} never varies, so it says nothing of productivity.")
    count = int((values == values.min()).sum())
    if count > max(2, _HEAPED * len(values)):
        warn(
            f"The proxy {name!r} has its lowest value, {values.min():.4g}, in {count:,} rows. If "
            "that stands for zero or negative spending, it does not reveal their productivity. "
            "Set it to missing there.",
            DataWarning,
        )
