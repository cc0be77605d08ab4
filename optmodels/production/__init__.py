"""Production functions, and the analyses of productivity that are built on them."""

import optmodels_solvers.startup  # noqa: F401
from optmodels.production.analysis.averages import compare
from optmodels.production.analysis.baselines import knowledge_capital, knowledge_elasticities, ols
from optmodels.production.analysis.dynamics import steady_state, transitions, turnover
from optmodels.production.analysis.levels import levels
from optmodels.production.analysis.returns import decomposition, growth, rates_of_return
from optmodels.production.analysis.shocks import uncertainty, variance_ratios
from optmodels.production.analysis.slopes import complementarities, derivatives, elasticities
from optmodels.production.proxy.acf import ACF
from optmodels.production.proxy.gnr import GNR
from optmodels.production.proxy.markups import markups
from optmodels.production.proxy.olley_pakes import LevinsohnPetrin, OlleyPakes
from optmodels.production.proxy.wooldridge import Wooldridge
from optmodels.production.rd.model import Production

__all__ = [
    "ACF",
    "GNR",
    "LevinsohnPetrin",
    "OlleyPakes",
    "Production",
    "Wooldridge",
    "compare",
    "complementarities",
    "decomposition",
    "derivatives",
    "elasticities",
    "growth",
    "knowledge_capital",
    "knowledge_elasticities",
    "levels",
    "markups",
    "ols",
    "rates_of_return",
    "steady_state",
    "transitions",
    "turnover",
    "uncertainty",
    "variance_ratios",
]
