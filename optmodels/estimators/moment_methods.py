"""The methods of a moment model: a subclass states the moments of one row, and gets them all."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

from optmodels.base.arguments import require_choice, require_flag, require_known, with_options
from optmodels.base.errors import ConvexHullError, SpecificationError
from optmodels.engine.edits import Edits
from optmodels.engine.fit import Fit, Settings, Step
from optmodels.engine.formulation import Estimator
from optmodels.engine.instance import optimise
from optmodels.equations.conditions import Conditions
from optmodels.equations.redundancy import Dependent, without_redundant
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.continuous_updating import ContinuousUpdating, continuous_updating
from optmodels.estimators.divergence import CressieRead, Divergence
from optmodels.estimators.gel import ETEL
from optmodels.estimators.gel_starts import gel_estimator, has_cheaper_dual, plain_gel
from optmodels.estimators.gmm import GMM, EfficientGMM
from optmodels.estimators.moment_program import GEL
from optmodels.estimators.moment_starts import GMMStarts, MomentSearch, gmm_estimator
from optmodels.estimators.recombined import AdjustedEL, SmoothedGEL
from optmodels.estimators.steps import WeightedSpecification
from optmodels.estimators.tilting import find_tilt
from optmodels.sample.dependence import Kernel, TimeSeries, in_every_period, read_kernel
from optmodels.sample.sample import Sample, has_dates, in_date_order
from optmodels_solvers.arrays import Expression, Floats

_POWERS = {"el": -1.0, "hellinger": -0.5, "et": 0.0, "cue": 1.0}


def _read_centred(centred: Any, method: str) -> bool:
    require_flag("centred", centred)
    if centred and method not in ("twostep", "iterated", "cue"):
        raise SpecificationError(
            "centred=True is for the weight of 'twostep', 'iterated' and 'cue'. The other methods "
            "have no weight that it could change."
        )
    return bool(centred)


class MomentSpecification(WeightedSpecification):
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
    default_method: ClassVar[str] = "el"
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
            of_row=self.moments,
            centre=self.centre,
            mix=self.mix,
            equilibrium=self.equilibrium,
        )

    @cached_property
    def _for_weights(self) -> Conditions:
        return replace(self.conditions, centred=True) if self.centred else self.conditions

    @property
    def search(self) -> MomentSearch:
        conditions = self.conditions
        return MomentSearch(
            conditions=conditions, start=self.start, weight=conditions.diagonal_weight
        )

    def without(self, redundant: Dependent, kind: str) -> Self:
        """Leave out moments that repeat others, and refuse a model left with too few."""
        names = without_redundant(self.names, redundant, kind, len(self.parameters))
        return (
            replace(self, names=names, dropped=[*self.dropped, *redundant]) if redundant else self
        )

    def contributions(self, fit: Fit) -> Floats:
        return self.conditions.at(fit.theta).rows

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

    def for_ratio_tests(self, fit: Fit, *, repeated: bool = False) -> Estimator:
        program = fit.formulation
        if not isinstance(program, GEL):
            return (
                fit.step.estimator
                if isinstance(program, EfficientGMM | ContinuousUpdating)
                else self.second_step(fit.theta)
            )
        if repeated and has_cheaper_dual(program) and Edits(fit.instance.model).replayable:
            return plain_gel("dual", program.divergence.power, fit.theta, self.search)
        return fit.step.estimator

    def given_weight(self, given: Any, argument: str) -> Weight:
        weight = super().given_weight(given, argument)
        return weight if self.mix is None else weight.mixed(self.mix)

    def weighted(self, start: Floats, weight: Weight, title: str) -> Estimator:
        return gmm_estimator(
            GMM(self.conditions, weight, title), start, self.search, self.gmm_starts
        )

    def efficient(
        self, start: Floats, earlier: Floats, title: str, first: Fit | None, *, local: bool = False
    ) -> Estimator:
        title += ", centred" * self.centred
        gmm = EfficientGMM(self._for_weights, earlier, title, first, self.preferred_covariance)
        return gmm_estimator(gmm, start, self.search, GMMStarts if local else self.gmm_starts)

    def first_step(self, settings: Settings) -> Step:
        weight = self.search.weight(self.initial(replace(settings, presolve=True)))
        return Step(self, self.weighted(self.initial(settings), weight, "one-step GMM"))

    def never_settles(self, updates: int, moving: str) -> str:
        return (
            f"Iterated GMM has not settled after {updates} updates of the weight; it may cycle, "
            "as it can in a misspecified model. Use 'twostep' or 'cue'."
        )

    def methods(self) -> dict[str, Callable[..., Step]]:
        """Return the methods by name, apart from the Cressie-Read family."""
        return {"etel": self._etel, "ael": self._adjusted, **super().methods()}

    def last_step(self, method: Any, settings: Settings, options: Mapping[str, Any]) -> Step:
        series = options.get("hac") or options.get("smooth")
        if series and (dated := in_date_order(self.sample)) is not self.sample:
            return self.on(dated).last_step(method, settings, options)
        method = self.default_method if method is None else method
        name, methods = method.lower() if isinstance(method, str) else "", self.methods()
        if isinstance(method, CressieRead) or name in (*_POWERS, "etel", "ael"):
            self.sample.dependence.require_partition(f"The GEL method {method!r}")
        rest = dict(options)
        if (centred := _read_centred(rest.pop("centred", False), name)) != self.centred:
            return replace(self, centred=centred).last_step(method, settings, options)
        if name == "cue" and (centred or rest.get("hac") is not None):
            return with_options(self._continuous, rest, settings, method=method)
        if isinstance(method, CressieRead) or name in _POWERS:
            power = _POWERS[name] if name else method.power
            return with_options(self._gel, rest, settings, power, method=method)
        require_known(
            [name if name in methods else method], [*_POWERS, *methods], "Unknown method {}"
        )
        if name in ("etel", "ael"):
            return with_options(methods[name], rest, settings, method=method)
        hac, bandwidth = rest.pop("hac", None), rest.pop("bandwidth", None)
        if "smooth" in rest:
            raise SpecificationError(f"smooth= is for GEL. For a time series, {name!r} takes hac=.")
        if hac is not None or bandwidth is not None:
            methods = self._series(self._kernel("hac", hac, bandwidth, settings)).methods()
        return with_options(methods[name], rest, settings, method=method)

    def _kernel(self, argument: str, name: Any, bandwidth: Any, settings: Settings) -> Kernel:
        if self.sample.clustered:
            raise SpecificationError(
                f"{argument}= is for one time series, and this model has clusters, which allow for "
                "any dependence within them already."
            )
        theta = self.initial(replace(settings, presolve=True))
        if bandwidth is None:
            theta = self.search.descend(theta, self.search.weight(theta))
        moments = in_every_period(self.conditions.at(theta).rows, self.sample.counted)
        return read_kernel(argument, name, bandwidth, moments)

    def _series(self, kernel: Kernel) -> Self:
        dated = has_dates(self.sample) and self.sample.index.is_unique
        series = TimeSeries(
            kernel=kernel,
            counted=self.sample.counted,  # a row of weight zero is still a period
            order="the order of their dates" if dated else "data order",
        )
        return replace(self, sample=replace(self.sample, dependence=series))

    def _gel(
        self,
        settings: Settings,
        power: float,
        *,
        form: str = "primal",
        smooth: str | None = None,
        bandwidth: float | None = None,
    ) -> Step:
        require_choice("form", form, ("primal", "dual"))
        if smooth is None and bandwidth is None:
            return Step(self, plain_gel(form, power, self.gel_start(settings), self.search))
        if form == "dual":
            raise SpecificationError("Smoothed GEL has no dual form. Use form='primal'.")
        kernel = self._kernel("smooth", smooth, bandwidth, settings)
        series = self._series(kernel.induced())
        start, gel = series.gel_start(settings), SmoothedGEL(series.conditions, power, kernel)
        return Step(series, gel_estimator(gel, start, series.search))

    def _continuous(
        self, settings: Settings, *, hac: str | None = None, bandwidth: float | None = None
    ) -> Step:
        plain = hac is None and bandwidth is None
        model = self if plain else self._series(self._kernel("hac", hac, bandwidth, settings))
        conditions = replace(model.conditions, centred=self.centred)
        return Step(model, continuous_updating(conditions, model.gel_start(settings), model.search))

    def _etel(self, settings: Settings) -> Step:
        if self.sample.clustered:
            raise SpecificationError("ETEL cannot have clusters. Use 'el' or 'et'.")
        start = self.gel_start(settings)
        return Step(self, gel_estimator(ETEL(self.conditions, start), start, self.search))

    def _adjusted(self, settings: Settings) -> Step:
        start = self.gel_start(settings)
        return Step(self, gel_estimator(AdjustedEL(self.conditions), start, self.search))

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
            return self.search.preliminary(theta)
        # Unrestricted descent could end at a root that the restrictions are there to rule out.
        return optimise(
            self.first_step(Settings(restrictions)).estimator, restrictions, for_start=True
        ).theta
