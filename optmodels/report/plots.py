"""Plots of a result. A model with plots of its own subclasses `Plots`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from optmodels.core.errors import SpecificationError

if TYPE_CHECKING:
    from optmodels.core.result import Result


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


class Plots:
    """The plots of a result. Each takes matplotlib axes as ``ax``, or makes and returns its own."""

    def __init__(self, fit: Result) -> None:
        self._fit = fit

    def convergence(self, ax: Any = None) -> Any:
        """Plot the solver's residuals by iteration."""
        report, ax = self._fit.solve_report, axes(ax)
        residuals = report.history.drop(columns="objective").dropna(axis=1, how="all")
        for name, values in residuals.items():
            ax.semilogy(values.clip(lower=1e-16), marker="o", label=name)
        ax.set(
            xlabel="iteration", ylabel="residual, scaled", title=f"{report.solver}: {report.status}"
        )
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend()
        return ax
