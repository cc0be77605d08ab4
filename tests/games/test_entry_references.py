"""Public entry and all counterfactuals, against a separate NumPy implementation."""

import json
from functools import cache

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from references import FOLDER, external

EXPECTED = json.loads((FOLDER / "entry.json").read_text())
CLOSE = 1e-3  # in standard errors, and as a share of one
# Each game's file, the terms that all its players have, and its arguments.
GAMES = {
    "two": ("two", "size", {}),
    "three": ("three", "size + metro", {"common": ["size", "metro", "rivals"]}),
    "clusters": ("regions", "size", {"common": "rivals", "cluster": "region"}),
    "weighted-probit": (
        "two",
        "size",
        {"common": "rivals", "link": "probit", "sample_weights": "weight"},
    ),
    "typed": ("types", "size", {}),
    "typed-common": ("types", "size", {"common": "rivals"}),
    "typed-clusters": ("types", "size", {"cluster": "region"}),
}


@cache
def fitted(game, method=None, **options):
    file, terms, arguments = GAMES[game]
    data = pd.read_csv(FOLDER / f"entry_{file}.csv")
    players = {p: f"{p} ~ {terms} + cost_{p}" for p in "abc" if p in data}
    kind = {"type": "type"} if "type" in data else {"information": "public"}
    return data, om.EntryGame(players, data, **kind, **arguments).fit(method, **options)


@pytest.mark.parametrize("case", EXPECTED["fits"])
def test_estimates(case):
    name, expected = case.removesuffix("-hessian").removesuffix("-linear"), EXPECTED["fits"][case]
    options = {"hessian": {"cov": "hessian"}, "linear": {"degree": 1}}.get(
        case[len(name) + 1 :], {}
    )
    fit = fitted(*name.rsplit("-", 1), **options)[1]
    assert list(fit.params.index) == list(expected["params"])
    assert_allclose((fit.params - pd.Series(expected["params"])) / fit.std_errors, 0, atol=CLOSE)
    assert_allclose(fit.std_errors, pd.Series(expected["std_errors"]), rtol=CLOSE)
    if "loglik" in expected:
        assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)


DEARER, FLATTER = "cost_a = cost_a + 0.5", "size = size / 2 + 0.3"


@pytest.mark.parametrize(
    ("case", "game", "method", "change"),
    [
        ("public-two", "two", "ml", DEARER),
        ("public-two-payoffs", "two", "ml", None),
        ("public-two-twostep", "two", "twostep", DEARER),
        ("public-three", "three", "ml", FLATTER),
        ("public-clusters", "clusters", "ml", DEARER),
        ("public-weighted-probit", "weighted-probit", "ml", FLATTER),
        ("typed", "typed", "el", DEARER),
        ("typed-common", "typed-common", "el", FLATTER),
        ("typed-payoffs", "typed", "el", None),
        ("typed-clusters", "typed-clusters", "el", DEARER),
    ],
)
def test_counterfactuals(case, game, method, change):
    (data, fit), stored = fitted(game, method), EXPECTED["counterfactuals"][case]
    request = {"data": data.eval(change)} if change else {"payoffs": {"a.rivals": 0}}
    table = fit.counterfactual(**request, **({"starts": 1} if method == "el" else {}))
    expected = pd.DataFrame(stored["rows"]).set_index(stored["index"])
    pd.testing.assert_frame_equal(table, expected, rtol=0, atol=5e-6, check_index_type=False)
    assert_allclose(table["std_error"], expected["std_error"], rtol=CLOSE)


def test_predictions():
    data, fit = fitted("three", "ml")
    tables = fitted("two", "ml")[1].predict(), fit.predict(data.eval(FLATTER)[100:140])
    for table, expected in zip(tables, EXPECTED["predictions"].values(), strict=True):
        assert (list(table.columns), len(table)) == (expected["columns"], expected["length"])
        assert_allclose(table.loc[expected["index"]], expected["data"], atol=1e-5)


@pytest.mark.external
def test_club_stores_with_public_information():
    data = external("public/club_store_entry.csv")
    players = {c: f"{c} ~ size_class + {c}_lag" for c in ("sams", "costco", "bjs")}
    common = ["rivals", "size_class"]
    fit = om.EntryGame(players, data, common=common, cluster="market", information="public").fit()
    assert_allclose(fit.to_frame().loc["rivals"].iloc[:2], [-0.784, 0.176], atol=5e-4)
