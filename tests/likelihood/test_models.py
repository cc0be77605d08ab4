"""Two steps, predictions, and what must leave an estimate alone."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import optmodels as om

MROZ = om.data.load("mroz").assign(log_age=lambda d: np.log(d.age))
SELECTION = "inlf ~ educ + age + kidslt6"
MODELS = {
    "logit": lambda data, **k: om.Logit(SELECTION, data, **k).fit(),
    "probit": lambda data, **k: om.Probit(SELECTION, data, **k).fit(),
    "poisson": lambda data, **k: om.Poisson("hours ~ educ", data, offset="log_age", **k).fit(),
    "nb2": lambda data, **k: om.NegativeBinomial("exper ~ educ", data, offset="log_age", **k).fit(),
    "interval": lambda data, **k: om.Interval("educ", data, "lower", "upper", **k).fit(),
    "heckman": lambda data, **k: om.Heckman("lwage ~ educ", data, SELECTION, **k).fit(
        start={"rho": -0.7}
    ),
    "twostep": lambda data, **k: om.Heckman("lwage ~ educ", data, SELECTION, **k).fit("twostep"),
}
every_model = pytest.mark.parametrize("fit", MODELS.values(), ids=MODELS)


@every_model
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_a_weight_is_a_row_repeated_within_one_cluster(fit):
    data = MROZ.assign(times=MROZ.index % 3, id=MROZ.index)
    weighted = fit(data.assign(times=data.times * 0.01), sample_weights="times")
    repeated = fit(data.loc[data.index.repeat(data.times)], cluster="id")
    assert_allclose(weighted.params, repeated.params, rtol=1e-6)
    assert_allclose(weighted.std_errors, repeated.std_errors, rtol=1e-6)


@every_model
@settings(max_examples=3)
@given(power=st.sampled_from([8, -6, 3]), seed=st.integers(0, 9))
def test_units_and_the_order_of_rows_change_no_t_value(fit, power, seed):
    data = MROZ.assign(educ=MROZ.educ * 10.0**power, age=MROZ.age / 10.0**power)
    assert_allclose(fit(data.sample(frac=1, random_state=seed)).tvalues, fit(MROZ).tvalues, 1e-6)


@every_model
def test_a_saved_result_predicts_new_rows_as_it_does_its_own(fit):
    result = fit(MROZ)
    own = result.predict()
    new = MROZ.loc[own.index[::-7], ["educ", "age", "kidslt6", "log_age"]]
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(new), own[new.index])


def test_a_large_sample_takes_another_path_to_the_same_estimate():
    small, large = (MODELS["nb2"](data) for data in (MROZ, pd.concat([MROZ] * 36)))
    assert_allclose(large.params, small.params, rtol=1e-8)
    assert_allclose(large.std_errors * 6, small.std_errors, rtol=1e-7)


def test_the_pyomo_objective_is_the_log_likelihood_and_takes_edits():
    problem = om.NegativeBinomial("exper ~ educ", MROZ).formulate()
    problem.model.theta["alpha"].fix(0.25)
    fit = problem.solve()
    expected = stats.nbinom.logpmf(MROZ.exper, 4, 4 / (4 + fit.predict())).sum()
    assert [pyo.value(problem.model.objective), fit.loglik] == pytest.approx([expected] * 2)
    held = om.NegativeBinomial("exper ~ educ", MROZ, alpha=0.25).fit()
    assert_allclose(fit.to_frame().drop("alpha"), held.to_frame(), rtol=1e-6)


def test_without_correlation_heckman_is_a_probit_and_a_regression():
    fit = MODELS["heckman"](MROZ)
    exact = om.Interval("educ", MROZ, lower="lwage", upper="lwage").fit()
    working = MROZ.dropna(subset="lwage")
    slope, intercept = np.polyfit(working.educ, working.lwage, 1)
    sigma = np.std(working.lwage - slope * working.educ)
    assert_allclose(exact.params, [intercept, slope, sigma], rtol=1e-7)
    apart = exact.loglik + MODELS["probit"](MROZ).loglik
    assert fit.lr_test("rho = 0").statistic == pytest.approx(2 * (fit.loglik - apart))


def test_two_steps_solve_the_stacked_equations_and_have_their_sandwich():
    selection = "inlf ~ age + agesq + faminc + kids + educ"
    fit = om.Heckman("wage ~ exper + expersq + educ + city", MROZ, selection).fit("twostep")
    data, s = MROZ.assign(Intercept=1.0), MROZ.inlf.to_numpy()
    terms = [name.partition(".")[2] for name in fit.params.index[:-2]]
    x, w = data[terms[:5]].to_numpy(), data[terms[5:]].to_numpy()

    def moments(theta):
        index, (sigma, rho) = w @ theta[5:-2], theta[-2:]
        m = (2 * s - 1) * stats.norm.pdf(index) / stats.norm.cdf((2 * s - 1) * index)
        u = s * (data.wage.fillna(0).to_numpy() - x @ theta[:5] - rho * sigma * m)
        variance = u**2 - s * sigma**2 * (1 - rho**2 * m * (m + index))
        return np.column_stack([x * u[:, None], w * m[:, None], variance, m * u])

    theta, steps = fit.params.to_numpy(), np.diag(1e-5 * fit.std_errors)
    slopes = [(moments(theta + h) - moments(theta - h)).sum(axis=0) / (2 * h.sum()) for h in steps]
    influence = np.linalg.solve(np.transpose(slopes), moments(theta).T)
    assert_allclose(influence.sum(axis=1) / fit.std_errors, 0, atol=1e-7)
    assert_allclose(fit.std_errors, np.linalg.norm(influence, axis=1), rtol=1e-6)


def test_a_two_step_rho_beyond_one_is_flagged():
    with pytest.warns(om.OptModelsWarning, match="outside"):
        om.Heckman("lwage ~ 1", MROZ, "inlf ~ educ").fit("twostep")


def test_heckmans_kinds_of_prediction():
    fit = MODELS["twostep"](MROZ)
    b = fit.params
    assert_allclose(fit.predict(), b["outcome.Intercept"] + b["outcome.educ"] * MROZ.educ)
    index = MODELS["probit"](MROZ).predict(kind="linear")
    assert_allclose(fit.predict(kind="probability"), stats.norm.cdf(index))
    mills = stats.norm.pdf(index) / stats.norm.cdf(index)
    assert_allclose(fit.predict(kind="inverse_mills"), mills)
    assert (MROZ.lwage - fit.predict(kind="conditional")).mean() == pytest.approx(0, abs=1e-9)
    with pytest.raises(om.SpecificationError, match="'conditional'"):
        fit.predict(kind="condition")


def test_fitted_means_add_up_to_the_outcome():
    assert MODELS["logit"](MROZ).predict().sum() == pytest.approx(MROZ.inlf.sum())
    assert MODELS["poisson"](MROZ).predict().sum() == pytest.approx(MROZ.hours.sum())


def test_new_rows_are_coded_as_the_sample_was_or_not_at_all():
    data = MROZ.assign(place=np.where(MROZ.city, "town", "country"))
    fit = om.Logit("inlf ~ center(age) + np.log(educ) + place + C(kidslt6 > 0)", data).fit()
    new = data[:5].assign(age=data.age[:5].mask([False, True, False, False, False]))
    new.loc[2, "place"], new.loc[3, "educ"] = "suburb", 0
    with pytest.warns(om.OptModelsWarning, match="no prediction for rows 2, 3"):
        predicted = fit.predict(new)
    assert_allclose(predicted, fit.predict()[:5].where([True, False, False, False, True]))
    with pytest.raises(om.DataError, match="no column 'age'"):
        fit.predict(new.drop(columns="age"))
    with pytest.raises(om.DataError, match="center\\(age\\)"):
        fit.predict(data[:2].assign(age=["young", "old"]))
    with pytest.raises(om.DataError, match="categories"):
        om.Logit("inlf ~ C(age // 20)", MROZ[MROZ.age < 60]).fit().predict(MROZ)


@pytest.mark.parametrize("design", ["cluster", "sample_weights"])
def test_clusters_and_weights_allow_no_likelihood_ratio(design):
    fit = om.Probit(SELECTION, MROZ, **{design: "age"}).fit(cov="hessian")
    assert "neither clusters nor sample weights" in " ".join(fit.to_dict()["notes"])
    for attempt in (lambda: fit.lr_test("educ = 0"), lambda: fit.conf_int(method="profile")):
        with pytest.raises(om.SpecificationError, match="not chi-square"):
            attempt()
    data = MROZ.assign(id=MROZ.index, w=3)
    trivial = om.Probit(SELECTION, data, cluster="id", sample_weights="w")
    plain = om.Probit(SELECTION, MROZ)
    ratios = [model.fit().lr_test("educ = 0").statistic for model in (trivial, plain)]
    assert ratios[0] == pytest.approx(ratios[1])


def test_the_likelihood_ratio_of_overdispersed_counts_is_flagged():
    with pytest.warns(om.OptModelsWarning, match="scores vary"):
        om.Poisson("hours ~ educ", MROZ).fit().lr_test("educ = 0")


def test_the_ratio_test_of_no_overdispersion_compares_with_poisson():
    formula = "kidsge6 ~ age"
    fit, poisson = (model(formula, MROZ).fit() for model in (om.NegativeBinomial, om.Poisson))
    assert fit.lr_test("alpha = 0").statistic == pytest.approx(2 * (fit.loglik - poisson.loglik))
