"""The result of a moment model."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from optmodels.core.result import Result
from optmodels.engine.formulation import Formulation, Inference
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.wald import estimate_table
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.gel import DualGEL, PrimalGEL
from optmodels.estimators.tilting import find_tilt
from optmodels.moments.bias import analytic_bias
from optmodels.moments.weak import weak_test
from optmodels.moments.weak_sets import weak_set
from optmodels.numerics.errors import ConvexHullError, SpecificationError
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.estimators.moment_methods import MomentModel


class MomentResult(Result):
    """A `Result` with the inference that only moment models have."""

    _source: MomentModel

    def s_test(self, constraints: Any, *, centred: bool = True) -> HypothesisTest:
        """Test constraints and moments together by Stock and Wright's S, a robust Anderson-Rubin.

        S is the least continuously updated objective under the null. Its size holds however weakly
        the tested parameters are identified, provided that those left free are well identified.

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
        return weak_test(self, constraints, "S", centred=centred)

    def k_test(self, constraints: Any, *, centred: bool = True) -> HypothesisTest:
        """Test constraints by Kleibergen's K: the part of S that lies along the parameters.

        It has one degree of freedom for each constraint. The arguments are those of `s_test`.

        Returns
        -------
        HypothesisTest
        """
        return weak_test(self, constraints, "K", centred=centred)

    def conf_set(
        self, param: str, level: float = 0.95, method: str = "S", *, centred: bool = True
    ) -> pd.DataFrame:
        """Return the values of one parameter that `s_test` or `k_test` does not reject.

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
            without rows means that the data reject the model.
        """
        return weak_set(self, param, level, method, centred=centred)

    def bias_corrected(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates less their bias of order 1/n, by Newey and Smith (2004).

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            The columns of `to_frame` for the corrected estimates, and the ``bias`` taken off.
        """
        bias = analytic_bias(self)
        return estimate_table(self.params - bias, self.std_errors.to_numpy(), level).assign(
            bias=bias
        )

    def _qualified(self, inference: Inference) -> Inference:
        if (kernel := self._source._kernel) is not None:
            note = f"The moments' covariance is HAC, by a {kernel}, with the rows in data order."
            if self._source._sample.dropped:
                note += " Rows on either side of a dropped one count as neighbours."
            inference = replace(inference, notes=[*inference.notes, note])
        return super()._qualified(inference)

    def _influence(self) -> Floats:
        if self._source._kernel is not None:
            raise SpecificationError("The rows of a time series make no independent contributions.")
        return super()._influence()

    def _profiled(self) -> Formulation:
        formulation = self._formulation
        replayable = self._problem._edits().replayable
        if isinstance(formulation, PrimalGEL) and formulation.has_cheaper_dual and replayable:
            return DualGEL(self._source, self._theta, formulation.divergence)
        return super()._profiled()

    def _null_probabilities(self) -> Floats:
        at = self._source._at(self._theta)
        tilt = find_tilt(at, Divergence(-1, len(at.units)))
        if tilt is None:
            raise ConvexHullError(
                "No positive weights make the moments zero at the estimate: it is outside their "
                "convex hull. Use method='recentred'."
            )
        probabilities: Floats = tilt.scaled_weights / tilt.scaled_weights.sum()
        return probabilities
