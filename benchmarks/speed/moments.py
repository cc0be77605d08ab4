"""GEL and GMM beside R's gmm, linearmodels, pydynpd and a row-by-row Pyomo model."""

import contextlib
import io
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import optmodels as om
from benchmarks.timing import alone, medians, peak_gigabytes, report, versus


def ours(data, method, **options):
    fit = om.LinearIV(data.attrs["formula"], data).fit(method, **options)
    return fit.params, fit.std_errors


def by_gel(data, design="linear", repeats=3):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("gel.R"), path, design, str(repeats)]
        seconds, *estimates = map(float, subprocess.check_output(command).split())
    return seconds, np.array(estimates)


def check(answer, theirs):
    """Stop unless the estimates agree to a hundredth of a standard error."""
    params, errors = answer
    gap = (np.abs(params - theirs) / errors).max()
    if not gap < 0.01:
        sys.exit(f"The estimates differ by {gap:.3g} standard errors.")


def gel():
    for n, target, rounds in [(1000, 8, 7), (10_000, 20, 7), (100_000, 45, 3)]:
        data, seconds = om.data.simulate("iv", n), {"gel": [], "primal": [], "dual": []}
        for _ in range(rounds):  # R and Python take turns, and so share the machine's noise
            peer, estimates = by_gel(data)
            seconds["gel"].append(peer)
            for form in ("primal", "dual"):
                own, answers = medians({form: partial(ours, data, "el", form=form)}, 3)
                check(answers[form], estimates)
                seconds[form].append(own[form])
        for form, least in [("primal", target), ("dual", 70 if n == 100_000 else None)]:
            pair = np.median(seconds["gel"]), np.median(seconds[form])
            report(f"EL, {form}, {n:,} rows: gel / ours", *pair, at_least=least)


def gmm():
    from linearmodels.iv import IVGMM, IVGMMCUE

    data = om.data.simulate("iv", 100_000).assign(Intercept=1.0)

    def peer(estimator):
        exogenous = data[["Intercept", "x1", "x2", "x3"]]
        fit = estimator(data.y, exogenous, data.d, data.filter(regex="^z")).fit()
        return fit.params, fit.std_errors

    for work, estimator, run, target in [
        ("CUE, dual", IVGMMCUE, lambda: ours(data, "cue", form="dual"), 0.06),
        ("two-step GMM", IVGMM, lambda: ours(data, "twostep"), 0.33),
    ]:
        seconds, answers = medians({"peer": lambda e=estimator: peer(e), "ours": run})
        check(answers["ours"], answers["peer"][0])
        label = f"{work}, 100,000 rows: ours / {estimator.__name__}"
        report(label, seconds["ours"], seconds["peer"], at_most=target)


def one_fit(form, n):
    """Return the median seconds of a fit and the peak gigabytes, the data's included."""
    data = om.data.simulate("iv", n)
    seconds, answers = medians({n: lambda: ours(data, "el", form=form)}, 3)
    params, errors = answers[n]
    if not abs(params["d"] - data.attrs["truth"]["d"]) < 4 * errors["d"]:
        sys.exit("The estimate is far from the truth.")
    return seconds[n], peak_gigabytes()


def large_el():
    for form, n, limit in [("primal", 1_000_000, 4), ("dual", 10_000_000, 8)]:
        (large, peak), (small, _) = (alone(one_fit, form, rows) for rows in (n, n // 10))
        report(f"EL, {form}: {n:,} rows / {n // 10:,}", large, small, at_most=13)
        report(f"EL, {form}, {n:,} rows: peak memory / limit", peak, limit, at_most=1, unit="GB")


def clustered_el():
    data = om.data.simulate("iv", 100_000)
    model = om.LinearIV(data.attrs["formula"], data.assign(firm=data.index // 5), cluster="firm")
    runs = {form: partial(model.fit, "el", form=form) for form in ("primal", "dual")}
    seconds, fits = medians(runs)
    check((fits["dual"].params, fits["dual"].std_errors), fits["primal"].params)
    report("EL, 20,000 clusters of 5 rows: primal / dual", *seconds.values())


def nonlinear_el():
    data = om.data.simulate("iv", 10_000)
    index = 0.2 * (1 + data.x1 + data.x2 + data.x3 + data.d)
    error = data.y - 1 - 0.5 * (data.x1 + data.x2 + data.x3) - data.d
    data = data.assign(y=np.exp(index) + error)
    regressors, instruments = ["x1", "x2", "x3", "d"], list(data.filter(regex="^[xz]"))

    def moments(row, theta):
        u = row["y"] - om.exp(theta["Intercept"] + sum(theta[x] * row[x] for x in regressors))
        return [u, *(row[z] * u for z in instruments)]

    def run():
        fit = om.Moments(moments, data, params=dict.fromkeys(["Intercept", *regressors], 0)).fit()
        return fit.params, fit.std_errors

    seconds, answers = medians({"ours": run})
    peer, estimates = by_gel(data, "exponential")
    check(answers["ours"], estimates)
    report("EL, exponential mean, 10,000 rows: gel / ours", peer, seconds["ours"])


def wide_el():
    data = om.data.simulate("iv", 10_000, exogenous=28, instruments=71)
    seconds, answers = medians({"ours": lambda: ours(data, "el")}, 3)
    peer, estimates = by_gel(data, repeats=1)
    check(answers["ours"], estimates)
    report("EL, 30 parameters, 100 moments, 10,000 rows: gel / ours", peer, seconds["ours"])


def row_by_row():
    import pyomo.environ as pyo
    import pyomo_pounce  # noqa: F401

    def by_hand(data):
        n, y = len(data), data.y.tolist()
        x = data.assign(one=1.0)[["one", "x1", "x2", "x3", "d"]].to_numpy().tolist()
        z = data.assign(one=1.0).filter(regex="^(one|x|z)").to_numpy().T.tolist()
        model = pyo.ConcreteModel()
        model.theta = theta = pyo.Var(range(5), initialize=dict(enumerate(ours(data, "2sls")[0])))
        model.w = w = pyo.Var(range(n), bounds=(0, None), initialize=1)
        u = [y[i] - sum(x[i][k] * theta[k] for k in theta) for i in w]
        model.objective = pyo.Objective(expr=-sum(pyo.log(w[i]) for i in w))
        model.simplex = pyo.Constraint(expr=sum(w.values()) == n)
        model.moment = pyo.Constraint(
            range(len(z)), rule=lambda _, j: sum(z[j][i] * w[i] * u[i] for i in w) == 0
        )
        pyo.SolverFactory("pounce").solve(model)
        return np.array([entry.value for entry in theta.values()])

    for n in (1000, 10_000):
        data = om.data.simulate("iv", n)
        runs = {"rows": lambda d=data: by_hand(d), "ours": lambda d=data: ours(d, "el")}
        seconds, answers = medians(runs, 3 if n == 1000 else 1)
        check(answers["ours"], answers["rows"])
        report(f"EL, {n:,} rows: Pyomo row by row with POUNCE / ours", *seconds.values())


def dynamic_panel():
    from pydynpd import regression, specification_tests

    # pydynpd 0.2.2 uses two features that NumPy 2.4 has removed.
    np.in1d = lambda values, among: np.isin(values, among).ravel()  # noqa: NPY201
    specification_tests.float = lambda value: np.asarray(value).item()
    specification_tests.math = np  # whose sqrt takes an array of one number
    data = om.data.simulate("dynamic", 5000, periods=10)

    def own():
        fit = om.DynamicPanel("y ~ L(y, 1) + x", data, unit="unit", time="year").fit()
        tests = [fit.tests[name].statistic for name in ("J", "AR(1)", "AR(2)")]
        return [*fit.params, *fit.std_errors, *tests]

    def peer():
        command = "y L1.y x | gmm(y, 2:.) iv(x) | nolevel"
        with contextlib.redirect_stdout(io.StringIO()):
            model = regression.abond(command, data.copy(), ["unit", "year"]).models[0]
        table = model.regression_table
        tests = [model.hansen.test_value, *(test.AR for test in model.AR_list)]
        return [*table["coefficient"], *table["std_err"], *tests]

    versus("difference GMM, 5,000 units by 10 / pydynpd", own, peer, at_most=0.5, rtol=1e-6)


JOBS = gel, gmm, large_el, clustered_el, nonlinear_el, wide_el, row_by_row, dynamic_panel
