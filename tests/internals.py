"""The few things that tests need and the public interface does not offer."""

import numpy as np

from optmodels.api.model import Model, specification_of
from optmodels.api.result import fit_of


def model_of(fit):
    return Model(fit_of(fit).specification, type(fit))


def drawn(fit, rows):
    """The fit's model, as a bootstrap that draws these rows has it."""
    return Model(fit_of(fit).specification.resampled(lambda _: rows), type(fit))


def recentred(fit):
    return Model(fit_of(fit).specification.recentred(fit.params.to_numpy()), type(fit))


def likelihood_at(model, *theta):
    return specification_of(model).density.at(np.array(theta))
