"""What a fit of the CDM model adds to a Result: its first stage, effects and table."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optmodels.api.result import fit_of
from optmodels.base.labels import ordered_index
from optmodels.distance.cdm.chain import Chain
from optmodels.distance.cdm.exclusions import times
from optmodels.distance.cdm.probits import probit_effects
from optmodels.distance.result import DistanceResult
from optmodels.distance.stacking import Stack
from optmodels.inference.marginal import ChosenValues, EffectsRequest, Groups
from optmodels.report.columns import Column, columns_of, fit_column
from optmodels.report.markup import aligned
from optmodels.report.summary import Summary, number, summarise

_MOST_DUMMIES = 4  # of one term that a table shows
_INNOVATION = {
    "count": "count",
    "interval": "intervals",
    "binary": "probit",
    "censored": "tobit",
    "continuous": "linear",
}


class CDMResult(DistanceResult):
    """The result of `CDM`."""

    @property
    def _model(self) -> Chain:
        return self._fit.specified(Chain)

    @cached_property
    def reduced_form(self) -> Stack:
        """The first stage, with its joint covariance.

        Its parameters are ``selection.term``, ``research.term``, ``innovation.term`` and
        ``productivity.term``, with ``research.sigma``, ``research.rho`` and the scale of
        innovation. The fits are ``["research"]``, ``["innovation"]`` and ``["productivity"]``.
        A named innovation has its name here too. After ``"sequential"`` there is only the tobit.
        """
        return Stack(self._model.first_stage)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return the direct, indirect and total effects on latent innovation and on productivity.

        An indirect effect passes through the equations before. The standard errors allow for the
        error in the research equation, and for its covariance with the rest. After
        ``"sequential"``, what passes through an innovation is a mean marginal effect, by way of
        its probability.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            The columns of `to_frame`, indexed by ``equation``, ``term`` and ``effect``.
        """
        labels: list[tuple[str, str, str]] = []

        def effects(theta: Mapping[str, Any]) -> list[Any]:
            terms = self._model.roles.regressors["research"]
            # By latent variable: its slopes in its regressors, and in the latent ones before it.
            slopes = {"research": [theta[f"research.{term}"] for term in terms]}
            earlier: dict[str, dict[str, Any]] = {"research": {}}
            found: dict[tuple[str, str, str], Any] = {}
            for exclusion in self._model.exclusions:
                direct = times(exclusion.j_x, [theta[name] for name in exclusion.slopes])
                pairs = {term: [0, 0] for latent in exclusion.w for term in earlier[latent]}
                pairs |= {latent: [theta[alpha], 0] for latent, alpha in exclusion.alphas.items()}
                pairs |= {term: [b, 0] for term, b in zip(exclusion.z, direct, strict=True)}
                for latent, alpha in exclusion.alphas.items():
                    rate = theta[alpha] * theta.get(f"(density {latent})", 1)
                    through = zip(
                        exclusion.z, times(exclusion.j_w[latent], slopes[latent]), strict=True
                    )
                    for term, slope in (*earlier[latent].items(), *through):
                        pairs[term][1] += rate * slope
                slopes[exclusion.equation] = [sum(pairs[term]) for term in exclusion.z]
                earlier[exclusion.equation] = {latent: sum(pairs[latent]) for latent in exclusion.w}
                for term, pair in pairs.items():
                    kinds = {"direct": pair[0], "indirect": pair[1], "total": sum(pair)}
                    found |= {(exclusion.equation, term, kind): e for kind, e in kinds.items()}
            labels.extend(found)
            return list(found.values())

        table = self._model.for_effects(self._fit).delta(effects, level)
        table.index = index = ordered_index(list(labels), ["equation", "term", "effect"])
        return table.iloc[np.lexsort(index.codes[::-1])]

    def marginal_effects(
        self, level: float = 0.95, *, at: ChosenValues = None, by: Groups = None
    ) -> pd.DataFrame:
        """Return average effects on the probability of research, and of each binary innovation.

        They are defined as those of a `Probit`. The probability of an innovation is that given
        predicted research, which has a row of its own and is held fixed in the others. The standard
        errors allow for the error in the research equation.

        Parameters
        ----------
        level : float, default 0.95
        at, by : optional
            As for a `Probit`. Predicted research follows the values that `at` sets.

        Returns
        -------
        pandas.DataFrame
            The columns of `to_frame`, with rows such as ``selection.x``, ``innovation.research``
            and ``innovation.x``.
        """
        return probit_effects(self._fit, EffectsRequest(level, at, by))

    def summary(self, *, dummies: bool = False) -> Summary:
        """Return the equations side by side, as in the paper's Table 2.

        Parameters
        ----------
        dummies : bool, default False
            Also show the dummies of terms with more than four, such as the industries.
        """
        equations, reduced = self._model.roles, self.reduced_form.to_frame()
        tobit = reduced[reduced.index.str.match(r"(selection|research)\.")]
        estimates = pd.concat([tobit, self.to_frame()])
        terms = [term for names in equations.regressors.values() for term in names]
        shown, omitted = (list(dict.fromkeys(terms)), "") if dummies else without_dummies(terms)
        kinds = ("probit", "tobit", *(_INNOVATION[k] for k in equations.kinds.values()), "linear")
        rows = [["", *equations.outcomes], ["", *(f"({kind})" for kind in kinds)]]
        for term in ("research", *equations.kinds, *shown, "sigma", "rho"):
            found = estimates.reindex([f"{role}.{term}" for role in equations.outcomes])
            rows += estimate_rows(term, found)
        performers = int(self._model.sample.columns[equations.outcomes["selection"]].sum())
        remarks = [
            f"Standard errors in parentheses. {performers:,} rows with research.",
            *([f"Not shown: {omitted}."] if omitted else []),
        ]
        return summarise(self._fit, [*aligned(rows), "", *remarks])

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON values, with the first-stage fits under ``reduced_form``."""
        fits = {role: fit.to_dict() for role, fit in self.reduced_form.items()}
        return super().to_dict() | {"reduced_form": fits}


@columns_of.register
def _columns(result: CDMResult, by_equation: bool) -> list[Column]:
    column = fit_column(fit := fit_of(result))
    if not by_equation:
        return [column]
    reduced, outcomes = result.reduced_form, fit.specified(Chain).roles.outcomes

    def tobit(level: float) -> pd.DataFrame:
        table = reduced.to_frame(level)
        return table[table.index.str.match(r"(selection|research)\.")]

    equations = [(f"{role}.", outcome) for role, outcome in outcomes.items()]
    first = replace(fit_column(fit_of(reduced["research"])), estimates=tobit)
    return first.split(dict(equations[:2]), -1) + column.split(dict(equations[2:]), -1)


def estimate_rows(label: str, found: pd.DataFrame) -> list[list[str]]:
    """Lay out estimates in one row and their standard errors in the next; NaN is left blank."""
    cells = [
        ("", "") if np.isnan(estimate) else (f"{number(estimate)} ", f"({number(error)})")
        for estimate, error in zip(found["estimate"], found["std_error"], strict=True)
    ]
    estimates, errors = zip(*cells, strict=True)
    return [[label, *estimates], ["", *errors]]


def without_dummies(terms: Iterable[str]) -> tuple[list[str], str]:
    """Return the terms that a table shows, and an account of the sets of dummies that it omits."""
    stems = {term: term.rpartition("[")[0] if term.endswith("]") else "" for term in terms}
    many = {stem for stem, count in Counter(stems.values()).items() if count > _MOST_DUMMIES}
    many.discard("")
    account = ", ".join(f"the dummies of {stem}" for stem in sorted(many))
    return [term for term, stem in stems.items() if stem not in many], account
