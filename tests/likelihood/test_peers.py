"""The reference cases from established software, from default starting values."""

import pytest

import optmodels as om
from references import PEERS, assert_named, case_data, peer_cases

KINDS = {
    "logit": om.Logit,
    "probit": om.Probit,
    "poisson": om.Poisson,
    "negbin": om.NegativeBinomial,
    "interval": om.Interval,
    "heckman": om.Heckman,
}


def build(case, **design):
    spec, data, model = case["spec"], case_data(case), KINDS[case["kind"]]
    terms = " + ".join(spec["exog"])
    options = {key: spec[key] for key in ("offset", "alpha", "lower", "upper") if key in spec}
    if "selection" in spec:
        options["selection"] = f"{spec['selection']} ~ {' + '.join(spec['selection_exog'])}"
    return model(f"{spec['y']} ~ {terms}" if "y" in spec else terms, data, **options, **design)


def renamed(case, values):
    if case["kind"] != "heckman":
        return values
    return {
        name.replace(":", ".") if ":" in name or name in ("sigma", "rho") else f"outcome.{name}": v
        for name, v in values.items()
    }


@pytest.mark.filterwarnings("ignore:There are several optima")
@pytest.mark.parametrize("case", peer_cases(*KINDS))
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_peer_case(case):
    expected, problem = case["expected"], build(case).formulate()
    fit = problem.solve()
    assert_named(fit.params, renamed(case, expected["params"]))
    assert_named(fit.std_errors, renamed(case, expected["std_errors"]))
    assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-9)
    assert fit.nobs == expected["nobs"]
    hessian = problem.solve(cov="hessian")
    assert_named(hessian.std_errors, renamed(case, expected["std_errors_hessian"]))
    if "cluster" in case["spec"]:
        clustered = build(case, cluster=case["spec"]["cluster"]).fit()
        assert_named(clustered.std_errors, expected["std_errors_cluster"])


def test_greenes_example_lists_both_maxima_and_start_reaches_the_textbook_one():
    case = PEERS["mroz_heckman_levels_ml"]
    model, (textbook,) = build(case), case["local_maxima"]
    with pytest.warns(om.OptModelsWarning, match="several optima"):
        fit, again = model.fit(), model.fit()
    assert fit.params.equals(again.params)
    heights = [case["expected"]["loglik"], textbook["loglik"]]
    assert list(fit.optima["objective"]) == pytest.approx(heights)
    assert_named(model.fit(start={"rho": -0.1}).params, renamed(case, textbook["params"]))
