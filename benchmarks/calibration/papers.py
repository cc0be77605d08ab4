"""The designs of the calibration study: what is simulated, and which procedures are tried on it."""

from contextlib import suppress
from functools import partial

from scipy import special

import optmodels as om


class Record:
    """What the procedures say on one sample about hypotheses that are true.

    An interval covers if the test that it inverts does not reject the true value. A procedure that
    raises an error leaves no entry, and is counted in the table as having no answer.
    """

    def __init__(self, seed):
        self.seed, self.entries, self.truth = seed, [], {}

    def simulate(self, name, focus, **design):
        data = om.data.simulate(name, seed=self.seed, **design)
        self.truth = {name: data.attrs["truth"][name] for name in focus}
        return data

    def add(self, procedure, target, **numbers):
        self.entries.append({"procedure": procedure, "target": target, **numbers})

    def t(self, estimates, errors):
        return {k: abs(estimates[k] - true) / errors[k] for k, true in self.truth.items()}

    def wald(self, procedure, fit, tests=(), estimates=None):
        for name, t in self.t(
            fit.params if estimates is None else estimates, fit.std_errors
        ).items():
            self.add(procedure, name, pvalue=2 * special.ndtr(-t))
        for name in tests:
            self.add(procedure, "overid. test", pvalue=fit.tests[name].pvalue)

    def corrected(self, procedure, fit):
        self.wald(procedure, fit, estimates=fit.bias_corrected()["estimate"])

    def inverted(self, procedure, test):
        for name, true in self.truth.items():
            with attempt():
                self.add(procedure, name, pvalue=test(f"`{name}` = {true!r}").pvalue)

    def bootstrap(self, procedure, fit, method, tests=(), **options):
        """Record the symmetric studentized interval, and the calibrated tests."""
        with attempt():
            # The draw must not share its stream with the sample.
            one = fit.bootstrap(1, method=method, seed=10**6 + self.seed, **options)
            for name, t in self.t(fit.params, fit.std_errors).items():
                self.add(procedure, name, statistic=t, draw=abs(one.t_draws[name].iloc[0]))
            for name in tests:
                draw = one.test_draws[name].iloc[0]
                self.add(procedure, "overid. test", statistic=fit.tests[name].statistic, draw=draw)


def attempt():
    return suppress(om.OptModelsError)


def iv(record):
    """250 rows, 20 excluded instruments, and a first-stage F near 5."""
    data = record.simulate("iv", ["d"], n=250, instruments=20, strength=0.6)
    model = om.LinearIV(data.attrs["formula"], data)
    with attempt():
        record.wald("2SLS", model.fit("2sls"), ["J"])
    with attempt():
        fit = model.fit("twostep")
        record.wald("two-step", fit, ["J"])
        record.corrected("two-step, bias corrected", fit)
        record.inverted("S set", fit.s_test)
        record.inverted("S set, centred=False", partial(fit.s_test, centred=False))
        record.inverted("K set", fit.k_test)
        record.inverted("K set, centred=False", partial(fit.k_test, centred=False))
    with attempt():
        fit = model.fit("cue")
        record.wald("CUE", fit, ["J"])
        record.inverted("CUE, profile", fit.lr_test)
    with attempt():
        fit = model.fit("el")
        record.wald("EL", fit, ["LR"])
        record.inverted("EL, profile", fit.lr_test)
        record.bootstrap("EL, implied bootstrap", fit, "implied", ["LR"])


def ipw(record):
    data = record.simulate("ipw", ["product.size2", "process.size2"])
    parts = data.attrs
    model = om.IPW(parts["outcome"], data, selection=parts["selection"], baseline=parts["baseline"])
    with attempt():
        fit = model.fit("twostep")
        record.wald("two-step", fit, ["J"])
        record.bootstrap("two-step, implied bootstrap", fit, "implied", ["J"])
    with attempt():
        record.wald("CUE", model.fit("cue"), ["J"])
    with attempt():
        fit = model.fit("el")
        record.wald("EL", fit, ["LR"])
        record.inverted("EL, profile", fit.lr_test)


def cdm(record, kind):
    focus = ["innovation.research", "productivity.innovation"]
    data = record.simulate("cdm", focus, kind=kind, industries=6)
    model = om.CDM(data, **data.attrs["model"])
    with attempt():
        fit = model.fit("twostep")
        record.wald("two-step", fit, ["distance"])
        record.bootstrap("two-step, recentred bootstrap", fit, "recentred", ["distance"])
    with attempt():
        record.wald("iterated", model.fit("iterated"), ["distance"])


def game(record):
    """Four types, so that the model is overidentified."""
    focus = ["invest.type_rate", "stay.type_exit_rate", "sigma"]
    data = record.simulate("game", focus, types=4)
    with attempt():
        fit = om.Game(data, **data.attrs["model"]).fit()
        record.wald("Wald", fit, ["LR"])
        record.inverted("profile", fit.lr_test)
        record.bootstrap("pairs bootstrap", fit, "pairs")


def production(record):
    data = record.simulate("production", ["labor", "capital", "materials"])
    model = om.Production(data, **data.attrs["columns"])
    with attempt():
        fit = model.fit()
        start = fit.params
        plain = model.fit(first_step=fit.first_step.params, start=start, cov="robust")
        record.wald('two-step, cov="robust"', plain, ["J"])
        record.wald("two-step, Windmeijer", fit)
        record.bootstrap("two-step, recentred bootstrap", fit, "recentred", ["J"])
        with attempt():
            record.wald("CUE", model.fit("cue", start=start), ["J"])
        with attempt():
            record.wald("EL", model.fit("el", start=start), ["LR"])
    with attempt():
        quadratic = om.Production(data, **data.attrs["columns"], degree=2)
        fewer = quadratic.fit()
        record.wald("degree=2, Windmeijer", fewer, ["J"])
        record.bootstrap("degree=2, recentred bootstrap", fewer, "recentred", ["J"])
        record.wald("degree=2, CUE", quadratic.fit("cue", start=fewer.params), ["J"])


DESIGNS = {
    "iv": iv,
    "ipw": ipw,
    "cdm_patents": partial(cdm, kind="count"),
    "cdm_sales": partial(cdm, kind="interval"),
    "game": game,
    "production": production,
}
