"""One small case of each model, through every kind of frame and every kind of output."""

import json
import pickle
import re
from collections.abc import Callable
from functools import cache
from operator import attrgetter
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from optmodels.api.result import fit_of
from optmodels.cli.main import main
from optmodels.cli.names import MODELS

pytestmark = pytest.mark.filterwarnings("ignore:There are .* clusters of")


class Case(NamedTuple):
    data: Callable[[], pd.DataFrame]
    arguments: dict
    labels: str  # columns that mean the same as categories
    fit: dict | None = None


def mroz():
    """Every other woman, with a gap in a regressor, in a dummy and in the cluster."""
    data = om.data.load("mroz")[::2].reset_index(drop=True)
    data = data.assign(low=np.floor(data.lwage), high=np.ceil(data.lwage).where(data.lwage < 2))
    for row, column in enumerate(["educ", "city", "age"], 3):
        data[column] = data[column].mask(data.index == row)
    return data


def simulated(name, n, **design):
    return lambda: om.data.simulate(name, n, **design)


def wage_moments(row, theta):
    error = row["lwage"] - theta["a"] - theta["b"] * row["educ"]
    return [error, error * row["city"], error * row["motheduc"]]


def logit_density(row, theta):
    return om.log_expit((2 * row["inlf"] - 1) * (theta["a"] + theta["b"] * row["educ"]))


def proportional(beta, pi):
    return [pi[f"works.{x}"] - beta["ratio"] * pi[f"wage.{x}"] for x in ("educ", "exper")]


def hours_fit(query):
    return {"model": "LinearIV", "formula": "hours ~ educ + city", "query": query}


TWO_FITS = {
    "works": {"model": "Probit", "formula": "inlf ~ educ + exper + city"},
    "wage": {"model": "LinearIV", "formula": "lwage ~ educ + exper"},
}
WAGE, WORKS = "lwage ~ educ + city", "inlf ~ educ + kidslt6 + city"
PANEL = {"firm": "firm", "time": "year", "output": "y", "degree": 1, "law_degree": 1}
PROXY = PANEL | {"free": ["l"], "state": ["k"], "proxy": "m"}
CASES = {
    "LinearIV": Case(
        mroz,
        {"formula": "lwage ~ city + [educ ~ motheduc + fatheduc]", "cluster": "age"},
        "city age",
    ),
    "DynamicPanel": Case(
        simulated("dynamic", 100, periods=5),
        {"formula": "y ~ L(y, 1) + x", "unit": "unit", "time": "year", "time_effects": True},
        "unit year",
    ),
    "LinearIV absorbed": Case(
        mroz,
        {"formula": "lwage ~ [educ ~ motheduc + fatheduc] | city + kidsge6", "cluster": "age"},
        "city kidsge6",
    ),
    "Poisson absorbed": Case(mroz, {"formula": "exper ~ educ + kids | city + age"}, "city age"),
    "Moments": Case(
        mroz,
        {"function": wage_moments, "params": {"a": 0, "b": 0}, "sample_weights": "faminc"},
        "city",
    ),
    "IPW": Case(
        lambda: mroz().dropna(subset=["educ", "city", "age"]),
        {"outcome": WAGE, "selection": "inlf ~ age + city"},
        "city inlf",
    ),
    "IPW.from_panel": Case(
        simulated("ipw_panel", 200),
        {"outcome": "y ~ x", "unit": "unit", "wave": "wave", "selection": "y + x"},
        "unit wave",
    ),
    "Logit": Case(mroz, {"formula": WORKS, "cluster": "age"}, "city inlf age"),
    "Probit": Case(mroz, {"formula": WORKS, "sample_weights": "faminc"}, "city inlf"),
    "Poisson": Case(mroz, {"formula": "exper ~ educ + city", "offset": "kidslt6"}, "city"),
    "NegativeBinomial": Case(mroz, {"formula": "exper ~ educ + city"}, "city exper"),
    "Interval": Case(mroz, {"formula": "educ + city", "lower": "low", "upper": "high"}, "city low"),
    "Heckman": Case(mroz, {"formula": WAGE, "selection": WORKS}, "city inlf", {"starts": 1}),
    "Likelihood": Case(mroz, {"function": logit_density, "params": {"a": 0, "b": 0}}, "inlf"),
    "stack": Case(mroz, {"fits": TWO_FITS}, "city inlf"),
    "MinimumDistance": Case(
        mroz,
        {
            "function": proportional,
            "first_stage": {"model": "stack", "fits": TWO_FITS},
            "params": {"ratio": 1},
        },
        "city inlf",
    ),
    "pool": Case(
        mroz, {"fits": {"no": hours_fit("kidsge6 == 0"), "yes": hours_fit("kidsge6 > 0")}}, "city"
    ),
    "CDM": Case(
        simulated("cdm", 1500, industries=1),
        {
            "selection": "rd ~ l + s + d",
            "research": "k ~ l + s + d",
            "innovation": "patents ~ l",
            "productivity": "q_patents ~ l + c",
            "offset": "l",
        },
        "rd",
    ),
    "Game": Case(
        simulated("game", 800, types=3),
        {
            "stay": "stay ~ 0 + size + eps + debt",
            "invest": "invest ~ 0 + size + eps + q",
            "type": "type",
            "market": "market",
            "sigma": 0.5,
        },
        "stay invest type market",
    ),
    "EntryGame": Case(
        simulated("entry", 400),
        {"players": {"A": "a ~ demand + cost_a", "B": "b ~ demand + cost_b"}, "type": "type"},
        "a b type",
    ),
    "EntryGame public": Case(
        simulated("entry", 300, information="public"),
        {"players": {"A": "a ~ demand + cost_a", "B": "b ~ demand + cost_b"}}
        | {"information": "public"},
        "a b",
    ),
    "Production": Case(
        simulated("production", 150, competition="perfect"),
        {"firm": "firm", "time": "year", "output": "y", "labor": "l", "capital": "k"}
        | {"materials": "m", "wage": "w", "materials_price": "pm", "price": "p", "degree": 1},
        "firm year",
        {"starts": 2},
    ),
    "OlleyPakes": Case(
        simulated("proxy", 200, exit=True), PROXY | {"proxy": "i", "exit": True}, "firm year"
    ),
    "LevinsohnPetrin": Case(simulated("proxy", 100), PROXY | {"rd": "rd"}, "firm year"),
    "ACF": Case(simulated("proxy", 300), PROXY, "firm year", {"start": [0.6, 0.3]}),
    "Wooldridge": Case(simulated("proxy", 100), PROXY | {"controls": ["export"]}, "firm year"),
    "GNR": Case(
        simulated("proxy", 100, gross_output=True),
        PANEL | {"fixed": ["l", "k"], "flexible": "m", "share": "log_share"},
        "firm year",
    ),
}
# constraints= reaches every step of an estimator, and an edit only the last.
ONE_PROGRAM = dict.fromkeys(["Production", "CDM", "ACF", "GNR"], "onestep") | {
    "DynamicPanel": "onestep"
}
every_model = pytest.mark.parametrize("name", CASES)


def build(model, data, arguments):
    """State a case. A dict with a key "model" is a fit within it, on the rows of its query."""

    def resolved(value):
        if not isinstance(value, dict):
            return value
        if "model" not in value:
            return {key: resolved(item) for key, item in value.items()}
        own = dict(value)
        rows = data
        if query := own.pop("query", None):
            plain = data if isinstance(data, pd.DataFrame) else data.to_pandas()
            rows = plain[plain.eval(query, engine="python").to_numpy(bool)]
        return estimate(own.pop("model"), rows, own)

    arguments = resolved(arguments)
    if model not in ("stack", "MinimumDistance", "pool"):
        arguments["data"] = data
    return attrgetter(model.split()[0])(om)(**arguments)


def estimate(model, data, arguments, options=None):
    made = build(model, data, arguments)
    return made if model == "stack" else made.fit(**options or {})


@cache
def baseline(name):
    case = CASES[name]
    data = case.data()
    return data, estimate(name, data, case.arguments, case.fit)


def assert_same(name, data, arguments=None):
    """Fit the case on other data, which must give the same numbers and come out unchanged."""
    case, expected = CASES[name], baseline(name)[1]
    before = pickle.loads(pickle.dumps(data))
    fit = estimate(name, data, arguments or case.arguments, case.fit)
    assert fit.nobs == expected.nobs
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.std_errors, expected.std_errors, rtol=1e-6)
    if isinstance(data, pd.DataFrame):
        pd.testing.assert_frame_equal(data, before, check_exact=True)
        assert data.attrs == before.attrs


def test_every_model_has_a_case():
    classes = {name for name in om.__all__ if hasattr(getattr(om, name), "formulate")}
    classes.remove("Program")  # which takes no table
    assert classes <= set(MODELS) == {name.split()[0] for name in CASES}


@every_model
def test_the_program_is_shown_whole_in_about_a_screen(name):
    problem = getattr(baseline(name)[1], "problem", None)
    if problem is None:
        pytest.skip("it solves no program of its own")
    lines = problem.summary().splitlines()
    assert len(lines) <= 50
    assert max(map(len, lines)) <= 100
    assert not re.search(r"\d more|and more", problem.summary() + problem.latex())


def booleans(data, _):
    binary = [name for name in data if set(data[name].dropna()) == {0, 1}]
    return data.astype({name: "boolean" if data[name].hasnans else bool for name in binary})


FRAMES = {
    "nullable": lambda data, _: data.convert_dtypes(),
    "arrow": lambda data, _: data.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda data, case: data.astype(dict.fromkeys(case.labels.split(), "category")),
    "boolean": booleans,
    "object": lambda data, _: data.astype(object),
    "polars": lambda data, _: pytest.importorskip("polars").from_pandas(data),
}


@every_model
@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_column(name, kind):
    assert_same(name, FRAMES[kind](baseline(name)[0], CASES[name]))


@every_model
def test_an_index_of_two_levels_named_like_columns(name):
    data = baseline(name)[0]
    at = np.arange(len(data))[::-1]
    levels = [[f"é{each % 7}" for each in at], pd.to_datetime(at, unit="D")]
    names = [CASES[name].labels.split()[0], None]
    assert_same(name, data.set_axis(pd.MultiIndex.from_arrays(levels, names=names)))


@every_model
def test_an_index_with_repeats(name):
    data = baseline(name)[0]
    data = data.set_axis(np.arange(len(data)) % 3)
    if name in ("stack", "MinimumDistance"):
        with pytest.raises(om.DataError, match="unique index"):
            assert_same(name, data)
    else:
        assert_same(name, data)


class Renamed(NamedTuple):
    symbols: object
    odd: dict

    def __getitem__(self, name):
        head, dot, column = name.rpartition(".")
        return self.symbols[head + dot + self.odd[column]]


@every_model
def test_column_names_with_spaces_and_accents(name):
    data = baseline(name)[0]
    odd = {column: f"{column} en años" for column in data}

    def renamed(value):
        if isinstance(value, dict):
            return {key: renamed(item) for key, item in value.items()}
        if isinstance(value, list):
            return [renamed(item) for item in value]
        if value is proportional:
            return lambda beta, pi: value(beta, Renamed(pi, odd))
        if callable(value):
            return lambda row, theta: value(Renamed(row, odd), theta)
        if not isinstance(value, str) or value in odd:
            return odd.get(value, value)
        return re.sub(r"\w+", lambda m: f"`{odd[m[0]]}`" if m[0] in odd else m[0], value)

    assert_same(name, data.rename(columns=odd), renamed(CASES[name].arguments))


@every_model
@pytest.mark.parametrize("solver", ["scipy", "uno", "pounce"])
def test_every_solver(name, solver):
    if name == "stack" or solver not in om.solvers.available():
        pytest.skip("a stack solves nothing" if name == "stack" else "not installed")
    (data, expected), case = baseline(name), CASES[name]
    fit = estimate(name, data, case.arguments, {**(case.fit or {}), "solver": solver})
    assert fit.solve_report.solver == solver
    assert ((fit.params - expected.params).abs() <= 1e-5 * expected.std_errors).all()


every_program = pytest.mark.parametrize("name", [name for name in CASES if name != "stack"])


@every_program
def test_the_certificate_has_a_positive_curvature(name):
    assert baseline(name)[1].solve_report.certificate.curvature > 0


@every_program
@pytest.mark.filterwarnings("ignore:There are several optima")
def test_an_edit_and_the_same_constraint_agree(name):
    (data, free), case = baseline(name), CASES[name]
    held = free.params.index[1 % len(free.params)]
    value = float(free.params[held] + free.std_errors[held] / 10)
    options = {**(case.fit or {}), "method": ONE_PROGRAM.get(name)}
    if name == "Heckman":  # its likelihood has a second peak, which one start may climb
        del options["starts"]
    model = build(name, data, case.arguments)
    problem = model.formulate(**options)
    problem.model.theta[held].fix(value)
    edited, stated = problem.solve(), model.fit(constraints=f"`{held}` = {value!r}", **options)
    assert ((edited.params - stated.params).abs() <= 1e-4 * free.std_errors).all()
    assert_allclose(edited.std_errors, stated.std_errors, rtol=1e-3)


@every_program
def test_influence_errors_are_of_the_size_of_the_usual_ones(name):
    (data, usual), case = baseline(name), CASES[name]
    fit = estimate(name, data, case.arguments, {**(case.fit or {}), "cov": "influence"})
    assert_allclose(np.linalg.norm(fit.influence, axis=0), fit.std_errors)
    assert_allclose(usual.influence / usual.std_errors, fit.influence / usual.std_errors, atol=1e-5)
    assert (fit.std_errors / usual.std_errors).between(0.5, 2).all()


@every_program
def test_an_average_reads_the_rows_and_has_the_influence_of_the_estimates(name):
    data, fit = baseline(name)
    first, sample = fit.params.index[0], fit_of(fit).sample
    if sample is None:
        with pytest.raises(om.SpecificationError, match="no rows"):
            fit.average(lambda row, theta: theta[first])
        return
    table = fit.average(lambda row, theta: theta[first])
    assert_allclose(table["estimate"], fit.params[first])
    assert_allclose(table["std_error"], np.linalg.norm(fit.influence[first]))
    column = data.select_dtypes("number").dropna(axis=1).columns[-1]
    mean = fit.average(lambda row, theta: row[column])["estimate"].item()
    if sample.of_units:  # which are read in their first wave
        data = data.sort_values("wave").groupby("unit").first()
    assert mean == pytest.approx(np.average(data.loc[sample.index, column], weights=sample.weights))


@every_program
def test_the_solver_can_do_all_the_work(name):
    (data, usual), case = baseline(name), CASES[name]
    several_optima = name in ("Production", "ACF")
    options = {"presolve": False, "start": usual.params if several_optima else None}
    fit = estimate(name, data, case.arguments, options)
    # These begin with a first stage's own estimate, or with a check for separation.
    own = fit.solve_report.route[
        {"CDM": -2, "Heckman": 1, "OlleyPakes": 1, "GNR": 1}.get(name, 0) :
    ]
    assert all(leg.startswith("ipopt") for leg in own)
    assert fit.solve_report.iterations <= 28
    assert ((fit.params - usual.params).abs() <= 1e-4 * usual.std_errors).all()


# A stack has no fit, and EntryGame's result is chosen by overloads, which only a checker reads.
@pytest.mark.parametrize("name", [n for n in CASES if not n.startswith(("stack", "EntryGame"))])
def test_the_result_that_an_editor_completes_is_the_one_returned(name):
    data, fit = baseline(name)
    (declared,) = get_args(type(build(name, data, CASES[name].arguments)).__orig_bases__[0])
    assert type(fit) is declared


@every_model
def test_a_result_pickles(name):
    fit = baseline(name)[1]
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())


@every_model
def test_json_is_strict(name):
    fit = baseline(name)[1]
    stored = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert stored == fit.to_dict()
    assert (stored["format_version"], stored["nobs"]) == (1, fit.nobs)
    assert stored["params"] == fit.params.to_dict()
    assert stored["std_errors"] == fit.std_errors.to_dict()


@every_model
def test_the_summary_and_the_table_show_the_estimates(name):
    fit = baseline(name)[1]
    largest = f"{fit.params.abs().max():.4f}"
    tables = [om.table(fit, format) for format in ("text", "markdown", "latex", "html")]
    for shown in (repr(fit), fit.summary(), fit._repr_html_(), *tables):
        assert largest in shown
        assert not re.search(r"\bnan\b", shown)


def toml(value):
    if callable(value):
        return json.dumps(f"{__file__}:{value.__name__}")
    if not isinstance(value, dict):
        return json.dumps(value)
    keys = {"data.query" if key == "query" else key: item for key, item in value.items()}
    return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in keys.items()) + "}"


@every_model
def test_a_spec_file_gives_the_same_estimates(name, tmp_path, capsys):
    (data, fit), case = baseline(name), CASES[name]
    data.to_csv(tmp_path / "data.csv", index=False, sep=";", decimal=",")
    keys = {"model": name.split()[0], "data": "data.csv", **case.arguments, "fit": case.fit or {}}
    spec = tmp_path / "spec.toml"
    spec.write_text("\n".join(f"{key} = {toml(value)}" for key, value in keys.items()))
    assert main(["run", str(spec), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(fit.params.to_dict())


def women(n=3000, offset=0.0, dispersion=0.0):
    """Simulate the columns of `mroz`, so that the models of its cases are true."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["motheduc", "fatheduc", "kids"])
    data[["city", "kidslt6", "kidsge6"]] = rng.integers(2, size=(n, 3))
    data["age"], data["faminc"] = rng.integers(300, size=n) / 100, rng.uniform(1, 3, n)
    data["educ"] = data.motheduc + data.fatheduc + rng.normal(size=n)
    data["inlf"] = 1 * (1 + 0.3 * data.educ - 1.5 * data.kidslt6 > rng.normal(size=n))
    data["lwage"] = (1 + 0.2 * data.educ + rng.normal(size=n)).where(data.inlf == 1)
    data["hours"] = data.educ + rng.normal(size=n)
    frailty = rng.gamma(1 / dispersion, dispersion, n) if dispersion else 1
    data["exper"] = rng.poisson(frailty * np.exp(1 + 0.2 * data.educ + offset * data.kidslt6))
    return data.assign(low=np.floor(data.lwage), high=np.ceil(data.lwage))


LARGE = {
    "DynamicPanel": simulated("dynamic", 2000, periods=5),
    "IPW.from_panel": simulated("ipw_panel", 2000),
    "Poisson": lambda: women(offset=1.0),
    "NegativeBinomial": lambda: women(dispersion=0.5),
    "CDM": simulated("cdm", 16000, industries=1),
    "Game": simulated("game", 4000, types=3),
    "EntryGame": simulated("entry", 3000),
    "EntryGame public": simulated("entry", 2000, information="public"),
    "Production": simulated("production", 600, competition="perfect"),
    "OlleyPakes": simulated("proxy", 800, exit=True),
    "LevinsohnPetrin": simulated("proxy", 600),
    "ACF": simulated("proxy", 15000),  # its instruments are weak, so its limit comes late
    "Wooldridge": simulated("proxy", 600),
    "GNR": simulated("proxy", 600, gross_output=True),
}
# The routes that a case does not offer, with the words in which it says why.
CLOSED = {
    ("MinimumDistance", "stack"): "no rows of its own",
    ("pool", "stack"): "no rows of its own",
    ("Logit", "ratio"): "With clusters or sample weights",
    ("Probit", "ratio"): "With clusters or sample weights",
}


@cache
def large(name):
    case = CASES[name]
    # Linear stages leave ACF's two roots so near each other that draws pass between them.
    arguments = case.arguments | ({"degree": 2, "law_degree": 2} if name == "ACF" else {})
    return estimate(name, LARGE.get(name, women)(), arguments, case.fit)


def by_influence(fit, term):
    return np.linalg.norm(fit.influence[term])


def by_stack(fit, term):
    return om.stack({"only": fit}).std_errors[f"only.{term}"]


def by_ratio(fit, term):
    """Return the error that the ratio test implies, one Wald error from the estimate."""
    step = fit.std_errors[term]
    low, high = (
        fit.lr_test(f"`{term}` = {float(fit.params[term] + side * step)!r}").statistic
        for side in (-1, 1)
    )
    return step / np.sqrt((low + high) / 2)


@every_program
@pytest.mark.parametrize("route", ["influence", "stack", "ratio"])
def test_in_a_large_sample_each_route_gives_the_wald_error_or_says_why_not(name, route):
    fit, error_by = large(name), {"influence": by_influence, "stack": by_stack, "ratio": by_ratio}
    term = fit.params.index[1 % len(fit.params)]
    if (name, route) in CLOSED:
        with pytest.raises((om.SpecificationError, om.OptModelsWarning), match=CLOSED[name, route]):
            error_by[route](fit, term)
    else:
        assert error_by[route](fit, term) == pytest.approx(fit.std_errors[term], rel=0.12)


@every_program
def test_in_a_large_sample_a_draw_moves_the_estimate_by_the_influence_of_its_units(name):
    """That ties the bootstrap to the other routes, without the many draws that its errors need."""
    fit = large(name)
    influence = fit.influence[fit.params.index]
    rng = np.random.default_rng(np.random.SeedSequence(0).spawn(1)[0])
    samples = [influence.loc[key] for key in ("no", "yes")] if name == "pool" else [influence]
    move = sum(each.iloc[rng.choice(len(each), len(each))].sum() for each in samples)
    gaps = (fit.bootstrap(1, seed=0).draws.iloc[0] - fit.params - move) / fit.std_errors
    assert np.sqrt(np.mean(gaps**2)) < 0.3
