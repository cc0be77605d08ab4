import inspect
import pickle
import threading
import warnings

import numpy as np
import pytest

import optmodels as om
from optmodels.base.errors import gathering_warnings, warn, warnings_within


def given_by(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return call(), seen


def two_weak_regressors():
    data = om.data.load("mroz").dropna(subset="lwage")
    data[["a", "b", "c"]] = np.random.default_rng(0).normal(size=(len(data), 3))
    return om.LinearIV("lwage ~ [educ + exper ~ a + b + c]", data)


def test_one_warning_names_every_weak_regressor_and_the_fit_lists_it():
    model = two_weak_regressors()
    fit, (seen,) = given_by(lambda: model.fit("2sls"))
    text = str(seen.message)
    assert (seen.category, seen.filename) == (om.IdentificationWarning, __file__)
    assert text.startswith("The instruments of 'educ' are weak")
    assert "The instruments of 'exper' are weak" in text
    assert text.count("conf_set") == 1
    (listed,) = pickle.loads(pickle.dumps(fit)).warnings
    assert (type(listed), str(listed)) == (om.IdentificationWarning, text)
    assert text in fit.to_dict()["notes"]


def test_a_fit_lists_what_its_call_warned_of_whatever_the_filters():
    data = om.data.load("mroz").dropna(subset="lwage")
    model = om.LinearIV("lwage ~ educ + log(educ)", data)
    assert model.fit("2sls").warnings == []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", om.SpecificationWarning)
        fit = model.fit("2sls", constraints="log(educ) = -2")
    assert [type(each) for each in fit.warnings] == [om.SpecificationWarning]


def test_weak_exclusions_give_one_warning_for_a_fit_and_one_for_a_comparison():
    data = om.data.simulate("cdm", 600, industries=1)
    data[["a", "b"]] = np.random.default_rng(0).normal(size=(len(data), 2))
    formulas = ["rd ~ l + s + d", "k ~ l + s + d + a", "patents ~ l + s + d + b"]
    model = om.CDM(data, *formulas, "q_patents ~ l + c + s + d", offset="l")
    for call in (model.fit, model.compare):
        (text,) = (str(w.message) for w in given_by(call)[1] if "weak" in str(w.message))
        assert "'innovation.research' is identified" in text
        assert "'productivity.innovation' is identified" in text


def test_a_warning_of_several_inner_fits_is_given_once_with_their_places():
    def call():
        with gathering_warnings():
            for place in "ABC":
                with warnings_within(place), gathering_warnings():
                    warn("Poor overlap. Trim.", om.DataWarning)
            warn("Another matter.", om.DataWarning)

    assert [str(each.message) for each in given_by(call)[1]] == [
        "A: Poor overlap. Trim. The same holds for B; C.",
        "Another matter.",
    ]


def test_a_call_does_not_gather_the_warnings_of_another_thread():
    def call():
        with gathering_warnings() as gathered:
            other = threading.Thread(target=warn, args=("Elsewhere.", om.DataWarning))
            other.start()
            other.join()
        return gathered

    gathered, seen = given_by(call)
    assert (gathered, len(seen)) == ([], 1)


@pytest.mark.parametrize(
    ("argument", "reason"),
    [
        ("cluster", "always clustered by unit="),
        ("weights", "no sampling weights"),
        ("cov", r"argument of fit\(\)"),
        ("firm", "Use unit="),
        ("colapse", "Did you mean 'collapse'"),
    ],
)
def test_an_argument_that_a_model_does_not_take_is_refused_with_the_reason(argument, reason):
    with pytest.raises(TypeError, match=f"DynamicPanel takes no {argument}=.*{reason}") as caught:
        om.DynamicPanel("y ~ L(y, 1)", None, unit="unit", time="year", **{argument: "x"})
    assert isinstance(caught.value, om.SpecificationError)


def test_other_ways_to_build_a_model_explain_too_and_keep_their_signatures():
    with pytest.raises(om.SpecificationError, match="IPW.from_panel takes no weights=.*sample_w"):
        om.IPW.from_panel("y ~ x", None, "unit", "wave", None, weights="w")
    assert list(inspect.signature(om.LinearIV).parameters)[:2] == ["formula", "data"]


def test_a_collinear_level_comes_with_advice_that_works():
    data = om.data.load("mroz").dropna(subset="lwage")
    data["two"] = 1.0 * (data["kidslt6"] == 2)
    with pytest.raises(om.IdentificationError, match=r"data\['kidslt6'\].replace\(2, base\)"):
        om.LinearIV("lwage ~ two + C(kidslt6)", data)
    data["kidslt6"] = data["kidslt6"].replace(2, 0)
    assert len(om.LinearIV("lwage ~ two + C(kidslt6)", data).fit("2sls").params) == 3


@pytest.mark.parametrize(("hidden", "shown"), [("educ", "exper"), ("exper", "educ")])
def test_a_filter_on_the_text_of_one_case_applies_to_that_case_alone(hidden, shown):
    model = two_weak_regressors()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", f"The instruments of '{hidden}' are weak")
        fit = model.fit("2sls")
    (text,) = (str(each.message) for each in seen)
    assert text.startswith(f"The instruments of '{shown}'")
    assert f"The instruments of '{hidden}'" not in text
    assert len(fit.warnings) == 1
