"""Inverse-probability-weighted moments, stacked with the score of the selection model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import Any, Self

import pandas as pd

from optmodels.api.model import Model
from optmodels.base.errors import ArgumentError
from optmodels.base.types import Constraints, Data, MethodChoice, SolverChoice, WeightChoice
from optmodels.equations.links import read_link
from optmodels.ipw.equations import WeightedMoments
from optmodels.ipw.long import Waves, read_long
from optmodels.ipw.plan import Outcome, read_outcome
from optmodels.ipw.result import IPWResult
from optmodels.ipw.sensitivity import Sensitivity, compare_assumptions
from optmodels.ipw.wide import read_wide
from optmodels.sample.frames import as_frame


class IPW(Model[IPWResult]):
    """Moments observed in a selected sample, weighted by the inverse probability of selection.

    With ``s_k = 1`` for a row that passes stage k, and ``p_k = F(w_k'gamma_k)``::

        E g_baseline(beta) = 0
        E s_K g_outcome(beta) / (p_1 ... p_K) = 0
        E s_(k-1) d/dgamma_k [s_k log p_k + (1 - s_k) log(1 - p_k)] = 0     for each modelled k

    All are solved together (Inkmann 2005), so standard errors allow for the estimated
    probabilities. The methods are those of `Moments`, and a fit is an `IPWResult`.

    The moments, which label ``multipliers`` and weight matrices, are in the order
    ``baseline.term``, the outcome's terms, the scores. An independent stage has no score, and its p
    is a constant that is left out. The default first step of GMM is the selection model by maximum
    likelihood, then weighted least squares on the waves pooled (two-stage, with instruments). For a
    moment function, moments of the same name are pooled, and weighted by their inverse variances if
    they outnumber the parameters. Under the identity weight the fit descends from that first step
    in short steps, and returns the minimum that it reaches, which need not be the lowest.

    Parameters
    ----------
    outcome : str, dict of str, or callable
        A formula, which may have instruments as in `LinearIV`; a dict of them, whose parameters
        are named ``equation.term``; or a moment function as in `Moments`. It is read only in rows
        that pass every stage.
    data : pandas.DataFrame
        One row for each unit, selected or not. For a long table see `from_panel`.
    selection : str or list of str
        One stage, or successive ones. A formula such as ``"observed ~ w1 + w2"`` models the stage,
        and the bare name of a 0/1 column declares it independent. The parameters are
        ``selection.term``, or ``column.term`` if several stages are modelled.
    baseline : optional
        Of the same shape as `outcome`, and observed in every row. Its terms share the outcome's
        coefficients by position.
    link : {"logit", "probit"}
    probabilities : str, optional
        A column of known probabilities of passing every stage. No stage is modelled then.
    params : mapping of str to float, optional
        The parameters of a moment function, with their starting values.
    cluster : str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's moments and scores.

    Examples
    --------
    >>> import optmodels as om
    >>> data = om.data.load("nhefs")
    >>> fit = om.IPW("wt82_71 ~ qsmk + age", data, selection="observed ~ qsmk + age + wt71").fit()
    >>> fit.nobs
    1629
    """

    def __init__(
        self,
        outcome: Outcome,
        data: Data,
        selection: str | Sequence[str],
        baseline: Outcome | None = None,
        link: str = "logit",
        *,
        probabilities: str | None = None,
        params: Mapping[str, float] | pd.Series | None = None,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        survey = {"cluster": cluster, "sample_weights": sample_weights}
        data, cdf = as_frame(data), read_link(link)
        read = read_wide(outcome, data, selection, baseline, cdf, probabilities, params, **survey)
        super().__init__(WeightedMoments.of(*read, type(self).__name__), IPWResult)

    @classmethod
    def from_panel(
        cls,
        outcome: Outcome,
        data: Data,
        unit: str,
        wave: str | None = None,
        selection: str | EllipsisType | None = ...,
        *,
        time: str | None = None,
        link: str = "logit",
        pooled: bool = False,
        pool_selection: bool = False,
        after_gap: str = "error",
        params: Mapping[str, float] | pd.Series | None = None,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> Self:
        """Build the model from a long table, in which attrition shows as absent rows.

        The first wave is the population. Each later wave is a stage, faced by the units of the wave
        before, and has its own moments, weighted by the product of the probabilities so far. The
        fit has one row for each unit: ``nobs`` counts units, and they index the weights.

        Waves are numbers, dates, an ordered categorical, or text such as ``w1``, ``w2``. The
        summary counts the rows that are taken as absent for a missing value.

        Parameters
        ----------
        outcome : str, dict of str, or callable
            As in `IPW`, with the same coefficients in every wave. A row that lacks one of its
            variables counts as absent.
        data : pandas.DataFrame
        unit, wave : str
            The columns that identify a row.
        selection : str or None
            Terms such as ``"y + x"``, taken from the previous wave; None declares attrition
            independent. The parameters are ``selection_<wave>.term``, or ``selection.term`` if
            there are two waves or they are pooled. A wave that loses nobody has none.
        time : str, optional
            Another name for `wave`, as in the other panel models.
        link : {"logit", "probit"}
        pooled : bool, default False
            Add up the waves' moments, which leaves one for each term (Wooldridge 2002). That suits
            many waves, and terms such as their dummies.
        pool_selection : bool, default False
            Give all waves the same selection coefficients.
        after_gap : {"error", "drop"}
            What to do with rows of a unit that was absent from an earlier wave.
        params : mapping of str to float, optional
            The parameters of a moment function, with their starting values.
        cluster, sample_weights : str, optional
            Columns that are constant within a unit. A unit's waves are always treated as dependent.

        Returns
        -------
        IPW
        """
        waves = [name for name in (wave, time) if name is not None]
        if len(waves) != 1:
            raise ArgumentError(
                "Name the column of waves once, as wave= or as time=, which mean the same."
            )
        if isinstance(selection, EllipsisType):
            raise ArgumentError(
                "IPW.from_panel needs selection=: terms such as 'y + x', or None if attrition is "
                "independent."
            )
        model = cls.__new__(cls)
        plan, sample = read_long(
            read_outcome(outcome, params),
            Waves.read(as_frame(data), unit, waves[0]),
            selection,
            read_link(link),
            pooled=pooled,
            pool_selection=pool_selection,
            after_gap=after_gap,
            cluster=cluster,
            sample_weights=sample_weights,
        )
        Model.__init__(model, WeightedMoments.of(plan, sample, cls.__name__), IPWResult)
        return model

    @classmethod
    def sensitivity(
        cls,
        outcome: Outcome,
        data: Data,
        stages: str | Sequence[str],
        attributes: str,
        *,
        wald: Constraints = None,
        models: str | None = None,
        methods: Sequence[MethodChoice] = ("cue", "twostep"),
        first_step: WeightChoice | None = None,
        solver: SolverChoice = "ipopt",
        **arguments: Any,
    ) -> Sensitivity:
        """Fit the same outcome under each of Inkmann's assumptions on selection.

        Parameters
        ----------
        outcome, data
            As in `IPW`.
        stages : str or list of str
            The 0/1 columns of two successive stages, or of one.
        attributes : str
            The terms of the modelled stages, such as ``"w1 + w2"``.
        wald : str, callable or list of them, optional
            Constraints to test in every fit.
        models : str, optional
            Letters: A models neither stage, B the second, C the first, D both as one, and E each on
            its own. The default is ``"ABCD"``, or ``"AD"`` for one stage.
        methods : list, default ("cue", "twostep")
        first_step, solver : optional
            As in ``fit``. The first step applies to two-step and iterated GMM.
        **arguments
            Other arguments of `IPW`, such as ``baseline=``.

        Returns
        -------
        Sensitivity
        """

        def build(frame: pd.DataFrame, selection: list[str]) -> IPW:
            return cls(outcome, frame, selection, **arguments)

        return compare_assumptions(
            build, as_frame(data), stages, attributes, wald, models, methods, first_step, solver
        )
