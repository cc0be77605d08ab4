"""A density, and perhaps moments, that the user writes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from optmodels.api.given import EarlierSteps, read_given
from optmodels.api.model import Model
from optmodels.api.result import Result
from optmodels.base.errors import (
    ConvexHullError,
    IdentificationError,
    SolveError,
    SpecificationError,
    listing,
)
from optmodels.base.types import Data, DeclaredParameters, UserFunction
from optmodels.engine.earlier import AfterSteps, given_values
from optmodels.engine.edits import Edits
from optmodels.engine.fit import Settings, Step
from optmodels.engine.formulation import Estimator
from optmodels.engine.instance import optimise
from optmodels.equations.blocks import declared_parameters
from optmodels.equations.conditions import Conditions
from optmodels.equations.joint import ConstrainedDensity
from optmodels.equations.outside import OutsideCalls
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.redundancy import redundant_moments, without_redundant
from optmodels.equations.restrictions import Bounds, Restrictions
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.user_equilibrium import Equilibrium, record, system_of
from optmodels.equations.user_sample import require_own_row, sample_for
from optmodels.estimators.likelihood_methods import (
    LikelihoodSpecification,
    SemiEmpiricalSpecification,
)
from optmodels.estimators.likelihood_starts import likelihood_estimator
from optmodels.estimators.semi_empirical import ConstrainedLikelihood
from optmodels.estimators.semi_empirical_starts import JointGuard, JointStarts, penalised_start
from optmodels.estimators.tilting import inside_hull
from optmodels.numerics.linalg import lengths, null_space
from optmodels.numerics.tolerances import RANK_TOLERANCE
from optmodels.sample.mask import Clusters
from optmodels.sample.separation import refuse_separation
from optmodels_solvers.arrays import Expression, Floats


class FunctionDensity(AfterSteps, LikelihoodSpecification):
    """The log density that a recorded `function` returns."""

    function: RecordedFunction
    given_start: Floats

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        return self.function(row, self.with_given(theta))[self.function.names[0]]

    def start(self) -> Floats:
        return self.given_start


class FunctionsJoint(FunctionDensity, SemiEmpiricalSpecification):
    """The same, with the moments `names` of the function `psi`."""

    psi: RecordedFunction
    names: list[str]

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        return self.psi(row, self.with_given(theta))

    @cached_property
    def joint(self) -> ConstrainedDensity:
        sample, parameters, names = self.sample, self.parameters, self.names
        return ConstrainedDensity(
            density=self.density,
            conditions=Conditions(
                sample=sample,
                parameters=parameters,
                names=names,
                of_row=self.detached().moments,
                equilibrium=self.system,
                given=self.given_values,
            ),
            parameter_blocks=[parameters],
            moment_blocks=[names],
            may_read_outcomes=True,
        )

    def estimator(self, program: ConstrainedLikelihood, start: Floats) -> Estimator:
        return Estimator(program, start, JointStarts(program), HullGuard(program, self.given_start))

    def joint_start(self, settings: Settings) -> Floats:
        # The user's values are seldom near enough for zero to lie in the hull of the moments.
        theta = super().joint_start(settings)
        return (
            penalised_start(self.joint, theta, settings.restrictions)
            if settings.presolve
            else theta
        )

    def uniform(self, settings: Settings) -> Step:
        step = super().uniform(settings)
        at = self.joint.at(step.estimator.start)
        slopes = at.whitener @ at.moments.jacobian / lengths(at.slope)
        if np.linalg.matrix_rank(slopes, tol=RANK_TOLERANCE**2) < len(slopes):
            raise SpecificationError(
                "With uniform weights only the parameters can make the moments zero, and they do "
                "not move them all. Use method 'el'."
            )
        return step

    def unconstrained_maximum(self, theta: Floats, bounds: Bounds) -> tuple[float, int]:
        # Its top may be a ridge, as it is where moments alone fix a belief, so it has no guard.
        ridge = likelihood_estimator(self.density, theta, guarded=False)
        best = optimise(ridge, Restrictions(bounds=bounds), for_start=True)
        at = self.joint.at(best.theta)
        free = null_space(best.binding.jacobian, lengths(at.slope))
        dimension = np.linalg.matrix_rank(at.score_root @ free, tol=RANK_TOLERANCE / 100)
        return at.density.value, int(dimension)


@dataclass(eq=False)
class HullGuard(JointGuard):
    """Blames a failure on the convex hull, or on a direction that no row or moment resists."""

    given_start: Floats

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        if error.cut_short or not edits.replayable:
            return error
        at = self.joint.at(penalised_start(self.joint, theta, edits.restrictions))
        if at.finite and not inside_hull(at.moments):
            return ConvexHullError(
                "No positive weights make the moments zero: zero is not inside their convex hull "
                "at any parameters that the solver found. The data reject the moments.",
                error.report,
                error.last_iterate,
            )
        if at.finite and not edits.restrictions:
            points, sample = [self.joint.at(self.given_start), at], at.sample
            scores = np.vstack([each.density.scores for each in points])
            held = np.vstack([each.moments.jacobian for each in points])
            every, rows = np.ones(len(scores), dtype=bool), np.tile(np.arange(len(sample)), 2)
            refuse_separation(
                scores, every, held, at.conditions.parameters, "the outcome", sample, rows
            )
        return error


class Likelihood(Model[Result]):
    """The user's own log density, by maximum likelihood or by semi-empirical likelihood.

    ::

        maximise    sum_i log f(row_i; theta)                       without moments

        maximise    sum_i log f(row_i; theta) + sum_i log(n p_i)    with moments psi
        subject to  sum_i p_i = 1,  sum_i p_i psi(row_i; theta) = 0

    In the second, f is the density of the outcomes given the covariates, p is the distribution of
    the covariates, and psi reads covariates only. Its methods are ``"el"`` (the default) and
    ``"uniform"``, which holds each p at 1/n.

    Parameters
    ----------
    function : callable
        ``function(row, theta)`` is called once, with symbols, and returns the log density of one
        row as an expression in ``row["x"]`` and ``theta["a"]``. It may use arithmetic and the
        functions of this package, such as `log_expit` and `where`.
    data : pandas.DataFrame
        Rows that lack a column which a function reads are dropped, and counted in the summary.
    params : mapping of str to float or array_like
        The parameters of both functions, with their starting values, as for `Moments`.
    moments : callable, optional
        ``moments(row, theta)`` returns a dict or a list of expressions, as for `Moments`.
    cluster : str or list of two str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's log density and moments.
    equilibrium : Equilibrium, optional
        Entries that equations tie to the parameters. Both functions then take ``(row, theta, x)``.
    unit : str, optional
        The column of the independent observations, if each has several rows. The functions then
        give a whole unit's density and moments, and read what differs between its rows through
        `total`. ``nobs`` and the influence count units, which must lie within any clusters.
    given : mapping of str to Result or (Series, DataFrame), optional
        Earlier steps: fits, or outside estimates with their covariance. The function and an
        equilibrium's equations read them as constants, ``theta["first"]["educ"]``, and the standard
        errors allow for them. Units are matched as in `stack`; a pair is independent of all else.
        Specification and ratio tests are then withheld.

    Examples
    --------
    >>> import optmodels as om
    >>> def density(row, theta):
    ...     return om.log_expit((2 * row["inlf"] - 1) * (theta["a"] + theta["b"] * row["educ"]))
    >>> def rate(row, theta):
    ...     return {"rate": om.expit(theta["a"] + theta["b"] * row["educ"]) - 0.55}
    >>> model = om.Likelihood(density, om.data.load("mroz"), {"a": 0, "b": 0}, moments=rate)
    >>> model.fit().tests["LR"].df
    1
    """

    def __init__(
        self,
        function: UserFunction,
        data: Data,
        params: DeclaredParameters,
        moments: UserFunction | None = None,
        *,
        cluster: Clusters = None,
        sample_weights: str | None = None,
        equilibrium: Equilibrium | None = None,
        unit: str | None = None,
        given: EarlierSteps = None,
    ) -> None:
        parameters, start = declared_parameters(params)
        steps = read_given(given, parameters)
        earlier = given_values(steps)
        outside = OutsideCalls(parameters, start, earlier)
        with outside.recording():
            system = outside.equilibrium = system_of(equilibrium, parameters, earlier)
            f = record(function, parameters, "f", equilibrium, earlier)
            psi = (
                None if moments is None else record(moments, parameters, "g", equilibrium, earlier)
            )
        if len(f.names) > 1:
            got = len(f.names) if f.shape is None else f"an array of shape {f.shape}"
            raise SpecificationError(
                "The function must return one expression, the log density of a row, not "
                f"{got}. Add the parts up, or pass moments as moments=."
            )
        if unit is None:
            require_own_row(f)
        functions = [f] if psi is None else [f, psi]
        sample = sample_for(
            functions, data, cluster=cluster, sample_weights=sample_weights, unit=unit
        )
        parts: dict[str, Any] = {"name": type(self).__name__, "parameters": parameters}
        parts |= {"sample": sample, "function": f, "given_start": start, "system": system}
        parts |= {"steps": steps, "outside": outside}
        description = f"a log density in {listing(f.columns)}"
        if psi is None:
            specification = FunctionDensity(description=description, **parts)
        else:
            every = FunctionsJoint(description="", psi=psi, names=psi.names, **parts)
            names = _independent_moments(every.joint.conditions, start)
            description += f", with moments {listing(names)}"
            specification = FunctionsJoint(description=description, psi=psi, names=names, **parts)
        specification.require_steps()
        super().__init__(specification, Result)


def _independent_moments(conditions: Conditions, start: Floats) -> list[str]:
    sample, names = conditions.sample, conditions.names
    if len(sample.units) <= len(names):
        raise IdentificationError(
            f"There are {len(names)} moments but only {len(sample.units)} "
            f"{sample.unit_name}. Use fewer moments, or more {sample.unit_name}."
        )
    if len(redundant := redundant_moments(conditions, start)) == len(names):
        raise SpecificationError("The moments are always zero. Leave moments= out.")
    return without_redundant(names, redundant, "moment", 0)
