"""The result of the R&D model."""

import pandas as pd

from optmodels.production.rd.specification_tests import specification_tests
from optmodels.production.result import PanelResult


class ProductionResult(PanelResult):
    """The result of `Production`, with the paper's specification tests."""

    def specification_tests(
        self, *, starts: int | None = None, n_jobs: int | None = None
    ) -> pd.DataFrame:
        """Test the instruments, the law of motion and the form of competition.

        Each chi-square test is the difference between two minimised objectives under one efficient
        weight: the fit's own, or for a fit without one, that at its estimate. A test that does not
        apply to the model has no row; one that cannot be computed is NaN, with a warning.

        Each refit has the same search for minima. A subset of instruments uses its block of the
        weight's covariance; the user's own instruments have no subsets. The Rivers-Vuong statistic
        has the first-step weight A, and is ``sqrt(N) (Q_1 - Q_2) / sd(d_1j - d_2j)`` with ``d_j = 2
        gbar'A g_j - gbar'A Z_j'Z_j A gbar``. The paper's variance is ``N^3`` too large, and ignores
        that A is estimated.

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
