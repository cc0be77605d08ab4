import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import optmodels as om
from absorbed_cases import assert_same, panel
from optmodels.sample.absorbing import separated
from optmodels.sample.effects import Effects

DATA = panel()
ABSORBED, DUMMIES = "count ~ x + z1 | firm + year", "count ~ x + z1 + C(firm) + C(year)"


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {}),
        ({}, {"cov": "hessian"}),
        ({}, {"small_sample": True}),
        ({}, {"presolve": False}),
        ({}, {"start": {"x": 6, "z1": -6}}),
        ({}, {"constraints": "x + z1 = 0.5"}),
        ({}, {"constraints": "x**2 + z1**2 = 0.2"}),
        ({}, {"solver": "scipy", "bounds": {"x": (None, 0.2)}}),
        ({"offset": "w", "sample_weights": "w", "cluster": "year"}, {}),
        ({"sample_weights": "w"}, {"cov": "influence"}),
    ],
)
@pytest.mark.filterwarnings("ignore:With 12 clusters")
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_it_is_the_maximum_with_dummies(design, options):
    fit = om.Poisson(ABSORBED, DATA, **design).fit(**options)
    shared = {k: v for k, v in options.items() if k not in ("start", "solver")}
    explicit = om.Poisson(DUMMIES, DATA, **design).fit(**shared)
    assert_same(fit, explicit, rtol=1e-6)
    assert fit.loglik == pytest.approx(explicit.loglik, rel=1e-9)
    assert_allclose(fit.predict(), explicit.predict(), rtol=1e-6)


def test_ratio_tests_maximise_over_the_effects():
    fit, explicit = (om.Poisson(formula, DATA).fit() for formula in (ABSORBED, DUMMIES))
    assert fit.lr_test("x = 0.25").statistic == pytest.approx(
        explicit.lr_test("x = 0.25").statistic
    )


def test_the_effects_are_variables_that_the_solver_and_the_certificate_see():
    problem = om.Poisson(ABSORBED, DATA).formulate(presolve=False)
    assert len(problem.model.effect) == 24 + 12
    report = problem.solve().solve_report
    assert report.iterations > 2
    assert report.curvature == pytest.approx(1)
    # At the best theta, effects that are not the best fail the certificate.
    best, idle = om.Poisson(ABSORBED, DATA).fit().params, om.solvers.Solver(max_iter=0)
    with pytest.raises(om.ConvergenceError, match="No certified optimum"):
        om.Poisson(ABSORBED, DATA).fit(start=best, presolve=False, solver=idle)


def test_an_edit_that_restricts_the_effects_is_refused():
    problem = om.Poisson("count ~ x | firm", DATA).formulate()
    problem.model.effect[0].fix(5)
    with pytest.raises(om.SpecificationError, match="write them as dummies"):
        problem.solve()


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_the_outcome_and_the_level_of_a_regressor_change_nothing(scale):
    moved = DATA.assign(count=DATA["count"] * scale, x=DATA["x"] + 1e5 * DATA["firm"] / 24)
    assert_same(om.Poisson(ABSORBED, moved).fit(), om.Poisson(ABSORBED, DATA).fit())


def test_three_way_gravity_meets_its_first_order_conditions():
    rng = np.random.default_rng(0)
    i, j, t = (grid.ravel() for grid in np.indices((15, 15, 12)))
    size, pair = rng.normal(size=(15, 1)) + 0.2 * rng.normal(size=(15, 12)), 15 * i + j
    treaty = 1.0 * (t > rng.integers(24, size=225)[pair])
    trade = rng.poisson(np.exp(size[i, t] + size[j, t] + rng.normal(size=225)[pair] + treaty / 3))
    data = pd.DataFrame({"i": i, "j": j, "t": t, "pair": pair, "treaty": treaty, "trade": trade})
    fit = om.Poisson("trade ~ treaty | i:t + j:t + i:j", data, cluster="pair").fit(
        small_sample=True
    )
    errors = (data["trade"] - fit.predict()).dropna()
    for groups in (["i", "t"], ["j", "t"], ["pair"], ["treaty"]):
        assert_allclose(errors.groupby([data[g] for g in groups]).sum(), 0, atol=1e-7)
    assert not data["trade"].drop(errors.index).any()


def test_zeros_that_the_effects_predict_are_dropped_and_counted():
    # Firm 90 has only zeros. Firms 91 and 92 share two years of their own, so their effects can
    # fall as those years' rise, which lowers only the mean of the zero in year 0.
    rows = {"firm": [90, 90, 91], "year": [0, 1, 0], "count": 0}
    island = DATA.iloc[:4].assign(firm=[91, 91, 92, 92], year=[50, 51] * 2, count=[1, 2, 4, 3])
    kept = pd.concat([DATA, island], ignore_index=True)
    data = pd.concat([kept, DATA.iloc[:3].assign(**rows)], ignore_index=True)
    fit = om.Poisson(ABSORBED, data).fit()
    assert_same(fit, om.Poisson(ABSORBED, kept).fit())
    assert fit.nobs == len(kept)
    assert "3 dropped as zeros" in " ".join(str(fit.summary()).split())
    with pytest.warns(om.OptModelsWarning, match="no prediction for rows"):
        predicted = fit.predict(data)
    assert_array_equal(predicted.isna(), data.index >= len(kept))


@given(st.integers(0, 10**6), st.integers(2, 3), st.integers(0, 2))
def test_separated_rows_are_those_of_a_linear_program(seed, count, regressors):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers(6, size=(30, count))).add_prefix("g")
    effects, zero = Effects.of(frame, [[name] for name in frame]), np.arange(30) < 18
    x = rng.normal(size=(30, regressors)) * (rng.random((30, regressors)) < 0.4)
    columns = np.hstack([x, pd.get_dummies(frame.astype(str))])
    both, k = np.hstack([columns, np.eye(30, 18)]), columns.shape[1]
    gains, bounds = np.r_[np.zeros(k), -np.ones(18)], [(None, None)] * k + [(0, 1)] * 18
    falls = linprog(gains, both[zero], np.zeros(18), both[~zero], np.zeros(12), bounds).x[k:] > 0.5
    assert_array_equal(separated(effects, x, zero)[0][zero], falls)
    if count == 2 and not regressors:
        assert_array_equal(effects.components(0, 1, zero)[1][zero], falls)


def test_a_regressor_that_separates_with_the_effects_is_named():
    marked = (DATA["count"] == 0) & (DATA["z2"] > 0)
    model = om.Poisson("count ~ x + s | firm + year", DATA.assign(s=marked + DATA["year"]))
    with pytest.raises(om.IdentificationError, match="predicted perfectly by 's'") as caught:
        model.fit()
    assert set(caught.value.rows) == set(DATA.index[marked])
    held, without = model.fit(constraints="s = 0"), om.Poisson("count ~ x | firm + year", DATA)
    assert_same(without.fit(), held, rtol=1e-6)


def test_predictions_for_other_rows_are_those_with_dummies():
    terms = "count ~ x + C(z1 > 0)"
    fit = om.Poisson(f"{terms} | firm + year", DATA, offset="w").fit()
    explicit = om.Poisson(f"{terms} + C(firm) + C(year)", DATA, offset="w").fit()
    new = panel(seed=1).drop(columns="count")
    new.iloc[0, new.columns.get_loc("x")] = np.nan
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new), explicit.predict(new), rtol=1e-6)
    with pytest.raises(om.DataError, match="no column 'year'"):
        fit.predict(new.drop(columns="year"))


def test_bad_input():
    with pytest.raises(om.IdentificationError, match="absorb 'industry'"):
        om.Poisson("count ~ x + industry | firm", DATA)
    with pytest.raises(om.DataError, match="outcomes are all zero"):
        om.Poisson(ABSORBED, DATA.assign(count=0))
    with pytest.raises(om.DataError, match="'y' is negative"):
        om.Poisson("y ~ x | firm + year", DATA)
    with pytest.warns(om.OptModelsWarning, match="so short a panel"):
        om.Poisson("count ~ x | firm", panel(100, 3)).fit()


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_a_penalty_with_two_effects_is_that_with_their_dummies():
    fits = []
    for formula in (ABSORBED, DUMMIES):
        problem = om.Poisson(formula, DATA, cluster="firm").formulate()
        problem.model.objective.expr -= 50 * problem.model.theta["x"] ** 2
        fits.append(problem.solve().to_frame().loc[["x", "z1"], ["estimate", "std_error"]])
    assert_allclose(*fits, rtol=1e-5)


def test_a_negative_variance_of_a_marginal_effect_is_not_shown_as_zero():
    rng = np.random.default_rng(29)
    firm, year = (grid.ravel() for grid in np.indices((8, 6)))
    x, w = rng.normal(size=(2, 48))
    y = rng.poisson(np.exp(1.5 + 0.3 * x - 0.2 * w + 0.2 * rng.normal(size=8)[firm]))
    data = pd.DataFrame({"firm": firm, "year": year, "x": x, "w": w, "y": y})
    with warnings.catch_warnings(action="ignore"):
        fit = om.Poisson("y ~ x + w | firm + year", data, cluster=["firm", "year"]).fit()
    with pytest.warns(om.OptModelsWarning, match="variance is negative"):
        errors = fit.marginal_effects()["std_error"]
    assert errors.isna().any()
    assert (errors != 0).all()
