"""Problems on which a solver, left to itself, ends in the wrong place."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import optmodels as om
from references import external, rejected

pytestmark = pytest.mark.filterwarnings("ignore:The instruments of .* are weak")


@pytest.mark.parametrize("method", ["el", "iterated"])
def test_gamma_moments_from_beside_their_pole(method):
    def moments(row, theta):
        x, shape, rate = row["wt71"], theta["shape"], theta["rate"]
        return [x - shape / rate, x**2 - shape * (shape + 1) / rate**2, 1 / x - rate / (shape - 1)]

    data = om.data.load("nhefs")
    mean, variance = data.wt71.mean(), data.wt71.var()
    near = {"shape": mean**2 / variance, "rate": mean / variance}
    far, close = (om.Moments(moments, data, p).fit(method) for p in ({"shape": 2, "rate": 1}, near))
    assert_allclose(far.params, close.params, rtol=1e-6)
    assert far.params["shape"] / far.params["rate"] == pytest.approx(mean, abs=1)


@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("method", ["el", "cue"])
@rejected
def test_a_dummy_for_one_row_in_a_rejected_model(method, form):
    data = om.data.simulate("iv", 600, strength=0.3).assign(only=np.arange(600) == 3)
    data["y"] += 0.6 * data.z1
    fit = om.LinearIV("y ~ only + [d ~ z1 + z2 + z3]", data).fit(method, form=form)
    rest = om.LinearIV("y ~ [d ~ z1 + z2 + z3]", data.drop(3)).fit(method, form=form)
    assert_allclose(fit.params.drop("only"), rest.params, rtol=1e-6)
    assert fit.tests["LR"].statistic == pytest.approx(rest.tests["LR"].statistic)
    row = data.loc[3, ["z1", "z2", "z3"]]
    others = rest.multipliers["Intercept"] + rest.multipliers[row.index] @ row
    assert fit.multipliers["only"] == pytest.approx(-others, rel=1e-5)


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_a_base_category_of_one_row(form):
    data = om.data.simulate("iv", 300).assign(group=[0] + [1, 2] * 149 + [1])
    formula = "y ~ C(group) + [d ~ z1 + z2 + z3]"
    fit, rest = (om.LinearIV(formula, rows).fit(form=form) for rows in (data, data[1:]))
    assert fit.params["d"] == pytest.approx(rest.params["d"])
    assert fit.std_errors["d"] == pytest.approx(rest.std_errors["d"])


@pytest.mark.parametrize("seed", range(8))
def test_cue_under_weak_instruments_is_the_minimum_downhill_from_gmm(seed):
    data = om.data.simulate("iv", 80, seed=seed, exogenous=0, instruments=8, strength=0.4)
    z = data.filter(regex="^z").to_numpy()

    def criterion(slope):
        g = z * (data.y - 1 - slope * data.d).to_numpy()[:, None]
        return g.sum(axis=0) @ np.linalg.solve(g.T @ g, g.sum(axis=0))

    formula = f"I(y - 1) ~ 0 + [d ~ {' + '.join(data.filter(regex='^z'))}]"
    model = om.LinearIV(formula, data)
    start, fit = model.fit("twostep").params["d"], model.fit("cue")
    direct = optimize.minimize_scalar(criterion, bracket=(start, start + 0.01), tol=1e-12)
    assert fit.params["d"] == pytest.approx(direct.x, rel=1e-5)


@rejected
def test_cue_that_runs_off_is_flagged():
    rng = np.random.default_rng(0)
    z1, z2, noise, error = rng.standard_normal((4, 2000))
    # The one instrument moves only y and the other, faintly, only d: no slope fits both.
    data = pd.DataFrame({"z1": z1, "z2": z2, "d": 0.15 * z2 + noise, "y": 0.4 * z1 + error})
    model = om.LinearIV("y ~ 0 + [d ~ z1 + z2]", data)
    assert model.fit("twostep").tests["J"].statistic > 100
    with pytest.warns(om.OptModelsWarning) as caught:
        model.fit("cue")
    assert any("has run off" in str(warning.message) for warning in caught)


@pytest.mark.external
def test_a_heavy_tailed_rejected_model_from_zeros():
    data = external("public/us_patents_rd.csv")
    logs = np.log(data[["sales", "employment", "capital"]]).assign(
        y=data.patents, z=data.institutions
    )

    def moments(row, t):
        u = row["y"] * om.exp(-t["a"] - t["b"] * row["sales"] - t["c"] * row["employment"]) - 1
        return [u, *(row[z] * u for z in ("sales", "employment", "capital", "z"))]

    model = om.Moments(moments, logs, dict.fromkeys("abc", 0))
    for method in ("el", "et"):
        assert_allclose(model.fit(method).params, model.fit(method, form="dual").params, rtol=1e-6)


@pytest.mark.parametrize("method", ["el", "cue"])
@pytest.mark.parametrize("start", [(1, 1), (2, 1), (-2, -1)])
def test_a_poor_start_given_by_the_user(method, start):
    rng = np.random.default_rng(0)
    z, w, noise = rng.standard_normal((3, 400))
    data = pd.DataFrame({"z": z, "w": w, "x": z + 0.5 * w + noise})
    data["y"] = rng.poisson(np.exp(0.3 + 0.3 * data.x))

    def moments(row, t):
        return [
            (row["y"] - om.exp(t["a"] + t["b"] * row["x"])) * z for z in (1, row["z"], row["w"])
        ]

    model = om.Moments(moments, data, {"a": 0, "b": 0})
    assert_allclose(model.fit(method, start=start).params, model.fit(method).params, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
@pytest.mark.parametrize("form", ["primal", "dual"])
def test_a_dominant_row_does_not_hide_the_lowest_optimum(form):
    """The last row has a basin of its own round its slope. A grid shows which basin is lower."""
    rng, grid, moved = np.random.default_rng(0), np.linspace(-1, 4, 5001), 0
    for slope in np.linspace(0.4, 1.6, 7):
        z = np.vstack([1 + rng.normal(size=(29, 2)), [60, 5]])
        x = z.sum(axis=1) + rng.normal(size=30)
        y = np.append(x[:-1] + 2 * rng.normal(size=29), slope * x[-1])
        g = z * (y - grid[:, None] * x)[:, :, None]
        totals = g.sum(axis=1)[:, :, None]
        heights = (totals.mT @ np.linalg.solve(g.mT @ g, totals)).ravel()

        data = pd.DataFrame({"y": y, "x": x, "z1": z[:, 0], "z2": z[:, 1]})
        model = om.LinearIV("y ~ 0 + [x ~ z1 + z2]", data)
        fit = model.fit("cue", form=form)
        assert fit.params["x"] == pytest.approx(grid[heights.argmin()], abs=2e-3)
        moved += fit.optima is not None and len(fit.optima) > 1
    assert moved, "no sample has its lowest optimum away from the two-step estimate"


def test_exponential_tilting_leads_into_a_hull_that_gmm_misses():
    """Twelve simulated rows, on which no GMM estimate under the constraint is inside the hull."""
    rng = np.random.default_rng(147)
    z, w, e = rng.normal(size=(3, 12))
    x = 0.5 * z + e
    y = np.exp(0.3 * x + 0.6 * e + 0.3 * rng.normal(size=12)) + w

    def moments(row, theta):
        u = row["y"] - om.exp(theta["a"] + theta["b"] * row["x"])
        return [u, u * row["z"], u * row["w"], u * row["z"] ** 2]

    model = om.Moments(moments, pd.DataFrame({"x": x, "y": y, "z": z, "w": w}), {"a": 0, "b": 0})
    fit = model.fit("el", start={"a": 0, "b": 2}, constraints="a*b = 0.1")

    def ratio(b):
        """The dual, by Newton's method with steps that keep every weight positive."""
        g = (y - np.exp(0.1 / b + b * x))[:, None] * np.column_stack([z**0, z, w, z**2])
        tilt = np.zeros(4)
        for _ in range(200):
            scaled = g / (1 + g @ tilt)[:, None]
            step = np.linalg.lstsq(scaled, np.ones(12))[0]
            tilt += step / (1 + np.linalg.norm(scaled @ step))
        return 2 * np.log1p(g @ tilt).sum()

    b = fit.params["b"]
    assert fit.tests["LR"].statistic == pytest.approx(ratio(b), rel=1e-6)
    assert ratio(b) < min(ratio(0.999 * b), ratio(1.001 * b))


@pytest.mark.parametrize("constraints", [None, "d <= 100"])
def test_a_large_primal_finds_its_way_from_a_far_start(constraints):
    data = om.data.simulate("iv", 2500, exogenous=1, instruments=3)
    model = om.LinearIV("y ~ x1 + [d ~ z1 + z2 + z3]", data)
    fit = model.fit("el", start={"d": 27}, constraints=constraints)
    assert fit.params.to_numpy() == pytest.approx(model.fit("el").params.to_numpy(), abs=1e-6)
