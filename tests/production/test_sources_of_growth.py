"""Entry and exit, the decomposition of growth, and the knowledge stock's elasticity to spending."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om


@pytest.fixture(scope="module")
def firms():
    return om.data.simulate("proxy", exit=True)


@pytest.fixture(scope="module")
def fit(firms):
    return om.LevinsohnPetrin(firms, **firms.attrs["columns"], law_degree=1).fit()


def test_exitors_are_less_productive_within_years(firms, fit):
    table = om.production.turnover(fit)
    left = firms.groupby("firm")["year"].transform("max")
    x = np.column_stack([firms["k"] ** a * firms["m"] ** b for a in range(4) for b in range(4 - a)])
    phi = x @ np.linalg.lstsq(np.column_stack([x, firms["l"]]), firms["y"])[0][:-1]
    rows = firms.assign(
        exits=1.0 * (firms["year"] == left), omega=phi - fit.params["k"] * firms["k"]
    )
    rows = rows[(rows["year"] < 2008) & ((left - rows["year"] != 1) | (left == 2008))]
    within = rows[["omega", "exits"]] - rows.groupby("year")[["omega", "exits"]].transform("mean")
    slope = within["omega"] @ within["exits"] / (within["exits"] @ within["exits"])
    assert table.loc["exitors", "firms"] == rows["exits"].sum()
    assert table.loc["exitors", "difference"] == pytest.approx(slope)
    assert table.loc["exitors", "pvalue"] < 0.001
    assert om.production.turnover(fit, exit=firms["y"] * 0).loc["exitors"].isna()["t"]


def test_the_parts_of_growth_add_up(firms, fit):
    table, b = om.production.decomposition(fit), fit.params
    assert_allclose(table.iloc[1:6].sum(), table.loc["output"])
    rows = firms.set_index(["firm", "year"])
    changes = rows.groupby("firm").diff()[rows.groupby("firm").cumcount() >= 2]
    assert table.loc["inputs", "mean"] == pytest.approx(
        (changes[["l", "k"]] @ b[["l", "k"]]).mean()
    )
    # g is linear in omega, with a slope and a constant for each group.
    before = rows.groupby("firm")["rd"].shift().loc[fit.productivity.index]
    h = fit.productivity["omega_lag"] - (rows["y"] - rows[["l", "k"]] @ b[["l", "k"]]).mean()
    gain = (b["performer"] + b["g1_r"] * np.log(before.where(before > 0))).fillna(0)
    slope = (b["g1_h"] - b["g0_h"]) * (before > 0)
    diff = pd.DataFrame({"gain": gain, "slope": slope, "h": h}).groupby("firm").diff()
    part = diff["gain"] + diff["slope"] * (h - diff["h"] / 2)
    assert table.loc["rd", "mean"] == pytest.approx(part.mean())
    assert table.loc[["rd", "attained"], "variance_share"].sum() == pytest.approx(1)


def test_steady_spending_is_the_stock_times_its_depreciation(firms):
    steady = firms.assign(rd=firms.groupby("firm")["rd"].transform("first"))
    model = om.LevinsohnPetrin(steady, **firms.attrs["columns"])
    table = om.production.knowledge_elasticities(model, depreciation=0.2)[["estimate", "std_error"]]
    stock = om.production.knowledge_capital(model, depreciation=0.2).params["knowledge"]
    assert table.loc["knowledge", "estimate"] == pytest.approx(stock)
    assert_allclose(table.loc["rd"], 0.2 * table.loc["knowledge"])
