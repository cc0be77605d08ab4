"""The result of a production model."""

import pandas as pd

from optmodels.moments.result import MomentResult
from optmodels.production.analysis.plots import ProductionPlots
from optmodels.production.analysis.productivity import productivity_of
from optmodels.production.specification_tests import specification_tests


class ProductionResult(MomentResult):
    """A `Result` with estimates of productivity, and the paper's specification tests."""

    @property
    def productivity(self) -> pd.DataFrame:
        """Productivity by firm and year, for the rows used.

        ``omega = g + xi`` is productivity net of the trend or year effects, ``g`` its expectation a
        year before, ``xi`` the innovation and ``e`` the transitory shock. ``omega_lag`` is last
        year's omega. The level of omega is arbitrary, and g has the constant that centres xi.
        """
        return productivity_of(self).table

    @property
    def plot(self) -> ProductionPlots:
        """The plots, such as ``fit.plot.levels()``. They need matplotlib."""
        return ProductionPlots(self._fit)

    def specification_tests(
        self, *, starts: int | None = None, n_jobs: int | None = None
    ) -> pd.DataFrame:
        """Test the instruments, the law of motion and the form of competition.

        Each chi-square test is the difference between two minimised objectives under one efficient
        weight: the fit's own, or for a fit without one, that at its estimate. A test that does not
        apply to the model has no row; one that cannot be computed is NaN, with a warning.

        Parameters
        ----------
        starts : int, optional
            The number of starting points for each refit; by default as in ``fit``.
        n_jobs : int, optional
            Workers for the tests, as in joblib.

        Returns
        -------
        pandas.DataFrame
            Columns ``statistic``, ``df`` and ``pvalue``. Rows ``overidentification``,
            ``exogeneity``, ``separability``, ``perfect_competition``, ``lagged_labor``,
            ``lagged_materials``, ``capital``, ``equal_coefficients`` and ``rivers_vuong``. The last
            is standard normal, has no ``df``, and is negative if the sieve fits better than the
            knowledge-capital law of motion.
        """
        return specification_tests(self._fit, starts, n_jobs)
