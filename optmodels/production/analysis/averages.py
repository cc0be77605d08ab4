"""The mean elasticities of several estimators, side by side."""

from collections.abc import Mapping

import pandas as pd

from optmodels.api.result import Result, fit_of
from optmodels.base.errors import SpecificationError
from optmodels.equations.rows import Parameters
from optmodels.production.analysis.baselines import ols
from optmodels.production.analysis.productivity import productivity_of
from optmodels.production.panel_moments import SCALE, PanelMoments
from optmodels.report.columns import SAMPLES
from optmodels_solvers.arrays import Expression


def compare(fits: Mapping[str, Result]) -> pd.DataFrame:
    """Set the mean elasticities of several estimators beside those of least squares.

    Parameters
    ----------
    fits : dict of Result
        Fits of `Production` or of the proxy estimators, by the titles of their columns. Least
        squares has the rows, inputs and time terms of the first.

    Returns
    -------
    pandas.DataFrame
        The column ``OLS``, and one for each fit. There is an ``estimate`` and a ``std_error`` for
        each input, under its name in the data, and for ``returns_to_scale``, ``persistence`` and
        ``rd_elasticity``. What an estimator lacks is NaN. ``attrs["samples"]`` has each column's
        rows, clusters and effects, which `table` prints below the estimates.
    """
    if not isinstance(fits, Mapping) or not fits or "OLS" in fits:
        raise SpecificationError(
            "Give the fits by title, such as {'ACF': fit}. The column 'OLS' is added to them."
        )
    tables: dict[str, pd.DataFrame] = {}
    inputs: dict[str, str] = {}
    samples: dict[str, dict[str, int | str]] = {}
    for title, fit in fits.items():
        model = productivity_of(fit).model
        sources = {f"elasticity({name})": model.source_of(name) for name in model.inputs}
        if not tables:
            baseline = ols(fit)
            tables["OLS"] = _mean_slopes(baseline, model)
            samples["OLS"] = _sample(baseline) | {"Effects": _effects(model)}
        lags = int(model.lagged.sum())
        samples[title] = _sample(fit) | {"With a previous year": lags, "Effects": _effects(model)}
        tables[title] = model.averages(fit_of(fit)).table().rename(sources)
        inputs |= {name: name for name in sources.values()}
    parts = ["estimate", "std_error"]
    rest = [SCALE, "persistence", "rd_elasticity"]
    order = [x for x in (*inputs, *rest) if any(x in table.index for table in tables.values())]
    columns = {title: t.reindex(order)[parts].to_numpy().ravel() for title, t in tables.items()}
    compared = pd.DataFrame(columns, pd.MultiIndex.from_product([order, parts]))
    compared.attrs[SAMPLES] = samples
    return compared


def _sample(fit: Result) -> dict[str, int | str]:
    sample = fit_of(fit).sample
    assert sample is not None
    return {"Observations": len(sample), "Clusters": len(sample.units)}


def _effects(model: PanelMoments) -> str:
    """Name the terms of ``effects=``, or else the trend or year dummies of `Production`."""
    if model.effect_terms or not model.time_terms:
        return ", ".join(model.effect_terms) or "none"
    return "trend" if model.time_terms == ["trend"] else str(model.panel.keys.names[1])


def _mean_slopes(baseline: Result, model: PanelMoments) -> pd.DataFrame:
    def slopes(theta: Parameters) -> dict[str, Expression]:
        each = {model.source_of(name): theta[name] for name in model.inputs}
        return each | {SCALE: sum(each.values())}

    return baseline.delta(slopes)
