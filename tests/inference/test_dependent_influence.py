"""Influence errors, stacks and minimum distance under two-way clusters and in a time series."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import optmodels as om

N, STEP = 90, 1e-4
FORMULA = "y ~ [x ~ z1 + z2]"
HAC = {"hac": "bartlett", "bandwidth": 3}
pytestmark = pytest.mark.filterwarnings("ignore:There are .* clusters")


def simulated():
    """Rows share a shock with their firm and their year, and some pairs of those have several."""
    rng = np.random.default_rng(0)
    firm, year = rng.integers(12, size=(2, N))
    z1, z2, v, u = rng.normal(size=(4, N)) + rng.normal(size=(4, 12))[:, firm] / 2
    u += rng.normal(size=12)[year]
    x = z1 + z2 + v
    columns = {"y": x + u + 0.3 * z2, "w": x - u + v, "x": x, "z1": z1, "z2": z2}
    return pd.DataFrame(columns | {"firm": firm, "year": year}, index=np.arange(N) + 100)


DATA = simulated()
X, Z = (np.column_stack([np.ones(N), DATA[names]]) for names in (["x"], ["z1", "z2"]))
TWO_WAY = np.max([np.equal.outer(way, way) for way in DATA[["firm", "year"]].to_numpy().T], axis=0)
BARTLETT = linalg.toeplitz(np.maximum(1 - np.arange(N) / 3, 0))


def weighted_estimate(method, w, kernel, centred):
    """Return the estimate when rows have the frequencies w, and pairs the mean of theirs."""
    y, slope = DATA.y.to_numpy(), Z.T * w @ X

    def moments(theta):
        return Z * (y - X @ theta)[:, None]

    def variance(theta):
        g = moments(theta) - centred * (w @ moments(theta)) / w.sum()
        return g.T @ (kernel * np.add.outer(w, w) / 2) @ g

    def gmm(s):
        left = np.linalg.solve(s, slope).T
        return np.linalg.solve(left @ slope, left @ (Z.T * w @ y))

    def gradient(theta):
        def criterion(at):
            return w @ moments(at) @ np.linalg.solve(variance(at), w @ moments(at))

        return [criterion(theta + 1e-20j * e).imag / 1e-20 for e in np.eye(2)]

    theta = gmm(Z.T * w @ Z)
    for _ in range({"2sls": 0, "iterated": 60}.get(method, 1)):
        theta = gmm(variance(theta))
    return optimize.fsolve(gradient, theta, xtol=1e-12) if method == "cue" else theta


@pytest.mark.parametrize(
    ("method", "series", "centred"),
    [
        ("2sls", False, False),
        ("twostep", False, False),
        ("iterated", False, False),
        ("twostep", True, True),
        ("cue", True, False),
        ("cue", True, True),
    ],
)
def test_influence_is_the_slope_in_a_rows_frequency_and_the_kernel_sums_it(method, series, centred):
    model = om.LinearIV(FORMULA, DATA, cluster=None if series else ["firm", "year"])
    options = (HAC if series else {}) | ({"centred": True} if centred else {})
    fit, kernel = model.fit(method, cov="influence", **options), BARTLETT if series else TWO_WAY
    for row in (0, 41, N - 1):
        up, down = (
            weighted_estimate(method, 1 + step * (np.arange(N) == row), kernel, centred)
            for step in (STEP, -STEP)
        )
        slope = (up - down) / (2 * STEP)
        np.testing.assert_allclose(fit.influence.loc[100 + row], slope, rtol=1e-4, atol=1e-7)
    shares = fit.influence.to_numpy()
    np.testing.assert_allclose(fit.cov, shares.T @ kernel @ shares, rtol=1e-8)


def test_a_likelihoods_influence_errors_under_two_way_clusters_are_its_sandwich():
    model = om.Logit("high ~ x", DATA.assign(high=1 * (DATA.y > 0)), cluster=["firm", "year"])
    np.testing.assert_allclose(model.fit(cov="influence").cov, model.fit().cov, rtol=1e-6)


def row_errors(outcome, kept):
    x, y = X[kept], DATA[outcome].to_numpy()[kept]
    errors = np.zeros((N, 2))
    errors[kept] = np.linalg.pinv(x).T * (y - x @ np.linalg.pinv(x) @ y)[:, None]
    return errors


@pytest.mark.parametrize("series", [False, True])
def test_a_stack_and_its_minimum_distance_have_the_fits_kernel(series):
    every = np.ones(N, dtype=bool)
    some = every if series else (DATA.firm != 3).to_numpy() & (np.arange(N) > 4)
    ways, options = ([None] * 2, HAC) if series else ([["firm", "year"], ["year", "firm"]], {})
    fits = {
        name: om.LinearIV(f"{name} ~ x", DATA[kept], cluster=way).fit("2sls", **options)
        for name, kept, way in zip("wy", (some, every), ways, strict=True)
    }
    errors = np.hstack([row_errors("w", some), row_errors("y", every)])
    cov = errors.T @ (BARTLETT if series else TWO_WAY) @ errors
    if series:
        both = om.stack(fits)
    else:
        with pytest.warns(om.InferenceWarning, match="indefinite"):
            both = om.stack(fits)
    shares, (sizes, directions) = errors @ [0, -1, 0, 1], np.linalg.eigh(cov)
    cov = directions * np.maximum(sizes, 0) @ directions.T
    np.testing.assert_allclose(both.cov, cov, rtol=1e-6)

    gap = om.MinimumDistance(lambda b, pi: [pi["y.x"] - pi["w.x"] - b["gap"]], both, {"gap": 0})
    assert gap.fit().cov.iloc[0, 0] == pytest.approx(cov[1, 1] - 2 * cov[1, 3] + cov[3, 3])
    variance = shares @ (BARTLETT if series else TWO_WAY) @ shares
    assert gap.fit(cov="influence").cov.iloc[0, 0] == pytest.approx(variance)
    with pytest.raises(om.SpecificationError, match="draw"):
        gap.fit().bootstrap(2)


def test_independent_fits_each_keep_their_kernel_in_a_pool():
    later = DATA.set_axis(DATA.index + N)
    fits = {
        "a": om.LinearIV("y ~ x", DATA, cluster=["firm", "year"]).fit("2sls"),
        "b": om.LinearIV("w ~ x", later).fit("2sls", **HAC),
    }
    model = om.pool(fits, common=["x"])
    influence = model.fit("onestep", cov="influence")
    np.testing.assert_allclose(influence.cov, model.fit("onestep").cov, rtol=1e-6, atol=1e-12)


def test_a_stack_refuses_fits_whose_dependence_differs():
    model = om.LinearIV("y ~ x", DATA)
    series = model.fit("2sls", **HAC)
    two_way = om.LinearIV("y ~ x", DATA, cluster=["firm", "year"]).fit("2sls")
    moved = DATA.assign(year=DATA.year.array[::-1])
    cases = [
        (series, model.fit("2sls"), "same hac="),
        (series, model.fit("2sls", hac="bartlett", bandwidth=4), "bandwidth 4"),
        (series, om.LinearIV("y ~ x", DATA[1:]).fit("2sls", **HAC), "same rows"),
        (series, model.fit("el", smooth="truncated", bandwidth=1), "smooth="),
        (two_way, om.LinearIV("y ~ x", DATA, cluster="firm").fit("2sls"), "same two-way"),
        (two_way, om.LinearIV("y ~ x", moved, cluster=["firm", "year"]).fit("2sls"), "different"),
    ]
    for first, second, cause in cases:
        with pytest.raises(om.OptModelsError, match=cause):
            om.stack({"a": first, "b": second})


@pytest.mark.filterwarnings("ignore:The two-way covariance is indefinite")
def test_a_production_function_takes_two_way_clusters():
    """The first stage of Levinsohn and Petrin is least squares, and gives labour's elasticity."""
    firms = om.data.simulate("proxy", 60)
    roles = {"firm": "firm", "time": "year", "output": "y", "free": ["l"], "state": ["k"]}
    options = {"proxy": "m", "degree": 1, "law_degree": 1, "cluster": ["firm", "year"]}
    fit = om.LevinsohnPetrin(firms, **roles, **options).fit(cov="influence")
    x = np.column_stack([firms[["l", "k", "m"]], np.ones(len(firms))])
    shares = np.linalg.pinv(x)[0] * (firms.y - x @ np.linalg.pinv(x) @ firms.y)
    np.testing.assert_allclose(fit.influence["l"], shares.loc[fit.influence.index], atol=1e-8)
    same = [np.equal.outer(way, way) for way in firms[["firm", "year"]].to_numpy().T]
    influence = fit.influence.loc[firms.index].to_numpy()
    sizes, directions = np.linalg.eigh(influence.T @ np.max(same, axis=0) @ influence)
    cov = directions * np.maximum(sizes, 0) @ directions.T
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-6, atol=1e-12)
    assert np.isfinite(om.production.ols(fit).std_errors["l"])
