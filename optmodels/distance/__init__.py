"""Minimum distance, and the innovation model of Crépon, Duguet and Mairesse (1998)."""

import optmodels_solvers.startup  # noqa: F401
from optmodels.distance.cdm.model import CDM
from optmodels.distance.minimum_distance import MinimumDistance
from optmodels.distance.pooling import pool
from optmodels.distance.stacking import stack
from optmodels.distance.variables import equivalent_activities, knowledge_capital, market_share

__all__ = [
    "CDM",
    "MinimumDistance",
    "equivalent_activities",
    "knowledge_capital",
    "market_share",
    "pool",
    "stack",
]
