"""Econometric estimators as explicit, certified Pyomo programs."""

from importlib import import_module
from typing import Any

from optmodels import data, solvers
from optmodels.core.errors import (
    ConvergenceError,
    DataError,
    IdentificationError,
    InfeasibleError,
    OptModelsError,
    OptModelsWarning,
    SpecificationError,
)
from optmodels.core.expressions import (
    exp,
    expit,
    expm1,
    gammaln,
    log,
    log1p,
    log_expit,
    norm_cdf,
    norm_logcdf,
    norm_pdf,
    sqrt,
    where,
)
from optmodels.core.problem import Problem
from optmodels.core.result import Result
from optmodels.inference.hypothesis import HypothesisTest
from optmodels.moments.divergence import CressieRead
from optmodels.moments.linear_iv import LinearIV
from optmodels.moments.user_moments import Moments

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "CressieRead",
    "DataError",
    "HypothesisTest",
    "IdentificationError",
    "InfeasibleError",
    "LinearIV",
    "Moments",
    "OptModelsError",
    "OptModelsWarning",
    "Problem",
    "Result",
    "SpecificationError",
    "data",
    "exp",
    "expit",
    "expm1",
    "gammaln",
    "log",
    "log1p",
    "log_expit",
    "norm_cdf",
    "norm_logcdf",
    "norm_pdf",
    "solvers",
    "sqrt",
    "where",
]

_HOMES = {
    "likelihood": "Logit Probit Poisson NegativeBinomial Interval Heckman",
    "likelihood.user_likelihood": "Likelihood",
    "distance": "stack MinimumDistance pool CDM",
    "moments.ipw": "IPW",
    "games": "Game EntryGame",
    "production": "Production",
    "inference.monte_carlo": "monte_carlo",
    "cli.files": "read_table",
    "report.tables": "table",
    "core.comparison": "compare_solvers",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    if name in _HOMES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
