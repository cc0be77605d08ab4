"""Production functions with productivity driven by R&D, and the analyses built on them."""

from optmodels.production.baselines import knowledge_capital, ols
from optmodels.production.comparison import levels
from optmodels.production.dynamics import steady_state, transitions
from optmodels.production.model import Production
from optmodels.production.returns import growth, rates_of_return
from optmodels.production.shocks import uncertainty, variance_ratios
from optmodels.production.slopes import complementarities, derivatives, elasticities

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
