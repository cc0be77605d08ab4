"""The tests that have no reference value, against a plain implementation of their formulas."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import optmodels as om
from references import rejected


class Plain:
    """GMM for the competitive industry, with raw powers as instruments."""

    def __init__(self, rows):
        self.c = c = {name: rows[name].to_numpy() for name in rows}
        self.t, self.d = c["year"] - 1989, 1.0 * (c["rd_1"] > 0)
        self.r = np.log(np.where(self.d, c["rd_1"], 1))
        x = {"l": c["l_1"], "k": c["k_1"], "w": c["w_1"] - c["p_1"], "v": c["pm_1"] - c["p_1"]}
        x["r"] = self.r
        z = {"1": self.t**0, "t": self.t, "k now": c["k"], "m": c["m_1"], "d": self.d}
        z |= {"w t": c["w"] - c["p"], "v t": c["pm"] - c["p"]}
        for order in (1, 2, 3):
            for term in combinations_with_replacement(x, order):
                if "r" not in term or len(set(term)) <= 2:
                    z["".join(term)] = np.prod([x[name] for name in term], axis=0)
        self.z = pd.DataFrame(z)
        self.firms = pd.get_dummies(rows["firm"]).to_numpy(float).T

    def h(self, trend, labor, capital, materials):
        c = self.c
        h = -trend * (self.t - 1) + (1 - labor - materials) * c["l_1"] - capital * c["k_1"]
        return h + (1 - materials) * (c["w_1"] - c["p_1"]) + materials * (c["pm_1"] - c["p_1"])

    def net(self, b):
        return self.c["y"] - b[:4] @ np.array([self.t, self.c["l"], self.c["k"], self.c["m"]])

    def sieve(self, b):
        h, d = self.h(b[0], *b[-3:]), self.d
        g1 = [d * h**i * self.r**j for i in range(4) for j in range(4 - i)]
        return self.net(b), np.array([h**0, *((1 - d) * h**i for i in (1, 2, 3)), *g1]).T

    def knowledge(self, b):
        h = self.h(*b[:4])
        return self.net(b) - h, np.array([h**0, self.d, self.d * np.exp(self.r - b[4] * h)]).T

    def minimise(self, law, start, z, factor):
        """Return the objective and the residuals, for the weight inv(factor' factor)."""
        white = np.linalg.solve(np.linalg.qr(factor, mode="r").T, z.T)

        def residuals(b):
            y, x = law(b)
            return y - x @ np.linalg.lstsq(white @ x, white @ y)[0]

        end = optimize.least_squares(lambda b: white @ residuals(b), start, ftol=1e-14, xtol=1e-14)
        return 2 * end.cost, residuals(end.x)


START = np.array([0.01, 0.2, 0.15, 0.6])


@pytest.fixture(scope="module")
def plain(lagged):
    return Plain(lagged)


def efficient(plain, start, left_out=()):
    z = plain.z.to_numpy()
    first = plain.minimise(plain.sieve, START, z, z)[1]
    z = plain.z.drop(columns=list(left_out)).to_numpy()
    return plain.minimise(plain.sieve, start, z, plain.firms @ (z * first[:, None]))[0]


@pytest.mark.parametrize(
    ("name", "letter"), [("lagged_labor", "l"), ("lagged_materials", "m"), ("capital", "k")]
)
def test_instrument_subsets(plain, specification_tests, name, letter):
    suspects = [column for column in plain.z if letter in column]
    statistic = efficient(plain, START) - efficient(plain, START, suspects)
    expected = [statistic, len(suspects), stats.chi2.sf(statistic, len(suspects))]
    assert list(specification_tests["perfect"].loc[name]) == pytest.approx(expected, rel=1e-4)


def test_equal_coefficients(plain, specification_tests):
    statistic = efficient(plain, START) - efficient(plain, np.append(START, START[1:]))
    got = specification_tests["perfect"].loc["equal_coefficients", "statistic"]
    assert got == pytest.approx(statistic, rel=1e-4)


def test_rivers_vuong(plain, specification_tests):
    z, n = plain.z.to_numpy(), len(plain.firms)
    sieve = plain.minimise(plain.sieve, START, z, z)
    rivals = [plain.minimise(plain.knowledge, [*START, s], z, z) for s in (-5, -1, 1, 5)]
    q, d = [], []
    for _, v in (sieve, min(rivals, key=lambda end: end[0])):
        g = plain.firms @ (z * v[:, None])
        pull = np.linalg.solve(z.T @ z / n, g.mean(axis=0))
        q.append(g.mean(axis=0) @ pull)
        d.append(2 * g @ pull - plain.firms @ (z @ pull) ** 2)
    statistic = np.sqrt(n) * (q[0] - q[1]) / np.std(d[0] - d[1])
    row = specification_tests["perfect"].loc["rivers_vuong"]
    assert row["statistic"] == pytest.approx(statistic, rel=1e-4)
    assert row["pvalue"] == pytest.approx(2 * stats.norm.sf(abs(statistic)), rel=1e-2)


@rejected
def test_own_instruments(plain, lagged, panel, build, perfect):
    own = plain.z.drop(columns=["1", "t"]).add_prefix("z ")
    data = panel.merge(own.assign(firm=lagged["firm"], year=lagged["year"]), how="left")
    fit = build(data, instruments=list(own)).fit(starts=2)
    assert fit.nobs == perfect.nobs
    np.testing.assert_allclose(fit.params, perfect.params, rtol=1e-4)


def test_a_test_that_cannot_carry_a_constraint_is_withheld(panel, build):
    fit = build(panel, degree=2).fit(constraints="g1_hr = 0", starts=2)
    with pytest.warns(om.OptModelsWarning) as caught:
        table = fit.specification_tests(starts=1)
    assert any("'exogeneity' cannot be computed" in str(each.message) for each in caught)
    assert table.loc["exogeneity"].isna().all()
    assert table.loc["overidentification", "df"] == fit.tests["J"].df
    assert table.loc["lagged_materials", "df"] == 1


def test_many_firms_give_no_warning_and_keep_a_true_hypothesis():
    data = om.data.simulate("production", 1500, competition="perfect", controlled=False)
    model = om.Production(data, **data.attrs["columns"], rd="rd", degree=2)
    table = model.fit(starts=1).specification_tests()
    assert (table.drop("rivers_vuong")["pvalue"] > 0.001).all()
