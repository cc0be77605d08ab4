"""The results of production models."""

import pandas as pd

from optmodels.moments.result import MomentResult
from optmodels.production.analysis.plots import ProductionPlots
from optmodels.production.analysis.productivity import productivity_of
from optmodels.production.panel_moments import PanelMoments
from optmodels.report.summary import Summary, estimate_lines, summarise


class PanelResult(MomentResult):
    """A `Result` with estimates of productivity."""

    @property
    def averages(self) -> pd.DataFrame:
        """Mean slopes, with the columns of `to_frame`. The errors include the sampling of rows.

        ``elasticity(x)`` is that of output to each input, ``persistence`` the slope of g in last
        year's productivity, and ``rd_elasticity`` its slope in log R&D among performers. The
        last row, ``returns_to_scale``, is the sum of the elasticities.
        """
        return self._fit.specified(PanelMoments).averages(self._fit).table()

    @property
    def productivity(self) -> pd.DataFrame:
        """Productivity by firm and year, for the rows used.

        ``omega = g + xi`` is productivity net of the trend or effects, ``g`` its expectation a
        year before, ``xi`` the innovation and ``e`` the transitory shock. ``omega_lag`` is last
        year's omega. The level of omega is arbitrary, and g has the constant that centres xi.
        With ``effects=`` there is also ``effect``, and ``omega + effect + e`` is output less the
        inputs' part.
        """
        return productivity_of(self).table

    @property
    def productivity_all(self) -> pd.DataFrame:
        """`productivity` for every complete row, a firm's first year included.

        ``g``, ``xi`` and ``omega_lag`` are NaN in the rows that `productivity` lacks.
        """
        return productivity_of(self).table_of_panel

    @property
    def plot(self) -> ProductionPlots:
        """The plots, such as ``fit.plot.levels()``. They need matplotlib."""
        return ProductionPlots(self._fit)


class ProxyResult(PanelResult):
    """The result of a proxy estimator."""

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct roots or minima that were certified, with the one reported first."""
        if (optima := super().optima) is not None:
            return optima
        head = pd.Series({"objective": self.solve_report.objective, "starts": 1})
        only = pd.DataFrame([pd.concat([head, self.params])], pd.RangeIndex(1, name="optimum"))
        return only.astype({"starts": int})

    def summary(self) -> Summary:
        """Return the summary, with the `averages` above the parameters."""
        return summarise(self._fit, estimate_lines(pd.concat([self.averages, self.to_frame()])))
