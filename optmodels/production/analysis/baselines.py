"""What the paper compares its estimates with: least squares, and the knowledge-capital model."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from optmodels.api.model import Model, specification_of
from optmodels.api.result import Result, fit_of
from optmodels.base.arguments import require_choice
from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.engine.fit import Specification
from optmodels.numerics.linalg import dependent_columns
from optmodels.production.analysis.productivity import (
    Column,
    mean,
    means_within,
    panel_numbers,
    shares_within,
)
from optmodels.production.analysis.regression import clustered_regression
from optmodels.production.panel import FirmYears
from optmodels.production.panel_moments import PanelMoments
from optmodels_solvers.arrays import Floats, Ints

R = TypeVar("R", bound=Result)


def ols(model: Model[R] | Result) -> Result:
    """Regress output on the inputs and the trend or the effects, over all complete rows.

    Parameters
    ----------
    model : a production model or its Result
        It supplies the data, the clusters, the sample weights and any jackknife.

    Returns
    -------
    Result
    """
    stated = _stated(model)
    columns = stated.panel.columns
    regressors = {name: columns[key] for name, key in stated.inputs.items()}
    regressors |= {name: columns[name] for name in stated.time_terms}
    return _regression(model, np.arange(len(columns["output"])), columns["output"], regressors)


def knowledge_capital(
    model: Model[R] | Result,
    form: str = "levels",
    *,
    depreciation: float = 0.15,
    age: Column | None = None,
    value_added: Column | None = None,
    constant_returns: bool = True,
) -> Result:
    """Estimate the knowledge-capital model by least squares.

    In levels, ``knowledge`` is the elasticity of output to a stock of R&D, built by perpetual
    inventory. In differences, ``rd_intensity`` multiplies last year's R&D over output, and is the
    gross rate of return. Performers have a constant and time terms of their own.

    Parameters
    ----------
    model : a production model or its Result
        It supplies the data, the clusters, the sample weights and any jackknife.
    form : {"levels", "differences"}
    depreciation : float, default 0.15
        Of the stock.
    age : str or Series, optional
        Years since the firm's birth. It is taken to have spent its mean R&D in each year that the
        data lack; without `age`, for ever.
    value_added : str or Series, optional
        In levels. It replaces output, and materials are left out.
    constant_returns : bool, default True
        Make the elasticities of the conventional inputs sum to one, as the paper does.

    Returns
    -------
    Result
    """
    stated = _stated(model)
    require_choice("form", form, ("levels", "differences"))
    if not 0 < depreciation <= 1:
        raise SpecificationError(
            f"depreciation= must be above 0 and at most 1; got {depreciation}."
        )
    panel, inputs = stated.panel, dict(stated.inputs)
    if "rd" not in panel.observed:
        raise SpecificationError("The knowledge-capital model needs a model with rd=.")
    columns, y = panel.columns, panel.columns["output"]
    if value_added is not None:
        added = panel_numbers(stated, value_added, "value_added")
        inputs = {name: key for name, key in inputs.items() if name != stated.materials}
        if (added <= 0).any():
            raise DataError(
                f"value_added= is not positive in rows {listing(panel.data.index[added <= 0])}."
            )
        y = np.log(added)
    time = {name: columns[name] for name in stated.time_terms}
    if form == "levels":
        stock = knowledge_stock(panel, depreciation, _ages(stated, age))
        rows, performs = np.arange(len(y)), stock > 0
        regressors = {name: columns[key] for name, key in inputs.items()}
        regressors["knowledge"] = np.log(np.where(performs, stock, 1.0))
    else:
        rows = np.flatnonzero(panel.previous >= 0)
        before = panel.previous[rows]
        regressors = {name: columns[x][rows] - columns[x][before] for name, x in inputs.items()}
        regressors["rd_intensity"] = columns["rd"][before] / np.exp(y[before])
        y, performs = y[rows] - y[before], columns["rd"][before] > 0
        time = {name: values[rows] for name, values in time.items() if name != "trend"}
    shifts = dict(time)
    if not performs.all():
        own = {f"performer_{name}": performs * values for name, values in time.items()}
        shifts |= {"performer": 1.0 * performs, **own}
    if stated.effect_terms:  # of which these rows, or the performers, may lack a level
        design = np.column_stack([np.ones(len(rows)), *shifts.values()])
        redundant = dependent_columns(design, ["Intercept", *shifts])
        shifts = {name: values for name, values in shifts.items() if name not in redundant}
    regressors |= shifts
    constraint = (
        " + ".join(name if name.isidentifier() else f"`{name}`" for name in inputs) + " = 1"
        if constant_returns
        else None
    )
    return _regression(model, rows, y, regressors, constraint)


def knowledge_elasticities(
    model: Model[R] | Result,
    *,
    depreciation: float = 0.15,
    age: Column | None = None,
    value_added: Column | None = None,
    constant_returns: bool = True,
) -> pd.DataFrame:
    """Return the knowledge-capital model's elasticities to the stock and to R&D spending.

    The second is the first times last year's R&D over the stock. It is averaged as the
    ``weighted_mean`` of `elasticities` is, and so compares with that. The arguments are those of
    `knowledge_capital`.

    Returns
    -------
    pandas.DataFrame
        As `Result.to_frame`, with rows ``knowledge`` and ``rd``. The errors take the mean ratio of
        spending to the stock as known.
    """
    regression = knowledge_capital(
        model,
        depreciation=depreciation,
        age=age,
        value_added=value_added,
        constant_returns=constant_returns,
    )
    stated = _stated(model)
    panel, rows = stated.panel, stated.rows[stated.lagged]
    spending = panel.columns["rd"][panel.previous[rows]]
    stock = knowledge_stock(panel, depreciation, _ages(stated, age))[rows]
    size = stated.sample.row_weights[stated.lagged] * np.exp(panel.columns["output"][rows])
    weights = shares_within(panel.years[rows], size * (spending > 0))
    ratio = mean(spending / np.where(spending > 0, stock, 1.0), weights)
    return regression.delta(lambda b: {"knowledge": b["knowledge"], "rd": ratio * b["knowledge"]})


def _ages(model: PanelMoments, age: Column | None) -> Floats:
    if age is None:
        return np.full(len(model.panel.years), np.inf)
    return panel_numbers(model, age, "age")


def knowledge_stock(panel: FirmYears, depreciation: float, ages: Floats) -> Floats:
    """Return ``C_t = (1 - depreciation) C_t-1 + R_t-1``, with mean R&D where a year is lacking."""
    spending, years, kept = panel.columns["rd"], panel.years, 1 - depreciation
    if (ages < 0).any():
        raise DataError(f"age= is negative in rows {listing(panel.data.index[ages < 0])}.")
    steady = means_within(panel.firms, spending, np.ones(len(years))) / depreciation
    stock: Floats = steady * (1 - kept**ages)
    order = np.lexsort((years, panel.firms))
    appearance = pd.Series(order).groupby(panel.firms[order]).cumcount().to_numpy()
    for count in range(1, appearance.max() + 1):
        at = np.flatnonzero(appearance == count)
        now, last = order[at], order[at - 1]
        left = kept ** (years[now] - years[last] - 1)
        stock[now] = left * (kept * stock[last] + spending[last]) + (1 - left) * steady[now]
    return stock


def _stated(given: object) -> PanelMoments:
    stated = specification_of(given) if isinstance(given, Model) else given
    stated = fit_of(given).specification if isinstance(given, Result) else stated
    if not isinstance(stated, PanelMoments):
        name = stated.name if isinstance(stated, Specification) else type(given).__name__
        raise SpecificationError(
            f"Expected a Production, a proxy estimator or a result of one, not {name}."
        )
    return stated


def _regression(
    source: object,
    rows: Ints,
    outcome: Floats,
    regressors: Mapping[str, Floats],
    constraint: str | None = None,
) -> Result:
    model = _stated(source)
    data = model.panel.data.iloc[rows]
    frame = pd.DataFrame({"output": outcome, **regressors}, data.index)
    if model.sample_weights is not None:
        frame["weight"] = data[model.sample_weights].array
    formula = "output ~ " + " + ".join(f"`{name}`" for name in regressors)
    weight = None if model.sample_weights is None else "weight"
    return clustered_regression(source, model, formula, frame, rows, weight, constraint)
