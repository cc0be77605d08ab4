"""Econometric estimators as explicit, certified Pyomo programs."""

from optmodels import data, distance, games, likelihood, production, solvers
from optmodels.cli.files import read_table
from optmodels.core.comparison import compare_solvers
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
from optmodels.distance import CDM, MinimumDistance, pool, stack
from optmodels.games import EntryGame, Game
from optmodels.inference.hypothesis import HypothesisTest
from optmodels.inference.monte_carlo import monte_carlo
from optmodels.likelihood import Heckman, Interval, Logit, NegativeBinomial, Poisson, Probit
from optmodels.likelihood.user_likelihood import Likelihood
from optmodels.moments.divergence import CressieRead
from optmodels.moments.ipw import IPW
from optmodels.moments.linear_iv import LinearIV
from optmodels.moments.user_moments import Moments
from optmodels.production import Production
from optmodels.report.tables import table

__version__ = "0.1.0"

__all__ = [
    "CDM",
    "IPW",
    "ConvergenceError",
    "CressieRead",
    "DataError",
    "EntryGame",
    "Game",
    "Heckman",
    "HypothesisTest",
    "IdentificationError",
    "InfeasibleError",
    "Interval",
    "Likelihood",
    "LinearIV",
    "Logit",
    "MinimumDistance",
    "Moments",
    "NegativeBinomial",
    "OptModelsError",
    "OptModelsWarning",
    "Poisson",
    "Probit",
    "Problem",
    "Production",
    "Result",
    "SpecificationError",
    "compare_solvers",
    "data",
    "distance",
    "exp",
    "expit",
    "expm1",
    "games",
    "gammaln",
    "likelihood",
    "log",
    "log1p",
    "log_expit",
    "monte_carlo",
    "norm_cdf",
    "norm_logcdf",
    "norm_pdf",
    "pool",
    "production",
    "read_table",
    "solvers",
    "sqrt",
    "stack",
    "table",
    "where",
]
