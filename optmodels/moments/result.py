"""The result of a moment model."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from optmodels.api.result import Result
from optmodels.base.types import Constraints
from optmodels.engine.estimates import estimate_table
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.moments.bias import analytic_bias
from optmodels.moments.subset import subset_test
from optmodels.moments.weak import weak_set, weak_test


class MomentResult(Result):
    """A `Result` with the inference that only moment models have.

    Smoothed GEL uses only whole windows. With window weights k that sum to one, its statistics are
    multiplied by ``sum k^2`` and its covariance is divided by it. R's ``gmm`` uses the kernel's
    integral for that factor; the two agree for a truncated kernel with the bandwidth m + 1/2.
    """

    def s_test(self, constraints: Constraints, *, centred: bool = True) -> HypothesisTest:
        """Test constraints and moments together by Stock and Wright's S, a robust Anderson-Rubin.

        S is the least continuously updated objective under the null. Its size holds however weakly
        the tested parameters are identified, provided that those left free are well identified.

        The free parameters are estimated by CUE. For a time series, or where CUE runs off far from
        the truth, two-step GMM estimates them, their score is taken out of the statistic, and the
        test's ``note`` says so. The moments' covariance is centred by default, as in R's ``gmm``.

        Parameters
        ----------
        constraints : str, callable or list of them
            Equalities, as in ``fit``.
        centred : bool, default True
            Take the moments' covariance about their means. With many moments, False rejects less.

        Returns
        -------
        HypothesisTest
        """
        return weak_test(self._fit, constraints, "S", centred=centred)

    def k_test(self, constraints: Constraints, *, centred: bool = True) -> HypothesisTest:
        """Test constraints by Kleibergen's K: the part of S that lies along the parameters.

        It has one degree of freedom for each constraint. The arguments are those of `s_test`.

        Returns
        -------
        HypothesisTest
        """
        return weak_test(self._fit, constraints, "K", centred=centred)

    def subset_test(self, moments: str | Iterable[str]) -> HypothesisTest:
        """Test some moments, given that the others hold: the difference in J, or C statistic.

        It is the criterion's minimum with all moments, less that without these, both under the
        fit's constraints. Efficient GMM keeps the S behind its weight, and inverts its block for
        the other moments. GEL and CUE take the difference of their own criteria. Other fits use
        GMM with S at their estimate.

        Parameters
        ----------
        moments : str or list of str
            Names as in `multipliers`, terms and blocks such as ``"C(quarter)"``, or prefixes such
            as ``"wave_2"``. In a `DynamicPanel`, a variable names all its instruments, and
            ``"levels"`` the moments in levels but those of the intercept, time effects and
            regressors that never change.

        Returns
        -------
        HypothesisTest
            With one degree of freedom for each moment.

        Raises
        ------
        IdentificationError
            If the other moments do not identify the parameters.
        """
        return subset_test(self._fit, moments)

    def conf_set(
        self, param: str, level: float = 0.95, method: str = "S", *, centred: bool = True
    ) -> pd.DataFrame:
        """Return the values of one parameter that `s_test` or `k_test` does not reject.

        The whole line is searched on 33 points, and then each dip and crossing is refined.

        Parameters
        ----------
        param : str
        level : float, default 0.95
        method : {"S", "K"}
        centred : bool, default True

        Returns
        -------
        pandas.DataFrame
            A row for each piece, with ``lower`` and ``upper``, which may be infinite. An S set
            without rows means that the data reject the model, as a warning then says.
        """
        return weak_set(self._fit, param, level, method, centred=centred)

    def bias_corrected(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates less their bias of order 1/n, by Newey and Smith (2004).

        Every method has the bias of the best GMM with G and S known, and EL, ETEL and adjusted EL
        have no other. Cressie-Read adds that from estimating S, times ``(1 + power)/2``. Iterated
        GMM adds those from estimating S and G, and two-step GMM also that from its first step,
        unless ``first_step=`` gave values.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            The columns of `to_frame` for the corrected estimates, and the ``bias`` taken off.
        """
        bias = analytic_bias(self._fit)
        errors, df = self._estimates.errors, self._estimates.df_of(np.eye(len(bias)))
        return estimate_table(self.params - bias, errors, level, df).assign(bias=bias)
