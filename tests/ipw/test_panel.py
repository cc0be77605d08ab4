import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om


@pytest.fixture(scope="module")
def long():
    return om.data.simulate("ipw_panel", 500)


def panel(data, outcome="y ~ x", selection="y + x", **options):
    return om.IPW.from_panel(outcome, data, "unit", "wave", selection, **options)


@pytest.fixture(scope="module")
def fit(long):
    return panel(long).fit("cue")


def widen(long):
    wide = long.pivot(index="unit", columns="wave", values=["y", "x"])
    wide.columns = [f"{name}{wave}" for name, wave in wide.columns]
    return wide.assign(s2=wide["y2"].notna(), s3=wide["y3"].notna())


def test_complete_cases_are_biased_and_weighting_is_not():
    data = om.data.simulate("ipw_panel", 20_000)
    truth = pd.Series(data.attrs["truth"])

    def errors(fit):
        return ((fit.params - truth[fit.params.index]) / fit.std_errors).abs()

    stayers = data[data.groupby("unit")["wave"].transform("max") == 3]
    for rows in (data, stayers):
        assert errors(om.LinearIV("y ~ x", rows, cluster="unit").fit("2sls"))["Intercept"] > 10
    fit = panel(data).fit("twostep")
    assert errors(fit).max() < 3
    assert fit.tests["J"].pvalue > 0.01
    assert panel(data, selection=None).fit("twostep").tests["J"].pvalue < 1e-10


@pytest.mark.parametrize("pooled", [False, True])
def test_three_waves_against_moments_written_out(long, pooled):
    def moments(row, theta):
        g, weight = {}, 1
        for t in (1, 2, 3):
            u = row[f"y{t}"] - theta["Intercept"] - theta["x"] * row[f"x{t}"]
            g |= {f"u{t}": weight * u, f"xu{t}": weight * u * row[f"x{t}"]}
            if t < 3:
                stage = "selection." if pooled else f"selection_{t + 1}."
                w = {"Intercept": 1, "y": row[f"y{t}"], "x": row[f"x{t}"]}
                p = om.expit(sum(theta[stage + name] * w[name] for name in w))
                for name in w:
                    score = row[f"s{t}"] * (row[f"s{t + 1}"] - p) * w[name]
                    g[stage + name] = g.get(stage + name, 0) + score
                weight = weight * row[f"s{t + 1}"] / p
        return g

    fit = panel(long, pool_selection=pooled).fit()
    start = dict.fromkeys(fit.params.index, 0.5)
    written = om.Moments(moments, widen(long).fillna(0).assign(s1=1), start).fit()
    assert_allclose(fit.params, written.params, rtol=1e-6)
    assert_allclose(fit.std_errors, written.std_errors, rtol=1e-6)
    pd.testing.assert_series_equal(fit.weights, written.weights, rtol=1e-6)
    assert (fit.nobs, fit.tests["J"].df) == (500, 4)


def test_two_waves_are_the_wide_model_with_a_baseline(long):
    survey = {"cluster": "village", "sample_weights": "w", "link": "probit"}
    extra = {"village": lambda d: d["unit"] % 50, "w": lambda d: 1 + d["unit"] % 2}
    own = panel(long.query("wave < 3").assign(**extra), **survey).fit("twostep")
    wide = widen(long).reset_index().assign(**extra)
    other = om.IPW("y2 ~ x2", wide, "s2 ~ y1 + x1", "y1 ~ x1", **survey).fit("twostep")
    assert_allclose(own.to_frame(), other.to_frame(), rtol=1e-6, atol=1e-12)
    assert "selection.y" in own.params


@pytest.mark.parametrize(
    "labels",
    [
        ["w8", "w9", "w10"],
        [1990.0, 1992.0, 1999.0],
        pd.to_datetime(["2001-01-31", "2001-06-30", "2002-01-31"]),
        pd.Categorical(["pre", "mid", "end"], ["pre", "mid", "end"], ordered=True),
    ],
)
def test_row_order_and_labels_do_not_matter(long, fit, labels):
    waves = pd.Series(labels).iloc[long["wave"] - 1].array
    data = long.assign(wave=waves, unit="u" + long["unit"].astype(str)).sample(
        frac=1, random_state=0
    )
    assert_allclose(panel(data).fit("cue").params, fit.params, rtol=1e-6)


def test_empty_rows_count_as_absent(long, fit):
    square = long.set_index(["unit", "wave"]).unstack().stack(future_stack=True).reset_index()
    padded = panel(square, cluster="unit").fit("cue", form="dual")
    assert_allclose(padded.params, fit.params, rtol=1e-6)
    assert f"missing value: {1500 - len(long)}" in " ".join(padded.summary().split())


def test_a_function_in_a_panel(long, fit):
    def moments(row, theta):
        u = row["y"] - theta["a"] - theta["b"] * row["x"]
        return [u, u * row["x"]]

    own = panel(long, moments, params={"a": 0, "b": 0}).fit("cue")
    assert_allclose(own.params, fit.params, rtol=1e-6)


def test_wave_dummies_need_no_warning(long):
    fit = panel(long, "y ~ x + C(wave)").fit("twostep")
    assert fit.tests["J"].df == 2  # one slope for three waves
    assert "left out" in " ".join(fit.summary().split())


def test_a_wave_that_loses_nobody_has_no_model():
    data = om.data.simulate("ipw_panel", 500, waves=4)
    data = data[data.groupby("unit")["wave"].transform("max") != 2]
    fit = panel(data).fit("twostep")
    assert {name.split(".")[0] for name in fit.params.index[2:]} == {"selection_2", "selection_4"}
    assert (fit.stage_probabilities["wave_3"] == 1).all()


def test_a_gap_is_refused_or_made_final(long):
    unit = long.query("wave == 3")["unit"].iloc[0]
    gapped = long.query("not (unit == @unit and wave == 2)")
    row = gapped.query("unit == @unit and wave == 3").index[0]
    with pytest.raises(om.DataError, match=f"unit {unit}, in rows {row}. Pass after_gap"):
        panel(gapped)
    entrant = pd.DataFrame({"unit": [0], "wave": [2], "y": [1.0], "x": [1.0]})
    fit = panel(pd.concat([gapped, entrant]), after_gap="drop").fit("cue")
    assert_allclose(fit.params, panel(gapped.drop(row)).fit("cue").params, rtol=1e-8)
    summary = " ".join(fit.summary().split())
    assert "follow an absence: 2" in summary
    assert "500; 1 dropped" in summary


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d.iloc[:1]]), {}, "more than one row for 'unit 1, wave 1'"),
        (lambda d: d.assign(x=d["x"].drop(0)), {}, "attribute 'x' is missing in row 0"),
        (lambda d: d.assign(unit=d["unit"].drop(4)), {}, "'unit' is missing in row 4"),
        (lambda d: d.query("wave == 1"), {}, "at least two waves"),
        (lambda d: d.assign(wave=np.array(["pre", "mid", "end"])[d["wave"] - 1]), {}, "order of"),
        (lambda d: d.assign(y=d["y"].where(d["wave"] > 1)), {}, "first wave, 1, lacks one of 'y'"),
        (lambda d: d, {"cluster": "x"}, "'x' must be constant within a unit"),
        (lambda d: d, {"selection": "stay ~ y"}, "only the previous wave's attributes"),
        (lambda d: d, {"selection": "y + z"}, "no column 'z'"),
        (lambda d: d, {"after_gap": "keep"}, "'error', 'drop'"),
    ],
)
def test_bad_panels(long, change, options, message):
    with pytest.raises(om.OptModelsError, match=message):
        panel(change(long), **options)
