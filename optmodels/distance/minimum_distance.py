"""Minimum distance with restrictions that the user writes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.api.result import Result
from optmodels.base.errors import DataError, InferenceWarning, SpecificationError, listing
from optmodels.base.types import DeclaredParameters, UserFunction
from optmodels.distance.result import DistanceResult
from optmodels.distance.stacking import JointFits, Stack, joint_of, require_covariance
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Draw, Remarks
from optmodels.engine.freedom import Freedom
from optmodels.equations.blocks import declared_parameters
from optmodels.equations.distance import DistanceConditions, record_restrictions
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.redundancy import redundant_restrictions, without_redundant
from optmodels.estimators.distance_methods import DistanceSpecification
from optmodels.numerics.linalg import covariance_root
from optmodels.numerics.tolerances import ASYMMETRY
from optmodels.sample.dependence import Dependence
from optmodels_solvers.arrays import Floats

_NEGATIVE = -1e-8  # an eigenvalue of a correlation matrix that no rounding of doubles gives


class FunctionDistance(DistanceSpecification):
    """The restrictions that a recorded `function` returns.

    Attributes
    ----------
    first_stage : JointFits or Estimates
        The fits, or only their numbers.
    """

    sample: None = None
    function: RecordedFunction
    given_start: Floats
    first_stage: JointFits | Estimates
    warnings: Sequence[InferenceWarning] = ()

    @cached_property
    def conditions(self) -> DistanceConditions:
        stage = self.first_stage
        pi, more_units_than_estimates = (
            (stage, False)
            if isinstance(stage, Estimates)
            else (stage.estimates, stage.more_units_than_estimates)
        )
        return self.conditions_on(
            self.function, pi, more_units_than_estimates=more_units_than_estimates
        )

    @property
    def nobs(self) -> int | None:
        return None if isinstance(self.first_stage, Estimates) else self.first_stage.nobs

    def start(self) -> Floats:
        return self.given_start

    def remarks(self, theta: Floats) -> Remarks:
        return Remarks(warnings=self.warnings)

    def first_stage_influence(self) -> pd.DataFrame:
        if isinstance(self.first_stage, Estimates):  # independent parts of its error serve as units
            return pd.DataFrame(covariance_root(self.first_stage.cov)).rename_axis("component")
        return self.first_stage.influence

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

    def resampled(self, draw: Draw) -> Self:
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

    Parameters
    ----------
    function : callable
        ``function(beta, pi)`` is called once, with symbols, and returns a dict or a list of
        expressions in ``beta["a"]`` and ``pi["x"]``. A list's are named ``g0``, ``g1``, ...
    first_stage : Result, Stack or (Series, DataFrame)
        The estimates pi with their covariance.
    params : mapping of str to float
        The parameters beta, with their starting values.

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
    ) -> None:
        parameters, start = declared_parameters(params)
        stage = _read_first_stage(first_stage)
        pi = stage if isinstance(stage, Estimates) else stage.estimates
        g = record_restrictions(function, parameters, pi.names)
        every = FunctionDistance(
            name=type(self).__name__,
            description="",
            parameters=parameters,
            names=g.names,
            function=g,
            given_start=start,
            first_stage=stage,
        )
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


def _read_first_stage(given: object) -> JointFits | Estimates:
    if isinstance(given, Result | Stack):
        require_covariance(given, "The first stage")
        return joint_of(given)
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise SpecificationError(
            "first_stage must be a fit, a stack of fits, or a pair (Series of estimates, DataFrame "
            f"of their covariance), not {type(given).__name__}."
        )
    estimates, cov = given
    if not (isinstance(estimates, pd.Series) and isinstance(cov, pd.DataFrame)):
        raise SpecificationError(
            "first_stage needs its estimates as a Series and their covariance as a DataFrame, "
            "labelled alike."
        )
    names = [str(label) for label in estimates.index]
    if len(set(names)) < len(names) or not (cov.index.is_unique and cov.columns.is_unique):
        raise SpecificationError("The first-stage estimates must have distinct names.")
    if lacking := [x for x in estimates.index if x not in cov.index or x not in cov.columns]:
        raise SpecificationError(
            f"The first-stage covariance has no row or no column for {listing(lacking)}."
        )
    try:
        values = estimates.to_numpy(dtype=float, copy=True)
        matrix = cov.loc[estimates.index, estimates.index].to_numpy(dtype=float, copy=True)
    except (TypeError, ValueError):
        raise DataError("The first-stage estimates and covariance must be numbers.") from None
    if (bad := ~(np.isfinite(values) & np.isfinite(matrix).all(axis=1))).any():
        raise DataError(
            InferenceWarning(
                f"The first-stage estimate of {listing(estimates.index[bad])}, or its covariance, "
                "is not finite."
            )
        )
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    correlation = matrix / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max(initial=0.0) > ASYMMETRY:
        raise DataError("The first-stage covariance must be symmetric.")
    if np.linalg.eigvalsh(correlation).min(initial=0.0) < _NEGATIVE:
        raise DataError(
            "The first-stage covariance gives some combination of the estimates a negative "
            "variance. If it was copied from print, give it with more digits."
        )
    return Estimates.joint([], names, values, (matrix + matrix.T) / 2)
