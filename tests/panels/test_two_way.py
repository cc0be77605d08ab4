import numpy as np
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from absorbed_cases import FIRMS, assert_same, cases, check_case, panel

IV = "y ~ x + [d ~ z1 + z2]"
WAYS = ["firm", "period"]
DATA = panel(40, 60).eval("period = year // 2").assign(pair=lambda d: d.firm * 100 + d.period)
DATA = DATA.assign(high=1 * (DATA["y"] > 0), low=np.floor(DATA["y"]), top=np.floor(DATA["y"]) + 1)


@pytest.mark.parametrize("case", cases("two-way clusters"))
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_reference_values(case):
    check_case(case)


def mean_moment(row, theta):
    return {"y": row["y"] - theta["mean"]}


def normal_density(row, theta):
    return -((row["y"] - theta["mean"]) ** 2) / 2


FITS = {
    "2sls": lambda **design: om.LinearIV(IV, DATA, sample_weights="w", **design).fit("2sls"),
    "moments": lambda **design: om.Moments(mean_moment, DATA, {"mean": 0}, **design).fit("twostep"),
    "density": lambda **design: om.Likelihood(normal_density, DATA, {"mean": 0}, **design).fit(),
    "logit": lambda **design: om.Logit("high ~ x", DATA, **design).fit(),
    "nb2": lambda **design: om.NegativeBinomial("count ~ z1", DATA, **design).fit(),
    "poisson": lambda **design: om.Poisson("count ~ x | firm + year", DATA, **design).fit(),
    "interval": lambda **design: om.Interval("x", DATA, lower="low", upper="top", **design).fit(),
}


def combined(fit):
    first, second, both = (fit(cluster=name).cov for name in (*WAYS, "pair"))
    return first + second - both


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_the_covariance_is_that_of_each_way_less_that_of_the_pairs(fit):
    assert_allclose(fit(cluster=WAYS).cov, combined(fit), rtol=1e-6)


@pytest.mark.parametrize("method", ["ml", "twostep"])
@pytest.mark.filterwarnings(
    "ignore:(The two-way covariance is indefinite|There are several optima)"
)
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_heckman_has_them_too(method):
    data = FIRMS.eval("pair = industry * 10000 + year")

    def fit(**design):
        return om.Heckman("y ~ x1", data, selection="export ~ x1 + x2", **design).fit(method)

    first, second, both = (fit(cluster=name).cov for name in ("industry", "year", "pair"))
    sizes, directions = np.linalg.eigh(first + second - both)
    repaired = directions * np.maximum(sizes, 0) @ directions.T
    assert_allclose(fit(cluster=["industry", "year"]).cov, repaired, rtol=1e-5)


def test_two_step_gmm_weights_by_the_two_way_covariance():
    ones = np.ones(len(DATA))
    x, z = np.c_[ones, DATA[["x", "d"]]], np.c_[ones, DATA[["x", "z1", "z2"]]]
    y, (firm, period) = DATA["y"].to_numpy(), DATA[WAYS].to_numpy().T
    near = (firm[:, None] == firm) | (period[:, None] == period)

    def step(weight):
        theta = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)
        g = z * (y - x @ theta)[:, None]
        return theta, g.sum(axis=0), np.linalg.inv(g.T @ near @ g)

    weight = step(np.linalg.inv(z.T @ z))[2]
    theta, total, last = step(weight)
    fit = om.LinearIV(IV, DATA, cluster=WAYS).fit("twostep")
    assert_allclose(fit.params, theta, rtol=1e-7)
    assert_allclose(fit.cov, np.linalg.inv(x.T @ z @ last @ z.T @ x), rtol=1e-7)
    assert fit.tests["J"].statistic == pytest.approx(total @ weight @ total)


def test_nested_clusters_are_the_coarser_ones_and_order_is_idle():
    fit = FITS["2sls"]
    assert_same(fit(cluster=["pair", "firm"]), fit(cluster=["firm"]))
    assert_same(fit(cluster=("period", "firm")), fit(cluster=WAYS))


def test_the_summary_and_the_small_sample_factor_count_each_way():
    model = om.LinearIV(IV, DATA, cluster=WAYS)
    fit, rows = model.fit("2sls"), len(DATA)
    assert "in 40 clusters of firm and 30 clusters of period" in str(fit.summary())
    assert "40 and 30" in str(om.table([fit]))
    ratio = model.fit("2sls", small_sample=True).cov / fit.cov
    assert_allclose(ratio, 30 / 29 * (rows - 1) / (rows - 3))


@pytest.mark.filterwarnings("ignore:(With 30 clusters|The standard errors of the intercept)")
def test_an_indefinite_covariance_is_repaired_with_a_warning_and_is_no_weight():
    formula = f"{IV} + C(period)"
    raw = combined(lambda **design: om.LinearIV(formula, DATA, **design).fit("2sls", cov="robust"))
    sizes, directions = np.linalg.eigh(raw)
    negative = raw.index[np.diag(raw) < 0][0]
    model = om.LinearIV(formula, DATA, cluster=WAYS)
    with pytest.warns(om.OptModelsWarning, match="indefinite") as caught:
        fit = model.fit("2sls")
    assert f"variance of {negative!r}" in str(caught[0].message)
    assert_allclose(fit.cov, directions * np.maximum(sizes, 0) @ directions.T, atol=1e-9)
    assert "indefinite" in fit.tests["J"].note
    with pytest.raises(om.IdentificationError, match="indefinite, so its inverse is no weight"):
        model.fit("twostep")


@pytest.mark.parametrize("method", [None, "et", "cue", "etel", "ael", om.CressieRead(0.5)])
def test_gel_refuses_them_by_name(method):
    with pytest.raises(om.SpecificationError, match=r"two-way clusters \('firm', 'period'\)"):
        om.LinearIV(IV, DATA, cluster=WAYS).fit(method)


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_what_needs_independent_units_is_refused():
    # Each pair is a single row here, and still the rows are not independent.
    fit = om.Logit("high ~ x", DATA, cluster=["firm", "year"]).fit()
    with pytest.raises(om.SpecificationError, match="not chi-square"):
        fit.lr_test("x = 0")
    with pytest.raises(om.SpecificationError, match="no independent groups"):
        fit.bootstrap(reps=2)
    with pytest.raises(om.SpecificationError, match="no two-way clusters"):
        om.IPW("y ~ x", DATA, selection="high ~ z1", cluster=WAYS)


@pytest.mark.parametrize(
    ("cluster", "error", "message"),
    [
        ([], om.SpecificationError, "an empty list"),
        (["firm", "firm"], om.SpecificationError, "two different ones"),
        (["firm", "year", "period"], om.SpecificationError, "two different ones"),
        (["firm", "yr"], om.DataError, "no column 'yr'"),
        (["firm", "one"], om.DataError, "'one' has one value"),
    ],
)
def test_bad_clusters(cluster, error, message):
    with pytest.raises(error, match=message):
        om.LinearIV(IV, DATA.assign(one=1), cluster=cluster)


def test_a_row_that_lacks_either_cluster_is_dropped():
    data = DATA.assign(period=DATA["period"].where(DATA["z1"] < 2))
    assert_same(*(om.Logit("high ~ x", d, cluster=WAYS).fit() for d in (data, data.dropna())))
