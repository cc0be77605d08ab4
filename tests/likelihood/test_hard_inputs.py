"""Inputs that break other packages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

import optmodels as om
from optmodels.likelihood import SeparationError
from references import external

MROZ = om.data.load("mroz")
WORKING = MROZ.query("inlf == 1")
SELECTION = "inlf ~ educ + age + kidslt6"


def interval(terms, data):
    return om.Interval(terms, data, lower="lower", upper="upper")


@pytest.mark.parametrize("sign", [1, -1])
def test_one_shock_in_both_equations_puts_rho_on_the_boundary(sign):
    x, z, u = np.random.default_rng(0).normal(size=(3, 400))
    data = pd.DataFrame({"x": x, "z": z, "s": 0.5 * x + z + u > 0, "y": 1 + x + sign * u})
    with pytest.warns(om.OptModelsWarning, match="'rho' is on the boundary"):
        fit = om.Heckman("y ~ x", data, selection="s ~ x + z").fit()
    assert fit.params["rho"] == pytest.approx(sign, abs=1e-5)
    assert fit.conf_int().loc["rho"].isna().all()
    assert np.isfinite(fit.to_frame().drop("rho")).all(axis=None)


def test_counts_of_two_or_three_give_poisson_with_alpha_zero():
    data = MROZ.assign(y=2 + MROZ.inlf)
    with pytest.warns(om.OptModelsWarning, match="'alpha' is on the boundary"):
        fit = om.NegativeBinomial("y ~ educ", data).fit()
    poisson = om.Poisson("y ~ educ", data).fit()
    assert fit.params["alpha"] == 0
    assert fit.conf_int().loc["alpha"].isna().all()
    assert_allclose(fit.to_frame().drop("alpha"), poisson.to_frame(), rtol=1e-6, atol=1e-12)
    assert fit.loglik == pytest.approx(poisson.loglik)


@pytest.mark.parametrize(
    "build",
    [
        lambda data: om.Logit("inlf ~ educ + idle", data),
        lambda data: om.Probit("inlf ~ educ + I(idle * 1e8)", data),
        lambda data: om.Poisson("hours ~ educ + idle", data),
        lambda data: om.NegativeBinomial("hours ~ educ + idle", data),
        lambda data: om.Heckman("lwage ~ educ", data, selection="inlf ~ educ + idle"),
        lambda data: interval(
            "educ + idle", data.assign(lower=data.hours.where(data.hours > 0), upper=data.hours)
        ),
    ],
)
def test_a_dummy_whose_ones_all_have_one_outcome_is_named_with_its_rows(build):
    idle = (MROZ.inlf == 0) & (MROZ.age > 55)
    with pytest.raises(SeparationError, match="idle") as caught:
        build(MROZ.assign(idle=idle)).fit()
    assert len(caught.value.terms) == 1
    assert caught.value.rows.equals(MROZ.index[idle])


@pytest.mark.parametrize("model", [om.Logit, om.Probit])
@pytest.mark.parametrize(
    ("y", "terms", "count"),
    [
        (MROZ.educ + MROZ.age > 55, ["educ", "age"], 753),
        (np.where(MROZ.educ == 12, MROZ.inlf, MROZ.educ > 12), ["educ"], (MROZ.educ != 12).sum()),
        (1, ["Intercept"], 753),
    ],
    ids=["complete", "quasi", "constant"],
)
def test_separation_by_a_combination(model, y, terms, count):
    with pytest.raises(SeparationError) as caught:
        model("y ~ educ + age + exper", MROZ.assign(y=y)).fit()
    assert (caught.value.terms, len(caught.value.rows)) == (terms, count)


def test_a_separated_base_level_is_named_and_dropping_the_rows_mends_it():
    group = np.where(MROZ.index < 9, "a", np.where(MROZ.index > 740, "d", MROZ.city.map(str)))
    data = MROZ.assign(group=pd.Categorical(group, ["a", "0", "1", "d"]))
    with pytest.raises(SeparationError) as caught:
        om.Probit("inlf ~ educ + group", data).fit()
    assert caught.value.terms == ["group[T.d]", "group[base level]"]
    assert om.Probit("inlf ~ educ + group", data.drop(caught.value.rows)).fit().nobs == 753 - 21


def test_separation_is_cured_by_a_restriction_that_binds_and_hidden_by_no_weightless_row():
    data = MROZ.assign(d=MROZ.index < 20)
    model = om.Logit("inlf ~ educ + d", data)
    assert model.fit(constraints="d = 2").params["d"] == pytest.approx(2)
    assert model.fit(bounds={"d": (None, 3)}).params["d"] == pytest.approx(3)
    for loose in ("d >= 0", "d + educ >= 1", "d <= 1000"):
        with pytest.raises(SeparationError):
            model.fit(constraints=loose)
    data = data.assign(d=data.d | (data.index == 700), w=1.0 * (data.index != 700))
    assert om.Logit("inlf ~ educ + d", data).fit().nobs == 753
    with pytest.raises(SeparationError):
        om.Logit("inlf ~ educ + d", data, sample_weights="w").fit()


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (lambda row, t: t["b"] * row["d"] + t["c"] * row["educ"], "keeps rising.* in 'b'\\."),
        (lambda row, t: t["b"] * t["c"] * row["educ"], "do not determine 'b', 'c'"),
        (lambda row, t: (t["b"] + t["c"]) * row["educ"], "do not determine 'b', 'c'"),
    ],
)
def test_plateaus_and_ridges_of_any_density_are_refused(index, message):
    def density(row, theta):
        return om.log_expit((2 * row["inlf"] - 1) * (theta["a"] + index(row, theta)))

    model = om.Likelihood(density, MROZ.assign(d=MROZ.index < 20), {"a": 0, "b": 1, "c": 0.3})
    with pytest.raises(om.IdentificationError, match=message):
        model.fit()


def test_a_start_on_a_saddle_is_not_returned():
    model = om.Likelihood(lambda row, t: -((row["educ"] - t["a"] ** 2) ** 2), MROZ, {"a": 0})
    assert model.fit().params["a"] ** 2 == pytest.approx(MROZ.educ.mean())


def test_intervals_with_one_cut_point_are_a_probit_once_sigma_is_fixed():
    works = MROZ.inlf == 1
    data = MROZ.assign(lower=np.where(works, 0, -np.inf), upper=np.where(works, np.inf, 0))
    with pytest.raises(om.IdentificationError, match="'sigma' is not identified"):
        interval("educ", data).fit()
    fixed = interval("educ", data).fit(constraints="sigma = 1").to_frame().drop("sigma")
    assert_allclose(fixed, om.Probit("inlf ~ educ", MROZ).fit().to_frame(), rtol=1e-6)


def test_sigma_going_to_zero_or_infinity_is_refused():
    with pytest.raises(om.IdentificationError, match="every row within its bounds"):
        interval("lwage", WORKING).fit()
    works = MROZ.inlf == 1
    data = MROZ.assign(lower=MROZ.exper.where(works), upper=MROZ.exper.mask(works))
    with pytest.raises(om.IdentificationError, match="infinity"):
        interval("educ", data).fit()


def test_an_iteration_limit_is_an_error():
    with pytest.raises(om.ConvergenceError) as caught:
        om.Probit(SELECTION, MROZ).fit(solver=om.solvers.Solver("ipopt", max_iter=1))
    assert list(caught.value.last_iterate.index) == ["Intercept", "educ", "age", "kidslt6"]


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_values_missing_by_design_keep_their_rows_and_others_share_one_mask():
    data = MROZ.assign(exper=MROZ.exper.where(MROZ.inlf == 1), id=MROZ.age.astype(float))
    data = data.astype({"inlf": "Int64"}).set_axis([0] * len(data))
    for position, name in [(0, "exper"), (1, "wage"), (2, "inlf"), (700, "id")]:
        data.iloc[position, data.columns.get_loc(name)] = np.nan
    before, complete = data.copy(), MROZ.drop([0, 1, 2, 700]).assign(id=MROZ.age)
    fit, expected = (
        om.Heckman("np.log(wage) ~ exper", each, SELECTION, cluster="id").fit("twostep")
        for each in (data, complete.fillna({"wage": 0}))
    )
    assert fit.nobs == 749
    assert "4 dropped" in fit.summary()
    assert_allclose(fit.to_frame(), expected.to_frame(), rtol=1e-8)
    pd.testing.assert_frame_equal(data, before)
    assert interval("educ", MROZ).fit().nobs == 428


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: om.Logit("kidslt6 ~ age", MROZ), om.DataError, "must be 0 or 1"),
        (lambda: om.Probit("inlf ~ np.log(hours)", MROZ), om.DataError, "log.*rows 428"),
        (lambda: om.Probit("inlf ~ inlf", MROZ), om.SpecificationError, "outcome and a regressor"),
        (lambda: om.Probit("inlf ~ city + I(1 - city)", MROZ), om.IdentificationError, "city"),
        (lambda: om.Probit(SELECTION, MROZ[:3]), om.IdentificationError, "only 3 rows"),
        (lambda: om.Probit(SELECTION, MROZ).fit("el"), om.SpecificationError, "'ml'"),
        (lambda: om.Poisson("lwage ~ age", MROZ), om.DataError, "negative in rows"),
        (lambda: om.Poisson("exper ~ age", MROZ, offset="hours"), om.DataError, "in logs"),
        (lambda: om.NegativeBinomial("exper ~ 1", MROZ, alpha=-1), om.SpecificationError, "alpha"),
        (
            lambda: om.NegativeBinomial("exper ~ alpha", MROZ.assign(alpha=MROZ.age)),
            om.SpecificationError,
            "Rename",
        ),
        (
            lambda: om.Poisson("exper ~ age", MROZ).fit(start={"age": 30}),
            om.DataError,
            "starting values",
        ),
        (lambda: interval("lwage ~ educ", MROZ), om.SpecificationError, "regressors alone"),
        (lambda: om.Interval("educ", MROZ, "upper", "lower"), om.DataError, "exceeds"),
        (lambda: interval("educ", MROZ).fit(start={"sigma": -1}), om.SpecificationError, "limits"),
        (lambda: om.Heckman("lwage ~ educ", WORKING, SELECTION), om.IdentificationError, "both"),
        (lambda: om.Heckman("lwage ~ educ", MROZ, "hours ~ age"), om.DataError, "0 or 1"),
        (lambda: om.Heckman("lwage ~ inlf", MROZ, SELECTION), om.IdentificationError, "selected"),
        (
            lambda: om.Heckman("I(2 * educ) ~ educ", MROZ, SELECTION).fit(),
            om.IdentificationError,
            "exactly",
        ),
        (
            lambda: om.Heckman("lwage ~ city", MROZ, "inlf ~ city").fit("twostep"),
            om.IdentificationError,
            "Mills",
        ),
    ],
)
def test_bad_input_is_refused_by_name(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_too_few_clusters_are_flagged():
    with pytest.warns(om.OptModelsWarning, match="2 clusters for 4 parameters"):
        om.Logit(SELECTION, MROZ, cluster="city").fit()


@pytest.mark.external
def test_citations_with_many_industry_dummies_solve_their_score_equations():
    data = external("public/us_patents_rd.csv")
    fit = om.NegativeBinomial("cites ~ np.log(sales) + C(industry) + C(year)", data).fit()
    mean = fit.predict()
    scores = (data.cites - mean) / (1 + fit.params["alpha"] * mean)
    assert scores.groupby(data.industry).sum().abs().max() < 1e-6


@pytest.mark.external
def test_research_in_ecuador_has_separated_industries_and_two_maxima():
    data = external("public/ecuador_innovation.csv").query("employees_2014 > 0 and sales_2014 > 0")
    terms = "np.log(employees_2014) + group + foreign_pct + cooperates + industry"
    data = data.dropna().assign(s=data.rd_2014 > 0)
    formulas = {"formula": f"np.log(rd_2014) ~ {terms}", "selection": f"s ~ {terms}"}
    with pytest.raises(SeparationError) as caught:
        om.Heckman(data=data, **formulas).fit()
    assert caught.value.rows.equals(
        data.index[data.groupby("industry").s.transform("nunique") == 1]
    )
    with pytest.warns(om.OptModelsWarning, match="several optima"):
        fit = om.Heckman(data=data.drop(caught.value.rows), **formulas).fit()
    assert "only normality identifies" in " ".join(fit.to_dict()["notes"])


@pytest.mark.parametrize("start", [None, {"a": 9}])
def test_every_separated_row_is_listed_whatever_the_start(start):
    data = MROZ.assign(a=MROZ.index < 5, b=MROZ.index > 749)
    with pytest.raises(SeparationError) as caught:
        om.Probit("inlf ~ educ + a + b", data).fit(start=start)
    assert list(caught.value.rows) == [0, 1, 2, 3, 4, 750, 751, 752]


@pytest.mark.parametrize("y", [MROZ.exper, 2 + MROZ.inlf], ids=["over", "under"])
def test_alpha_constrained_to_zero_is_pinned_and_priced_by_its_score(y):
    data = MROZ.assign(y=y)
    fit = om.NegativeBinomial("y ~ educ", data).fit(constraints="alpha = 0")
    score = ((y - om.Poisson("y ~ educ", data).fit().predict()) ** 2 - y).sum() / 2
    assert fit.std_errors["alpha"] == 0
    assert fit.shadow_prices["alpha = 0"] == pytest.approx(-score)


def selected_sample(seed, n, rho):
    x, z, u, e = np.random.default_rng(seed).normal(size=(4, n))
    y = 1 + x + 2 * (rho * u + np.sqrt(1 - rho**2) * e)
    return pd.DataFrame({"x": x, "z": z, "s": 0.3 + 0.5 * x + z + u > 0, "y": y})


def height_at_perfect_correlation(data):
    """Maximise the likelihood that is left at rho = 1, in which selection is a constraint."""
    ones, others = data[data.s], data[~data.s]

    def index(p, rows):
        return p[0] + p[1] * rows.x.to_numpy() + p[2] * rows.z.to_numpy()

    def shock(p):
        return p[5] * ones.y.to_numpy() - p[3] - p[4] * ones.x.to_numpy()

    def loss(p):
        density = norm.logpdf(shock(p)) + np.log(p[5])
        return -density.sum() - norm.logcdf(-index(p, others)).sum()

    selected = {"type": "ineq", "fun": lambda p: index(p, ones) + shock(p)}
    bounds = [(None, None)] * 5 + [(0.01, None)]
    return -minimize(loss, [3, 0, 0, 0, 0, 0.5], bounds=bounds, constraints=selected).fun


@pytest.mark.parametrize("seed", [1, 7])
def test_a_narrow_peak_at_the_limit_of_rho_is_found_beside_the_inner_one(seed):
    data = selected_sample(seed, 60, 0.8)
    with pytest.warns(om.OptModelsWarning, match="'rho' is on the boundary|several optima"):
        fit = om.Heckman("y ~ x", data, selection="s ~ x + z").fit()
    assert fit.loglik == pytest.approx(height_at_perfect_correlation(data), abs=0.1)
    assert fit.params["rho"] > 0.9999
    assert fit.optima["rho"].iloc[1] < 0.99


def test_a_start_where_rho_has_no_curvature_does_not_crash_the_solver():
    data = selected_sample(0, 60, 0.8)
    model = om.Heckman("y ~ x", data, selection="s ~ x + z")
    far_inside = {"selection.Intercept": 8, "rho": 0.95}
    with pytest.warns(om.OptModelsWarning, match="'rho' is on the boundary"):
        fit = model.fit(start=far_inside)
    assert fit.loglik == pytest.approx(height_at_perfect_correlation(data), abs=0.1)
