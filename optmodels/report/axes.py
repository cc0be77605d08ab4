"""What all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from optmodels.base.errors import SpecificationError
from optmodels.base.types import Axes, Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GUIDE: Options = {"color": "0.5", "linewidth": 0.8}
UNIFORM = 1e-6  # scaled weights this close to one differ by the solver's rounding alone


def literal(name: object) -> str:
    """Return a user's name as a label that matplotlib does not read as mathematics."""
    return str(name).replace("$", r"\$")


def axes(ax: Axes | None = None) -> Axes:
    """Return `ax`, or else the axes of a new figure."""
    return new_figure().add_subplot() if ax is None else ax


def new_figure() -> Figure:
    """Return an empty figure of pyplot's."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise SpecificationError(
            "Plots need matplotlib. Install it with: pip install 'optmodels[plot]'"
        ) from None
    figure: Figure = pyplot.figure(layout="constrained")
    return figure
