"""The names that ``import optmodels`` offers."""

import optmodels_solvers.startup  # noqa: F401
from optmodels import data, distance, games, likelihood, production, solvers
from optmodels.api.compare_solvers import compare_solvers
from optmodels.api.monte_carlo import monte_carlo
from optmodels.api.problem import Problem
from optmodels.api.result import Result
from optmodels.base.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationError,
    IdentificationWarning,
    InfeasibleError,
    InferenceWarning,
    OptModelsError,
    OptModelsWarning,
    SpecificationError,
    SpecificationWarning,
)
from optmodels.distance import CDM, MinimumDistance, pool, stack
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.expressions import (
    exp,
    expit,
    expm1,
    gammaln,
    log,
    log1p,
    log_expit,
    logsumexp,
    norm_cdf,
    norm_logcdf,
    norm_pdf,
    sqrt,
    take,
    total,
    where,
)
from optmodels.equations.outside import external
from optmodels.equations.user_equilibrium import Equilibrium
from optmodels.estimators.divergence import CressieRead
from optmodels.files import read_table
from optmodels.games import EntryGame, Game
from optmodels.ipw import IPW
from optmodels.likelihood import Heckman, Interval, Logit, NegativeBinomial, Poisson, Probit
from optmodels.likelihood.user_likelihood import Likelihood
from optmodels.moments.dynamic.model import DynamicPanel
from optmodels.moments.linear_iv import LinearIV
from optmodels.moments.user_moments import Moments
from optmodels.production import ACF, GNR, LevinsohnPetrin, OlleyPakes, Production, Wooldridge
from optmodels.programs.model import Program
from optmodels.report.intervals import plot_coefficients
from optmodels.report.table import table

__all__ = [
    "ACF",
    "CDM",
    "GNR",
    "IPW",
    "ConvergenceError",
    "ConvergenceWarning",
    "CressieRead",
    "DataError",
    "DataWarning",
    "DynamicPanel",
    "EntryGame",
    "Equilibrium",
    "Game",
    "Heckman",
    "HypothesisTest",
    "IdentificationError",
    "IdentificationWarning",
    "InfeasibleError",
    "InferenceWarning",
    "Interval",
    "LevinsohnPetrin",
    "Likelihood",
    "LinearIV",
    "Logit",
    "MinimumDistance",
    "Moments",
    "NegativeBinomial",
    "OlleyPakes",
    "OptModelsError",
    "OptModelsWarning",
    "Poisson",
    "Probit",
    "Problem",
    "Production",
    "Program",
    "Result",
    "SpecificationError",
    "SpecificationWarning",
    "Wooldridge",
    "compare_solvers",
    "data",
    "distance",
    "exp",
    "expit",
    "expm1",
    "external",
    "games",
    "gammaln",
    "likelihood",
    "log",
    "log1p",
    "log_expit",
    "logsumexp",
    "monte_carlo",
    "norm_cdf",
    "norm_logcdf",
    "norm_pdf",
    "plot_coefficients",
    "pool",
    "production",
    "read_table",
    "solvers",
    "sqrt",
    "stack",
    "table",
    "take",
    "total",
    "where",
]
