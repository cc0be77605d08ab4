"""A user's own MPEC, against nested fixed points and against the same model substituted."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import bus_cases
import cereal_cases
import optmodels as om
from optmodels.cli.main import main
from optmodels_solvers.program import FlatProgram
from references import FOLDER, PROGRAMS, assert_case, external, rejected

EXPECTED = PROGRAMS["equilibrium"]


def known_steps(data=None, **design):
    def keep(theta, x, state):
        return -0.001 * theta["c"] * state + 0.975 * x["EV"][state]

    def gain(theta, x, state):
        return keep(theta, x, state) - keep(theta, x, 0) + theta["RC"]

    def bellman(x, theta):
        best = [keep(theta, x, s) - om.log_expit(gain(theta, x, s)) for s in range(90)]
        ahead = [
            0.35 * best[s] + 0.62 * best[min(s + 1, 89)] + 0.03 * best[min(s + 2, 89)]
            for s in range(90)
        ]
        return [x["EV"][s] - ahead[s] for s in range(90)]

    return om.Likelihood(
        lambda row, theta, x: om.log_expit((1 - 2 * row["replace"]) * gain(theta, x, row["state"])),
        pd.read_csv(FOLDER / "buses_975.csv") if data is None else data,
        {"RC": 5, "c": 1},
        equilibrium=om.Equilibrium({"EV": np.zeros(90)}, bellman),
        **design,
    )


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_bus_engines_match_a_nested_fixed_point():
    case, model = EXPECTED["buses_975"], known_steps()
    fit = model.fit()
    assert_case(fit, case, "robust")
    assert_allclose(fit.equilibrium["EV"], case["EV"], rtol=1e-4)
    assert_case(model.fit(cov="hessian"), case, "hessian")
    assert_case(model.fit(cov="influence"), case, "robust")
    assert_case(known_steps(cluster="bus").fit(), case, "clustered")
    ratio = 2 * (case["loglik"] - case["at_RC_9"]["loglik"])
    assert fit.lr_test("RC = 9").statistic == pytest.approx(ratio, abs=1e-4)


def test_the_solver_alone_finds_parameters_and_entries():
    fit = known_steps().fit(presolve=False)
    assert_case(fit, EXPECTED["buses_975"], "robust")
    assert len(fit.solve_report.route) == 1


@pytest.mark.external
def test_bus_engines_give_rusts_table_nine():
    fit = bus_cases.model(external("public/rust_group4.csv")).fit()
    assert_allclose(fit.params, [10.075, 2.293, 0.3919, 0.5953], atol=3e-4)
    assert fit.loglik == pytest.approx(-3304.155, abs=1e-3)
    assert_case(fit, EXPECTED["rust_group4"], "robust")


def test_bus_engines_recover_the_simulated_truth():
    data = om.data.simulate("buses", 300)
    fit = bus_cases.model(data).fit()
    assert ((fit.params - pd.Series(data.attrs["truth"])).abs() < 3 * fit.std_errors).all()


@rejected
def test_cereal_demand_by_gmm_and_by_empirical_likelihood():
    products = om.data.load("cereal")
    model = cereal_cases.model(products, om.data.load("cereal_agents"))
    gmm = model.fit("onestep", weight=cereal_cases.two_stage_weight(products), cov="robust")
    for fit, name, errors in (
        (gmm, "cereal_onestep", "robust"),
        (model.fit("el", cov="robust"), "cereal_el", "robust"),
    ):
        assert_case(fit, EXPECTED[name] | {"names": list(fit.params.index)}, errors)
    assert fit.tests["LR"].statistic == pytest.approx(EXPECTED["cereal_el"]["LR"], rel=1e-6)
    assert_allclose(gmm.equilibrium["delta"][:24], EXPECTED["cereal_onestep"]["delta"], atol=1e-3)
    # Written out, each market's shares would have 5.6 million second derivatives.
    assert len(FlatProgram(model.formulate("onestep").model).functions.hessian_entries()[0]) < 6e6


def means(x, theta):
    town, country = x["mean"]["town"], x["mean"]["country"]
    return {"base": om.log(country) - theta["a"], "premium": town / country - om.exp(theta["b"])}


MEANS = om.Equilibrium({"mean": {"town": 3.0, "country": 3.0}}, means)
START = {"a": 1.0, "b": 0.0}


def looked_up(row, theta, x):
    error = row["wage"] - x["mean"][row["place"]]
    return [error, error * row["city"], error * row["age"]]


def substituted(row, theta):
    error = row["wage"] - om.exp(theta["a"] + theta["b"] * row["city"])
    return [error, error * row["city"], error * row["age"]]


@pytest.fixture
def places(mroz):
    return mroz.assign(place=mroz["city"].map({0: "country", 1: "town"}))


@pytest.fixture
def twins(places):
    return om.Moments(looked_up, places, START, equilibrium=MEANS), om.Moments(
        substituted, places, START
    )


def assert_same(one, other, rtol=1e-5):
    assert_allclose(one.params, other.params, rtol=rtol)
    assert_allclose(one.std_errors, other.std_errors, rtol=rtol, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, {}) for name in ("el", "et", "cue", "etel", "ael", "onestep", "iterated")),
        ("el", {"form": "dual"}),
        ("el", {"cov": "influence"}),
        ("el", {"constraints": "b = 0.2"}),
        ("el", {"smooth": "bartlett", "bandwidth": 3}),
        ("twostep", {"cov": "influence"}),
        ("twostep", {"cov": "windmeijer"}),
        ("twostep", {"hac": "bartlett"}),
        ("twostep", {"starts": 3}),
        *(("el", {"solver": name}) for name in om.solvers.available()),
    ],
)
def test_every_method_agrees_with_the_substituted_model(twins, method, options):
    mpec, plain = (model.fit(method, **options) for model in twins)
    assert_same(mpec, plain)
    assert mpec.tests["J"].statistic == pytest.approx(plain.tests["J"].statistic, rel=1e-4)
    assert mpec.tests["J"].df == plain.tests["J"].df
    assert mpec.equilibrium["mean"]["town"] == pytest.approx(np.exp(plain.params.sum()), rel=1e-5)


def test_inference_after_the_fit_agrees_too(twins):
    mpec, plain = (pickle.loads(pickle.dumps(model.fit("el"))) for model in twins)
    for call in (
        lambda fit: fit.conf_int(method="profile"),
        lambda fit: fit.bootstrap(5, seed=0).draws,
        lambda fit: fit.delta(lambda theta: om.exp(theta["a"])),
        lambda fit: fit.bias_corrected(),
        lambda fit: fit.s_test("b = 0").statistic,
        lambda fit: fit.influence,
    ):
        assert_allclose(call(mpec), call(plain), rtol=1e-4, atol=1e-8)


def test_a_constraint_on_an_entry_is_the_same_constraint_on_the_parameters(twins):
    problem = twins[0].formulate("el")
    problem.model.cap = pyo.Constraint(expr=problem.model.mean[0] <= 4.2)
    plain = twins[1].fit("el", constraints="exp(a + b) <= 4.2", cov="influence")
    assert_same(problem.solve(), plain)
    assert len(problem.expand().equilibrium) == 2
    problem.model.equilibrium["base"].deactivate()
    with pytest.raises(om.OptModelsError, match="cannot be deactivated"):
        problem.solve()


def test_a_likelihood_with_moments_takes_an_equilibrium(places):
    def fit(mean, **equilibrium):
        return om.Likelihood(
            lambda row, *rest: row["wage"] * om.log(mean(row, *rest)) - mean(row, *rest),
            places,
            START,
            lambda row, *rest: [mean(row, *rest) - 4.1],
            **equilibrium,
        ).fit()

    mpec = fit(lambda row, _, x: x["mean"][row["place"]], equilibrium=MEANS)
    assert_same(mpec, fit(lambda row, theta: om.exp(theta["a"] + theta["b"] * row["city"])))


@pytest.mark.parametrize(
    ("labels", "key"),
    [
        ([1.0, 0.0], lambda row: row["city"]),
        ([11, 10], lambda row: row["city"] + 10),
        ([("town", 1), ("country", 0)], lambda row: (row["place"], row["city"])),
    ],
)
def test_entries_are_found_by_label_and_not_by_position(places, labels, key):
    def equations(x, theta):
        return [x["m"][labels[0]] - theta["a"] - theta["b"], x["m"][labels[1]] - theta["a"]]

    system = om.Equilibrium({"m": dict.fromkeys(labels, 0.0)}, equations)
    fit = om.Likelihood(
        lambda row, _, x: -((row["lwage"] - x["m"][key(row)]) ** 2),
        places,
        START,
        equilibrium=system,
    ).fit()
    assert_same(fit, om.LinearIV("lwage ~ city", places).fit("2sls"))


@pytest.mark.parametrize(
    ("equations", "cause"),
    [
        (lambda m, t: [m["town"] - t["a"]], "one equation for each entry, but there are 1 for 2"),
        (lambda m, t: [m["town"] - t["a"], m["town"] - t["b"]], r"leave 'mean\[country\]' free"),
        (lambda m, t: [m["town"] - m["country"] - t[k] for k in "ab"], r"do not determine mean\["),
        (lambda m, t: [m["village"], m["town"]], "no entry with the label 'village'"),
        (lambda m, t: [m["town"] ** 2 + t["a"], m["country"] - t["b"]], "no solution near"),
        (lambda m, t: [om.log(-m["town"]) + t["a"], m["country"] - t["b"]], "not finite"),
    ],
)
def test_bad_equations_are_named(places, equations, cause):
    system = om.Equilibrium(MEANS.entries, lambda x, theta: equations(x["mean"], theta))
    with pytest.raises(om.OptModelsError, match=cause):
        om.Moments(looked_up, places, START, equilibrium=system).fit()


def test_other_bad_input_is_named(places):
    with pytest.raises(om.DataError, match="no entry with the label 'suburb', which rows 5"):
        om.Moments(
            looked_up,
            places.assign(place=places.place.mask(places.index == 5, "suburb")),
            START,
            equilibrium=MEANS,
        )
    with pytest.raises(om.SpecificationError, match="three arguments"):
        om.Moments(substituted, places, START, equilibrium=MEANS)
    with pytest.raises(om.SpecificationError, match="'weight' cannot name entries"):
        om.Equilibrium({"weight": [1.0]}, means)
    with pytest.raises(om.DataError, match="stands twice"):
        om.Equilibrium({"v": pd.Series(0.0, index=[1, 1])}, means)


def test_the_fit_stays_on_the_equilibrium_that_it_starts_near(places):
    def root(start):
        system = om.Equilibrium({"r": [start]}, lambda x, theta: [x["r"][0] ** 2 - theta["a"]])
        model = om.Moments(
            lambda row, _, x: [row["wage"] - (x["r"][0] - 1) ** 2],
            places,
            {"a": 4},
            equilibrium=system,
        )
        return model.fit().equilibrium["r"][0]

    assert_allclose([root(2.0), root(-2.0)], 1 + np.sqrt(places.wage.mean()) * np.array([1, -1]))


def test_a_spec_file_and_the_demo(places, tmp_path, capsys):
    places.to_csv(tmp_path / "data.csv", index=False)
    (spec := tmp_path / "spec.toml").write_text(
        f"model = 'Moments'\ndata = 'data.csv'\nparams = {{a = 1, b = 0}}\n"
        f"function = '{__file__}:looked_up'\nequilibrium = '{__file__}:MEANS'\n"
    )
    assert main(["run", str(spec)]) == 0
    assert (
        f"{om.Moments(substituted, places, START).fit().params['a']:.4f}" in capsys.readouterr().out
    )
    assert main(["demo", "mpec"]) == 0
    assert "profile interval" in capsys.readouterr().out


@pytest.mark.parametrize(("method", "start"), [("onestep", 0.5), ("twostep", 0.0), ("el", 0.5)])
def test_a_random_coefficient_can_end_on_its_bound_of_zero(method, start):
    rng = np.random.default_rng(1)
    x = rng.normal(size=30)
    utility = -1 + x - 0.1 * x**2 + 0.3 * rng.normal(size=30)
    shares, data = 1 / (1 + np.exp(-utility)), pd.DataFrame({"x": x, "t": range(30), "u": utility})
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)

    def demand(e, theta):
        def share(t):
            chances = [om.expit(e["u"][t] + theta["sd"] * v * x[t]) for v in nodes]
            return weights / weights.sum() @ np.array(chances)

        return [share(t) - shares[t] for t in range(30)]

    def moments(row, theta, e):
        return [(theta["a"] + row["x"] - e["u"][row["t"]]) * row["x"] ** k for k in (0, 2)]

    def logit(row, theta):
        return [(theta["a"] + row["x"] - row["u"]) * row["x"] ** k for k in (0, 2)]

    equilibrium = om.Equilibrium({"u": utility}, demand)
    model = om.Moments(moments, data, {"a": -1, "sd": start}, equilibrium=equilibrium)
    fit = model.fit(method, bounds={"sd": (0, None)}, cov="robust")
    expected = om.Moments(logit, data, {"a": -1}).fit(method, cov="robust")
    assert_allclose(fit.params, [expected.params["a"], 0], atol=1e-3)
    assert_allclose(fit.std_errors, [expected.std_errors["a"], 0], rtol=1e-3)


@pytest.mark.parametrize(("periods", "b", "step"), [(200, 1.5, 1), (200, -900, 1), (200, 1e3, -1)])
def test_an_explosive_recursion_is_called_so(periods, b, step):
    y = np.random.default_rng(5).normal(size=periods)

    def recursion(x, theta):
        e = [x["e"][t] for t in range(periods)][::step]
        return [e[t] - y[t] + (theta["b"] * e[t - 1] if t else 0) for t in range(periods)]

    model = om.Likelihood(
        lambda row, theta, x: -0.5 * x["e"][row["t"]] ** 2,
        pd.DataFrame({"t": range(periods)}),
        {"b": b},
        equilibrium=om.Equilibrium({"e": np.zeros(periods)}, recursion),
    )
    with pytest.raises(om.ConvergenceError, match="explosive recursion"):
        model.fit()
