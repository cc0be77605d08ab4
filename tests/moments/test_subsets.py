import numpy as np
import pytest

import optmodels as om

MROZ = om.data.load("mroz").dropna(subset="lwage")
INSTRUMENTS = ["exper", "motheduc", "fatheduc", "huseduc"]


def wages(instruments="motheduc + fatheduc + huseduc", data=MROZ):
    return om.LinearIV(f"lwage ~ exper + [educ ~ {instruments}]", data)


def difference_in_j(y, x, z, theta, kept):
    """Both minima in closed form, with S at `theta` and its block for the columns `kept`."""
    g = z * (y - x @ theta)[:, None]

    def minimum(columns):
        root = np.linalg.cholesky(g[:, columns].T @ g[:, columns])
        a, b = (np.linalg.solve(root, z[:, columns].T @ each) for each in (x, y))
        return np.sum((b - a @ np.linalg.lstsq(a, b)[0]) ** 2)

    return minimum(list(range(z.shape[1]))) - minimum(kept)


@pytest.mark.parametrize("method", ["twostep", "2sls", "liml"])
def test_gmm_inverts_the_block_of_one_covariance(method):
    fit, data = wages().fit(method), MROZ.assign(Intercept=1.0)
    x, z = data[fit.params.index].to_numpy(), data[["Intercept", *INSTRUMENTS]].to_numpy()
    theta = (fit.first_step or fit).params.to_numpy()
    test = fit.subset_test(["huseduc", "exper", "huseduc"])
    assert test.df == 2
    expected = difference_in_j(data["lwage"].to_numpy(), x, z, theta, [0, 2, 3])
    assert test.statistic == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "options", "name"),
    [
        ("el", {}, "LR"),
        ("et", {"form": "dual"}, "LR"),
        ("ael", {}, "LR"),
        ("etel", {}, "LR"),
        ("el", {"smooth": "bartlett", "bandwidth": 2}, "LR"),
        ("cue", {"centred": True}, "J"),
        ("el", {"constraints": "exper = 0.01"}, "LR"),
    ],
)
def test_gel_takes_the_difference_of_two_fits_ratios(method, options, name):
    every, rest = (m.fit(method, **options) for m in (wages(), wages("motheduc + fatheduc")))
    expected = every.tests[name].statistic - rest.tests[name].statistic
    assert every.subset_test("huseduc").statistic == pytest.approx(expected, abs=1e-5)


def test_a_name_means_the_users_instrument_though_others_were_orthogonalised_against_it():
    data = MROZ.assign(near=MROZ["motheduc"] + 1e-5 * MROZ["fatheduc"])
    every, rest = (wages(z, data).fit() for z in ("motheduc + near + huseduc", "near + huseduc"))
    expected = every.tests["LR"].statistic - rest.tests["LR"].statistic
    assert every.subset_test("motheduc").statistic == pytest.approx(expected, abs=1e-5)


def test_a_term_names_its_dummies_and_wrong_subsets_are_refused():
    fit = wages("motheduc + C(kidslt6 > 0) + C(city)").fit("twostep")
    assert fit.subset_test("C(city)") == fit.subset_test("C(city)[T.1]")
    with pytest.raises(om.SpecificationError, match="no moment 'mothedu'.*'motheduc'"):
        fit.subset_test("mothedu")
    with pytest.raises(om.SpecificationError, match="name of a moment"):
        fit.subset_test([])
    with pytest.raises(om.IdentificationError, match="2 moments for 3"):
        fit.subset_test(["motheduc", "C(city)", "C(kidslt6 > 0)"])


def test_a_rest_that_says_nothing_of_some_parameter_is_refused():
    def moments(row, theta):
        u = row["educ"] - theta["a"]
        return {"one": u, "city": row["city"] * u, "wage": row["lwage"] - theta["b"]}

    fit = om.Moments(moments, MROZ, {"a": 12, "b": 1}).fit("twostep")
    with pytest.raises(om.IdentificationError, match="Without 'wage'.*'b'"):
        fit.subset_test("wage")


def test_a_system_tests_the_level_moments_of_what_changes_within_a_unit():
    data = om.data.simulate("dynamic", 300)
    data["size"] = data["unit"] % 3
    options = {"unit": "unit", "time": "year", "time_effects": True, "collapse": True}
    fit = om.DynamicPanel("y ~ L(y, 1) + x + size", data, system=True, **options).fit()
    assert fit.tests["levels"] == fit.subset_test(["levels: x", "levels: D(L(y, 1))"])
    assert fit.subset_test("x") == fit.subset_test(["levels: x", "D(x)"])
    assert "levels test" in str(fit.summary())
    assert "levels" not in om.DynamicPanel("y ~ L(y, 1) + x", data, **options).fit().tests


def test_the_test_of_the_levels_is_withheld_where_the_differences_cannot_identify():
    data = om.data.simulate("dynamic", 300)
    options = {"unit": "unit", "time": "year", "system": True, "collapse": True}
    test = om.DynamicPanel("y ~ L(y, 1) + L(y, 2)", data, gmm={"y": (2, 2)}, **options).fit().tests
    assert np.isnan(test["levels"].statistic)
    assert "2 moments for 3" in test["levels"].note


@pytest.mark.parametrize("term", ["C(year)", "year"])
def test_time_effects_in_the_formula_are_not_among_the_level_moments(term):
    data = om.data.simulate("dynamic", 200).sample(frac=0.9, random_state=0)
    options = {"unit": "unit", "time": "year", "system": True, "collapse": True}
    fit = om.DynamicPanel(f"y ~ L(y, 1) + x + {term}", data, **options).fit()
    assert any(name.startswith(f"levels: {term}") for name in fit.multipliers.index)
    assert fit.tests["levels"] == fit.subset_test(["levels: x", "levels: D(L(y, 1))"])
