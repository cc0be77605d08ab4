import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optmodels as om
from absorbed_cases import CASES, FIRMS, FIRMS_IV, assert_same, cases, check_case, panel
from optmodels.api.model import specification_of
from optmodels.cli.main import main
from optmodels.sample import effects as effects_module
from optmodels.sample.effects import Effects, Projection
from references import FOLDER, assert_named

IV = "y ~ x + [d ~ z1 + z2]"
DATA = panel()


@pytest.mark.parametrize("case", cases("absorbed effects"))
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_reference_values(case):
    check_case(case)


def test_the_effects_cost_degrees_of_freedom():
    model, also = om.LinearIV(FIRMS_IV, FIRMS), CASES["firms_fe_2sls"]["also"]
    assert_named(model.fit("2sls", cov="classical").std_errors, also["std_errors_classical"])
    assert_named(model.fit("2sls", small_sample=True).std_errors, also["std_errors_small_sample"])


def test_sargan_counts_only_the_rows_that_the_effects_leave():
    absorbed = om.LinearIV(f"{IV} | firm", DATA).fit("2sls").tests["Sargan"].statistic
    explicit = om.LinearIV(f"{IV} + C(firm)", DATA).fit("2sls").tests["Sargan"].statistic
    assert absorbed == pytest.approx(explicit * (len(DATA) - 24) / len(DATA))


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_effects_within_clusters_count_as_one_intercept():
    model = om.LinearIV(f"{IV} | firm + year", DATA, cluster="firm")
    ratio = model.fit("2sls", small_sample=True).cov / model.fit("2sls").cov
    assert_allclose(ratio, 24 / 23 * (len(DATA) - 1) / (len(DATA) - 2 - 12))


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("firm", "C(firm)"),
        ("C(year) + `firm`", "C(firm) + C(year)"),
        ("firm + industry", "C(firm)"),
        ("industry:year", "C(cell)"),
        ("industry^year + industry + year", "C(cell)"),
        ("industry*year", "C(cell)"),
    ],
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_two_stage_least_squares_is_that_with_dummies(effects, dummies, weights):
    data = DATA.assign(cell=DATA["industry"] * 100 + DATA["year"])
    absorbed = om.LinearIV(f"{IV} | {effects}", data, sample_weights=weights).fit("2sls")
    explicit = om.LinearIV(f"{IV} + {dummies}", data, sample_weights=weights).fit("2sls")
    assert_same(absorbed, explicit)
    assert_allclose(absorbed.first_stage, explicit.first_stage)


@pytest.mark.parametrize(
    "method", ["el", "et", "cue", "hellinger", "etel", "ael", "onestep", "twostep", "iterated"]
)
def test_every_method_runs_on_the_residuals(method):
    dummies = pd.get_dummies(DATA[["firm", "year"]].astype(str)).to_numpy(float)
    columns = DATA[["y", "x", "d", "z1", "z2"]]
    residuals = columns - dummies @ np.linalg.lstsq(dummies, columns)[0]
    plain = om.LinearIV("y ~ 0 + x + [d ~ z1 + z2]", residuals).fit(method)
    assert_same(om.LinearIV(f"{IV} | firm + year", DATA).fit(method), plain)


def test_categories_keep_a_base_level_and_the_dot_leaves_out_the_effects():
    data = DATA.assign(kind=np.where(DATA["z1"] > 0, "a", "b"))[["y", "x", "kind", "firm"]]
    explicit = om.LinearIV("y ~ x + kind + C(firm)", data).fit("2sls")
    for terms in ("x + kind", "0 + x + kind", "."):
        fit = om.LinearIV(f"y ~ {terms} | firm", data).fit("2sls")
        assert list(fit.params.index) == ["x", "kind[T.b]"]
        assert_same(fit, explicit)


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_the_projection_and_the_rank_are_those_of_dense_algebra(seed, count):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers(rng.integers(1, 25, count), size=(40, count))).add_prefix("g")
    effects, weights = Effects.of(frame, [[name] for name in frame]), rng.lognormal(size=40)
    dummies, x = pd.get_dummies(frame.astype(str)).to_numpy(float), rng.normal(size=(40, 2))
    root = np.sqrt(weights)[:, None]
    fitted = dummies @ np.linalg.lstsq(dummies * root, x * root, rcond=1e-10)[0]
    assert_allclose(effects.dummies @ Projection(effects, weights).fit(x), fitted, atol=1e-9)
    assert effects.rank == np.linalg.matrix_rank(dummies)


def test_the_bound_on_the_rank_of_very_large_effects_allows_for_each_pair(monkeypatch):
    monkeypatch.setattr(effects_module, "_EXACT_RANK", 0)
    effects = Effects.of(DATA, [["firm"], ["industry", "year"], ["year"], ["industry"]])
    assert effects.rank == 24 + 2 * 12 - 2


def chain(firms=400):
    """Return workers who each join two neighbouring firms, the worst case for sweeping in turn."""
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(firms - 1), 4)
    firm = worker + np.tile([0, 0, 1, 1], firms - 1)
    x = rng.normal(size=len(firm)) + firm
    y = 2 * x + 100 * np.sin(firm / 50) + worker + rng.normal(size=len(firm))
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y})


def test_a_chain_of_workers_and_firms_is_solved_exactly():
    # A chain has no loop, so the two effects give each match a mean of its own.
    data = chain()
    x, y = (data[c] - data.groupby(["worker", "firm"])[c].transform("mean") for c in "xy")
    fit = om.LinearIV("y ~ x | worker + firm", data).fit("2sls", cov="classical")
    slope = x @ y / (x @ x)
    variance = np.sum((y - slope * x) ** 2) / (len(data) / 2 - 1) / (x @ x)
    assert_allclose([fit.params["x"], fit.std_errors["x"] ** 2], [slope, variance], rtol=1e-9)


def test_a_projection_that_has_not_converged_is_refused(monkeypatch):
    monkeypatch.setattr(effects_module, "ROUNDING", 1e-3)  # so that it stops early
    with pytest.raises(om.ConvergenceError, match="'worker', 'firm' could not be told apart"):
        om.LinearIV("y ~ x | worker + firm", chain())


def test_large_levels_and_the_type_of_the_labels_change_nothing():
    moved = DATA.assign(
        y=DATA["y"] + 1e6 * DATA["firm"],
        x=DATA["x"] + 1e4 * DATA["year"],
        firm=pd.Categorical("f" + DATA["firm"].astype(str), [f"f{i}" for i in range(30)]),
        year=pd.to_datetime(DATA["year"], unit="D"),
    )
    assert_same(*(om.LinearIV(f"{IV} | firm + year", d).fit() for d in (moved, DATA)), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_singletons_are_dropped_until_none_is_left_and_counted():
    # The first row is alone in its firm, which leaves the second alone in its year, and so on.
    extra = DATA.iloc[:4].assign(firm=[90, 91, 91, np.nan], year=[50, 50, 0, 0])
    data = pd.concat([extra, DATA], ignore_index=True)
    fit = om.LinearIV(f"{IV} | firm + year", data, cluster="firm").fit("2sls")
    assert_same(fit, om.LinearIV(f"{IV} | firm + year", DATA, cluster="firm").fit("2sls"))
    text = " ".join(str(fit.summary()).split())
    assert f"{len(DATA)} in 24 clusters of firm; 1 dropped for missing values" in text
    assert "firm (24 levels), year (12 levels); 3 singletons dropped" in text
    assert "firm, year" in str(om.table([fit]))


@pytest.mark.parametrize(("years", "factor"), [(2, "1.42"), (5, "1.12")])
def test_a_short_panel_warns_unless_the_errors_allow_for_it(years, factor):
    data = panel(200, years)
    model = om.LinearIV("y ~ x | firm", data)
    with pytest.warns(om.OptModelsWarning, match=f"{factor} times as large.*Cluster by 'firm'"):
        model.fit("2sls")
    with pytest.warns(om.OptModelsWarning, match="so short a panel"):
        om.LinearIV("y ~ x | firm", data.assign(g=np.arange(len(data)) // 3), cluster="g").fit()
    model.fit("2sls", small_sample=True)
    model.fit("2sls", cov="classical")
    om.LinearIV("y ~ x | firm", data, cluster="firm").fit()


def test_an_absorbed_instrument_is_dropped_with_a_warning():
    with pytest.warns(om.OptModelsWarning, match="'industry' is a combination of 'firm'"):
        model = om.LinearIV("y ~ x + [d ~ z1 + industry + z2] | firm", DATA)
    assert_same(model.fit(), om.LinearIV(f"{IV} | firm", DATA).fit())


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ x + industry | firm", om.IdentificationError, "'firm' absorb 'industry'"),
        ("y ~ I(year / 3 - firm) | firm + year", om.IdentificationError, "absorb 'I.year / 3"),
        ("y ~ x + I(x + year) | firm + year", om.IdentificationError, "less their effects"),
        ("y ~ [d ~ industry] | firm", om.IdentificationError, "only 0 independent instruments"),
        ("industry ~ x | firm + year", om.DataError, "absorb all of 'industry'"),
        ("y ~ x | firm:year", om.DataError, "alone in a group of 'firm:year'"),
        ("y ~ x | firm:x", om.DataError, "'x' holds measurements"),
        ("y ~ x | frm", om.DataError, "Did you mean 'firm'"),
        ("y ~ 1 | firm", om.SpecificationError, "no regressor beside"),
        ("y ~ x |", om.SpecificationError, "the effects come last"),
        ("y ~ x | 0", om.SpecificationError, "names no effect"),
        ("y ~ x | firm | d ~ z1", om.SpecificationError, "the effects come last"),
        ("y ~ x | firm + [d ~ z1]", om.SpecificationError, "the effects come last"),
        ("y ~ x | log(firm)", om.SpecificationError, "An effect is a column"),
    ],
)
def test_bad_formulas_name_their_cause(formula, error, message):
    with pytest.raises(error, match=message):
        om.LinearIV(formula, DATA)


def test_an_exact_fit_is_refused():
    with pytest.raises(om.IdentificationError, match="fit the 4 rows exactly"):
        om.LinearIV("y ~ x | firm + year", panel(2, 2))


@pytest.mark.parametrize("model", [om.Logit, om.NegativeBinomial])
def test_other_models_refuse_effects(model):
    with pytest.raises(om.SpecificationError, match="only LinearIV and Poisson absorb"):
        model("industry ~ x | firm", DATA)


@pytest.mark.parametrize("cluster", [None, "firm"])
@pytest.mark.parametrize(
    ("model", "formula", "method"),
    [(om.LinearIV, FIRMS_IV, "2sls"), (om.Poisson, "count ~ x1 + x2 | firm + year", "ml")],
)
@pytest.mark.filterwarnings("ignore:The standard errors are too small")
def test_a_bootstrap_draw_absorbs_its_own_effects(model, formula, method, cluster):
    built = model(formula, FIRMS, cluster=cluster, sample_weights="weight")
    draws = built.fit(method).bootstrap(reps=2, seed=3)
    sample = specification_of(built).sample
    rng, count = np.random.default_rng(np.random.SeedSequence(3).spawn(1)[0]), len(sample.units)
    drawn = FIRMS.loc[sample.take(np.sort(rng.choice(count, count))).index]
    again = model(formula, drawn, sample_weights="weight").fit(method)
    assert_allclose(draws.draws.iloc[0], again.params, rtol=1e-7)


def test_a_firm_drawn_twice_has_two_effects():
    model = specification_of(om.LinearIV(f"{IV} | firm + year", DATA, cluster="firm"))
    sample = model.resampled(lambda count: np.arange(count) // 2).sample
    assert (sample.absorbed, sample.absorbed_across_clusters) == (24 + 12 - 1, 12)


def test_a_category_that_only_singletons_have_gets_no_dummy():
    data = pd.concat([DATA, DATA.iloc[:1].assign(firm=90, z1=99)], ignore_index=True)
    data["kind"] = pd.cut(data["z1"], [-9, 0, 9, 100], labels=["a", "b", "c"])
    assert list(om.LinearIV("y ~ kind | firm", data).fit("2sls").params.index) == ["kind[T.b]"]


def test_a_fit_pickles_and_stacks():
    fits = {k: om.LinearIV(f"y ~ x | {k}", DATA).fit("2sls") for k in ("firm", "year")}
    fits = pickle.loads(pickle.dumps(fits))
    assert_allclose(om.stack(fits).std_errors, [fit.std_errors["x"] for fit in fits.values()])


def test_the_command_line_and_spec_files(tmp_path, capsys):
    path, spec = FOLDER / "absorbed" / "firms.csv", tmp_path / "spec.toml"
    spec.write_text(
        f"model = 'LinearIV'\nformula = '{FIRMS_IV}'\ndata = '{path}'\n"
        "cluster = ['firm', 'year']\nmethod = '2sls'\n"
    )
    fit = ["fit", FIRMS_IV, str(path), "--method", "2sls", "--cluster", "firm", "--cluster", "year"]
    counts = ["fit", "count ~ x1 + x2 | firm + year", str(path), "--model", "Poisson"]
    for arguments, case in [
        (fit, "firms_fe_twoway_2sls"),
        (["run", str(spec)], "firms_fe_twoway_2sls"),
        ([*counts, "--cluster", "firm"], "firms_fe_poisson"),
    ]:
        assert main([*arguments, "--json"]) == 0
        errors = pd.Series(json.loads(capsys.readouterr().out)["std_errors"])
        assert_named(errors, CASES[case]["expected"]["std_errors"])


@pytest.fixture
def accounts():
    """Logs that vary little within a firm, with sums that were made in single precision."""
    rng = np.random.default_rng(5)
    firm, year = np.divmod(np.arange(300), 10)
    price, sold = np.float32([[7], [11]] + rng.normal(size=(2, 30))[:, firm])
    price, sold = np.float32([price, sold] + 0.04 * rng.normal(size=(2, 300)))
    data = pd.DataFrame({"firm": firm, "year": 2000 + year, "price": price, "sold": sold})
    return data.assign(
        sales=price + sold,
        real=price - np.float32(0.03 * year),
        cost=price + 2 * sold + 0.1 * rng.normal(size=300),
        y=rng.poisson(5, 300),
    )


@pytest.mark.parametrize("model", [om.LinearIV, om.Poisson])
@pytest.mark.parametrize(
    "terms",
    [
        "price + sold + sales | firm",
        "sales + sold + I(price / 3) | firm",
        "I(price / 3) + I(sold / 3) + I(sales / 3) | firm",
        "price + real | firm + year",
    ],
)
def test_columns_collinear_in_single_precision_are_refused_as_with_dummies(accounts, model, terms):
    with pytest.raises(om.IdentificationError, match="collinear.*price"):
        model(f"y ~ {terms}", accounts, cluster="firm")


def test_a_sum_in_single_precision_is_no_further_instrument(accounts):
    with pytest.warns(om.OptModelsWarning, match="'sales' is a combination of 'price', 'sold'"):
        model = om.LinearIV("y ~ [cost ~ price + sold + sales] | firm", accounts, cluster="firm")
    assert model.fit("2sls").tests["J"].df == 1


def test_whole_numbers_lose_no_digits_to_the_effects(accounts):
    raw, centred = (
        om.LinearIV("y ~ t + I(t**2) + I(t**3) | firm", accounts.assign(t=t), cluster="firm")
        for t in (accounts.year, accounts.year - 2005)
    )
    cubic = centred.fit("2sls").params.iloc[-1]
    assert raw.fit("2sls").params.iloc[-1] == pytest.approx(cubic, rel=1e-4)


def two_periods(firms):
    """Return a simulated panel, and the standard error of its slope from first differences."""
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, firms, 2))
    y = x + rng.normal(size=(firms, 1)) + e
    dx, dy = x[:, 1] - x[:, 0], y[:, 1] - y[:, 0]
    error = np.linalg.norm(dx * (dy - dx * (dx @ dy) / (dx @ dx))) / (dx @ dx)
    return pd.DataFrame({"firm": np.arange(2 * firms) // 2, "x": x.ravel(), "y": y.ravel()}), error


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("2sls", {"small_sample": True}),
        ("el", {"small_sample": True}),
        ("2sls", {"cov": "classical"}),
    ],
)
def test_every_route_allows_for_a_short_panel_if_the_covariance_does(method, options):
    data, error = two_periods(400)
    fit = om.LinearIV("y ~ x | firm", data).fit(method, **options)
    for ends in (fit.conf_int(method="profile"), fit.conf_set("x")):
        assert (ends.upper - ends.lower).item() == pytest.approx(2 * 1.96 * error, rel=0.05)
    null = f"x = {fit.params['x'] + error}"
    for test in (fit.lr_test, fit.s_test, fit.k_test):
        assert test(null).statistic == pytest.approx(1, rel=0.1)
    with pytest.warns(om.OptModelsWarning, match="short panel of the fit 'within'.*Cluster"):
        om.stack({"within": fit})


@pytest.mark.parametrize("method", ["2sls", "twostep", "el"])
def test_j_allows_for_a_short_panel_as_clusters_do(method):
    data, _ = two_periods(400)
    noise = np.random.default_rng(1).normal(size=(4, len(data)))
    data = data.assign(**{f"z{j}": data.x + each for j, each in enumerate(noise)})
    formula = "y ~ [x ~ z0 + z1 + z2 + z3] | firm"
    clustered = om.LinearIV(formula, data, cluster="firm").fit(method).tests["J"]
    allowed = om.LinearIV(formula, data).fit(method, small_sample=True).tests["J"]
    assert allowed.statistic == pytest.approx(clustered.statistic, rel=0.01)


def test_effects_written_as_dummies_get_the_ratio_of_absorbed_ones():
    data, _ = two_periods(20)
    absorbed, dummies = (
        om.LinearIV(formula, data).fit("2sls", small_sample=True)
        for formula in ("y ~ x | firm", "y ~ x + C(firm)")
    )
    expected = absorbed.wald("x = 0.8").statistic
    assert absorbed.lr_test("x = 0.8").statistic == pytest.approx(expected)
    assert dummies.lr_test("x = 0.8").statistic == pytest.approx(expected)


def test_a_region_allows_for_a_short_panel():
    data, _ = two_periods(100)
    data["w"] = np.random.default_rng(1).normal(size=200)
    fit = om.LinearIV("y ~ x + w | firm", data).fit("2sls", small_sample=True)
    profile, wald = (fit.conf_region(["x", "w"], method=m, points=4) for m in ("profile", "wald"))
    assert_allclose(profile.boundary, wald.boundary, atol=1e-5)
