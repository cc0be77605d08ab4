"""Production functions with productivity driven by R&D, and the analyses built on them."""

from optmodels.production.analysis.baselines import knowledge_capital, ols
from optmodels.production.analysis.dynamics import steady_state, transitions
from optmodels.production.analysis.levels import levels
from optmodels.production.analysis.returns import growth, rates_of_return
from optmodels.production.analysis.shocks import uncertainty, variance_ratios
from optmodels.production.analysis.slopes import complementarities, derivatives, elasticities
from optmodels.production.model import Production

__all__ = [
    "Production",
    "complementarities",
    "derivatives",
    "elasticities",
    "growth",
    "knowledge_capital",
    "levels",
    "ols",
    "rates_of_return",
    "steady_state",
    "transitions",
    "uncertainty",
    "variance_ratios",
]
