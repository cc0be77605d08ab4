"""Games of incomplete information, estimated with their equilibrium conditions as constraints."""

from optmodels.games.entry import EntryGame
from optmodels.games.investment import Game
from optmodels.games.result import GameResult, type_effects
from optmodels.games.uniqueness import Uniqueness

__all__ = ["EntryGame", "Game", "GameResult", "Uniqueness", "type_effects"]
