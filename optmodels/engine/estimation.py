"""The one way from a step to a fit."""

import copy
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optmodels.base.errors import (
    ConvergenceWarning,
    IdentificationError,
    InferenceWarning,
    OptModelsError,
    SpecificationError,
    listing,
    suggestion,
    warn_of,
)
from optmodels.engine import jackknife
from optmodels.engine.edits import Binding, Edits
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit, Remarks, Settings, Specification, Step
from optmodels.engine.formulation import (
    Covariance,
    Formulation,
    Inference,
    Solved,
    Starts,
    Variance,
    too_few_units,
)
from optmodels.engine.freedom import Freedom
from optmodels.engine.given import Shares
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.influence import (
    DESCRIPTION,
    NoInfluenceError,
    influence_at,
    influence_of,
    shares_at,
)
from optmodels.engine.instance import Instance
from optmodels.engine.jackknife import JACKKNIFE
from optmodels.engine.methods import formulate
from optmodels.engine.multistart import best_optimum
from optmodels.engine.newton import inner_solve
from optmodels.equations.recycling import recycled
from optmodels.equations.restrictions import Restrictions
from optmodels.numerics.linalg import standard_errors
from optmodels.numerics.tolerances import ROUNDING
from optmodels.sample.absorbing import is_short, short_panel_warnings
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats
from optmodels_solvers.route import describe_route, keeping_route, record

INFLUENCE = "influence"
_MODEL_BASED = ("classical", "hessian")  # which allow for absorbed effects as they are
_REJECTED = 0.001  # a p-value
_UNITS_A_RESTRICTION = 10
_KNOWN = (
    "The numbers in an edit count as known. If they were computed from these data, the standard "
    "errors leave out their error."
)


def covariances(formulation: Formulation) -> dict[str, Covariance]:
    """Return a program's own kinds of covariance, and those that every program has."""
    kinds = {
        **formulation.covariances(),
        INFLUENCE: Covariance(DESCRIPTION, influence_at),
        JACKKNIFE: Covariance(jackknife.DESCRIPTION, jackknife.jackknifed),
    }
    return {name: kind._replace(name=name) for name, kind in kinds.items()}


def require_covariance_type(step: Step, settings: Settings) -> None:
    """Check ``cov=``."""
    formulation, cov = step.estimator.formulation, settings.cov
    given = step.specification.given
    if given is not None and not step.specification.dependence.independent:
        raise SpecificationError(
            f"hac= and smooth= do not apply after {given.cause}, whose error is carried by "
            "independent units. State all the moments together."
        )
    if given is not None and cov not in (None, INFLUENCE, JACKKNIFE):
        raise SpecificationError(
            f"cov={cov!r} would leave out the error of {given.cause}. Use cov='influence', which "
            "is the default, or 'jackknife'."
        )
    if cov == JACKKNIFE and (reason := jackknife.refusal(step.specification)):
        raise SpecificationError(f"cov='jackknife' does not apply here: {reason}.")
    if cov == JACKKNIFE and settings.small_sample:
        raise SpecificationError(
            "cov='jackknife' allows for a small sample itself. Leave out small_sample=True."
        )
    if cov is not None and cov not in (offered := covariances(formulation)):
        raise SpecificationError(
            f"cov={cov!r} does not apply to {formulation.title} here. {suggestion(None, offered)}"
        )


def instance_for(step: Step, settings: Settings) -> Instance:
    """State a step's program."""
    require_covariance_type(step, settings)
    estimator, sample = step.estimator, step.specification.sample
    make = partial(Instance, estimator, settings.restrictions, presolve=settings.presolve)
    if settings.restrictions or sample is None or not settings.presolve or step.specification.given:
        return make()
    pattern = estimator.formulation.pattern
    return recycled(sample, pattern, make, lambda spare: spare.move_to(estimator, sample))


def estimate(step: Step, settings: Settings, instance: Instance | None = None) -> Fit:
    """Solve a step and infer, without warning. The fit takes over any `instance` given."""
    require_covariance_type(step, settings)
    outside = step.specification.outside
    with keeping_route() as legs, outside.showing_progress():
        record(*step.route)
        instance, solved, optima = _solve(step, settings, instance)
        if outside and settings.remarks:
            outside.require_smooth(solved.theta)
        descents = [leg for leg in legs[len(step.route) :] if len(leg.residuals) > 1]
        fit = _allowing_for_effects(infer(step, settings, instance, solved, optima))
    record(*legs)
    report = replace(fit.report, route=describe_route(legs))
    return replace(fit, report=report, descent=descents[-1] if descents else None)


def _solve(
    step: Step, settings: Settings, instance: Instance | None
) -> tuple[Instance, Solved, pd.DataFrame | None]:
    outside = step.specification.outside
    if instance is None and (descended := inner_solve(step, settings)):
        return descended.instance, descended, None
    instance = instance or instance_for(step, settings)
    if outside:  # an edit may have changed the bounds
        outside.confine({name: each.bounds for name, each in instance.model.theta.items()})
    return instance, *best_optimum(instance, settings)


def infer(
    step: Step,
    settings: Settings,
    instance: Instance,
    solved: Solved,
    optima: pd.DataFrame | None = None,
) -> Fit:
    """Compute a step's inference at an optimum, with what holds for every estimator."""
    specification, formulation = step.specification, step.estimator.formulation
    binding, sample, kinds = solved.binding, specification.sample, covariances(formulation)
    usual = next(iter(kinds))
    if formulation.equilibrium is not None:
        formulation.equilibrium.follow(solved.model)
    cov_type = settings.cov or (INFLUENCE if _beyond_formulas(step, solved) else usual)
    own_type = {INFLUENCE: usual, JACKKNIFE: _sandwich_type(formulation)}.get(cov_type, cov_type)
    inference = _own_inference(formulation, solved, kinds[own_type])
    usual_variance = inference.variance
    if specification.given is not None:
        inference = _after_steps(specification, solved, inference)
    cov, shares, withheld = _covariance(step, solved, inference, cov_type, settings.cov)
    influence = None if shares is None else shares.by_unit
    repairs: list[InferenceWarning] = []
    if cov_type != JACKKNIFE:
        cov, repairs = specification.dependence.repaired(cov, specification.parameters)
    freedom = None if influence is not None else _inherited_freedom(step, solved, inference)
    estimates = Estimates(
        specification.parameters,
        solved.theta,
        cov,
        binding,
        withheld,
        freedom,
        further=specification.further,
    )
    factor = 1.0
    if settings.small_sample:
        factor = small_sample_factor(sample, kinds[cov_type], estimates.free_count)
    elif sample is not None and cov_type not in (*_MODEL_BASED, JACKKNIFE):
        repairs += short_panel_warnings(sample, estimates.free_count)
    remarks = [
        specification.remarks(solved.theta) if settings.remarks else Remarks(),
        Remarks(inference.notes, inference.warnings),
        *(check(solved, usual_variance) for check in step.checks),
        Remarks([] if sample is None else sample.dependence.notes(sample.dropped)),
        Remarks(["The covariance has a small-sample factor."] if settings.small_sample else []),
        Remarks(warnings=repairs),
        Remarks(specification.outside.notes()),
        _on_bounds(binding, cov_type),
        _on_optima(optima, step.estimator.starts),
        Remarks([_KNOWN] if binding.invalidating_edits and not withheld else []),
        Remarks(warnings=[InferenceWarning(withheld)] if withheld else []),
    ]
    inference = replace(
        inference,
        variance=Variance(cov * factor, inference.variance.bread),
        notes=[note for each in remarks for note in each.notes],
        warnings=[warning for each in remarks for warning in each.warnings],
    )
    fit = Fit(
        step,
        settings,
        copy.copy(instance),  # without what it has compiled
        replace(estimates, cov=cov * factor, without_ratio=specification.no_ratio),
        inference,
        cov_type,
        solved.criterion,
        solved.report,
        optima,
        influence,
        factor,
        outside={} if shares is None else shares.outside,
    )
    return jackknife.jackknifed(fit, _quiet_refit(fit)) if cov_type == JACKKNIFE else fit


def _sandwich_type(formulation: Formulation) -> str:
    kinds = formulation.covariances()
    return "robust" if "robust" in kinds else next(iter(kinds), INFLUENCE)


def _quiet_refit(fit: Fit) -> jackknife.Refit:
    """Return what repeats a fit for its estimate alone, or refuse a fit that cannot be repeated."""
    replayable_edits(fit)
    assert fit.step.recipe is not None
    method, options = fit.step.recipe
    if method is None:  # a default may turn on the size of the sample
        recipe = fit.specification.default_method(fit.settings), options
        fit = replace(fit, step=replace(fit.step, recipe=recipe))
    cov = INFLUENCE if fit.specification.given else _sandwich_type(fit.formulation)
    return partial(refit, fit, cov=cov, n_jobs=None, remarks=False, inner=True)


def jackknife_covariance(fit: Fit, statistic: jackknife.Statistic) -> Floats:
    """Return that of something which depends on the rows as well as on the estimate.

    It takes the refits again. Their rows are labelled by their positions in the fit's sample.
    """
    assert fit.sample is not None
    if fit.specification.given is not None:
        raise SpecificationError(
            f"After {fit.specification.given.cause}, a mean over the rows has no jackknife. Fit "
            "with cov='influence'."
        )
    numbered = replace(fit.sample, index=pd.RangeIndex(len(fit.sample)))
    step = replace(fit.step, specification=replace(fit.specification, sample=numbered))
    moves = jackknife.moves_of(replace(fit, step=step), _quiet_refit(fit), statistic)
    told = set(map(str, fit.inference.warnings))
    warn_of(warning for warning in moves.warnings if str(warning) not in told)
    return moves.cov


def _inherited_freedom(step: Step, solved: Solved, own: Inference) -> Freedom | None:
    """Return the degrees of freedom that come with a first stage's jackknife."""
    if step.first_stage_freedom is None or own.variance.bread is None:
        return None
    freedom = step.first_stage_freedom(solved.theta)
    return None if freedom is None else freedom.through(own.variance.bread)


def _own_inference(formulation: Formulation, solved: Solved, kind: Covariance) -> Inference:
    """Return what the estimator's formulas give, or after edits only what still holds of it."""
    if not (reason := solved.binding.invalidated):
        return formulation.infer(solved, kind)
    tests: Iterable[str] = ()
    with suppress(OptModelsError), np.errstate(all="ignore"):  # an edit may be what identifies it
        tests = formulation.infer(solved, kind).tests
    nothing = Variance(np.full((len(solved.theta),) * 2, np.nan), None)
    withheld = dict.fromkeys(tests, HypothesisTest.withheld(reason))
    return Inference(nothing, withheld, **formulation.readings(solved))


def _after_steps(specification: Specification, solved: Solved, own: Inference) -> Inference:
    """Keep of the estimator's formulas what holds although some constants were estimated."""
    assert specification.given is not None
    assert specification.sample is not None
    tests = {
        name: HypothesisTest.withheld(specification.no_ratio) if test.df else test
        for name, test in own.tests.items()
    }
    if not solved.binding.invalidating_edits:
        tests |= specification.tests_after_steps(solved)
    free = len(solved.theta) - len(solved.binding.jacobian)
    return replace(
        own,
        variance=Variance(np.full_like(own.variance.cov, np.nan), None),
        tests=tests,
        notes=[*own.notes, f"The standard errors allow for {specification.given.cause}."],
        warnings=too_few_units(specification.sample, free),
    )


def _beyond_formulas(step: Step, solved: Solved) -> list[str]:
    """Name what the estimator's own covariances do not allow for."""
    given = step.specification.given
    return [*solved.binding.invalidating_edits, *([] if given is None else [given.cause])]


def _covariance(
    step: Step, solved: Solved, own: Inference, cov_type: str, asked: str | None
) -> tuple[Floats, Shares | None, str]:
    """Return the covariance, the shares if it came from those, and why there is none."""
    causes, cov = " and ".join(_beyond_formulas(step, solved)), own.variance.cov
    withheld = f"Standard errors and tests are withheld: the usual ones do not hold with {causes}"
    if cov_type != INFLUENCE and step.specification.given is None:
        return cov, None, causes and f"{withheld}. Use cov='influence'."
    try:
        shares = shares_at(step, solved, Edits(solved.model).added_variables)
    except NoInfluenceError as error:
        if asked and not causes:
            raise SpecificationError(f"cov='influence' does not apply here: {error}.") from None
        if not causes:  # the program has no other covariance
            return cov, None, f"Standard errors and tests are withheld, as {error}."
        return cov, None, f"{withheld}, and there are no influence errors, as {error}."
    dependence = step.specification.dependence
    return dependence.outer_sum(shares.matrix[:, : len(cov)]), shares, ""


def cross_checked(fit: Fit) -> Fit:
    """Add a warning if the usual errors are in doubt, and far below the influence errors."""
    check = fit.step.influence_check
    if check is None or fit.settings.cov or fit.cov_type == INFLUENCE:
        return fit
    if not (check.always or _model_in_doubt(fit)):
        return fit
    try:
        with keeping_route():
            influence = influence_of(fit).iloc[:, : len(fit.theta)]
    except OptModelsError:
        return fit
    if check.checked_quantities is None:
        quantities = pd.DataFrame(np.eye(len(fit.theta)), fit.estimates.names)
    else:
        quantities = check.checked_quantities(fit)
    slopes = quantities.to_numpy()
    usual = standard_errors(slopes @ fit.estimates.cov @ slopes.T)
    wider = standard_errors(fit.specification.dependence.outer_sum(influence.to_numpy() @ slopes.T))
    # Where the moments pin an estimate, both errors are rounding, and their ratio says nothing.
    varies = (usual > 0) & (wider > ROUNDING * np.abs(slopes) @ np.abs(fit.theta))
    ratios = np.divide(wider, usual, out=np.zeros(len(usual)), where=varies)
    worst = int(ratios.argmax())
    if ratios[worst] < check.ratio:
        return fit
    warning = InferenceWarning(
        f"The usual standard errors may be too small: that of {quantities.index[worst]!r} is "
        f"{usual[worst]:.4g}, but {wider[worst]:.4g} by each unit's influence. {check.advice}"
    )
    return replace(
        fit, inference=replace(fit.inference, warnings=[*fit.inference.warnings, warning])
    )


def _model_in_doubt(fit: Fit) -> bool:
    """Tell whether the model is rejected or its restrictions many, as the usual errors deny."""
    if fit.sample is None:
        return False
    units, tests = len(fit.sample.units), fit.inference.tests.values()
    return any(
        test.pvalue < _REJECTED or _UNITS_A_RESTRICTION * test.df > units
        for test in tests
        if test.df
    )


def small_sample_factor(sample: Sample | None, covariance: Covariance, free: int) -> float:
    """Return what ``small_sample=True`` multiplies a covariance by."""
    if sample is None or not covariance.takes_small_sample_factor or len(sample) <= free:
        raise SpecificationError("small_sample=True does not apply to this covariance.")
    free += sample.absorbed_across_clusters
    return sample.dependence.small_sample_factor(len(sample), len(sample.units), free)


def criterion_factor(fit: Fit) -> float:
    """Return what to divide a statistic by, if it weighs moments by their residuals' variance.

    In a short panel the effects have taken much of that variance. Where the fit's covariance allows
    for that, by ``small_sample=True`` or ``cov="classical"``, its tests do too.
    """
    sample, free = fit.sample, fit.estimates.free_count
    if sample is None or fit.inference.loglik is not None:
        return 1.0
    if fit.cov_type == "classical" and is_short(sample):
        lost = free + sample.absorbed_across_clusters
        return sample.dependence.small_sample_factor(len(sample), len(sample.units), lost)
    # Effects may be written as dummies. With clusters those lie within them, as a rule.
    return fit.factor if is_short(sample, 0 if sample.clustered else free) else 1.0


def _allowing_for_effects(fit: Fit) -> Fit:
    """Divide the specification tests by `criterion_factor`. Sargan's has it already."""
    factor = criterion_factor(fit)
    if factor == 1:
        return fit
    tests = dict(fit.inference.tests)
    for name, test in tests.items():
        if test.df and name != "Sargan":
            tests[name] = HypothesisTest.chi_square(test.statistic / factor, test.df, test.note)
    return replace(fit, inference=replace(fit.inference, tests=tests))


def _on_bounds(binding: Binding, cov_type: str) -> Remarks:
    treatment = "Standard errors and tests treat what binds as an equality known beforehand."
    if cov_type == JACKKNIFE:
        treatment = "It limits each refit too, so what it holds has no test or interval."
    note = f"Binding: {listing(binding.inequalities)}. {treatment}"
    warning = InferenceWarning(
        f"The estimate of {listing(binding.boundary)} is on the boundary of the parameter space, "
        "so it has no Wald interval. The other standard errors take it as known."
    )
    return Remarks([note] if binding.inequalities else [], [warning] if binding.boundary else [])


def _on_optima(optima: pd.DataFrame | None, starts: Starts) -> Remarks:
    notes: list[str] = []
    warnings: list[ConvergenceWarning] = []
    if optima is not None and len(optima) > 1:
        several = starts.several_optima(optima)
        if starts.expects_several_optima:
            notes.append(several)
        else:
            warnings.append(ConvergenceWarning(several))
    if optima is not None and optima.attrs["failed"]:
        notes.append(f"{optima.attrs['failed']} starting points led to no certified optimum.")
    return Remarks(notes, warnings)


def replayable_edits(fit: Fit) -> Restrictions:
    """Return the restrictions of the fit's last step, or refuse a fit that cannot be repeated."""
    if fit.step.recipe is None:
        raise SpecificationError(
            "This fit is one step of another estimator, and cannot be repeated alone. Use the "
            "final fit, or fit this step as a model of its own."
        )
    return fit.restrictions(
        "The edits to this problem cannot be replayed on other data. Only constraints, bounds "
        "and fixed values of theta can; not changes to weights, moments or the objective."
    )


def lost_parameters(fit: Fit, specification: Specification) -> IdentificationError:
    """Return the error for constraints on a model that has lost some of the fit's parameters."""
    lost = [name for name in fit.estimates.names if name not in specification.parameters]
    return IdentificationError(
        f"The draw has no rows for {listing(lost)}, and constraints need every parameter."
    )


def refit(fit: Fit, specification: Specification, **changes: Any) -> Fit:
    """Estimate a model as `fit` was, with every step and edit; `changes` are to its `Settings`."""
    restrictions, settings = replayable_edits(fit), replace(fit.settings, **changes)
    assert fit.step.recipe is not None
    if not (kept := np.isin(fit.estimates.names, specification.parameters)).all():
        if restrictions:
            raise lost_parameters(fit, specification)
        start, starts = settings.start, settings.starts
        settings = replace(
            settings,
            start=None if start is None else start[kept],
            starts=[each[kept] for each in starts] if isinstance(starts, Sequence) else starts,
        )
    # Earlier steps never saw the edits, which were made to the last step's problem.
    step = formulate(specification, fit.step.recipe[0], settings, fit.step.recipe[1])
    if not (restrictions or settings.restrictions):
        return estimate(step, settings)
    instance = instance_for(step, replace(settings, restrictions=restrictions))
    for name, pair in restrictions.bounds.items():  # an edit may have loosened the model's own
        instance.model.theta[name].unfix()
        instance.model.theta[name].bounds = pair
    return estimate(step, settings, instance)
