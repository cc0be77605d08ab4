"""The usual estimators beside asymptotic least squares: Appendix C of the CDM paper."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from textwrap import fill

import numpy as np
import pandas as pd

from optmodels.api.model import fit_quietly
from optmodels.api.result import Result, fit_of
from optmodels.base.arguments import finite_values
from optmodels.base.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    OptModelsError,
    OptModelsWarning,
    SolveError,
    SpecificationError,
    gathering_warnings,
    warn,
    warn_of,
)
from optmodels.distance.cdm.equations import Innovation, restrictions
from optmodels.distance.cdm.exclusions import Exclusion
from optmodels.distance.cdm.reduced_form import ModelAndMethod, Regressions
from optmodels.distance.cdm.result import estimate_rows, without_dummies
from optmodels.distance.minimum_distance import MinimumDistance
from optmodels.distance.stacking import Stack
from optmodels.equations.rows import Parameters
from optmodels.numerics.linalg import dependent_columns
from optmodels.report.columns import Column, columns_of, fit_column
from optmodels.report.markup import aligned, ruled
from optmodels.report.summary import Summary
from optmodels_solvers.arrays import Expression, Flags, Floats
from optmodels_solvers.solver import Solver

Key = tuple[str, str, str]  # equation, sample, estimator
_Centers = Sequence[float] | Floats | None
_Plan = Iterator[tuple[Key, Callable[[], ModelAndMethod]]]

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

    def __init__(
        self, fits: Mapping[Key, Result], failures: Mapping[Key, str], latents: Sequence[str]
    ) -> None:
        self.fits, self.failures, self._latents = dict(fits), dict(failures), latents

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
            terms.sort(key=lambda term: (term.startswith("has_"), term not in self._latents))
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


@columns_of.register
def _columns(comparison: Comparison, by_equation: bool) -> list[Column]:
    columns = []
    for (equation, sample, estimator), result in comparison.fits.items():
        fit = fit_of(result)
        column, outcomes = fit_column(fit), fit.specification.tabulation.outcomes
        if len(outcomes) > 1:
            column = column.split(outcomes)[0]
        heading = {"Equation": equation, "Sample": sample}
        outcome = f"observed {equation}" if column.outcome == _PROXY else column.outcome
        columns.append(replace(column, heading=heading, estimator=estimator, outcome=outcome))
    return columns


@gathering_warnings()
def compare(model: Innovation, centers: _Centers, solver: Solver) -> Comparison:
    """Run every estimator that applies. One that fails is recorded, and the rest go on."""
    reduced = Stack(model.first_stage)
    fits, failures = {("research", _ALL, "ML"): reduced["research"]}, {}
    own = model.remarks(model.start()).warnings
    warn_of(own)
    # Weak exclusions are also why the instruments of 2SLS are weak. The summary still says so.
    told = IdentificationWarning if any(isinstance(w, IdentificationWarning) for w in own) else ()
    by_error: dict[tuple[str, type[OptModelsWarning]], list[str]] = {}
    for key, state in _Estimators(model, reduced, centers).plan():
        place = ", ".join(key)
        try:
            fits[key] = fit_quietly(*state(), solver)
        except OptModelsError as error:
            failures[key] = str(error)
            kind = ConvergenceWarning if isinstance(error, SolveError) else IdentificationWarning
            by_error.setdefault((str(error), kind), []).append(place)
        else:
            warn_of(w.within(place) for w in fits[key].warnings if not isinstance(w, told))
    for (text, category), places in by_error.items():
        warn(f"There is no estimate for {'; '.join(places)}: {text}", category)
    return Comparison(fits, failures, ["research", *model.roles.kinds])


class _Estimators:
    """The models of the comparison, in which observed values stand for the latent variables."""

    def __init__(self, model: Innovation, reduced: Stack, centers: _Centers) -> None:
        self.equations, self.sample, self.reduced = model.roles, model.sample, reduced
        self.exclusions = model.exclusions
        columns, outcomes = self.sample.columns, self.equations.outcomes
        kinds, cutoffs = self.equations.kinds, self.equations.cutoffs
        if centers is not None and (
            "interval" not in kinds.values() or np.shape(centers) != (len(cutoffs) + 1,)
        ):
            raise SpecificationError("centers= needs kind='interval', and a value for each class.")
        self.performs = columns[outcomes["selection"]] == 1
        self.observed = {"research": columns[outcomes["research"]]}
        self.observed |= {name: self._observed_innovation(name, centers) for name in kinds}

    def _observed_innovation(self, name: str, centers: _Centers) -> Floats:
        """Return an innovation on its latent scale, as far as least squares can see it."""
        equations, columns = self.equations, self.sample.columns
        values, cutoffs = columns[equations.outcomes[name]], equations.cutoffs
        if equations.kinds[name] == "count":
            logs = np.log(np.where(values > 0, values, np.nan))
            return logs if equations.offset is None else logs - columns[equations.offset]
        if equations.kinds[name] != "interval":
            return values
        if centers is None:
            limits = np.r_[2 * cutoffs[0] - cutoffs[1], cutoffs, 2 * cutoffs[-1] - cutoffs[-2]]
            centers = (limits[1:] + limits[:-1]) / 2
        classes = [f"class {number + 1}" for number in range(len(centers))]
        return finite_values(centers, classes, "centers").take(values.astype(np.intp) - 1)

    def _samples(self, *innovations: str) -> dict[str, Flags]:
        """Return the rows by name; if any of these innovations is a count, also where all are."""
        rows = {_ALL: self.performs | True, _RESEARCH: self.performs}
        if any(self.equations.kinds[name] == "count" for name in innovations):
            innovates = np.isfinite([self.observed[name] for name in innovations]).all(axis=0)
            rows |= {_INNOVATION: innovates, _BOTH: self.performs & innovates}
        return rows

    def plan(self) -> _Plan:
        equations, (*innovations, last) = self.equations, self.exclusions
        yield ("research", _RESEARCH, "OLS"), self._research

        for exclusion in innovations:
            kind = equations.kinds[exclusion.equation]
            for sample, rows in self._samples(exclusion.equation).items():
                key = partial(_key, exclusion.equation, sample)
                if np.isfinite(self.observed[exclusion.equation][rows]).all():
                    yield key("OLS"), partial(self._regression, exclusion, _PROXY, rows, "OLS")
                    yield key("2SLS"), partial(self._regression, exclusion, _PROXY, rows, "2SLS")
                if kind != "continuous":
                    name = "PML" if kind == "count" else "ML"
                    yield key(name), partial(self._regression, exclusion, _PROXY, rows, "ML")
                if sample == _ALL:
                    yield from self._both_steps(exclusion.equation, exclusion)

        direct = Exclusion.between("productivity", self.sample, innovations[0].w, last.x, last.z)
        samples, y = self._samples(*equations.kinds), equations.outcomes["productivity"]
        for exclusion, on, part in (
            (direct, "research", _RESEARCH),
            (last, "innovation", _INNOVATION),
        ):
            equation = f"productivity on {on}"
            for sample in (name for name in (_ALL, part) if name in samples):
                for name in ("OLS", "2SLS"):
                    state = partial(self._regression, exclusion, y, samples[sample], name)
                    yield (equation, sample, name), state
                if sample == _ALL:
                    yield from self._both_steps(equation, exclusion)

    def _both_steps(self, equation: str, exclusion: Exclusion) -> _Plan:
        """Apply asymptotic least squares to one equation's restrictions alone."""
        terms = dict(zip(exclusion.parameters, (*exclusion.w, *exclusion.x), strict=True))

        def alone(beta: Parameters, pi: Parameters) -> dict[str, Expression]:
            return restrictions(exclusion, {name: beta[term] for name, term in terms.items()}, pi)

        model = MinimumDistance(alone, self.reduced, dict.fromkeys(terms.values(), 0.0))
        yield (equation, _ALL, "ALS first step"), lambda: (model, "onestep")
        yield (equation, _ALL, "ALS second step"), lambda: (model, "twostep")

    def _research(self) -> ModelAndMethod:
        table, roles = Regressions(self.sample, rows=self.performs), self.equations
        return table.linear(roles.outcomes["research"], roles.regressors["research"])

    def _regression(self, exclusion: Exclusion, y: str, rows: Flags, method: str) -> ModelAndMethod:
        """Regress on the observed values of latent variables, with a dummy for having one."""
        proxies = {latent: self.observed[latent] for latent in exclusion.w}
        for latent in exclusion.w:
            values = proxies[latent]
            has = np.isfinite(values)
            if not has[rows].all():
                # Centred, so that the dummy sets the average firm that has it against the others.
                centre = np.average(values[has], weights=self.sample.row_weights[has])
                proxies |= {latent: np.where(has, values - centre, 0.0), f"has_{latent}": 1.0 * has}
        outcome = {_PROXY: self.observed[exclusion.equation]} if y == _PROXY else {}
        table = Regressions(self.sample, proxies | outcome, rows)
        # A subsample can lack a category, whose dummy then has nothing to estimate.
        usable = self._independent(
            [*exclusion.x, *(z for z in exclusion.z if z not in exclusion.x)], rows
        )
        x, excluded = (
            [z for z in usable if z in exclusion.x],
            [z for z in usable if z not in exclusion.x],
        )
        if method == "ML":
            return table.innovation(self.equations, exclusion.equation, [*proxies, *x])
        if method == "OLS":
            return table.linear(y, [*proxies, *x])
        return table.linear(y, x, list(proxies), excluded)

    def _independent(self, names: Sequence[str], rows: Flags) -> list[str]:
        dependent = dependent_columns(self.sample.matrix(names)[rows], names)
        return [name for name in names if name not in dependent]


def _key(equation: str, sample: str, estimator: str) -> Key:
    return equation, sample, estimator
