"""Earlier steps, against all the steps' moments stated together and against whole refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om

START = {"a": 0.0, "b": 1.0}


@pytest.fixture(scope="module")
def data():
    """Simulated: x is known in the first 100 rows, and y in the last 100."""
    rng = np.random.default_rng(3)
    z, q, u, v = rng.standard_normal((4, 150))
    frame = pd.DataFrame({"z": z, "q": q, "x": 1 + z + v, "y": 0.5 * (1 + z + v) + u})
    frame["town"] = np.arange(150) // 3
    return frame.assign(x=frame.x.where(frame.index < 100), y=frame.y.where(frame.index >= 50))


def income(row, pi):
    return [z * (row["x"] - pi["c"] - pi["d"] * row["z"]) for z in (1, row["z"])]


def spending(row, theta, pi, instruments=("z",)):
    u = row["y"] - theta["a"] - theta["b"] * (pi["c"] + pi["d"] * row["z"])
    return [u, *(u * row[z] for z in instruments)]


def first_fit(data, cov=None, **options):
    return om.Moments(income, data, {"c": 0, "d": 0}, **options).fit("onestep", cov=cov)


def second(data, first, instruments=("z",), **options):
    def moments(row, theta):
        return spending(row, theta, theta["first"], instruments)

    return om.Moments(moments, data, START, given={"first": first}, **options)


def together(data, cov=None, **options):
    def moments(row, theta):
        first = [row["has_x"] * g for g in income(row, theta)]
        return first + [row["has_y"] * g for g in spending(row, theta, theta)]

    filled = data.assign(has_x=1.0 * data.x.notna(), has_y=1.0 * data.y.notna()).fillna(0)
    return om.Moments(moments, filled, START | {"c": 0, "d": 1}, **options).fit("onestep", cov=cov)


def pair(values, variance=0.01):
    values = pd.Series(values)
    return values, pd.DataFrame(variance * np.eye(len(values)), values.index, values.index)


@pytest.mark.parametrize("cluster", [None, "town"])
def test_overlapping_steps_have_the_errors_of_their_moments_together(data, cluster):
    first, whole = first_fit(data, cluster=cluster), together(data, cluster=cluster)
    fit = pickle.loads(pickle.dumps(second(data, first, cluster=cluster).fit("onestep")))
    assert list(fit.params.index) == ["a", "b"]
    assert_allclose(fit.influence.sort_index(), whole.influence[["a", "b"]], atol=1e-8)
    wanted = whole.delta("b * d")
    assert_allclose(fit.delta("b * first.d"), wanted, rtol=1e-6)
    assert_allclose(fit.delta(lambda theta: theta["b"] * theta["first"]["d"]), wanted, rtol=1e-6)
    assert_allclose(om.stack({"one": first, "two": fit}).delta("two.b * one.d"), wanted, rtol=1e-6)
    for null in ("a = first.c", lambda theta: theta["a"] - theta["first"]["c"]):
        assert_allclose(fit.wald(null).statistic, whole.wald("a = c").statistic, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("twostep", {}),
        ("iterated", {"centred": True}),
        ("cue", {"centred": True}),
        ("el", {}),
        ("et", {"form": "dual"}),
        ("ael", {}),
    ],
)
def test_outside_errors_pass_through_every_step_and_weight(data, method, options):
    def fit(d, variance):
        def moments(row, theta):
            return spending(row, theta, {"c": 1, "d": theta["first"]["d"]}, ["z", "q", "town"])

        given = {"first": pair({"d": d}, variance)}
        return om.Moments(moments, data, START, given=given).fit(method, **options)

    up, down, noisy = fit(1.001, 0), fit(0.999, 0), fit(1, 1)
    slope = (up.params - down.params) / 0.002
    assert_allclose(noisy.cov - (up.cov + down.cov) / 2, np.outer(slope, slope), rtol=1e-4)


def test_j_is_that_of_the_two_samples_moments(data):
    first = first_fit(data)
    fit = second(data, first, ["z", "q"]).fit("el")
    rows, (a, b), (c, d) = data.dropna(subset="y"), fit.params, first.params
    z, one = rows.assign(one=1.0)[["one", "z", "q"]], np.ones(len(rows))
    g = z.mul(rows.y - a - b * (c + d * rows.z), axis=0)
    inherited = first.influence.to_numpy() @ (-b * np.array([one, rows.z]) @ z.to_numpy())
    shares = g.add(pd.DataFrame(inherited, first.influence.index, g.columns), fill_value=0)
    whitener = np.linalg.inv(np.linalg.cholesky(shares.T @ shares))
    slope = z.to_numpy().T @ np.column_stack([one, c + d * rows.z])
    (wanted,) = np.linalg.lstsq(whitener @ slope, whitener @ g.sum().to_numpy())[1]
    assert (fit.tests["J"].statistic, fit.tests["J"].df) == (pytest.approx(wanted), 1)
    assert "in one model" in fit.bootstrap(2, seed=0).tests["J"].note

    for test in (fit.tests["LR"], fit.lr_test("b = 0"), fit.s_test("b = 0"), fit.k_test("b = 0")):
        assert np.isnan(test.statistic)
        assert "'first'" in test.note
    for refused in (fit.bias_corrected, lambda: fit.conf_set("b")):
        with pytest.raises(om.SpecificationError, match="'first'"):
            refused()


def test_an_equilibrium_and_a_block_read_a_step(data):
    def block(row, theta):
        return income(row, {"c": theta["pi"][0], "d": theta["pi"][1]})

    def equations(x, theta):
        return om.log(x["slope"][0]) - om.log(theta["b"] * theta["first"]["pi"][1])

    def moments(row, theta, x):
        assert list(theta) == ["a", "b"]
        level = theta["b"] * (theta["first"]["pi"] @ np.array([1, 0]))
        u = row["y"] - theta["a"] - level - x["slope"][0] * row["z"]
        return [u, u * row["z"], u * row["q"]]

    given = {"first": om.Moments(block, data, {"pi": [0, 0]}).fit("onestep")}
    system = om.Equilibrium({"slope": [1.0]}, equations)
    fit = om.Moments(moments, data, START, equilibrium=system, given=given).fit("twostep")
    plain = second(data, first_fit(data), ["z", "q"]).fit("twostep")
    assert_allclose(fit.to_frame(), plain.to_frame(), rtol=1e-5, atol=1e-8)
    assert fit.tests["J"].statistic == pytest.approx(plain.tests["J"].statistic)
    draws = [each.bootstrap(2, seed=1).draws for each in (fit, plain)]
    assert_allclose(*draws, rtol=1e-5)


def mean_after(data, column, shift, **given):
    def moments(row, theta):
        return row[column] - theta["m"] - shift(theta)

    return om.Moments(moments, data, {"m": 0}, given=given).fit("onestep")


def test_chains_and_stacks_know_equal_pairs_as_one_source(data):
    """The outside estimate is taken off once and added once, so its large error cancels."""
    outside, reordered = pair({"k": 2.0, "l": 0.0}, 9), pair({"l": 0.0, "k": 2.0}, 9)
    one = mean_after(data, "z", lambda theta: theta["paper"]["k"], paper=outside)
    two = mean_after(data, "q", lambda t: t["one"]["m"] + t["same"]["k"], one=one, same=reordered)
    wanted = (data.q - data.z).sem(ddof=0)
    assert one.std_errors["m"] == pytest.approx(np.hypot(3, data.z.sem(ddof=0)))
    assert two.std_errors["m"] == pytest.approx(wanted)
    assert two.bootstrap(8, seed=0).std_errors["m"] < 3 * wanted
    assert one.bootstrap(8, seed=0).std_errors["m"] > 1

    other = mean_after(data, "q", lambda theta: theta["paper"]["k"], paper=outside)
    both = om.stack({"z": one, "q": other})
    assert both.delta("q.m - z.m")["std_error"].item() == pytest.approx(wanted)
    gap = mean_after(data, "town", lambda t: t["both"]["z"]["m"] - t["both"]["q.m"], both=both)
    assert gap.std_errors["m"] == pytest.approx((data.town - data.z + data.q).sem(ddof=0))
    distance = om.MinimumDistance(lambda beta, pi: pi["z.m"] - beta["m"], both, {"m": 0})
    assert_allclose(distance.fit(cov="influence").std_errors, one.std_errors)
    with pytest.raises(om.SpecificationError, match="same earlier step"):
        om.pool({"z": one, "q": other}, common=["m"])
    with pytest.raises(om.SpecificationError, match="no parameter 'paper'"):
        mean_after(data, "q", lambda theta: theta["paper"]["k"], one=one)


@pytest.mark.parametrize("cluster", [None, "town"])
def test_the_bootstrap_draws_once_from_the_union(data, cluster):
    fit = second(data, first_fit(data, cluster=cluster), cluster=cluster).fit("el")
    # The union lists the last step's units first.
    reordered = data.iloc[np.r_[50:150, :50] if cluster is None else np.r_[48:150, :48]]
    reordered = reordered.assign(town=pd.factorize(reordered.town)[0])
    ours, theirs = (f.bootstrap(3, seed=2) for f in (fit, together(reordered, cluster=cluster)))
    assert_allclose(ours.draws, theirs.draws[["a", "b"]], rtol=1e-6)


def test_the_jackknife_leaves_a_cluster_out_of_every_step(data):
    data = data.assign(region=data.index // 25)
    first = first_fit(data, cluster="region", cov="jackknife")
    fit = second(data, first, cluster="region").fit("onestep", cov="jackknife")
    wanted = together(data, cluster="region", cov="jackknife").delta(["b", "b * d"])["std_error"]
    assert_allclose(fit.delta(["b", "b * first.d"])["std_error"], wanted, rtol=1e-6)
    stacked = om.stack({"one": first, "two": fit}).delta(["two.b", "two.b * one.d"])
    assert_allclose(stacked["std_error"], wanted, rtol=1e-6)

    def moments(row, theta):
        return row["z"] - theta["m"] - theta["paper"]["k"]

    given = {"paper": pair({"k": 0.0}, 9)}
    mean = om.Moments(moments, data, {"m": 0}, cluster="region", given=given).fit(cov="jackknife")
    moves = [data.z[data.region != region].mean() - data.z.mean() for region in range(6)]
    assert mean.cov.loc["m", "m"] == pytest.approx(9 + np.sum(np.square(moves)))


def test_a_step_on_its_boundary_counts_as_known_with_a_warning(data):
    with pytest.warns(om.OptModelsWarning, match="boundary"):  # there is too little dispersion
        first = om.NegativeBinomial("count ~ 1", data.assign(count=2 + data.town % 2)).fit()

    def moments(row, theta):
        return row["z"] - theta["a"] - theta["first"]["alpha"]

    with pytest.warns(om.OptModelsWarning, match=r"'first\.alpha' is on the boundary"):
        om.Moments(moments, data, {"a": 0}, given={"first": first}).fit("onestep")


def test_what_would_leave_out_the_first_step_is_refused(data):
    first = first_fit(data)
    model = second(data, first)
    for cause, call in [
        ("leave out the error", lambda: model.fit(cov="robust")),
        ("leave out the error", lambda: model.formulate().solve(cov="robust")),
        ("hac= and smooth=", lambda: model.fit("twostep", hac="bartlett")),
        ("hac= and smooth=", lambda: model.fit(smooth="truncated")),
        ("Only method='pairs'", lambda: model.fit().bootstrap(2, method="recentred")),
        ("same cluster=", lambda: second(data, first, cluster="town")),
        ("two-way", lambda: second(data, first, cluster=["town", "q"])),
        ("is a Series", lambda: second(data, first.params)),
        ("no parameter 'd'", lambda: second(data, pair({"c": 1.0}))),
        ("no row or no column", lambda: second(data, (first.params, first.cov.iloc[:1]))),
        ("named like a parameter", lambda: om.Moments(income, data, START, given={"a": first})),
    ]:
        with pytest.raises(om.SpecificationError, match=cause):
            call()
    with pytest.warns(om.OptModelsWarning, match="share index labels"):
        second(data.assign(z=-data.z), first)
