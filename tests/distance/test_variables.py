import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om

LINES = pd.DataFrame(
    {"firm": list("aabbbc"), "market": [1, 2, 1, 2, 3, 3], "sales": [30, 10, 10, 10, 10, 0]}
)
KEYS = {"firm": "firm", "market": "market", "sales": "sales"}


def stock(rows, **options):
    data = pd.DataFrame(rows, columns=["firm", "year", "rd"]).assign(price=2.0)
    return om.distance.knowledge_capital(data, firm="firm", time="year", rd="rd", **options)


def test_perpetual_inventory_in_any_order_of_rows():
    rows = [("b", 76, 7), ("a", 75, 20), ("b", 74, 0), ("a", 74, 10), ("a", 76, 0), ("b", 75, 4)]
    expected = np.array([4, 52.5, 0, 50, 0.85 * 52.5 + 20, 0])
    assert_allclose(stock(rows), expected)
    assert_allclose(stock(rows, deflator="price"), expected / 2)
    assert_allclose(stock(rows, depreciation=0.5, growth=0)[[3, 1, 4]], [20, 20, 30])


def test_entrants_start_from_the_steady_state_or_from_zero():
    rows = [("a", 74, 10), ("b", 75, 10), ("b", 76, 10)]
    assert_allclose(stock(rows), [50, 50, 52.5])
    assert_allclose(stock(rows, entrants="zero"), [50, 0, 10])


def test_short_gaps_are_interpolated_and_long_ones_are_not_crossed():
    whole = stock([("a", 1, 10), ("a", 2, 20), ("a", 3, 30), ("a", 4, 40)])
    assert_allclose(stock([("a", 1, 10), ("a", 3, None), ("a", 4, 40)]), whole[[0, 2, 3]])
    with pytest.warns(om.OptModelsWarning, match="firms 'a' is unknown"):
        broken = stock([("a", 1, 10), ("a", 2, None), ("a", 3, None), ("a", 5, 40)])
    assert_allclose(broken, [50, 52.5, np.nan, 200])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("a", 74, 1), ("a", 74, 2)], "firm a and year 74"),
        ([("a", 74, 1), ("a", 75, -2)], "'rd' is negative in rows 1"),
        ([("a", 74.5, 1)], "whole number"),
        ([(None, 74, 1)], "'firm' is missing"),
    ],
)
def test_a_bad_panel_is_refused(rows, message):
    with pytest.raises(om.DataError, match=message):
        stock(rows)


def test_market_share_and_equivalent_activities():
    shares = om.distance.market_share(LINES, **KEYS)
    assert list(shares.index) == ["a", "b", "c"]
    assert_allclose(shares, [0.75 * 0.75 + 0.25 * 0.5, (0.25 + 0.5 + 1) / 3, np.nan])
    wider = om.distance.market_share(LINES.assign(total=100), **KEYS, market_sales="total")
    assert_allclose(wider, [0.25, 0.1, np.nan])
    assert_allclose(om.distance.equivalent_activities(LINES, **KEYS), [1.6, 3, np.nan])
    with pytest.raises(om.DataError, match="exceeds"):
        om.distance.market_share(LINES.assign(total=20), **KEYS, market_sales="total")
