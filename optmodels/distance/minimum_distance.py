"""Minimum distance with restrictions that the user writes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Self

import pandas as pd

from optmodels.api.estimates import require_covariance
from optmodels.api.model import Model
from optmodels.api.result import Result
from optmodels.base.errors import InferenceWarning, SpecificationError, listing
from optmodels.base.types import DeclaredParameters, UserFunction
from optmodels.distance.result import DistanceResult
from optmodels.distance.stacking import JointFits, Stack, joint_of
from optmodels.engine.draws import Draw
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Remarks
from optmodels.engine.freedom import Freedom
from optmodels.engine.given import read_pair
from optmodels.equations.blocks import declared_parameters
from optmodels.equations.distance import DistanceConditions, record_restrictions
from optmodels.equations.equilibrium import EquilibriumSystem
from optmodels.equations.outside import OutsideCalls
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.redundancy import (
    NO_ESTIMATE,
    Dependent,
    redundant_restrictions,
    without_redundant,
)
from optmodels.equations.user_equilibrium import Equilibrium, system_of
from optmodels.equations.user_sample import outside_totals
from optmodels.estimators.distance_methods import DistanceSpecification
from optmodels.sample.dependence import Dependence
from optmodels_solvers.arrays import Flags, Floats

# The distance programs' own, beside which the entries stand.
_COMPONENTS = ("restrictions", "distance", "estimates", "error", "mix")


class FunctionDistance(DistanceSpecification):
    """The restrictions that a recorded `function` returns.

    Attributes
    ----------
    first_stage : JointFits or Estimates
        The fits, or only their numbers.
    simulations : float or None
        The size of a simulated sample over that of the data.
    """

    sample: None = None
    function: RecordedFunction
    given_start: Floats
    first_stage: JointFits | Estimates
    warnings: Sequence[InferenceWarning] = ()
    system: EquilibriumSystem | None = None
    simulations: float | None = None

    @property
    def equilibrium(self) -> EquilibriumSystem | None:
        return self.system

    @property
    def _inflation(self) -> float:
        """A simulated pi errs as the estimate does, independently and with 1/S of its variance."""
        return 1.0 if self.simulations is None else 1 + 1 / self.simulations

    @cached_property
    def conditions(self) -> DistanceConditions:
        stage = self.first_stage
        pi, more_units_than_estimates = (
            (stage, False)
            if isinstance(stage, Estimates)
            else (stage.estimates, stage.more_units_than_estimates)
        )
        conditions = self.conditions_on(
            self.function, pi, more_units_than_estimates=more_units_than_estimates
        )
        return replace(conditions, cov=self._inflation * pi.cov, equilibrium=self.system)

    @property
    def nobs(self) -> int | None:
        return None if isinstance(self.first_stage, Estimates) else self.first_stage.nobs

    def start(self) -> Floats:
        return self.given_start

    def remarks(self, theta: Floats) -> Remarks:
        note = f"For the simulation's error, the covariance is multiplied by {self._inflation:.4g}."
        return Remarks([] if self.simulations is None else [note], self.warnings)

    def first_stage_influence(self) -> pd.DataFrame:
        if isinstance(self.first_stage, Estimates):  # independent parts of its error serve as units
            return pd.DataFrame(self.conditions.root).rename_axis("component")
        return self.first_stage.influence * math.sqrt(self._inflation)

    def first_stage_freedom(self) -> Freedom | None:
        stage = self.first_stage
        return None if isinstance(stage, Estimates) else stage.estimates.freedom

    @property
    def dependence(self) -> Dependence:
        stage = self.first_stage
        return Dependence() if isinstance(stage, Estimates) else stage.dependence

    def incomparable(self) -> list[str]:
        """Name those that are called after such a parameter of the first stage, as a pool's are."""
        if isinstance(self.first_stage, Estimates):
            return []
        fits = self.first_stage.fits.items()
        terms = [(key, term) for key, fit in fits for term in fit.specification.incomparable()]
        names = {name for key, term in terms for name in (term, f"{key}.{term}")}
        return [name for name in self.parameters if name in names]

    @property
    def no_omission(self) -> str:
        if isinstance(self.first_stage, Estimates):
            return "the first stage was given as numbers, so it has no rows. Pass the fit itself"
        if self.simulations is not None:
            return "with simulations=, the simulated sample would not shrink with the data"
        fits = self.first_stage.fits.values()
        return next(filter(None, (fit.specification.no_omission for fit in fits)), "")

    def among(self, kept: Flags) -> Self:
        assert isinstance(self.first_stage, JointFits)
        return replace(self, first_stage=self.first_stage.among(kept))

    @property
    def outside_parts(self) -> int:
        return 0 if isinstance(self.first_stage, Estimates) else self.first_stage.outside_parts

    def resampled(self, draw: Draw) -> Self:
        if self.simulations is not None:
            raise SpecificationError(
                "With simulations=, a bootstrap would draw the data again but not the simulated "
                "shocks, and so leave out their error. Use the fit's own standard errors."
            )
        if isinstance(self.first_stage, Estimates):
            raise SpecificationError(
                "The first stage was given as numbers, so it has no rows to draw from. Pass the "
                "fit itself."
            )
        return replace(self, first_stage=self.first_stage.resampled(draw))


class MinimumDistance(Model[DistanceResult]):
    """Parameters beta that are tied to earlier estimates pi by restrictions ``g(beta, pi) = 0``.

    The estimate minimises ``g' W g``. This is also called asymptotic least squares. With Omega the
    covariance of pi and D the derivative of g in pi, the covariance of g is ``Psi = D Omega D'``.

    ================  ======================================================================
    ``"onestep"``     W is the identity, or ``weight=``
    ``"twostep"``     W is ``inv(Psi)`` at the one-step estimate (the default)
    ``"iterated"``    W is ``inv(Psi)`` at the estimate itself
    ================  ======================================================================

    The last two take ``first_step=``: a weight matrix, or values of beta. ``tests["distance"]``
    is the chi-square test of the restrictions. A fit has ``s_test`` and ``conf_set``, which hold
    under weak identification.

    By default a two-step fit warns if ``"iterated"`` would move an estimate by more than half a
    standard error, or if ``cov="updated"`` would raise a standard error by more than half, or halve
    one. ``cov="influence"`` follows each unit's effect on pi through every step, the weight's
    derivatives included. After ``"onestep"``, the distance test is the distance that one linearised
    step with the optimal weight would leave.

    Parameters
    ----------
    function : callable
        ``function(beta, pi)`` is called once, with symbols, and returns a dict or a list of
        expressions in ``beta["a"]`` and ``pi["x"]``. A list's are named ``g0``, ``g1``, ...
    first_stage : Result, Stack or (Series, DataFrame)
        The estimates pi with their covariance.
    params : mapping of str to float
        The parameters beta, with their starting values.
    simulations : float, optional
        S, where pi is matched to the same estimates on a simulated sample S times as large as the
        data, as with `external`. Psi is multiplied by ``1 + 1/S``, and the bootstrap is refused.
    equilibrium : Equilibrium, optional
        Entries that equations tie to beta. The function is then ``function(beta, pi, x)``.

    Examples
    --------
    >>> import optmodels as om
    >>> first = om.LinearIV("educ ~ motheduc + fatheduc", om.data.load("mroz")).fit("2sls")
    >>> def equal(beta, pi):
    ...     return [pi["motheduc"] - beta["parent"], pi["fatheduc"] - beta["parent"]]
    >>> om.MinimumDistance(equal, first, params={"parent": 0}).fit().tests["distance"].df
    1
    """

    def __init__(
        self,
        function: UserFunction,
        first_stage: Result | Stack | tuple[pd.Series, pd.DataFrame],
        params: DeclaredParameters,
        *,
        simulations: float | None = None,
        equilibrium: Equilibrium | None = None,
    ) -> None:
        _require_simulations(simulations)
        parameters, start = declared_parameters(params)
        stage = _read_first_stage(first_stage)
        pi = stage if isinstance(stage, Estimates) else stage.estimates
        outside = OutsideCalls(parameters, start)
        with outside.recording():
            system = outside.equilibrium = _system_of(equilibrium, parameters)
            entries = None if system is None else system.entries
            g = record_restrictions(function, parameters, pi.names, entries)
        every = FunctionDistance(
            name=type(self).__name__,
            description="",
            parameters=parameters,
            names=g.names,
            function=g,
            given_start=start,
            first_stage=stage,
            system=system,
            simulations=simulations,
            outside=outside,
        )
        if outside:  # which is slow, and is not to be called beyond bounds that are yet to come
            redundant, used = Dependent(), _estimates_in(g)
        else:
            redundant, used = redundant_restrictions(every.conditions, start)
        kept = without_redundant(g.names, redundant, "restriction", len(parameters))
        warnings = []
        if on_boundary := [name for name in used if name in pi.binding.boundary]:
            warnings.append(
                InferenceWarning(
                    f"The first-stage estimate of {listing(on_boundary)} is on the boundary of its "
                    "parameter space. Standard errors and tests take it as known."
                )
            )
        if held := [name for name in every.conditions.held if name in used]:
            warnings.append(
                InferenceWarning(
                    f"The first-stage estimate of {listing(held)} is held by "
                    f"{listing(pi.binding.inequalities)}, and counts here as exact in that "
                    "direction: it outweighs every other estimate, and errors and tests mislead. "
                    "Fit the first stage without that limit, and impose it on this fit."
                )
            )
        description = f"{len(kept)} restrictions on {len(used)} first-stage estimates"
        independent = replace(every, names=kept, dropped=list(redundant))
        super().__init__(
            replace(independent, description=description, warnings=warnings), DistanceResult
        )


def _require_simulations(simulations: object) -> None:
    positive = isinstance(simulations, Real) and float(simulations) > 0
    if simulations is not None and (not positive or isinstance(simulations, bool)):
        raise SpecificationError(
            "simulations= is the size of the simulated sample over that of the data, a positive "
            f"number, not {simulations!r}."
        )


def _system_of(equilibrium: Equilibrium | None, parameters: list[str]) -> EquilibriumSystem | None:
    system = system_of(equilibrium, parameters)
    taken = [name for name in _COMPONENTS if system is not None and name in system.entries]
    if taken:
        raise SpecificationError(
            f"{taken[0]!r} cannot name entries here: the Pyomo model uses that name."
        )
    return system


def _estimates_in(g: RecordedFunction) -> list[str]:
    used = outside_totals(g)
    if not used:
        raise SpecificationError(NO_ESTIMATE)
    return used


def _read_first_stage(given: object) -> JointFits | Estimates:
    if isinstance(given, Result | Stack):
        require_covariance(given, "The first stage")
        return joint_of(given)
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise SpecificationError(
            "first_stage must be a fit, a stack of fits, or a pair (Series of estimates, DataFrame "
            f"of their covariance), not {type(given).__name__}."
        )
    return read_pair(given, argument="first_stage", whose="first-stage")
