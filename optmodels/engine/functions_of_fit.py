"""A user's functions of a fit: by the delta method, or as means with the error of `means`."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from optmodels.base.errors import (
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
    listing,
    warn,
)
from optmodels.base.labels import ordered_index
from optmodels.base.types import UserFunction
from optmodels.engine.estimates import Estimates, errors_of
from optmodels.engine.fit import Fit
from optmodels.engine.influence import explained_influence
from optmodels.engine.means import mean_influence
from optmodels.equations.counterfactual import FittedEquilibrium, at_estimate
from optmodels.equations.equilibrium import EquilibriumSystem
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.rows import RowModel
from optmodels.equations.user_sample import outside_totals, rows_used
from optmodels.sample.frames import check_finite
from optmodels.sample.sample import Sample
from optmodels.sample.ways import for_influence, ways_of
from optmodels_solvers.arrays import Flags, Floats, Ints


def _within_fit(fit: Fit, function: UserFunction, estimates: Estimates) -> UserFunction:
    """Give a user's function the fit's equilibrium, which moves with any given estimates too."""
    system, own, given = fit.formulation.equilibrium, None, fit.specification.given
    if isinstance(system, EquilibriumSystem):
        x = system.read(fit.instance.model)
        own = FittedEquilibrium(system.holding({}), fit.with_given.theta, x)
    return at_estimate(function, estimates.values, own, given.estimates.names if given else ())


def delta(fit: Fit, function: UserFunction, level: float) -> pd.DataFrame:
    """See `Result.delta`."""

    def table(estimates: Estimates) -> pd.DataFrame:
        return estimates.delta(_within_fit(fit, function, estimates), level)

    # An equilibrium may read a given step that the function itself never names.
    return fit.read(table) if fit.specification.given is None else table(fit.with_given)


def average(fit: Fit, function: UserFunction, by: list[str], level: float) -> pd.DataFrame:
    """See `Result.average`."""
    if fit.sample is None:
        raise SpecificationError(
            "This fit has no rows of its own to average over. Use delta, for a function of the "
            "parameters."
        )
    if not callable(function):
        raise SpecificationError(f"Expected a function of (row, theta), not {function!r}.")
    estimates = replace(fit.with_given, freedom=None)  # influence errors have normal intervals
    stated = _within_fit(fit, function, estimates)
    recorded = RecordedFunction(stated, estimates.names, "f")
    rows, owner = rows_used(recorded, fit.sample)
    _warn_of_sizes(recorded, rows)
    assert rows.origin is not None
    groups, weights = rows.origin.groups(by, rows.weights)

    model, names = RowModel(rows, estimates.names), recorded.names
    compiled = model.compile(lambda row: recorded(row, model.theta), names)
    counted = weights.sum(axis=0) > 0
    values = np.where(counted[:, None], compiled.values(estimates.theta)[0], 0.0)
    slopes = np.empty((len(groups), len(names), len(estimates.names)))
    for at, (name, one) in enumerate(zip(names, np.eye(len(names)), strict=True)):
        gradients = compiled.gradients(estimates.theta, one)
        check_finite(values[:, at], rows.index, repr(name))
        check_finite(gradients[counted].sum(axis=1), rows.index[counted], f"The slope of {name!r}")
        slopes[:, at] = weights @ gradients

    errors = np.full((len(groups), len(names)), np.nan)
    if not estimates.withheld:
        errors = _errors(fit, owner, values, weights, slopes)
    errors[_within_one_unit(fit.sample, owner, weights, groups)] = np.nan
    errors[slopes[:, :, np.isin(estimates.names, estimates.binding.boundary)].any(axis=2)] = np.nan

    keys = [(*group, name) for group in groups for name in names]
    index = ordered_index(keys, [*by, "variable"]) if by else pd.Index(names)
    means = pd.Series((weights @ values).ravel(), index)
    return estimates.table_of(means, errors.ravel(), slopes.reshape(len(keys), -1), level)


def _errors(
    fit: Fit, owner: Ints, values: Floats, weights: sparse.csr_array, slopes: Floats
) -> Floats:
    """Return the standard errors, of shape (groups, means).

    `values` is (rows, means), `weights` (groups, rows) and `slopes` (groups, means, estimates).
    """
    assert fit.sample is not None
    sample = for_influence(fit.sample)
    rows = Sample(pd.RangeIndex(len(owner)), 0, sample.unit_of_row[owner], sample.units)
    if fit.joint_shares is None:
        shares = explained_influence(fit).to_numpy()[:, : len(fit.theta)]
    else:
        shares = fit.joint_shares.matrix
    # The rest are of units that only earlier steps have, and of outside estimates.
    own, rest = np.vsplit(shares, [len(sample.units)])
    variances, sizes = np.empty((2, *slopes.shape[:2]))
    for at, slope in enumerate(slopes):
        influence = mean_influence(rows, values, weights[[at]].toarray().T, slope, own)
        variances[at] = np.sum(influence * sample.dependence.kernel_sum(influence), axis=0)
        variances[at] += np.sum((rest @ slope.T) ** 2, axis=0)
        sizes[at] = np.sum(influence**2, axis=0)
    return errors_of(fit.factor * variances, sizes)


def _within_one_unit(
    sample: Sample, owner: Ints, weights: sparse.csr_array, groups: list[tuple[object, ...]]
) -> Flags:
    """Mark such groups, with a warning: their deviations sum to zero, and show no error."""
    members = np.split(owner[weights.indices], weights.indptr[1:-1])
    ways = ways_of(sample)
    lone = np.array([any(np.ptp(way.of_row[each]) == 0 for way in ways) for each in members])
    if lone.any():
        labels = [each[0] if len(each) == 1 else each for each in compress(groups, lone)]
        warn(
            f"The group {listing(labels)} lies within one independent unit, which cannot show how "
            "its mean varies. Its standard errors are withheld.",
            InferenceWarning,
        )
    return lone


def _warn_of_sizes(function: RecordedFunction, rows: Sample) -> None:
    """Warn of a function of whole groups, if their sizes differ and so weight its mean."""
    if not function.groups or outside_totals(function, groups=False):
        return
    if any(np.ptp(np.bincount(rows.columns[name].astype(int))) for name in function.groups):
        by = listing(outside_totals(function))
        warn(
            f"The function reads the rows only through totals by {by}, so its mean "
            "counts each group once for each of its rows, and their numbers differ.",
            SpecificationWarning,
        )
