"""A fit of `IPW`, with the diagnostics of its weights."""

from functools import cached_property

import numpy as np
import pandas as pd

from optmodels.api.result import Result
from optmodels.base.errors import DataError
from optmodels.base.types import Data
from optmodels.ipw.diagnostics import Weighting
from optmodels.ipw.equations import WeightedMoments
from optmodels.ipw.first_step import Combinations
from optmodels.ipw.plots import IPWPlots
from optmodels.moments.result import MomentResult
from optmodels.sample.frames import numeric_column, own_frame


class IPWResult(MomentResult):
    """A `Result` with the fitted probabilities of selection, and what weighting by them does.

    Its ``weights`` are those of GEL, over all rows. The weights 1/p are `inverse_weights`.

    A probability is NaN for a row that never faced a modelled stage, and an independent stage
    counts at the share who pass. With more moments than parameters, ``plot.selection()`` shows the
    probabilities against the implied weights (Inkmann's Figure 2).
    """

    @property
    def _weighting(self) -> Weighting:
        return self._fit.specified(WeightedMoments).weighting(self._fit.theta)

    @cached_property
    def first_step(self) -> Result | None:
        """The fit that gave the weight matrix, for an estimator in two steps."""
        first = self._fit.step.first
        combined = first is not None and isinstance(first.specification, Combinations)
        return MomentResult(first) if first and combined else super().first_step

    @property
    def probabilities(self) -> pd.Series:
        """Each row's probability of passing every stage; NaN if it never faced a modelled one."""
        weighting = self._weighting
        return pd.Series(weighting.probabilities, weighting.sample.index, name="probability")

    @property
    def stage_probabilities(self) -> pd.DataFrame:
        """The probability of passing each stage given the earlier ones, one column for each.

        That of an independent stage is the share who pass it.
        """
        weighting = self._weighting
        names = [stage.name for stage in weighting.stages]
        return pd.DataFrame(weighting.by_stage.T, weighting.sample.index, names)

    @property
    def inverse_weights(self) -> pd.Series:
        """One over `probabilities` in the selected rows, and zero in the others."""
        weighting = self._weighting
        inverse = 1 / np.where(weighting.selected, weighting.probabilities, np.inf)
        return pd.Series(inverse, weighting.sample.index, name="inverse_weight")

    @property
    def effective_sample_size(self) -> float:
        """Kish's ``sum(w)^2 / sum(w^2)``, with w the inverse weights times any sampling weights."""
        return self._weighting.effective_size()

    @property
    def plot(self) -> IPWPlots:
        """The plots, with ``selection``, ``overlap`` and ``balance`` beside the usual ones."""
        return IPWPlots(self._fit, self.balance)

    def overlap(self) -> pd.DataFrame:
        """Describe each stage's probabilities among the rows that passed it and those it lost.

        Returns
        -------
        pandas.DataFrame
            By stage and group: ``rows``, five quantiles and ``effective_rows``.
        """
        return self._weighting.overlap()

    def balance(self, attributes: Data | None = None) -> pd.DataFrame:
        """Compare the selected rows' attributes with their target, before and after weighting.

        Parameters
        ----------
        attributes : pandas.DataFrame, optional
            Other columns to compare, known for every row and indexed as `probabilities` is. By
            default each modelled stage's own terms are compared, at that stage.

        Returns
        -------
        pandas.DataFrame
            By stage and attribute: the ``target`` mean, of all who faced the stage and weighted for
            earlier ones; the ``unweighted`` and ``weighted`` means of those who passed; and
            ``difference_before`` and ``difference_after``, in the target's standard deviations.
        """
        weighting = self._weighting
        if attributes is None:
            return weighting.balance()
        frame, index = own_frame(attributes), weighting.sample.index
        if not frame.index.equals(index):
            if not (frame.index.is_unique and index.isin(frame.index).all()):
                raise DataError("attributes= needs one row for each label in the fit's index.")
            frame = frame.loc[index]
        return weighting.balance({name: numeric_column(frame, name) for name in frame.columns})
