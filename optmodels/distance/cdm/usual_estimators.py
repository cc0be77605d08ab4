"""The usual estimators beside asymptotic least squares: Appendix C of the CDM paper."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from optmodels.core.model import fit_quietly
from optmodels.core.result import Result, fit_of
from optmodels.distance.cdm.equations import Innovation, restrictions
from optmodels.distance.cdm.exclusions import Exclusion
from optmodels.distance.cdm.reduced_form import Method, Regressions
from optmodels.distance.cdm.result import estimate_rows, without_dummies
from optmodels.distance.minimum_distance import MinimumDistance
from optmodels.distance.stacking import Stack
from optmodels.numerics.arguments import finite_values
from optmodels.numerics.errors import OptModelsError, SpecificationError, warn
from optmodels.numerics.linalg import dependent_columns
from optmodels.report.markup import aligned, ruled
from optmodels.report.summary import Summary
from optmodels_solvers.arrays import Flags, Floats
from optmodels_solvers.solver import Solver

Key = tuple[str, str, str]  # equation, sample, estimator
_Plan = Iterator[tuple[Key, Callable[[], Method]]]

_ALL, _RESEARCH, _INNOVATION = "all", "research > 0", "innovation > 0"
_BOTH = "both > 0"
_PROXY = "(innovation)"


class Comparison:
    """Estimates of each equation by several methods. Made by `CDM.compare`.

    Attributes
    ----------
    fits : dict of (equation, sample, estimator) to Result
    failures : dict of (equation, sample, estimator) to str
        Why an estimator has no estimate on these data.
    """

    def __init__(self, fits: Mapping[Key, Result], failures: Mapping[Key, str]) -> None:
        self.fits, self.failures = dict(fits), dict(failures)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each ``equation``, ``sample``, ``estimator`` and ``term``.

        Those four are columns, followed by ``nobs`` and the columns of ``Result.to_frame``.
        """
        frames = []
        for key, fit in self.fits.items():
            frame = fit.to_frame(level)
            if key == ("research", _ALL, "ML"):
                frame = frame[frame.index.str.startswith("outcome.")]
                frame.index = frame.index.str.removeprefix("outcome.")
            labels = dict(zip(("equation", "sample", "estimator"), key, strict=True))
            lead = pd.DataFrame({**labels, "term": frame.index, "nobs": fit.nobs})
            frames.append(pd.concat([lead, frame.reset_index(drop=True)], axis=1))
        return pd.concat(frames, ignore_index=True)

    def summary(self) -> Summary:
        """Return one table for each equation, as in the paper's Tables 4 to 9."""
        lines: list[str] = []
        for equation, block in self.to_frame().groupby("equation", sort=False):
            terms, _ = without_dummies(block["term"])
            terms = [term for term in terms if term not in ("Intercept", "sigma", "alpha")]
            terms.sort(key=lambda term: (term.startswith("has_"), term not in _LATENT))
            rows = [["", *terms]]
            for sample, part in block.groupby("sample", sort=False):
                rows.append([f"{sample} ({part['nobs'].iloc[0]:,} rows)", *[""] * len(terms)])
                for estimator, found in part.groupby("estimator", sort=False):
                    rows += estimate_rows(f"  {estimator}", found.set_index("term").reindex(terms))
            lines += [ruled([str(equation).capitalize()], aligned(rows), after=None), ""]
        lines.append("Robust standard errors in parentheses. Intercepts and long sets of dummies")
        lines.append("are estimated, but not shown.")
        for key, fit in self.fits.items():
            lines += [
                fill(f"{', '.join(key)}: {text}", 88) for text in fit_of(fit).inference.warnings
            ]
        lines += [
            fill(f"No estimate for {', '.join(k)}: {v}", 88) for k, v in self.failures.items()
        ]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())


_LATENT = ("research", "innovation")


def compare(model: Innovation, centers: Any, solver: Solver) -> Comparison:
    """Run every estimator that applies. One that fails is recorded, and the rest go on."""
    reduced = Stack(model.first_stage)
    fits, failures = {("research", _ALL, "ML"): reduced["research"]}, {}
    for text in model.remarks(model.start()).warnings:
        warn(text)
    for key, state in _Estimators(model, reduced, centers).plan():
        try:
            fits[key] = fit_quietly(*state(), solver)
        except OptModelsError as error:
            failures[key] = str(error)
            warn(f"There is no estimate for {', '.join(key)}: {error}")
        else:
            for text in fit_of(fits[key]).inference.warnings:
                warn(f"{', '.join(key)}: {text}")
    return Comparison(fits, failures)


class _Estimators:
    """The models of the comparison, in which observed values stand for the latent variables."""

    def __init__(self, model: Innovation, reduced: Stack, centers: Any) -> None:
        self.equations, self.sample, self.reduced = model.roles, model.sample, reduced
        self.exclusions = model.ties
        columns, outcomes = self.sample.columns, self.equations.outcomes
        performs = columns[outcomes["selection"]] == 1
        innovation = self._observed_innovation(centers)
        innovates = np.isfinite(innovation)
        self.rows = {_ALL: performs | True, _RESEARCH: performs}
        if self.equations.kind == "count":
            self.rows |= {_INNOVATION: innovates, _BOTH: performs & innovates}
        self.observed = {"research": columns[outcomes["research"]], "innovation": innovation}

    def _observed_innovation(self, centers: Any) -> Floats:
        """Return innovation on its latent scale, as far as least squares can see it."""
        equations, columns = self.equations, self.sample.columns
        values, cutoffs = columns[equations.outcomes["innovation"]], equations.cutoffs
        if centers is not None and (
            equations.kind != "interval" or np.shape(centers) != (len(cutoffs) + 1,)
        ):
            raise SpecificationError("centers= needs kind='interval', and a value for each class.")
        if equations.kind == "count":
            logs = np.log(np.where(values > 0, values, np.nan))
            return logs if equations.offset is None else logs - columns[equations.offset]
        if equations.kind != "interval":
            return values
        if centers is None:
            limits = np.r_[2 * cutoffs[0] - cutoffs[1], cutoffs, 2 * cutoffs[-1] - cutoffs[-2]]
            centers = (limits[1:] + limits[:-1]) / 2
        classes = [f"class {number + 1}" for number in range(len(centers))]
        return finite_values(centers, classes, "centers").take(values.astype(np.intp) - 1)

    def plan(self) -> _Plan:
        equations, (first, second) = self.equations, self.exclusions
        x, kind = equations.regressors, equations.kind
        yield ("research", _RESEARCH, "OLS"), self._research

        for sample, rows in self.rows.items():
            key = partial(_key, first.equation, sample)
            if np.isfinite(self.observed["innovation"][rows]).all():
                yield key("OLS"), partial(self._regression, first, _PROXY, rows, "OLS")
                yield key("2SLS"), partial(self._regression, first, _PROXY, rows, "2SLS")
            if kind != "continuous":
                name = "PML" if kind == "count" else "ML"
                yield key(name), partial(self._regression, first, _PROXY, rows, "ML")
            if sample == _ALL:
                yield from self._both_steps(first.equation, first)

        direct = Exclusion.between(
            "productivity", "research", self.sample, x["research"], x["productivity"], second.z
        )
        for tie, subsample in ((direct, _RESEARCH), (second, _INNOVATION)):
            equation, y = f"productivity on {tie.latent}", equations.outcomes["productivity"]
            for sample in (name for name in (_ALL, subsample) if name in self.rows):
                for name in ("OLS", "2SLS"):
                    state = partial(self._regression, tie, y, self.rows[sample], name)
                    yield (equation, sample, name), state
                if sample == _ALL:
                    yield from self._both_steps(equation, tie)

    def _both_steps(self, equation: str, tie: Exclusion) -> _Plan:
        """Apply asymptotic least squares to one equation's restrictions alone."""
        terms = dict(zip(tie.parameters, (tie.latent, *tie.x), strict=True))

        def alone(beta: Any, pi: Any) -> Any:
            return restrictions(tie, {name: beta[term] for name, term in terms.items()}, pi)

        model = MinimumDistance(alone, self.reduced, dict.fromkeys(terms.values(), 0.0))
        yield (equation, _ALL, "ALS first step"), lambda: (model, "onestep")
        yield (equation, _ALL, "ALS second step"), lambda: (model, "twostep")

    def _research(self) -> Method:
        table = Regressions(self.sample, rows=self.rows[_RESEARCH])
        return table.linear(self.equations.outcomes["research"], self.exclusions[0].w)

    def _regression(self, tie: Exclusion, y: str, rows: Flags, method: str) -> Method:
        """Regress on the observed value of a latent variable, with a dummy for having one."""
        values, dummy = self.observed[tie.latent], f"has_{tie.latent}"
        has = np.isfinite(values)
        proxies = {tie.latent: values}
        if not has[rows].all():
            # Centred, so that the dummy sets the average firm that has it against the others.
            centre = np.average(values[has], weights=self.sample.row_weights[has])
            proxies = {tie.latent: np.where(has, values - centre, 0.0), dummy: has.astype(float)}
        table = Regressions(self.sample, proxies | {_PROXY: self.observed["innovation"]}, rows)
        # A subsample can lack a category, whose dummy then has nothing to estimate.
        usable = self._independent([*tie.x, *(z for z in tie.z if z not in tie.x)], rows)
        x, excluded = [z for z in usable if z in tie.x], [z for z in usable if z not in tie.x]
        if method == "ML":
            return table.innovation(self.equations, [*proxies, *x])
        if method == "OLS":
            return table.linear(y, [*proxies, *x])
        return table.linear(y, x, list(proxies), excluded)

    def _independent(self, names: Sequence[str], rows: Flags) -> list[str]:
        columns = self.sample.rooted(names)[rows]
        dependent = dependent_columns(columns, names)
        return [name for name in names if name not in dependent]


def _key(equation: str, sample: str, estimator: str) -> Key:
    return equation, sample, estimator
