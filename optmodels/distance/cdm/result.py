"""What a fit of the CDM model adds to a Result: its first stage, effects and table."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optmodels.core.result import Result
from optmodels.distance.cdm.equations import Innovation
from optmodels.distance.cdm.exclusions import times
from optmodels.distance.stacking import Stack
from optmodels.engine.estimates import Estimates
from optmodels.report.markup import aligned
from optmodels.report.summary import Summary, number, summarise

_MOST_DUMMIES = 4  # of one term that a table shows
_INNOVATION = {
    "count": "count",
    "interval": "intervals",
    "binary": "probit",
    "continuous": "linear",
}


class CDMResult(Result):
    """The result of `CDM`."""

    @property
    def _model(self) -> Innovation:
        return self._fit.specified(Innovation)

    @cached_property
    def reduced_form(self) -> Stack:
        """The first stage, with its joint covariance.

        Its parameters are ``selection.term``, ``research.term``, ``innovation.term`` and
        ``productivity.term``, with ``research.sigma``, ``research.rho`` and the scale of
        innovation. The fits are ``["research"]``, ``["innovation"]`` and ``["productivity"]``.
        """
        return Stack(self._model.first_stage)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return the direct, indirect and total effects on latent innovation and on productivity.

        An indirect effect passes through the equations before. The standard errors allow for the
        error in the research equation, and for its covariance with the rest.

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
            first = self._model.ties[0]
            slopes = [theta[f"research.{term}"] for term in first.w]
            latents: dict[str, Any] = {}
            found: dict[tuple[str, str, str], Any] = {}
            for tie in self._model.ties:
                alpha, *b = (theta[name] for name in tie.parameters)
                pairs = {name: (0, alpha * total) for name, total in latents.items()}
                pairs[tie.latent] = alpha, 0
                indirect = [slope * alpha for slope in times(tie.j_w, slopes)]
                parts = list(zip(times(tie.j_x, b), indirect, strict=True))
                latents = {name: sum(pair) for name, pair in pairs.items()}
                slopes = [sum(pair) for pair in parts]
                for term, pair in (*pairs.items(), *zip(tie.z, parts, strict=True)):
                    kinds = {"direct": pair[0], "indirect": pair[1], "total": sum(pair)}
                    found |= {(tie.equation, term, kind): e for kind, e in kinds.items()}
            labels.extend(found)
            return list(found.values())

        table = self._with_research().delta(effects, level)
        names = ["equation", "term", "effect"]
        # Levels in the order of the rows keep the index sorted in pandas' sense.
        levels = [pd.Index(level).unique() for level in zip(*labels, strict=True)]
        codes = [a.get_indexer(b) for a, b in zip(levels, zip(*labels, strict=True), strict=True)]
        table.index = pd.MultiIndex(levels, codes, names=names)
        return table.iloc[np.lexsort(codes[::-1])]

    def _with_research(self) -> Estimates:
        """Return the parameters and the slopes of the research equation, as one estimate."""
        reduced, fit, bread = self.reduced_form, self._fit, self._fit.inference.variance.bread
        names = [f"research.{term}" for term in self._model.ties[0].w]
        sensitivity = self._model.sensitivity(fit, fit.cov_type)
        if bread is None:
            bread = np.full((len(fit.theta), len(sensitivity)), np.nan)
        picks = np.eye(len(reduced.params))[reduced.params.index.get_indexer(pd.Index(names))]
        response = np.vstack([bread @ sensitivity, picks])
        cov = response @ reduced.cov.to_numpy() @ response.T
        if fit.influence is not None:
            research = self._model.first_stage_influence().to_numpy() @ picks.T
            both = np.hstack([fit.influence.iloc[:, : len(fit.theta)], research])
            cov = both.T @ both
        cov *= fit.factor
        theta = np.append(fit.theta, reduced.params[names])
        return Estimates.joint([fit.estimates], fit.estimates.names + names, theta, cov)

    def summary(self, *, dummies: bool = False) -> Summary:
        """Return the four equations side by side, as in the paper's Table 2.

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
        kinds = ("probit", "tobit", _INNOVATION[equations.kind], "linear")
        rows = [["", *equations.outcomes], ["", *(f"({kind})" for kind in kinds)]]
        for term in ("research", "innovation", *shown, "sigma", "rho"):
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
