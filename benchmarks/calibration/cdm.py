"""Calibration designs for CDM on an innovation survey, and for pooled IPW."""

from contextlib import suppress
from functools import partial

import optmodels as om


def survey(record, version, focus, strength=1.0):
    data = record.simulate("cdm_survey", focus, version=version, strength=strength)
    model = om.CDM(data, **data.attrs["model"])
    if version == "observed":
        with suppress(om.OptModelsError):
            record.wald("sequential", model.fit("sequential"))
        return
    with suppress(om.OptModelsError):
        fit = model.fit()
        record.wald("two-step", fit, ["distance"])
        if strength < 1:
            record.inverted("S set", fit.s_test)
    with suppress(om.OptModelsError):
        record.wald("iterated", model.fit("iterated"), ["distance"])


def pooled(record, n, waves):
    data = record.simulate("ipw_panel", ["Intercept", "x"], n=n, waves=waves)
    with suppress(om.OptModelsError):
        model = om.IPW.from_panel("y ~ x", data, "unit", "wave", "y + x", pooled=True)
        record.wald("pooled", model.fit())


TWO = ["product.research", "process.research", "productivity.product", "productivity.process"]
SALES = ["new_sales.research", "productivity.new_sales"]
DESIGNS = {
    "cdm_two": partial(survey, version="latent", focus=TWO),
    "cdm_censored": partial(survey, version="censored", focus=SALES),
    "cdm_sequential": partial(survey, version="observed", focus=TWO),
    "cdm_weak": partial(survey, version="censored", focus=SALES, strength=0.08),
    "ipw_pooled": partial(pooled, n=1000, waves=5),
}
