"""``cov="influence"`` against refits in which one cluster's weight changes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import optmodels as om

STEP = 1e-3
pytestmark = pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
DESIGN = {"cluster": "group", "sample_weights": "w"}


def weighted(data, change):
    group = np.arange(len(data)) % 60
    return data.assign(group=group, w=1 + change * (group == 7))


def refitted(first_stage, function, params, method):
    """Return the slope of the estimate in the weight, with the first stage's covariance held."""
    cov = first_stage(0).cov
    up, down = (
        om.MinimumDistance(function, (first_stage(h).params, cov), params).fit(method).params
        for h in (STEP, -STEP)
    )
    return (up - down) / (2 * STEP)


def mroz_stack(change):
    data = weighted(om.data.load("mroz"), change)
    works = om.Probit("inlf ~ educ + exper + age", data, **DESIGN).fit()
    wage = om.LinearIV("lwage ~ educ + exper + age", data, **DESIGN).fit("2sls")
    return om.stack({"works": works, "wage": wage})


@pytest.fixture(scope="module")
def stacks():
    return {change: mroz_stack(change) for change in (0, STEP, -STEP)}.get


@pytest.mark.parametrize("method", ["onestep", "twostep", "iterated"])
def test_restrictions_that_do_not_hold(stacks, method):
    def proportional(b, pi):
        return [pi[f"wage.{x}"] - b["a"] * pi[f"works.{x}"] for x in ("educ", "exper", "age")]

    fit = om.MinimumDistance(proportional, stacks(0), {"a": 1}).fit(method, cov="influence")
    expected = refitted(stacks, proportional, {"a": 1}, method)
    assert_allclose(fit.influence.loc[7], expected, rtol=1e-4)
    assert_allclose(fit.cov, fit.influence.T @ fit.influence)


def test_pool(stacks):
    fit = om.pool(stacks(0)).fit(cov="influence")

    def common(b, pi):
        return [pi[name] - b[name.split(".")[1]] for name in stacks(0).params.index]

    expected = refitted(stacks, common, dict(fit.params), "twostep")
    assert_allclose(fit.influence.loc[7], expected, rtol=1e-4)


@pytest.fixture(scope="module")
def models():
    data = om.data.simulate("cdm_survey", n=600)
    arguments = data.attrs["model"] | DESIGN
    return {h: om.CDM(weighted(data, h), **arguments) for h in (0, STEP, -STEP)}


@pytest.mark.parametrize("method", ["twostep", "iterated"])
def test_cdm(models, method):
    fit = models[0].fit(method, cov="influence")
    links = {
        "product": ["research"],
        "process": ["research"],
        "productivity": ["product", "process"],
    }

    def restrictions(b, pi):
        return [
            pi[f"{y}.{x}"]
            - b.get(f"{y}.{x}", 0)
            - sum(b[f"{y}.{k}"] * pi.get(f"{k}.{x}", 0) for k in latents)
            for y, latents in links.items()
            for x in fit.reduced_form[y].params.index
        ]

    def reduced(change):
        return models[change].fit("onestep").reduced_form

    expected = refitted(reduced, restrictions, dict(fit.params), method)
    assert_allclose(fit.influence.loc[7] / fit.std_errors, expected / fit.std_errors, atol=1e-4)


def test_sequential_cdm(models):
    fit, up, down = (model.fit("sequential") for model in models.values())
    expected = (up.params - down.params) / (2 * STEP)
    assert_allclose(fit.influence.loc[7] / fit.std_errors, expected / fit.std_errors, atol=1e-4)
