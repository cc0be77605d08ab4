"""Calibration designs for dynamic panels, and for the remedies for many weak instruments."""

from contextlib import suppress
from functools import partial

import optmodels as om


def dynamic(record, units):
    """A panel of 7 years, with 16 instruments in differences and 23 in the system."""
    data = record.simulate("dynamic", ["L(y, 1)", "x"], n=units)
    model = partial(om.DynamicPanel, data.attrs["formula"], data, unit="unit", time="year")
    difference, system = model(), model(system=True)
    with suppress(om.OptModelsError):
        fit = difference.fit()
        record.wald("two-step", fit, ["J"])
        record.add("two-step", "AR(2) test", pvalue=fit.tests["AR(2)"].pvalue)
        record.wald("one-step", fit.first_step)
    others = {
        "two-step, cov='robust'": partial(difference.fit, cov="robust"),
        "CUE": partial(difference.fit, "cue"),
        "CUE, cov='many_weak'": partial(difference.fit, "cue", cov="many_weak"),
    }
    for procedure, estimate in others.items():
        with suppress(om.OptModelsError):
            record.wald(procedure, estimate())
    with suppress(om.OptModelsError):
        fit = system.fit()
        record.wald("system, two-step", fit, ["J"])
        record.add("system, two-step", "AR(2) test", pvalue=fit.tests["AR(2)"].pvalue)
    with suppress(om.OptModelsError):
        record.wald("system, two-step, collapsed", model(system=True, collapse=True).fit(), ["J"])


def many_instruments(record):
    """250 rows and 20 excluded instruments, as in the design `iv`."""
    data = record.simulate("iv", ["d"], n=250, instruments=20, strength=0.6)
    model = om.LinearIV(data.attrs["formula"], data)
    for method, title in {"liml": "LIML", "fuller": "Fuller", "cue": "CUE"}.items():
        with suppress(om.OptModelsError):
            record.wald(title, model.fit(method))
            record.wald(f"{title}, cov='many_weak'", model.fit(method, cov="many_weak"))


DESIGNS = {
    "dynamic": partial(dynamic, units=500),
    "dynamic_small": partial(dynamic, units=140),
    "many_instruments": many_instruments,
}
