"""Two-step difference GMM beside pydynpd, from a long table to Windmeijer's errors and the tests.

pydynpd 0.2.2 uses two features that NumPy 2.4 has removed, which are put back here for it.
"""

import contextlib
import io

import numpy as np
from pydynpd import regression, specification_tests
from timing import medians, report

import optmodels as om

UNITS, PERIODS = 5000, 10


def ours(data):
    fit = om.DynamicPanel("y ~ L(y, 1) + x", data, unit="unit", time="year").fit()
    tests = [fit.tests[name].statistic for name in ("J", "AR(1)", "AR(2)")]
    return [*fit.params, *fit.std_errors, *tests]


def theirs(data):
    command = "y L1.y x | gmm(y, 2:.) iv(x) | nolevel"
    with contextlib.redirect_stdout(io.StringIO()):
        model = regression.abond(command, data.copy(), ["unit", "year"]).models[0]
    table = model.regression_table
    tests = [model.hansen.test_value, *(test.AR for test in model.AR_list)]
    return [*table["coefficient"], *table["std_err"], *tests]


if __name__ == "__main__":
    np.in1d = lambda values, among: np.isin(values, among).ravel()  # noqa: NPY201
    specification_tests.float = lambda value: np.asarray(value).item()
    specification_tests.math = np  # whose sqrt takes an array of one number
    data = om.data.simulate("dynamic", UNITS, periods=PERIODS)
    seconds, answers = medians({"pydynpd": lambda: theirs(data), "ours": lambda: ours(data)})
    np.testing.assert_allclose(answers["ours"], answers["pydynpd"], rtol=1e-6)
    work = f"Difference GMM, {UNITS:,} units by {PERIODS}: pydynpd / ours"
    report(work, seconds["pydynpd"], seconds["ours"], at_least=2)
