"""The user's choices, checked against each other."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from optmodels.numerics.arguments import require_choice, require_count
from optmodels.numerics.errors import SpecificationError, listing

_SETS = ("paper", "interacted", "competitive")


@dataclass(frozen=True)
class Choices:
    """The arguments of `Production`, with the defaults filled in.

    Attributes
    ----------
    roles : mapping of str to str
        The column for each variable that the model uses.
    instruments : str
        The name of a set, or ``"own"`` for the columns in `own_instruments`.
    """

    roles: Mapping[str, str]
    trend: str | None
    imperfect: bool
    degree: int
    proxy: str
    instruments: str
    own_instruments: Sequence[str]

    @classmethod
    def read(
        cls,
        columns: Mapping[str, str | None],
        trend: Any,
        competition: Any,
        degree: Any,
        instruments: Any,
        proxy: Any,
    ) -> Choices:
        roles = {role: name for role, name in columns.items() if name is not None}
        trend = None if isinstance(trend, str) and trend == "none" else trend
        require_choice("trend", trend, ("linear", "dummies", None))
        require_choice("competition", competition, ("imperfect", "perfect", None))
        require_choice("proxy", proxy, ("labor", "materials"))
        require_count("degree", degree)
        imperfect = competition == "imperfect" or (not competition and "demand_shifter" in roles)
        own: list[str] = []
        if instruments is None:
            instruments = "paper" if imperfect else "competitive"
        elif isinstance(instruments, Iterable) and not isinstance(instruments, str):
            instruments, own = "own", list(instruments)
        elif instruments not in _SETS:
            raise SpecificationError(
                f"instruments= must be one of {listing(_SETS)}, or a list of columns; "
                f"got {instruments!r}."
            )
        needs = {
            "A production function": ("output", "labor", "capital"),
            "Imperfect competition": ("price", "demand_shifter") * imperfect,
            "proxy='materials'": ("materials",) * (proxy == "materials"),
            "materials_price=": ("materials",) * ("materials_price" in roles),
            "instruments='interacted'": ("rd",) * (instruments == "interacted"),
        }
        for what, needed in needs.items():
            if lacking := [f"{role}=" for role in needed if role not in roles]:
                raise SpecificationError(f"{what} needs a column for {' and '.join(lacking)}.")
        if not imperfect and instruments in ("competitive", "own"):
            roles.pop("demand_shifter", None)
        return cls(roles, trend, imperfect, int(degree), proxy, instruments, own)

    def describe(self) -> str:
        inputs = [
            self.roles[role] for role in ("labor", "capital", "materials") if role in self.roles
        ]
        return (
            f"{self.roles['output']} on {', '.join(map(str, inputs))}; "
            f"{'controlled' if 'rd' in self.roles else 'exogenous'} productivity of degree "
            f"{self.degree}, from the demand for {self.proxy}; "
            f"{'imperfect' if self.imperfect else 'perfect'} competition; "
            f"{self.instruments} instruments"
        )
