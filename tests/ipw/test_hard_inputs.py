import numpy as np
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from optmodels.api.model import specification_of
from references import PAPERS, case_data

OUTCOME, BASELINE = "product2 ~ size2", "product1 ~ size1"
SELECTION = "observed ~ rd_total1 + east"


@pytest.fixture
def data():
    """Rows 100 and 101 are selected, and row 599 did not respond."""
    frame = om.data.simulate("ipw", 500).sort_values("status", kind="stable")
    return frame.set_axis(range(100, 600)).astype(float)


def build(data, outcome=OUTCOME, selection=SELECTION, **options):
    return om.IPW(outcome, data, selection, **options)


def with_cell(data, row, column, value):
    data = data.copy()
    data.loc[row, column] = value
    return data


STAGES = {"selection": ["responded", SELECTION]}
KNOWN = {"selection": "observed", "probabilities": "p"}


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ((599, "east", np.nan), {}, "attribute 'east' is missing in row 599"),
        ((100, "east", np.nan), {"baseline": "product1 ~ east"}, "'east' is missing in row 100"),
        ((599, "east", np.inf), {}, "'east' is not finite in row 599"),
        ((101, "responded", 0), STAGES, "without the earlier stage 'responded' in row 101"),
        ((101, "responded", np.nan), STAGES, "without the earlier stage 'responded' in row 101"),
        ((101, "observed", 2), {}, "must be 0 or 1, but is not in row 101"),
        ((101, "size2", 0), {"outcome": "product2 ~ log(size2**2)"}, "not finite in row 101"),
        ((101, "p", 0), KNOWN, "above 0 and at most 1, but is not in row 101"),
        ((101, "p", 50), KNOWN, "above 0 and at most 1, but is not in row 101"),
        ((101, "p", np.nan), KNOWN, "probability 'p' is missing in row 101"),
    ],
)
def test_bad_cells_are_named(data, cell, options, message):
    with pytest.raises(om.DataError, match=message):
        build(with_cell(data.assign(p=0.5), *cell), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "probt"}, "Did you mean 'probit'"),
        ({"selection": []}, "selection= takes"),
        ({"selection": "observd"}, "Did you mean 'observed'"),
        ({"selection": ["observed", SELECTION]}, "column of its own"),
        ({"probabilities": "east"}, "nothing to model"),
        ({"baseline": {"a": BASELINE}}, "shape of the outcome"),
        ({"baseline": f"{BASELINE} + dept1"}, "term by term"),
        ({"baseline": "product1 ~ 0 + size1 + dept1"}, "term by term"),
        ({"baseline": "product1 ~ center(size1)"}, "coded differently"),
        ({"outcome": {"selection": OUTCOME}}, "would be named 'selection.Intercept'"),
        ({"outcome": lambda row, theta: row["size2"]}, "params= must"),
        ({"params": {"size2": 1}}, "goes with a moment function"),
        ({"outcome": "product2 ~ size2 + I(2 * size2)"}, "regressors are collinear"),
        ({"selection": f"{SELECTION} + I(1 - east)"}, "attributes of 'observed' are collinear"),
        ({"outcome": "product2 ~ [size2 + dept2 ~ size1]"}, "parameters but only"),
    ],
)
def test_bad_specifications(data, options, message):
    with pytest.raises(om.OptModelsError, match=message):
        build(data, **options)


def test_terms_in_another_order_are_pointed_out(data):
    with pytest.warns(om.OptModelsWarning, match="baseline's 'east' has the coefficient of"):
        build(data, "product2 ~ size2 + east", baseline="product1 ~ east + size1")


def test_one_mask_with_its_count(data):
    data["village"] = data["firm"] % 50
    gaps = with_cell(with_cell(data, 599, "size1", np.nan), 101, "village", np.nan)
    fit = build(gaps, baseline=BASELINE, cluster="village").fit()
    clean = build(data.drop([101, 599]), baseline=BASELINE, cluster="village").fit()
    assert_allclose(fit.to_frame(), clean.to_frame())
    assert "2 dropped for missing values" in fit.summary()


@pytest.mark.parametrize("column", ["product2", "observed"])
def test_losing_a_selected_row_is_itself_selection(data, column):
    with pytest.warns(om.OptModelsWarning, match=f"lack of '{column}': row 101"):
        model = build(with_cell(data, 101, column, np.nan))
    assert_allclose(model.fit().params, build(data.drop(101)).fit().params)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_separation(data, link):
    data["loyal"] = data.index < 110
    with pytest.raises(om.likelihood.SeparationError, match="'observed' is predicted") as caught:
        build(data, selection=f"{SELECTION} + loyal", link=link)
    assert (caught.value.terms, list(caught.value.rows)) == (["loyal"], list(range(100, 110)))
    with pytest.raises(om.IdentificationError, match="'observed' is predicted .* must vary"):
        build(data.query("observed == 1"), link=link)


def test_a_separated_bootstrap_draw_is_refused(data):
    model = build(data.assign(rare=data.index.isin([100, 599])), selection=f"{SELECTION} + rare")
    with pytest.raises(om.IdentificationError, match="by 'rare'"):
        specification_of(model).resampled(lambda n: np.arange(n) % (n - 1))


def test_nobody_selected_and_too_little_data(data):
    with pytest.raises(om.DataError, match="No complete row has 'observed' equal to 1"):
        build(data.query("observed == 0"))
    with pytest.raises(om.IdentificationError, match="5 moments but only 3 rows"):
        build(data.loc[[100, 101, 599]])
    with pytest.raises(om.IdentificationError, match="only 4 clusters"):
        build(data.assign(village=data["firm"] % 4), baseline=BASELINE, cluster="village").fit()


def test_a_redundant_instrument_loses_its_degree_of_freedom(data):
    with pytest.warns(om.OptModelsWarning, match="'both' is a combination of 'size1', 'dept1'"):
        model = build(
            data.eval("both = size1 + dept1"), "product2 ~ [size2 ~ size1 + dept1 + both]"
        )
    assert model.fit("twostep").tests["J"].df == 1


def test_a_solve_that_is_cut_short(data):
    with pytest.raises(om.ConvergenceError):
        build(data, baseline=BASELINE).fit("et", solver=om.solvers.Solver("ipopt", max_iter=1))


def test_outside_the_convex_hull(data):
    fit = build(data, "dept2 ~ 1", "observed").fit()
    assert fit.lr_test("Intercept = 2").statistic == np.inf


def test_poor_overlap_with_a_known_probability(data):
    model = build(with_cell(data.assign(p=0.5), 101, "p", 0.001), **KNOWN)
    count = data["observed"].sum() - 1
    size = (1000 + 2 * count) ** 2 / (1000**2 + 4 * count)
    with pytest.warns(om.OptModelsWarning, match=rf"1,000.0 \(row 101\).*size is {size:.1f} of"):
        model.fit()


def test_poor_overlap_with_fitted_probabilities():
    data = om.data.simulate("ipw", 3000, selectivity=8)
    data.loc[data["observed"].idxmax(), "rd_total1"] = -18
    with pytest.warns(om.OptModelsWarning, match="largest weights 1/p.*effective sample size"):
        fit = build(data).fit()
    assert fit.inverse_weights.max() > 1000


def test_rows_that_no_selected_row_stands_for(data):
    data.loc[500:, "rd_total1"] = -500
    with pytest.warns(om.OptModelsWarning, match="20% of the rows have a probability below"):
        build(data).fit()


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_points_that_ran_off_to_infinity_are_no_optima():
    firms = case_data(PAPERS["inkmann_B_gmm"]).eval("responded = status < 2\nobserved = status < 1")
    spec = om.data.simulate("ipw").attrs
    model = om.IPW(spec["outcome"], firms, ["responded", spec["selection"]], spec["baseline"])
    optima = model.fit("onestep", starts=20).optima
    assert optima.attrs["failed"]
    assert (optima.iloc[:, 2:].abs() < 100).all(axis=None)


def test_identity_weights_have_a_lower_minimum_further_from_the_start():
    firms = case_data(PAPERS["inkmann_B_gmm"]).eval("responded = status < 2\nobserved = status < 1")
    spec = om.data.simulate("ipw").attrs
    model = om.IPW(spec["outcome"], firms, ["responded", spec["selection"]], spec["baseline"])
    far = dict(
        zip(
            specification_of(model).parameters[6:],
            [7.8, -0.7, 2.1, 0.6, -0.2, -3.6, -2.5],
            strict=True,
        )
    )
    with pytest.warns(om.OptModelsWarning, match="several optima"):
        fit = model.fit("onestep", starts=[{}, far])
    # Both values are from SciPy's least squares on the moments written in NumPy.
    assert_allclose(fit.optima["objective"], [0.4577170556, 0.4806155264], rtol=1e-7)


def test_identity_weights_without_a_minimum_point_to_the_default():
    data = om.data.simulate("ipw", seed=17)
    spec = data.attrs
    model = om.IPW(spec["outcome"], data, ["responded", spec["selection"]], spec["baseline"])
    with pytest.raises(om.OptModelsError, match="no minimum: try the default"):
        model.fit("twostep", first_step="identity")
    assert model.fit("twostep").tests["J"].df == 6


def test_selection_may_be_that_the_outcome_is_present():
    data, terms = om.data.load("nhefs"), "qsmk + age"
    expected = om.IPW("wt82_71 ~ qsmk", data, f"observed ~ {terms}").fit("twostep")
    fit = om.IPW("wt82_71 ~ qsmk", data, f"wt82_71.notna() ~ {terms}").fit("twostep")
    np.testing.assert_allclose(fit.to_frame(), expected.to_frame(), rtol=1e-7)


@pytest.mark.parametrize(
    "formula", ["product{0} ~ I(size{0} - size{0}.mean())", "center(product{0}) ~ 1"]
)
def test_a_baseline_cannot_share_terms_that_use_their_whole_column(formula):
    with pytest.raises(om.SpecificationError, match="would be coded differently"):
        om.IPW(formula.format(2), om.data.simulate("ipw"), "observed", formula.format(1))


def test_sampling_weights_do_not_hide_collinearity_in_single_precision(data):
    columns = data.assign(a=data["size1"] + 95, b=data["rd_total1"] + 99).eval("ratio = a - b")
    stored = columns.astype("float32").assign(w=np.linspace(1, 3, len(data)))
    for terms in ({"outcome": "product2 ~ a + b + ratio"}, {"selection": "observed ~ a+b+ratio"}):
        with pytest.raises(om.IdentificationError, match="'ratio' is a combination of 'a', 'b'"):
            build(stored, **terms, sample_weights="w")
    with pytest.warns(om.OptModelsWarning, match="redundant instrument is dropped: 'ratio'"):
        build(stored, "product2 ~ [size2 ~ a + b + ratio]", sample_weights="w")
