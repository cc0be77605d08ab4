import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import optmodels as om
from internals import drawn, recentred

OUTCOME, BASELINE = "product2 ~ size2", "product1 ~ size1"
SELECTION = "observed ~ rd_total1 + east"


@pytest.fixture(scope="module")
def data():
    frame = om.data.simulate("ipw", 600, selectivity=2)
    return frame.assign(weight=1 + frame["firm"] % 3, region=frame["firm"] % 40)


@pytest.fixture(scope="module")
def fit(data):
    return om.IPW(OUTCOME, data, SELECTION, BASELINE).fit("twostep")


def design(frame, *names):
    return np.column_stack([np.ones(len(frame)), frame[list(names)].fillna(0)])


def assert_solves(fit, moments, groups=None):
    """Compare an exactly identified fit with the root and the sandwich of NumPy moments."""

    def total(theta):
        return moments(theta).sum(axis=0)

    root = optimize.root(total, fit.params.to_numpy() + 0.01, tol=1e-12).x
    slope = np.array([total(root + step) - total(root - step) for step in 1e-6 * np.eye(len(root))])
    units = moments(root) if groups is None else pd.DataFrame(moments(root)).groupby(groups).sum()
    influence = np.asarray(units) @ np.linalg.inv(slope / 2e-6)
    assert_allclose(fit.params, root, rtol=1e-6)
    assert_allclose(fit.std_errors, np.linalg.norm(influence, axis=0), rtol=1e-6)


def assert_same(fit, other):
    assert_allclose(fit.params, other.params, rtol=1e-6)
    assert_allclose(fit.std_errors, other.std_errors, rtol=1e-6)
    assert fit.tests["J"].statistic == pytest.approx(other.tests["J"].statistic, rel=1e-6)


def test_probit_with_instruments_clusters_and_sampling_weights(data):
    x, z, w = design(data, "size2"), design(data, "size1"), design(data, "rd_total1", "east")
    y, s = data["product2"].fillna(0).to_numpy(), data["observed"].to_numpy()

    def moments(theta):
        p, density = stats.norm.cdf(w @ theta[2:]), stats.norm.pdf(w @ theta[2:])
        parts = [z.T * s / p * (y - x @ theta[:2]), w.T * density * (s - p) / (p * (1 - p))]
        return (np.vstack(parts) * data["weight"].to_numpy()).T

    survey = {"cluster": "region", "sample_weights": "weight"}
    model = om.IPW("product2 ~ [size2 ~ size1]", data, SELECTION, link="probit", **survey)
    for method in ("el", "twostep"):
        assert_solves(model.fit(method), moments, data["region"].to_numpy())


def test_every_stage_modelled(data):
    x, w1, w2 = design(data, "size2"), design(data, "east"), design(data, "rd_total1")
    y, r, s = data[["product2", "responded", "observed"]].fillna(0).to_numpy().T

    def moments(theta):
        p1, p2 = special.expit(w1 @ theta[2:4]), special.expit(w2 @ theta[4:])
        weighted = x.T * s / (p1 * p2) * (y - x @ theta[:2])
        return np.vstack([weighted, w1.T * (r - p1), w2.T * r * (s - p2)]).T

    # Nothing is known about the second stage of those who fail the first.
    unknown = data.assign(**data[["observed", "rd_total1"]].where(data["responded"] == 1))
    fit = om.IPW(OUTCOME, unknown, ["responded ~ east", "observed ~ rd_total1"]).fit()
    assert_solves(fit, moments)
    assert " ".join(fit.params.index[2:]) == (
        "responded.Intercept responded.east observed.Intercept observed.rd_total1"
    )
    assert fit.probabilities.isna().equals(data["responded"] == 0)
    assert_allclose(fit.stage_probabilities["responded"], special.expit(w1 @ fit.params[2:4]))


def test_known_probabilities_are_weighted_least_squares(data):
    known = data.assign(p=special.expit(0.2 * data["rd_total1"]).where(data["observed"] == 1))
    fit = om.IPW(OUTCOME, known, ["responded", "observed"], probabilities="p").fit()
    selected = known.query("observed == 1").assign(w=1 / known["p"])
    assert_same(fit, om.LinearIV(OUTCOME, selected, sample_weights="w").fit("2sls"))
    assert_allclose(fit.probabilities, known["p"])
    assert fit.nobs == len(data)


def test_independent_selection_is_the_complete_case_estimate(data):
    assert_same(om.IPW(OUTCOME, data, "observed").fit(), om.LinearIV(OUTCOME, data).fit())


def regression(wave):
    def moments(row, theta):
        u = row[f"product{wave}"] - theta["a"] - theta["b"] * row[f"size{wave}"]
        return [u, row[f"size{wave}"] * u]

    return moments


@pytest.mark.parametrize("method", ["el", "twostep"])
def test_a_function_agrees_with_its_formula(data, method):
    model = om.IPW(regression(2), data, SELECTION, regression(1), params={"a": 0, "b": 0})
    assert_same(model.fit(method), om.IPW(OUTCOME, data, SELECTION, BASELINE).fit(method))


def test_an_overidentified_nonlinear_function_from_a_rough_start(data):
    def moments(row, theta):
        u = row["product2"] - theta["a"] - om.exp(theta["log_b"]) * row["size2"]
        return {"one": u, "size": row["size1"] * u, "east": row["east"] * u}

    model = om.IPW(moments, data, SELECTION, params={"a": 0, "log_b": 2})
    linear = om.IPW("product2 ~ [size2 ~ size1 + east]", data, SELECTION)
    for method in ("et", "iterated"):
        own, other = model.fit(method), linear.fit(method)
        assert np.exp(own.params["log_b"]) == pytest.approx(other.params["size2"], rel=1e-6)
    likelihood = om.Logit(SELECTION, data).fit()
    for each in (model, linear):
        assert_allclose(each.fit("twostep").first_step.params[2:], likelihood.params, rtol=1e-6)


@pytest.mark.parametrize("junk", [np.inf, -999, "refused"])
def test_unselected_outcomes_are_never_read(data, fit, junk):
    lost = data["observed"] == 0
    filled = data.assign(
        **{k: data[k].astype(object).mask(lost, junk) for k in ("product2", "size2")}
    )
    before = filled.copy()
    assert_same(om.IPW("I(product2) ~ I(size2)", filled, SELECTION, BASELINE).fit("twostep"), fit)
    pd.testing.assert_frame_equal(filled, before)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(-6, 8), st.integers(-6, 8), st.integers(0, 99))
def test_units_row_order_and_labels_do_not_matter(data, fit, first, second, seed):
    size, attribute = 10.0**first, 10.0**second
    changed = data.assign(
        **data[["size1", "size2"]] * size, rd_total1=data["rd_total1"] * attribute
    )
    changed = changed.sample(frac=1, random_state=seed).set_axis(["same"] * len(data))
    other = om.IPW(OUTCOME, changed, SELECTION, BASELINE).fit("twostep")
    assert_allclose(other.params * [1, size, 1, attribute, 1], fit.params, rtol=1e-6)
    assert other.tests["J"].statistic == pytest.approx(fit.tests["J"].statistic, rel=1e-6)


@pytest.mark.parametrize("method", ["el", "twostep"])
def test_a_year_and_its_square(data, method):
    def estimate(origin):
        frame = data.assign(year=origin + data["firm"] % 30)
        terms = " + year + I(year**2)"
        return om.IPW(OUTCOME + terms, frame, SELECTION + terms, BASELINE + terms).fit(method)

    wild, tame = estimate(1990), estimate(-15)
    for name in ("size2", "selection.east"):
        assert_allclose(wild.to_frame().loc[name][:2], tame.to_frame().loc[name][:2], rtol=1e-5)


def test_orthogonalised_moments_keep_the_users_multipliers(data):
    frame = data.assign(year=1990 + data["firm"] % 30)
    terms = " + year + I(year**2)"
    fit = om.IPW(
        "product2 ~ 1" + terms, frame, "observed ~ 1" + terms, "product1 ~ 1" + terms
    ).fit()
    z, b = np.vander(frame["year"], 3, increasing=True), fit.params.to_numpy()
    p = om.expit(z @ b[3:])
    late = ((frame["product2"] - z @ b[:3]) / p).where(frame["observed"] == 1, 0)
    residuals = {"baseline.": frame["product1"] - z @ b[:3], "": late}
    residuals["selection."] = frame["observed"] - p
    names = ["Intercept", "year", fit.params.index[2]]
    tilt = sum(u * (z @ fit.multipliers[[k + j for j in names]]) for k, u in residuals.items())
    assert_allclose(fit.weights * len(frame) * (1 - tilt), 1, rtol=1e-6)


def test_categories_and_nullable_columns(data):
    frame = data.assign(late=data["dept2"], early=data["dept1"].astype(int))
    coded = om.IPW(f"{OUTCOME} + C(late)", frame, SELECTION, f"{BASELINE} + C(early)")
    frame = frame.convert_dtypes().astype({"observed": "boolean"})
    plain = om.IPW(
        f"{OUTCOME} + late", frame, "I(status == 0) ~ rd_total1 + east", f"{BASELINE} + early"
    )
    assert_same(coded.fit("twostep"), plain.fit("twostep"))


def test_constraints_ratio_tests_and_pickling(data):
    params = {"a": 0, "b": 0}
    model = om.IPW(regression(2), data, SELECTION, regression(1), params=params)
    free, held = model.fit(), pickle.loads(pickle.dumps(model.fit(constraints="b = 0.8")))
    rise = held.tests["LR"].statistic - free.tests["LR"].statistic
    assert free.lr_test("b = 0.8").statistic == pytest.approx(rise, rel=1e-6)
    assert "effective sample size" in held.summary()
    assert model.fit("twostep", constraints="b = 0.8").params["b"] == pytest.approx(0.8)


def test_windmeijer_is_a_small_correction(data, fit):
    corrected = om.IPW(OUTCOME, data, SELECTION, BASELINE).fit("twostep", cov="windmeijer")
    assert_allclose(corrected.std_errors, fit.std_errors, rtol=0.05)


def test_a_recentred_model_has_its_first_step_at_the_estimate(fit):
    first = recentred(fit).fit("twostep").first_step
    assert_allclose(first.params, fit.params, rtol=1e-6)


def test_a_bootstrap_draw_is_the_model_on_those_rows(data, fit):
    rows = np.random.default_rng(0).integers(len(data), size=len(data))
    draw = drawn(fit, rows)
    assert_same(
        draw.fit("twostep"), om.IPW(OUTCOME, data.iloc[rows], SELECTION, BASELINE).fit("twostep")
    )


def test_the_simulator_matches_its_truth_and_the_paper():
    data = om.data.simulate("ipw", 30_000)
    spec = data.attrs
    fit = om.IPW(spec["outcome"], data, spec["selection"], spec["baseline"]).fit("twostep")
    assert ((fit.params - pd.Series(spec["truth"])) / fit.std_errors).abs().max(skipna=False) < 3.5
    shares = data["status"].value_counts(normalize=True).sort_index()
    assert_allclose(shares, np.array([449, 60, 180, 374]) / 1063, atol=0.015)
    columns = data[["product1", "process1", "size1", "dept1"]]
    # Table A2's coefficients at Table 2's mean size and share with a department
    outcomes = np.array([[-5.84, 0.77, 1.5], [-5.89, 0.68, 0.63]]) @ [1, 5.4381, 0.5513]
    assert_allclose(columns.mean(), [*outcomes, 5.4381, 0.5513], atol=0.04)
    assert_allclose(columns.std(), [2.271, 1.918, 1.634, 0.498], rtol=0.05)
