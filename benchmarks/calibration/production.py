"""Calibration designs for the production functions."""

from contextlib import suppress
from functools import partial

from scipy import special

import optmodels as om

AVERAGES = ["elasticity(l)", "elasticity(k)", "persistence", "rd_elasticity"]
attempt = partial(suppress, om.OptModelsError)


def two_stage(record):
    data = record.simulate("production", ["labor", "capital", "materials"])
    with attempt():
        record.wald("2SLS", om.Production(data, **data.attrs["columns"]).fit("2sls"))


def averages(record, procedure, model, data, **options):
    with attempt():
        table = model(data, **data.attrs["columns"] | options).fit().averages
        for name, t in record.t(table["estimate"], table["std_error"]).items():
            record.add(procedure, name, pvalue=2 * special.ndtr(-t))


def proxy(record):
    data = record.simulate("proxy", AVERAGES)
    averages(record, "OlleyPakes", om.OlleyPakes, data, proxy="i")
    averages(record, "LevinsohnPetrin", om.LevinsohnPetrin, data)
    averages(record, "Wooldridge", om.Wooldridge, data)


def proxy_roots(record):
    data = record.simulate("proxy", AVERAGES)
    averages(record, "ACF", om.ACF, data)
    averages(record, 'ACF, instruments="lags"', om.ACF, data, instruments="lags")
    data = record.simulate("proxy", [*AVERAGES, "elasticity(m)"], gross_output=True)
    averages(record, "GNR", om.GNR, data)


def acf_lags(record):
    data = record.simulate("proxy", ["l"])
    with attempt():  # from the truth, which spares the search
        model = om.ACF(data, **data.attrs["columns"], instruments="lags")
        fit = model.fit(start=[0.6, 0.3])
        record.wald("Wald", fit)
        record.add("profile", "l", pvalue=fit.lr_test("l = 0.6").pvalue)


def proxy_exit(record):
    # Selection changes the law of motion that survivors show, so its slopes have no true value.
    data = record.simulate("proxy", AVERAGES[:2], exit=True)
    averages(record, "OlleyPakes, with exit", om.OlleyPakes, data, proxy="i", exit=True)


def proxy_effects(record):
    design = {"n": 300, "industries": 3}
    data = record.simulate("proxy", AVERAGES[:2], **design)
    averages(record, "LevinsohnPetrin, without effects=", om.LevinsohnPetrin, data, effects=[])
    averages(record, "LevinsohnPetrin", om.LevinsohnPetrin, data)
    averages(record, "ACF", om.ACF, data)
    averages(record, "Wooldridge", om.Wooldridge, data)
    data = record.simulate("proxy", AVERAGES[:2], **design, exit=True)
    averages(record, "OlleyPakes, with exit", om.OlleyPakes, data, proxy="i", exit=True)
    data = record.simulate("proxy", AVERAGES[:2], **design, gross_output=True)
    averages(record, "GNR", om.GNR, data)


DESIGNS = {
    "production_2sls": two_stage,
    "proxy": proxy,
    "proxy_roots": proxy_roots,
    "proxy_exit": proxy_exit,
    "proxy_effects": proxy_effects,
    "acf_lags": acf_lags,
}
