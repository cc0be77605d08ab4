"""Games of incomplete information, estimated with their equilibrium conditions as constraints."""

from optmodels.games.models import EntryGame, Game
from optmodels.games.public.result import PublicResult
from optmodels.games.result import GameResult, type_effects
from optmodels.games.uniqueness import Uniqueness

__all__ = ["EntryGame", "Game", "GameResult", "PublicResult", "Uniqueness", "type_effects"]
