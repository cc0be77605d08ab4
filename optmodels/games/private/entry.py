"""The binary game of incomplete information, for two or more players."""

from optmodels.equations.links import Link
from optmodels.equations.rows import Row
from optmodels.games.parts import Cell
from optmodels.games.private.players import Players, Values
from optmodels_solvers.arrays import Expression


class Entrants(Players):
    """Each enters with the chance ``F(x'b + rivals * the number of rivals that it expects)``."""

    link: Link
    group_level = "type"

    def expected(self, cell: Cell, theta: Values) -> dict[str, list[Expression]]:
        beliefs = {d.name: theta[cell.belief(d.name)] for d in self.decisions}
        return {p: [sum(belief for q, belief in beliefs.items() if q != p)] for p in beliefs}

    def rates(self, payoff: Values, theta: Values) -> dict[str, Expression]:
        return {player: self.link.cdf(value) for player, value in payoff.items()}

    def choice_density(self, row: Row, payoff: Values, theta: Values) -> Expression:
        return sum(self.link.log_cdf((2 * row[p] - 1) * value) for p, value in payoff.items())
