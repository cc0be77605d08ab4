"""What all plots share."""

from typing import Any

from optmodels.base.errors import SpecificationError

GUIDE = {"color": "0.5", "linewidth": 0.8}
UNIFORM = 1e-6  # scaled weights this close to one differ by the solver's rounding alone


def literal(name: object) -> str:
    """Return a user's name as a label that matplotlib does not read as mathematics."""
    return str(name).replace("$", r"\$")


def axes(ax: Any = None) -> Any:
    """Return `ax`, or else the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise SpecificationError(
            "Plots need matplotlib. Install it with: pip install 'optmodels[plot]'"
        ) from None
    return pyplot.subplots(layout="constrained")[1]
