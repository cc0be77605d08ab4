"""Inverse-probability-weighted moments, stacked with the score of the selection model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from optmodels.core.result import Result
from optmodels.engine.formulation import Formulation, Settings
from optmodels.equations.expressions import exp
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_methods import MomentModel
from optmodels.ipw.blocks import read_outcome
from optmodels.ipw.descent import cautious_descent
from optmodels.ipw.design import Design
from optmodels.ipw.diagnostics import Weighting
from optmodels.ipw.first_step import FirstStep, least_squares
from optmodels.ipw.panel import Panel, read_panel
from optmodels.ipw.result import IPWResult
from optmodels.ipw.sensitivity import Sensitivity, compare_assumptions
from optmodels.ipw.stages import read_link, selection_start
from optmodels.ipw.wide import read_wide
from optmodels.moments.user_moments import redundant_moments
from optmodels.numerics.errors import ConvergenceError, IdentificationError
from optmodels.sample.sample import Sample, as_frame
from optmodels_solvers.arrays import Expression, Floats


class IPW(MomentModel):
    """Moments observed in a selected sample, weighted by the inverse probability of selection.

    With ``s_k = 1`` for a row that passes stage k, and ``p_k = F(w_k'gamma_k)``::

        E g_baseline(beta) = 0
        E s_K g_outcome(beta) / (p_1 ... p_K) = 0
        E s_(k-1) d/dgamma_k [s_k log p_k + (1 - s_k) log(1 - p_k)] = 0     for each modelled k

    All are solved together (Inkmann 2005), so standard errors allow for the estimated
    probabilities. The methods are those of `Moments`, and a fit is an `IPWResult`.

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

    _result_type = IPWResult

    def __init__(
        self,
        outcome: Any,
        data: Any,
        selection: str | Sequence[str],
        baseline: Any = None,
        link: str = "logit",
        *,
        probabilities: str | None = None,
        params: Any = None,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        survey = {"cluster": cluster, "sample_weights": sample_weights}
        data, cdf = as_frame(data), read_link(link)
        self._adopt(
            *read_wide(outcome, data, selection, baseline, cdf, probabilities, params, **survey)
        )

    def _moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        passed, stages = int(row.cell.removeprefix("passed_")), self._design.stages
        log_p = [stage.log_probability(row, theta) for stage in stages[:passed]]
        moments: dict[str, Expression] = {}
        for block in self._design.blocks:
            if block.depth <= passed:
                weight = exp(-sum(log_p[: block.depth]))
                moments |= {name: g * weight for name, g in block.moments(row, theta).items()}
        for stage in stages[: passed + 1]:
            for name, score in stage.score(row, theta, passed > stage.depth).items():
                moments[name] = moments.get(name, 0) + score
        return moments

    @classmethod
    def from_panel(
        cls,
        outcome: Any,
        data: Any,
        unit: str,
        wave: str,
        selection: str | None,
        *,
        link: str = "logit",
        pool_selection: bool = False,
        after_gap: str = "error",
        params: Any = None,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> Self:
        """Build the model from a long table, in which attrition shows as absent rows.

        The first wave is the population. Each later wave is a stage, faced by the units of the wave
        before, and has its own moments, weighted by the product of the probabilities so far. The
        fit has one row for each unit: ``nobs`` counts units, and they index the weights.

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
        link : {"logit", "probit"}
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
        model = cls.__new__(cls)
        design, sample = read_panel(
            read_outcome(outcome, params),
            Panel.read(as_frame(data), unit, wave),
            selection,
            read_link(link),
            pool_selection=pool_selection,
            after_gap=after_gap,
            cluster=cluster,
            sample_weights=sample_weights,
        )
        model._adopt(design, sample)
        return model

    @classmethod
    def sensitivity(
        cls,
        outcome: Any,
        data: Any,
        stages: str | Sequence[str],
        attributes: str,
        *,
        wald: Any = None,
        models: str | None = None,
        methods: Sequence[Any] = ("cue", "twostep"),
        first_step: Any = None,
        solver: Any = "ipopt",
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

        def build(frame: Any, selection: list[str]) -> IPW:
            return cls(outcome, frame, selection, **arguments)

        return compare_assumptions(
            build, as_frame(data), stages, attributes, wald, models, methods, first_step, solver
        )

    def _adopt(self, design: Design, sample: Sample) -> None:
        self._sample, self._description = sample, design.description
        self._names = design.coefficients + design.selection_parameters
        self._moment_names = design.moments
        if len(sample) < len(self._moment_names):
            raise IdentificationError(
                f"There are {len(self._moment_names)} moments but only {len(sample)} rows."
            )
        self._design, redundant = design.pruned(sample)
        if design.start:
            self._drop_moments(redundant_moments(self, self._start()), "moment")
        else:
            design.require_regressors(sample)
            self._drop_moments(redundant, "instrument")
            self._start()  # refuses separation now, and not at the first fit
            self._design, self._sample, self._moment_mix = self._design.straightened(sample)

    @cached_property
    def _cached_start(self) -> Floats:
        design = self._design
        start = selection_start(design.stages, self._sample)
        start |= design.start or least_squares(design, self._sample, start)[0]
        return np.array([start[name] for name in self._names])

    def _start(self) -> Floats:
        return self._cached_start.copy()

    def _with_sample(self, sample: Sample) -> Self:
        twin = super()._with_sample(sample)
        self._design.require_regressors(sample)
        twin._start()  # a bootstrap draw can be separated though the data are not
        return twin

    def _descend(
        self, theta: Floats, weight: Weight, lower: Any = -np.inf, upper: Any = np.inf
    ) -> Floats:
        if self._design.selection_parameters and np.isinf([lower, upper]).all():
            theta = cautious_descent(self._at, theta, weight.root)
        return super()._descend(theta, weight, lower, upper)

    def _given_selection(self, theta: Floats) -> Floats:
        """Improve a moment function's rough start, with the probabilities held where they are."""
        if not self._design.start:
            return theta
        reach = np.where(np.arange(len(theta)) < len(self._design.start), np.inf, 0.0)
        return self._descend(theta, self._default_weight(theta), theta - reach, theta + reach)

    def _preliminary(self, theta: Floats) -> Floats:
        theta = self._given_selection(theta)
        if self._at(theta).singularity(self._moment_names):
            return theta
        return super()._descend(theta, self._efficient_weight(theta))

    def _first_step(self, settings: Settings) -> Formulation:
        theta = self._initial(settings)
        first = FirstStep(self, self._given_selection(theta))
        # Unrestricted descent could end at a root that the restrictions are there to rule out.
        theta = theta if settings.restrictions else first._start()
        title = "maximum likelihood of selection, then pooled weighted moments"
        return GMM(first, theta, first._default_weight(theta), title)

    def _first_estimate(self, settings: Settings, first_step: Any) -> tuple[Floats, Result | None]:
        try:
            return super()._first_estimate(settings, first_step)
        except (ConvergenceError, IdentificationError) as error:
            if first_step is not None and self._design.selection_parameters:
                advice = "With this first_step= the criterion may have no minimum: try the default."
                error.args = (f"{error} {advice}", *error.args[1:])
            raise

    def _weighting(self, theta: Floats) -> Weighting:
        return Weighting(
            self._design.stages, self._sample, dict(zip(self._names, theta, strict=True))
        )

    def _notes(self, theta: Floats) -> Sequence[str]:
        return [*self._design.notes, self._weighting(theta).note()]

    def _warnings(self, theta: Floats) -> Sequence[str]:
        return self._weighting(theta).warnings()
