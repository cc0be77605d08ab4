"""NumPy's and SciPy's functions, by what they mean for symbols."""

import math
import operator
from collections.abc import Callable

import numpy as np
from scipy import special

from optmodels_solvers.arrays import Expression, Shape

_CIRCULAR = "sin", "cos", "tan", "sinh", "cosh", "tanh"
_SAME_NAME = "exp", "expm1", "log", "log1p", "log10", "sqrt", "floor", "ceil", *_CIRCULAR

# The names under which the bridge knows them.
ELEMENTARY: dict[np.ufunc, str] = {
    **{getattr(np, name): name for name in _SAME_NAME},
    **{getattr(np, f"arc{name}"): f"a{name}" for name in _CIRCULAR},
    special.expit: "expit",
    special.log_expit: "log_expit",
    special.gammaln: "gammaln",
    special.ndtr: "norm_cdf",
    special.log_ndtr: "norm_logcdf",
}
OPERATORS: dict[np.ufunc, Callable[..., Expression]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.float_power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.conjugate: operator.pos,
    np.absolute: abs,
    np.fabs: abs,
}
COMPARISONS = np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal

# The shape, or else the size, of results that can be far larger than their arguments.
GROWING: dict[Callable[..., object], Callable[..., Shape]] = {
    np.kron: lambda a, b: (math.prod(np.shape(a)), math.prod(np.shape(b))),
    np.diag: lambda v, k=0: np.shape(v) * 2 if np.ndim(v) == 1 else (),
    np.tile: lambda A, reps: (*np.shape(A), math.prod(np.ravel(reps).tolist())),
    np.repeat: lambda a, repeats, axis=None: (*np.shape(a), int(np.mean(repeats))),
    np.broadcast_to: lambda array, shape: tuple(np.ravel(shape).tolist()),
}

# Given one row's value, these would quietly take it for the whole column.
OF_A_COLUMN = {
    *(np.sum, np.prod, np.cumsum, np.cumprod, np.diff, np.size),
    *(np.mean, np.average, np.std, np.var, np.median, np.quantile, np.percentile),
    *(np.max, np.min, np.amax, np.amin, np.ptp, np.argmax, np.argmin),
    *(np.nansum, np.nanmean, np.nanstd, np.nanmax, np.nanmin),
    *(np.sort, np.roll, np.unique),
}
