"""Monte Carlo studies, and the same numbers on any workers."""

import gc
import weakref

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om


def normal(rng):
    return pd.DataFrame({"y": rng.normal(2, 1, 12), "x": rng.normal(size=12)})


def mean(data):
    return om.LinearIV("y ~ 1", data).fit("2sls")


def test_the_measures():
    def sometimes(data):
        if data["x"].iloc[0] > 0:
            raise om.DataError("not this one")
        return om.Moments(
            lambda r, t: [r["y"] - t["Intercept"], r["x"]], data, {"Intercept": 0}
        ).fit("twostep")

    estimators = {"mean": mean, "sometimes": sometimes}
    table = om.monte_carlo(normal, estimators, 10, truth={"Intercept": 2}, level=0.5, seed=3)
    samples = [normal(np.random.default_rng(s)) for s in np.random.SeedSequence(3).spawn(10)]
    y = np.array([each["y"] for each in samples])
    error, spread = y.mean(axis=1) - 2, y.std(axis=1) / 12**0.5
    expected = {
        "bias": error.mean(),
        "median_bias": np.median(error),
        "std_dev": error.std(ddof=1),
        "rmse": np.mean(error**2) ** 0.5,
        "std_error": spread.mean(),
        "coverage": np.mean(np.abs(error) < 0.67449 * spread),
        "failures": 0,
        "reps": 10,
    }
    assert_allclose(table.loc[("mean", "Intercept"), list(expected)], list(expected.values()))
    usable = [each for each in samples if each["x"].iloc[0] <= 0]
    rejected = np.mean([sometimes(each).tests["J"].pvalue < 0.5 for each in usable])
    assert list(table.loc[("sometimes", "Intercept"), ["reject_J", "failures"]]) == [
        rejected,
        10 - len(usable),
    ]


def test_an_estimator_that_always_fails_keeps_its_row():
    estimators = {"mean": mean, "broken": lambda data: om.LinearIV("y ~ w", data).fit()}
    with pytest.warns(om.OptModelsWarning, match="'broken' failed on every sample"):
        table = om.monte_carlo(normal, estimators, 2, truth={"Intercept": 2})
    assert list(table["failures"]) == [0, 2]
    assert np.isnan(table.loc[("broken", "Intercept"), "coverage"])


def test_bootstraps_and_a_progress_bar(capsys):
    estimators = {"boot": lambda data: mean(data).bootstrap(3, progress=True)}
    table = om.monte_carlo(
        normal, estimators, 2, truth={"Intercept": 99}, interval="basic", progress=True
    )
    assert table["coverage"].item() == 0
    shown = capsys.readouterr().err
    assert "2/2" in shown
    assert "Bootstrap" not in shown


@pytest.mark.parametrize(
    ("estimators", "truth", "message"),
    [
        ({"mean": mean}, None, "true values are unknown"),
        ({"mean": mean}, {"mu": 2}, "none of the parameters"),
        ({"mean": lambda data: 2.0}, {"mu": 2}, "returned a float"),
        ([mean], {"mu": 2}, "must map names"),
    ],
)
def test_bad_requests(estimators, truth, message):
    with pytest.raises(om.SpecificationError, match=message):
        om.monte_carlo(normal, estimators, 2, truth=truth)


def everything(n_jobs):
    """A bootstrap, a Monte Carlo study and a fit from several starts."""
    data = om.data.simulate("iv", 150, exogenous=0, instruments=2)
    boot = om.LinearIV(data.attrs["formula"], data).fit().bootstrap(4, seed=5, n_jobs=n_jobs)
    study = om.monte_carlo(
        lambda rng: om.data.simulate("iv", 100, seed=rng),
        {"2sls": lambda data: om.LinearIV(data.attrs["formula"], data).fit("2sls")},
        3,
        n_jobs=n_jobs,
    )
    roots = om.Moments(lambda row, theta: [row["y"] - theta["a"] ** 2], data, {"a": 0.3})
    with pytest.warns(om.OptModelsWarning, match="several optima"):
        optima = roots.fit("onestep", starts=6, n_jobs=n_jobs).optima
    return boot.draws, study, optima


@pytest.fixture(scope="module")
def alone():
    return everything(1)


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_a_replication_is_freed_before_the_next():
    earlier, alive = [], []

    def estimator(data):
        alive.append(sum(each() is not None for each in earlier))
        problem = om.LinearIV("y ~ 1", data).formulate("2sls")
        earlier.append(weakref.ref(problem.model))
        return problem.solve()

    gc.disable()
    try:
        om.monte_carlo(normal, {"mean": estimator}, truth={"Intercept": 2}, reps=3)
    finally:
        gc.enable()
    assert alive == [0, 0, 0]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_keeps_the_finished_replications(n_jobs):
    def stopping(rng):
        if rng.bit_generator.seed_seq.spawn_key == (12,):
            raise KeyboardInterrupt
        return normal(rng)

    study = {"estimators": {"mean": mean}, "truth": {"Intercept": 2}}
    with pytest.raises(KeyboardInterrupt) as stop, joblib.parallel_config(backend="threading"):
        om.monte_carlo(stopping, reps=10**6, n_jobs=n_jobs, **study)
    assert type(stop.value) is KeyboardInterrupt
    done = stop.value.finished["reps"].item()
    assert done == 12 if n_jobs == 1 else 0 < done <= 12
    pd.testing.assert_frame_equal(stop.value.finished, om.monte_carlo(normal, reps=done, **study))


@pytest.mark.parametrize("done", [0, 5])
def test_ctrl_c_keeps_the_finished_draws(monkeypatch, done):
    fit, generator = mean(normal(np.random.default_rng(0))), np.random.default_rng
    expected = fit.bootstrap(5).draws

    def stopping(seed):
        if getattr(seed, "spawn_key", None) == (done,):
            raise KeyboardInterrupt
        return generator(seed)

    monkeypatch.setattr(np.random, "default_rng", stopping)
    with pytest.raises(KeyboardInterrupt) as stop:
        fit.bootstrap(999)
    if done:
        pd.testing.assert_frame_equal(stop.value.finished.draws, expected)
        assert "Bootstrap stopped after 5 of 999" in stop.value.__notes__[0]
    else:
        assert stop.value.finished is None


def test_two_processes_give_the_same_numbers(alone):
    assert_same(everything(2), alone)


def test_a_dask_cluster_gives_the_same_numbers(alone):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    # Without a dashboard the scheduler still serves health routes: keep those on the loopback too.
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_same(everything(None), alone)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 0
