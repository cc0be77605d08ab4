"""Monte Carlo studies of estimators."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_level
from optmodels.base.errors import (
    ConvergenceWarning,
    OptModelsError,
    OptModelsWarning,
    SpecificationError,
    listing,
    warn,
)
from optmodels.base.parallel import run_tasks, streams
from optmodels.base.types import Seed
from optmodels.numerics.tolerances import ROUNDING
from optmodels_solvers.filters import filtering

__all__ = ["monte_carlo"]

Simulated = TypeVar("Simulated")  # one sample, in whatever form the user's estimators take it

_MEASURES = (
    "truth", "bias", "median_bias", "std_dev", "rmse", "std_error", "coverage", "median_length",
)  # fmt: skip
_ROW = ("truth", "estimate", "std_error", "lower", "upper")


@dataclass(frozen=True)
class _Outcome:
    """One estimator on one sample: a `_ROW` for each parameter and the p-values, or an error."""

    rows: Mapping[str, tuple[float, ...]]
    pvalues: Mapping[str, float]
    error: str = ""


@dataclass(frozen=True)
class _Replication(Generic[Simulated]):
    """All the estimators on one sample, as a function of its random stream."""

    simulate: Callable[[np.random.Generator], Simulated]
    estimators: Mapping[str, Callable[[Simulated], Any]]
    truth: Mapping[str, float] | None
    level: float
    interval: str | None

    def __call__(self, stream: np.random.SeedSequence) -> dict[str, _Outcome]:
        data = self.simulate(np.random.default_rng(stream))
        truth = getattr(data, "attrs", {}).get("truth") if self.truth is None else self.truth
        if truth is None:
            raise SpecificationError(
                "The true values are unknown. Give truth={name: value}, or have simulate put them "
                "in its data's attrs['truth']."
            )
        with filtering("ignore", OptModelsWarning):
            return {k: self._outcome(k, data, dict(truth)) for k in self.estimators}

    def _outcome(self, name: str, data: Simulated, truth: dict[str, float]) -> _Outcome:
        # An estimator may change its data.
        own: Any = data.copy() if isinstance(data, pd.DataFrame) else data
        try:
            fit = self.estimators[name](own)
        except OptModelsError as error:
            return _Outcome({}, {}, f"{type(error).__name__}: {error}")
        if not hasattr(fit, "conf_int"):
            raise SpecificationError(
                f"The estimator {name!r} returned a {type(fit).__name__}. It must return a fit or "
                "a bootstrap, as in lambda data: om.LinearIV(formula, data).fit()."
            )
        estimates = _by_name(fit.params)
        known = [each for each in estimates if each in truth]
        if not known:
            raise SpecificationError(
                f"The estimator {name!r} has none of the parameters {listing(truth)}, whose "
                f"true values are given. It has {listing(estimates)}."
            )
        method = {} if self.interval is None else {"method": self.interval}
        try:
            table = fit.conf_int(self.level, params=known, **method)
        except SpecificationError:
            raise
        except OptModelsError as error:
            return _Outcome({}, {}, f"{type(error).__name__}: {error}")
        errors, lower, upper = map(_by_name, (fit.std_errors, table["lower"], table["upper"]))
        parts = truth, estimates, errors, lower, upper
        rows = {each: tuple(part.get(each, np.nan) for part in parts) for each in lower}
        tests = getattr(fit, "tests", {})
        return _Outcome(rows, {k: test.pvalue for k, test in tests.items() if test.df})


def _by_name(values: pd.Series) -> dict[str, float]:
    return dict(zip(values.index.tolist(), values.tolist(), strict=True))


def _measures(draws: pd.DataFrame) -> list[float]:
    """Return the `_MEASURES` of one parameter."""
    truth, lower, upper = draws["truth"], draws["lower"], draws["upper"]
    error = draws["estimate"] - truth
    return [
        truth.mean(),
        error.mean(),
        error.median(),
        error.std(),
        np.sqrt((error**2).mean()),
        draws["std_error"].mean(),
        ((lower <= truth) & (truth <= upper)).mean(),
        (upper - lower).dropna().median() if lower.notna().any() else np.nan,
    ]


def _summary(outcomes: Sequence[_Outcome], level: float, names: Sequence[str]) -> pd.DataFrame:
    """Return one estimator's rows; those of `names`, without numbers, if it always failed."""
    done = [outcome for outcome in outcomes if not outcome.error]
    rows: dict[Hashable, list[float]] = {name: [np.nan] * len(_MEASURES) for name in names}
    if done:
        labels = [name for outcome in done for name in outcome.rows]
        values = [row for outcome in done for row in outcome.rows.values()]
        draws = pd.DataFrame(values, labels, list(_ROW), dtype=float)
        rows = {name: _measures(group) for name, group in draws.groupby(level=0, sort=False)}
    table = pd.DataFrame(list(rows.values()), list(rows), list(_MEASURES))
    for name, pvalues in pd.DataFrame([outcome.pvalues for outcome in done]).items():
        table[f"reject_{name}"] = (pvalues.dropna() <= 1 - level + ROUNDING).mean()
    return table.assign(failures=len(outcomes) - len(done), reps=len(outcomes))


def monte_carlo(
    simulate: Callable[[np.random.Generator], Simulated],
    estimators: Mapping[str, Callable[[Simulated], Any]],
    reps: int,
    *,
    truth: Mapping[str, float] | None = None,
    level: float = 0.95,
    interval: str | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Compare estimators on simulated samples.

    Parameters
    ----------
    simulate : callable
        Takes a NumPy Generator and returns one sample.
    estimators : mapping of str to callable
        Each takes a sample and returns a fit or a bootstrap. All get the same samples. An error of
        this library counts as a failure, and its warnings are not shown.
    reps : int
        The number of samples.
    truth : mapping of str to float, optional
        The parameters to report, with their true values; by default the sample's
        ``attrs["truth"]``.
    level : float, default 0.95
        Of the intervals. Tests reject at ``1 - level``.
    interval : str, optional
        The ``method`` of ``conf_int``, such as ``"profile"``.
    seed : int, default 0
    n_jobs : int, optional
        Workers, as in joblib. The numbers do not depend on it.
    progress : bool, optional
        By default a bar shows in a terminal or a notebook.

    Returns
    -------
    pandas.DataFrame
        A row for each estimator and parameter, with ``truth``, ``bias``, ``median_bias``,
        ``std_dev``, ``rmse``, the mean ``std_error``, ``coverage``, the intervals'
        ``median_length``, ``reject_<name>`` for each test, ``failures`` and ``reps``. The measures
        leave failures out. An interval that is missing does not cover.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C. Its ``finished`` is the table of the samples that were done, or None.

    Examples
    --------
    >>> import optmodels as om
    >>> table = om.monte_carlo(
    ...     lambda rng: om.data.simulate("iv", 200, seed=rng),
    ...     {"2sls": lambda data: om.LinearIV(data.attrs["formula"], data).fit("2sls")},
    ...     reps=5,
    ... )
    >>> int(table.loc[("2sls", "d"), "failures"])
    0
    """
    require_level(level)
    if not callable(simulate):
        raise SpecificationError("simulate must be a function of a NumPy Generator.")
    if not (
        isinstance(estimators, Mapping) and estimators and all(map(callable, estimators.values()))
    ):
        raise SpecificationError("estimators must map names to functions of a sample.")
    task = _Replication(simulate, estimators, truth, level, interval)
    table = partial(_table, task)
    seeds = streams(seed, reps)
    return table(
        run_tasks(task, seeds, "Monte Carlo", n_jobs=n_jobs, progress=progress, summarise=table)
    )


def _table(task: _Replication[Simulated], results: list[dict[str, _Outcome]]) -> pd.DataFrame:
    """Return the table of `monte_carlo`."""
    seen = [o.rows for result in results for o in result.values() if not o.error]
    if seen:
        names = list(seen[0])
    elif task.truth is not None:
        names = list(dict(task.truth))
    else:
        names = [""]
    tables = {}
    for name in task.estimators:
        outcomes = [result[name] for result in results]
        tables[name] = _summary(outcomes, task.level, names)
        if all(outcome.error for outcome in outcomes):
            warn(
                f"The estimator {name!r} failed on every sample. The first: {outcomes[0].error}",
                ConvergenceWarning,
            )
    table = pd.concat(tables, names=["estimator", "parameter"])
    return table[[*table.columns.drop(["failures", "reps"]), "failures", "reps"]]
