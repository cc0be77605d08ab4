"""The variables of Appendix A of Crépon, Duguet and Mairesse (1998)."""

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_choice, require_count
from optmodels.base.errors import DataError, DataWarning, SpecificationError, listing, warn
from optmodels.base.types import Data
from optmodels.sample.frames import as_frame, numeric_column, require_columns
from optmodels.sample.panel import Panel, read_panel
from optmodels_solvers.arrays import Flags, Floats

_SUMMED = 1e-9  # the relative rounding in a total of sales


def knowledge_capital(
    data: Data,
    *,
    firm: str,
    time: str,
    rd: str,
    deflator: str | None = None,
    depreciation: float = 0.15,
    growth: float = 0.05,
    entrants: str = "steady",
    max_gap: int = 2,
) -> pd.Series:
    """Return the stock of R&D at the start of each period, by perpetual inventory.

    ``K[t] = (1 - depreciation) K[t-1] + R[t-1]``, and a firm's first stock is
    ``R / (growth + depreciation)``, as if its spending had always grown at that rate.

    Parameters
    ----------
    data : pandas.DataFrame
        One row for each firm and period, in any order.
    firm, time, rd : str
        Column names. Periods are whole numbers, and spending is in levels, with zero for none.
    deflator : str, optional
        A column by which spending is divided.
    depreciation, growth : float, default 0.15 and 0.05
    entrants : {"steady", "zero"}
        With ``"zero"``, a firm whose spending is first known after the data's first period starts
        from no stock. That suits data in which a firm is absent because it did no R&D.
    max_gap : int, default 2
        Spending is interpolated over up to this many periods that are absent or missing. After a
        longer gap the stock starts again from its steady state, with a warning.

    Returns
    -------
    pandas.Series
        Indexed as `data`. It is NaN where the spending that it rests on is unknown.
    """
    if not (0 <= depreciation <= 1 and growth + depreciation > 0):
        raise SpecificationError(
            "depreciation= must be a share such as 0.15, and growth + depreciation positive."
        )
    require_choice("entrants", entrants, ("steady", "zero"))
    require_count("max_gap", max_gap, 0)
    frame = _keyed(data, firm, time)
    spending = _amounts(frame, rd, allow_missing=True)
    if deflator is not None:
        prices = _amounts(frame, deflator, allow_missing=True)
        _refuse(frame, prices == 0, f"The deflator {deflator!r} is zero")
        spending = spending / prices
    periods = numeric_column(frame, time)
    _refuse(frame, periods % 1 != 0, f"The period {time!r} is not a whole number")

    distinct, period = np.unique(periods, return_inverse=True)
    # A stretch with no data is shortened to one that is still too long to bridge.
    period = np.cumsum(np.minimum(np.diff(distinct, prepend=distinct[0]), max_gap + 2))[period]
    period = period.astype(int)
    code, firms = pd.factorize(frame[firm])
    flows = np.full((period.max() + 1, len(firms)), np.nan)
    flows[period, code] = spending
    flows = _bridged(flows, max_gap)

    known = np.isfinite(flows)
    resumed = known[1:] & ~known[:-1] & np.logical_or.accumulate(known)[:-1]
    if resumed.any():
        restarted = firms[np.flatnonzero(resumed.any(axis=0))]
        warn(
            f"The R&D of firms {listing(restarted)} is unknown for more than "
            f"{max_gap} periods in a row, so their stock starts again after the gap.",
            DataWarning,
        )
    stock = flows / (growth + depreciation)
    for t in range(1, len(flows)):
        if entrants == "zero":
            stock[t, known[t] & ~resumed[t - 1]] = 0.0
        carried = (1 - depreciation) * stock[t - 1] + flows[t - 1]
        stock[t] = np.where(known[t - 1], carried, stock[t])
    return pd.Series(stock[period, code], frame.index, name="knowledge_capital")


def market_share(
    data: Data, *, firm: str, market: str, sales: str, market_sales: str | None = None
) -> pd.Series:
    """Return each firm's average market share, with its own sales in each market as weights.

    Parameters
    ----------
    data : pandas.DataFrame
        One row for each firm and market, in one period.
    firm, market, sales : str
        Column names.
    market_sales : str, optional
        A column with the total sales of the row's market, for data that do not cover every firm.
        By default it is the sum over the rows.

    Returns
    -------
    pandas.Series
        A fraction, indexed by firm. It is NaN for a firm with no sales.
    """
    frame = _keyed(data, firm, market)
    own = _amounts(frame, sales)
    if market_sales is None:
        whole = _totals(own, frame[market])
    else:
        whole = _amounts(frame, market_sales)
        _refuse(frame, own > whole * (1 + _SUMMED), f"{sales!r} exceeds {market_sales!r}")
    shares = own / np.where(whole > 0, whole, 1.0)
    return _sales_weighted(shares, own, frame[firm]).rename("market_share")


def equivalent_activities(data: Data, *, firm: str, market: str, sales: str) -> pd.Series:
    """Return each firm's equivalent number of activities: one over the Herfindahl of its sales.

    Parameters
    ----------
    data : pandas.DataFrame
        One row for each firm and market, in one period.
    firm, market, sales : str
        Column names.

    Returns
    -------
    pandas.Series
        Indexed by firm: n for a firm with equal sales in n markets, NaN for one with no sales.
    """
    frame = _keyed(data, firm, market)
    own = _amounts(frame, sales)
    whole = _totals(own, frame[firm])
    herfindahl = _sales_weighted(own / np.where(whole > 0, whole, 1.0), own, frame[firm])
    return (1 / herfindahl).rename("equivalent_activities")


def _totals(values: Floats, groups: pd.Series) -> Floats:
    codes, _ = pd.factorize(groups)
    return np.bincount(codes, values).astype(float)[codes]


def _sales_weighted(values: Floats, sales: Floats, firms: pd.Series) -> pd.Series:
    codes, labels = pd.factorize(firms, sort=True)
    whole = np.bincount(codes, sales)
    means = np.bincount(codes, sales * values) / np.where(whole > 0, whole, np.nan)
    return pd.Series(means, pd.Index(labels, name=firms.name))


def _bridged(flows: Floats, max_gap: int) -> Floats:
    """Interpolate each column linearly over runs of at most `max_gap` missing values."""
    when = pd.DataFrame(np.where(np.isfinite(flows), np.arange(len(flows))[:, None], np.nan))
    before, after = when.ffill().to_numpy(), when.bfill().to_numpy()
    last, following = pd.DataFrame(flows).ffill().to_numpy(), pd.DataFrame(flows).bfill().to_numpy()
    progress = (np.arange(len(flows))[:, None] - before) / np.maximum(after - before, 1)
    return np.where(after - before <= max_gap + 1, last + progress * (following - last), np.nan)


def _keyed(data: Data, firm: str, within: str) -> pd.DataFrame:
    """Return the data, if each firm has one row for each period or market, as `within` names."""
    frame, keys = as_frame(data), (firm, within)
    require_columns(frame, keys)
    if frame.empty:
        raise DataError("The data are empty.")
    for key in keys:
        _refuse(frame, frame[key].isna().to_numpy(), f"Column {key!r} is missing")

    def repeats(panel: Panel) -> str:
        pair = " and ".join(f"{key} {frame[key][panel.repeated].iloc[0]}" for key in keys)
        return f"There is more than one row for {pair}. Drop or add up the repeats."

    return read_panel(frame, firm, pd.factorize(frame[within])[0], repeats)[0].data


def _amounts(data: pd.DataFrame, name: str, *, allow_missing: bool = False) -> Floats:
    require_columns(data, [name])
    values = numeric_column(data, name, allow_missing=allow_missing)
    _refuse(data, values < 0, f"Column {name!r} is negative")
    return values


def _refuse(data: pd.DataFrame, bad: Flags, fault: str) -> None:
    if bad.any():
        raise DataError(f"{fault} in rows {listing(data.index[bad])}.")
