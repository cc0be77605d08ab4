"""The methods of a moment model: a subclass states the moments of one row, and gets them all."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

from optmodels.base.arguments import require_choice, require_flag, with_options
from optmodels.base.errors import ConvexHullError, SpecificationError
from optmodels.base.types import WeightChoice
from optmodels.engine.edits import Edits
from optmodels.engine.fit import Fit, FitRequest, Method, Methods, Settings, Step
from optmodels.engine.formulation import Estimator
from optmodels.engine.instance import optimise
from optmodels.equations.conditions import Conditions
from optmodels.equations.redundancy import Dependent, without_redundant
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.continuous_updating import ContinuousUpdating, LoadingStarts
from optmodels.estimators.divergence import CressieRead, Divergence
from optmodels.estimators.gel import ETEL, DualGEL
from optmodels.estimators.gel_starts import gel_estimator, gel_program, has_cheaper_dual
from optmodels.estimators.gmm import GMM, EfficientGMM
from optmodels.estimators.moment_model import MomentModel
from optmodels.estimators.moment_program import GEL
from optmodels.estimators.moment_starts import (
    GMMStarts,
    MomentGuard,
    gmm_estimator,
    inflated_variance,
)
from optmodels.estimators.recombined import AdjustedEL, SmoothedGEL
from optmodels.estimators.steps import WeightedSpecification
from optmodels.estimators.tilting import find_tilt
from optmodels.sample.dependence import Kernel, TimeSeries, in_every_period, read_kernel
from optmodels.sample.sample import Sample, has_dates, in_date_order
from optmodels_solvers.arrays import Expression, Floats


class MomentSpecification(MomentModel, WeightedSpecification):
    """A model ``E g(row, theta) = 0``. `mix` is as in `Conditions`.

    Attributes
    ----------
    centred : bool
        Whether efficient GMM centres S. `conditions` never does, as GEL and the tests read it.
    """

    sample: Sample
    mix: Floats | None = None
    centred: bool = False
    family = "GMM"
    preferred_covariance: ClassVar[str] = "robust"  # of two-step GMM
    gmm_starts: ClassVar[type[GMMStarts]] = GMMStarts

    @abstractmethod
    def moments(self, row: Row, theta: Parameters) -> Mapping[str, Expression]:
        """Return one row's moments by name. Those that are zero on its cell may be left out."""

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(
            sample=self.sample,
            parameters=self.parameters,
            names=self.names,
            of_row=self.detached().moments,
            centre=self.centre,
            mix=self.mix,
            equilibrium=self.equilibrium,
            given=self.given_values,
        )

    @cached_property
    def _for_weights(self) -> Conditions:
        return replace(self.conditions, centred=True) if self.centred else self.conditions

    def without(self, redundant: Dependent, kind: str) -> Self:
        """Leave out moments that repeat others, and refuse a model left with too few."""
        names = without_redundant(self.names, redundant, kind, len(self.parameters))
        return (
            replace(self, names=names, dropped=[*self.dropped, *redundant]) if redundant else self
        )

    def recentred(self, theta: Floats) -> Self:
        means = self.conditions.at(theta).total / len(self.sample)
        return replace(self, centre=dict(zip(self.names, means.tolist(), strict=True)))

    def implied_probabilities(self, theta: Floats) -> Floats:
        at = self.conditions.at(theta)
        if (tilt := find_tilt(at, Divergence(-1, len(at.units)))) is None:
            raise ConvexHullError(
                "No positive weights make the moments zero at the estimate: it is outside their "
                "convex hull. Use method='recentred'."
            )
        probabilities: Floats = tilt.scaled_weights / tilt.scaled_weights.sum()
        return probabilities

    def given_weight(self, given: WeightChoice, argument: str) -> Weight:
        weight = super().given_weight(given, argument)
        return weight if self.mix is None else weight.mixed(self.mix)

    def weighted(self, start: Floats, weight: Weight, title: str) -> Estimator:
        return gmm_estimator(GMM(self.conditions, weight, title), start, self, self.gmm_starts)

    def efficient(
        self, start: Floats, earlier: Floats, title: str, first: Fit | None, *, local: bool = False
    ) -> Estimator:
        if self.centred:
            title += ", centred"
        gmm = EfficientGMM(self._for_weights, earlier, title, first, self.preferred_covariance)
        return gmm_estimator(gmm, start, self, GMMStarts if local else self.gmm_starts)

    def first_step(self, settings: Settings) -> Step:
        weight = self.first_weight(self.initial(replace(settings, presolve=True)))
        return self.inefficient_step(self.weighted(self.initial(settings), weight, "one-step GMM"))

    def own_onestep(self, settings: Settings, *, weight: WeightChoice | None = None) -> Step:
        """Return one-step GMM whose default weight is `first_weight`, and not the identity."""
        return (
            self.first_step(settings) if weight is None else self.onestep(settings, weight=weight)
        )

    def step(self, estimator: Estimator) -> Step:
        return Step(self, estimator, self.contributions)

    def contributions(self, theta: Floats) -> Floats:
        """Return each row's moments."""
        return self.conditions.at(theta).rows

    def never_settles(self, updates: int, moving: str) -> str:
        return (
            f"Iterated GMM has not settled after {updates} updates of the weight; it may cycle, "
            "as it can in a misspecified model. Use 'twostep' or 'cue'."
        )

    def methods(self) -> Methods:
        model, partitioned, gel = type(self), (self._require_partition,), (dated, uncentred)
        return {
            "el": Method(model.cressie_read, gel, partitioned, CressieRead(-1.0)),
            "hellinger": Method(model.cressie_read, gel, partitioned, CressieRead(-0.5)),
            "et": Method(model.cressie_read, gel, partitioned, CressieRead(0.0)),
            "cue": Method(model.cue, (dated, centring), partitioned),
            **self.own_methods(),
            "etel": Method(model.etel, gel, partitioned),
            "ael": Method(model.adjusted_el, gel, partitioned),
            "onestep": Method(model.onestep, GIVEN_WEIGHT),
            "twostep": Method(model.twostep, EFFICIENT_WEIGHT),
            "iterated": Method(model.iterated, EFFICIENT_WEIGHT),
            CressieRead: Method(model.cressie_read, gel, partitioned),
        }

    def own_methods(self) -> Methods:
        """Return those that not every moment model has."""
        return {}

    def _require_partition(self, request: FitRequest) -> None:
        self.sample.dependence.require_partition(f"The GEL method {request.method!r}")

    def as_series(self, hac: str | None, bandwidth: float | None, settings: Settings) -> Self:
        """Return the model whose rows depend on each other as ``hac=`` says, if it is given."""
        if hac is None and bandwidth is None:
            return self
        return self._series(self._kernel("hac", hac, bandwidth, settings))

    def _kernel(
        self, argument: str, name: object, bandwidth: float | None, settings: Settings
    ) -> Kernel:
        if self.sample.clustered:
            raise SpecificationError(
                f"{argument}= is for one time series, and this model has clusters, which allow for "
                "any dependence within them already."
            )
        theta = self.initial(replace(settings, presolve=True))
        if bandwidth is None:
            theta = self.descend(theta, self.first_weight(theta))
        moments = in_every_period(self.conditions.at(theta).rows, self.sample.counted)
        return read_kernel(argument, name, bandwidth, moments)

    def _series(self, kernel: Kernel, *, smoothed: bool = False) -> Self:
        dated = has_dates(self.sample) and self.sample.index.is_unique
        series = TimeSeries(
            kernel=kernel,
            counted=self.sample.counted,  # a row of weight zero is still a period
            order="the order of their dates" if dated else "data order",
            smoothed=smoothed,
        )
        return replace(self, sample=replace(self.sample, dependence=series))

    def cressie_read(
        self,
        settings: Settings,
        member: CressieRead,
        *,
        form: str = "primal",
        smooth: str | None = None,
        bandwidth: float | None = None,
    ) -> Step:
        require_choice("form", form, ("primal", "dual"))
        if smooth is None and bandwidth is None:
            start = self.gel_start(settings)
            return self._gel_step(gel_program(self.conditions, form, member.power, start), start)
        if form == "dual":
            raise SpecificationError("Smoothed GEL has no dual form. Use form='primal'.")
        kernel = self._kernel("smooth", smooth, bandwidth, settings)
        return self._series(kernel.induced(), smoothed=True).smoothed(
            settings, member.power, kernel
        )

    def smoothed(self, settings: Settings, power: float, kernel: Kernel) -> Step:
        start = self.gel_start(settings)
        return self._gel_step(SmoothedGEL(self.conditions, power, kernel), start)

    def cue(self, settings: Settings, **options: Any) -> Step:
        """Return CUE, which is GEL unless its weight is centred or HAC."""
        if self.centred or options.get("hac") is not None:
            return with_options(self._continuous, options, settings, method="cue")
        return with_options(self.cressie_read, options, settings, CressieRead(1.0), method="cue")

    def _continuous(
        self, settings: Settings, *, hac: str | None = None, bandwidth: float | None = None
    ) -> Step:
        model = self.as_series(hac, bandwidth, settings)
        start = model.gel_start(settings)
        cue = ContinuousUpdating(replace(model.conditions, centred=self.centred))
        estimator = Estimator(cue, start, LoadingStarts(cue, model), MomentGuard(cue, model))
        return replace(
            model.step(estimator), checks=[partial(inflated_variance, cue.conditions, start)]
        )

    def etel(self, settings: Settings) -> Step:
        if self.sample.clustered:
            raise SpecificationError("ETEL cannot have clusters. Use 'el' or 'et'.")
        start = self.gel_start(settings)
        return self._gel_step(ETEL(self.conditions, start), start)

    def adjusted_el(self, settings: Settings) -> Step:
        start = self.gel_start(settings)
        return self._gel_step(AdjustedEL(self.conditions), start)

    def _gel_step(self, gel: GEL, start: Floats) -> Step:
        step = self.step(gel_estimator(gel, start, self))
        if gel.divergence.signed:
            step = replace(step, checks=[partial(inflated_variance, self.conditions, start)])
        if has_cheaper_dual(gel):
            step = replace(
                step, for_ratio_tests=partial(self._dual_if_repeated, gel.divergence.power)
            )
        return step

    def _dual_if_repeated(self, power: float, fit: Fit, repeated: bool) -> Estimator:
        if repeated and Edits(fit.instance.model).replayable:
            return gel_estimator(DualGEL(self.conditions, power, fit.theta), fit.theta, self)
        return fit.step.estimator

    def gel_start(self, settings: Settings) -> Floats:
        """Return the user's start or else `near_optimum`, if S can be inverted there."""
        own = settings.start is None and settings.presolve
        theta = self.near_optimum(settings) if own else self.initial(settings)
        self.conditions.require_invertible(self.conditions.at(theta))
        return theta

    def near_optimum(self, settings: Settings) -> Floats:
        """Return a GMM estimate, which lies in the basin of GEL's."""
        theta, restrictions = self.initial(settings), settings.restrictions
        if self.conditions.linear or not restrictions:
            return self.preliminary(theta)
        # Unrestricted descent could end at a root that the restrictions are there to rule out.
        return optimise(
            self.first_step(Settings(restrictions)).estimator, restrictions, for_start=True
        ).theta


def dated(model: MomentSpecification, request: FitRequest) -> MomentSpecification:
    """Put the rows in the order of their dates, for ``hac=`` or ``smooth=``."""
    if not (request.options.get("hac") or request.options.get("smooth")):
        return model
    sample = in_date_order(model.sample)
    return model if sample is model.sample else model.on(sample)


def centring(model: MomentSpecification, request: FitRequest) -> MomentSpecification:
    """Accept ``centred=``."""
    centred = request.options.pop("centred", False)
    require_flag("centred", centred)
    return model if centred == model.centred else replace(model, centred=bool(centred))


def uncentred(model: MomentSpecification, request: FitRequest) -> MomentSpecification:
    """Accept ``centred=False`` alone."""
    model = centring(model, request)
    if model.centred:
        raise SpecificationError(
            "centred=True is for the weight of 'twostep', 'iterated' and 'cue'. The other methods "
            "have no weight that it could change."
        )
    return model


def hac(model: MomentSpecification, request: FitRequest) -> MomentSpecification:
    """Accept ``hac=`` and its ``bandwidth=``."""
    method, settings, options = request
    if "smooth" in options:
        name = str(method).lower()
        raise SpecificationError(f"smooth= is for GEL. For a time series, {name!r} takes hac=.")
    return model.as_series(options.pop("hac", None), options.pop("bandwidth", None), settings)


# The shared options of the methods that are GMM.
GIVEN_WEIGHT, EFFICIENT_WEIGHT = (dated, uncentred, hac), (dated, centring, hac)
