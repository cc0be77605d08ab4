"""Games of incomplete information, estimated with their equilibrium conditions as constraints."""

import optmodels_solvers.startup  # noqa: F401
from optmodels.games.models import EntryGame, Game
from optmodels.games.private.result import GameResult, type_effects
from optmodels.games.private.uniqueness import Uniqueness
from optmodels.games.public.result import PublicResult

__all__ = ["EntryGame", "Game", "GameResult", "PublicResult", "Uniqueness", "type_effects"]
