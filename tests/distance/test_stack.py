import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om


@pytest.fixture(scope="module")
def women():
    data = om.data.load("mroz")
    return data.assign(w=np.random.default_rng(0).uniform(0.5, 3, len(data)))


def ols(formula, data, **design):
    return om.LinearIV(formula, data, **design).fit("2sls")


def influence(data, y, x, weights=None):
    """Each row's influence on least squares, by the textbook formula."""
    data = data.dropna(subset=[y, x])
    design = np.column_stack([np.ones(len(data)), data[x]])
    weighted = design * (1 if weights is None else data[[weights]].to_numpy())
    inverse = np.linalg.inv(weighted.T @ design)
    residuals = data[y].to_numpy() - design @ inverse @ weighted.T @ data[y].to_numpy()
    return pd.DataFrame(weighted * residuals[:, None] @ inverse, data.index)


@pytest.mark.parametrize("cluster", [None, "age"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_joint_sandwich_on_overlapping_shuffled_rows(women, cluster, weights):
    older = women.query("age > 36").sample(frac=1, random_state=0)
    design = {"cluster": cluster, "sample_weights": weights}
    fits = {"wage": ols("lwage ~ educ", women, **design), 2: ols("hours ~ exper", older, **design)}
    joint = om.stack(fits)

    parts = influence(women, "lwage", "educ", weights), influence(older, "hours", "exper", weights)
    rows = pd.concat(parts, axis=1).fillna(0.0)
    units = rows if cluster is None else rows.groupby(women[cluster]).sum()
    assert list(joint.params.index) == ["wage.Intercept", "wage.educ", "2.Intercept", "2.exper"]
    assert_allclose(joint.cov, units.T @ units, rtol=1e-7)
    assert_allclose(joint.cov.iloc[:2, :2], fits["wage"].cov, rtol=1e-9)
    assert joint.nobs == len(rows)
    assert joint[2] is fits[2]


def test_diagonal_blocks_are_each_fits_robust_covariance(women):
    probit = om.Probit("inlf ~ educ + kidslt6", women)
    el = om.LinearIV("lwage ~ [educ ~ motheduc + fatheduc]", women).fit("el")
    joint = om.stack({"works": probit.fit(cov="hessian"), "wage": el})
    assert_allclose(joint.cov.iloc[:3, :3], probit.fit().cov, rtol=1e-7)
    assert_allclose(joint.cov.iloc[3:, 3:], el.cov, rtol=1e-7)


def test_inference_across_fits_equals_that_of_the_difference(women):
    fits = {"a": ols("motheduc ~ educ", women), "b": ols("fatheduc ~ educ", women)}
    joint = pickle.loads(pickle.dumps(om.stack(fits)))
    gap = ols("I(motheduc - fatheduc) ~ educ", women)
    assert joint.wald("a.educ = b.educ").statistic == pytest.approx(gap.tvalues["educ"] ** 2)
    difference = joint.delta(lambda theta: theta["a.educ"] - theta["b.educ"])
    assert_allclose(difference.iloc[0], gap.to_frame().loc["educ"], rtol=1e-7)
    assert "753 rows" in joint.summary()


def test_rows_that_cannot_be_matched_are_refused(women):
    plain = ols("hours ~ educ", women)
    with pytest.raises(om.DataError, match="'b' repeats the labels"):
        om.stack({"a": plain, "b": ols("hours ~ educ", women.set_index("age"))})
    clustered = ols("hours ~ educ", women, cluster="age")
    with pytest.raises(om.SpecificationError, match="same cluster="):
        om.stack({"a": plain, "b": clustered})
    moved = ols("hours ~ educ", women.assign(age=women["age"] + 1), cluster="age")
    with pytest.raises(om.DataError, match="different clusters"):
        om.stack({"a": clustered, "b": moved})
    with pytest.raises(om.SpecificationError, match="'b' is a LinearIV"):
        om.stack({"a": plain, "b": om.LinearIV("hours ~ educ", women)})
    with pytest.raises(om.SpecificationError, match="dict of fits"):
        om.stack([plain, plain])


def test_labels_shared_by_accident_get_a_warning(women):
    halves = {kids: rows.reset_index() for kids, rows in women.groupby(women["kidslt6"] > 0)}
    with pytest.warns(om.OptModelsWarning, match="share index labels, but not the data"):
        om.stack({kids: ols("hours ~ educ", rows) for kids, rows in halves.items()})


def test_a_column_that_agrees_by_design_does_not_hide_other_rows(women):
    halves = {"a": women.iloc[:300], "b": women.iloc[300:600].reset_index(drop=True)}
    panels = {key: rows.assign(post=rows.index % 2) for key, rows in halves.items()}
    with pytest.warns(om.OptModelsWarning, match="not the data in those rows.*'educ'"):
        om.stack({key: ols("hours ~ educ + post", rows) for key, rows in panels.items()})


@pytest.mark.filterwarnings("error")
def test_a_centred_term_may_differ_on_the_same_rows(women):
    samples = {"all": women, "some": women.iloc[:300]}
    joint = om.stack({key: ols("hours ~ center(educ)", rows) for key, rows in samples.items()})
    assert joint.nobs == len(women)


def test_a_panel_is_matched_by_its_units_and_not_by_row_numbers():
    long = om.data.simulate("ipw_panel", n=300).assign(area=lambda rows: rows["unit"] % 40)
    for cluster in ("unit", "area"):
        # Pooled and unweighted, the panel's fit is least squares on the long table.
        panel = om.IPW.from_panel("y ~ x", long, "unit", "wave", None, pooled=True, cluster=cluster)
        fits = {"panel": panel.fit("twostep"), "rows": ols("y ~ x", long, cluster=cluster)}
        joint = om.stack(fits)
        assert_allclose(joint.cov, np.tile(fits["rows"].cov, (2, 2)), rtol=1e-6)
        assert joint.nobs == len(long)
        with pytest.raises(om.SpecificationError, match=f"with cluster='{cluster}'"):
            om.stack(fits | {"rows": ols("y ~ x", long)})
        with pytest.warns(om.OptModelsWarning, match=f"values of '{cluster}'"):
            om.pool(fits)


def test_a_fit_without_independent_rows_is_named():
    model = om.LinearIV("educ ~ age", om.data.load("mroz"))
    with pytest.raises(om.SpecificationError, match=r"'series' cannot be stacked.*time series"):
        om.stack({"rows": model.fit("2sls"), "series": model.fit("2sls", hac="bartlett")})


@pytest.mark.parametrize(("cov", "lost"), [(None, "Windmeijer"), ("influence", "influence errors")])
def test_a_stack_says_when_it_loses_a_correction_that_mattered(cov, lost):
    panel = om.data.simulate("dynamic", 60, periods=7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", om.OptModelsWarning)  # of the many instruments
        fit = om.DynamicPanel("y ~ L(y, 1) + x", panel, unit="unit", time="year").fit(
            "twostep", cov=cov
        )
    with pytest.warns(om.OptModelsWarning, match=f"without the {lost}.*too small"):
        om.stack({"dynamic": fit})


@pytest.mark.parametrize(
    "limit", [{"bounds": {"educ": (None, 0.05)}}, {"constraints": "educ + exper <= 0.05"}]
)
def test_a_pool_says_that_an_estimate_on_a_limit_counts_as_exact(women, limit):
    town, country = (om.LinearIV("lwage ~ educ + exper", women[women.city == c]) for c in (1, 0))
    fits = {"town": town.fit("2sls", **limit), "country": country.fit("2sls")}
    with pytest.warns(om.OptModelsWarning, match="'town.educ'.* is held by .* exact"):
        om.pool(fits, common="educ").fit()
