"""Means over rows of functions of the estimate, with errors for the estimate and for the rows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmodels.core.result import Result, fit_of
from optmodels.engine.estimates import estimate_table
from optmodels.engine.fit import Fit
from optmodels.equations.rows import Parameters, Row, RowModel
from optmodels.numerics.errors import SpecificationError
from optmodels.production.analysis.baselines import ols
from optmodels.production.analysis.productivity import productivity_of
from optmodels.production.panel_moments import FIRST_YEAR, PanelMoments
from optmodels.production.reading import LAG
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags

_SCALE = "returns_to_scale"


def row_means(
    fit: Fit,
    sample: Sample,
    functions: Callable[[Row, Parameters], Mapping[str, Any]],
    over: Mapping[str, Flags | bool],
) -> pd.DataFrame:
    """Return the table of the means of named `functions`, each `over` some rows of the sample."""
    rows, (theta, cov) = RowModel(sample, fit.estimates.names), (fit.theta, fit.estimates.cov)
    compiled = rows.compile(lambda row: functions(row, rows.theta), list(over))
    values = compiled.values(theta)[0]
    weights = np.column_stack([sample.row_weights * marked for marked in over.values()])
    weights /= weights.sum(axis=0)
    means = np.sum(weights * values, axis=0)
    slopes = np.array([compiled.jacobian(theta, w)[at] for at, w in enumerate(weights.T)])
    variances = np.sum(slopes @ cov * slopes, axis=1)
    if not fit.estimates.withheld:
        varies = [np.ptp(line[w > 0]) > 0 for line, w in zip(values.T, weights.T, strict=True)]
        own = sample.by_unit(weights * (values - means)) * varies
        errors = fit.unit_errors() if fit.influence is None else fit.influence.to_numpy()
        shared = own * (own + 2 * errors[:, : len(theta)] @ slopes.T)
        variances += fit.factor * shared.sum(axis=0)
    return estimate_table(pd.Series(means, list(over)), np.sqrt(np.maximum(variances, 0.0)))


def averages(fit: Fit, *, scale: bool = False) -> pd.DataFrame:
    """See `PanelResult.averages`. With `scale`, the elasticities' sum follows them."""
    model = fit.specified(PanelMoments)
    over: dict[str, Flags | bool] = {f"elasticity({name})": True for name in model.inputs}
    over |= {_SCALE: True} if scale else {}
    over["persistence"] = model.lagged
    if "rd" in model.panel.observed:
        over["rd_elasticity"] = model.sample.columns["performer" + LAG] > 0

    def slopes(row: Row, theta: Parameters) -> dict[str, Any]:
        each = {f"elasticity({x})": model.elasticity(x, row, theta) for x in model.inputs}
        each[_SCALE] = sum(each.values())
        if row.cell != FIRST_YEAR:
            each["persistence"] = model.expected(row, theta, dh=1)
            each["rd_elasticity"] = model.expected(row, theta, dr=1)
        return {name: value for name, value in each.items() if name in over}

    return row_means(fit, model.sample, slopes, over)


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
        ``rd_elasticity``. What an estimator lacks is NaN.
    """
    if not isinstance(fits, Mapping) or not fits or "OLS" in fits:
        raise SpecificationError(
            "Give the fits by title, such as {'ACF': fit}. The column 'OLS' is added to them."
        )
    tables: dict[str, pd.DataFrame] = {}
    inputs: dict[str, str] = {}
    for title, fit in fits.items():
        model = productivity_of(fit).model
        sources = {f"elasticity({name})": model.source_of(name) for name in model.inputs}
        tables = tables or {"OLS": _least_squares(fit, model)}
        tables[title] = averages(fit_of(fit), scale=True).rename(sources)
        inputs |= {name: name for name in sources.values()}
    parts = ["estimate", "std_error"]
    rest = [_SCALE, "persistence", "rd_elasticity"]
    order = [x for x in (*inputs, *rest) if any(x in table.index for table in tables.values())]
    columns = {title: t.reindex(order)[parts].to_numpy().ravel() for title, t in tables.items()}
    return pd.DataFrame(columns, pd.MultiIndex.from_product([order, parts]))


def _least_squares(fit: Result, model: PanelMoments) -> pd.DataFrame:
    def slopes(theta: Parameters) -> dict[str, Any]:
        each = {model.source_of(name): theta[name] for name in model.inputs}
        return each | {_SCALE: sum(each.values())}

    return ols(fit).delta(slopes)
