"""The one way from a step to a fit."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optmodels.engine.edits import Binding
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit, Remarks, Settings, Specification, Step
from optmodels.engine.formulation import Covariance, Formulation, Starts, Variance
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.instance import Instance, Optimum
from optmodels.engine.multistart import best_optimum
from optmodels.equations.restrictions import Restrictions
from optmodels.numerics.errors import SpecificationError, listing, suggestion
from optmodels.sample.sample import Sample


def formulate(
    specification: Specification, method: Any, settings: Settings, options: Mapping[str, Any]
) -> Step:
    """Solve an estimator's earlier steps, and return its last one."""
    step = specification.last_step(method, settings, options)
    return Step(step.specification, step.estimator, step.first, (method, options))


def covariance_type(formulation: Formulation, cov: str | None) -> str:
    """Read ``cov=``."""
    offered = formulation.covariances()
    if cov is not None and cov not in offered:
        raise SpecificationError(
            f"cov={cov!r} does not apply to {formulation.title} here. {suggestion(None, offered)}"
        )
    return cov or next(iter(offered))


def estimate(step: Step, settings: Settings, instance: Instance | None = None) -> Fit:
    """Solve a step and infer, without warning. The fit takes over any `instance` given."""
    covariance_type(step.estimator.formulation, settings.cov)
    instance = instance or Instance(step.estimator, settings.restrictions)
    return infer(step, settings, instance, *best_optimum(instance, settings))


def infer(
    step: Step,
    settings: Settings,
    instance: Instance,
    optimum: Optimum,
    optima: pd.DataFrame | None = None,
) -> Fit:
    """Compute a step's inference at an optimum, with what holds for every estimator."""
    specification, formulation, binding = (
        step.specification,
        step.estimator.formulation,
        optimum.binding,
    )
    cov_type = covariance_type(formulation, settings.cov)
    covariance, sample = formulation.covariances()[cov_type], specification.sample
    inference = formulation.infer(optimum.solved, covariance)
    estimates = Estimates(specification.parameters, optimum.theta, inference.variance.cov, binding)
    own, (cov, bread) = specification.remarks(optimum.theta), inference.variance
    tests = inference.tests
    notes, warnings = [*own.notes, *inference.notes], [*own.warnings, *inference.warnings]
    warnings += step.estimator.guard.warnings(optimum.solved)
    if sample is not None:
        notes += sample.dependence.notes(sample.dropped)
    if settings.small_sample:
        cov = cov * small_sample_factor(sample, covariance, estimates.free_count)
        notes.append("The covariance has a small-sample factor.")
    for remarks in (_on_bounds(binding), _on_optima(optima, step.estimator.starts)):
        notes, warnings = [*notes, *remarks.notes], [*warnings, *remarks.warnings]
    if binding.withheld:
        warnings.append(binding.withheld)
        tests = dict.fromkeys(tests, HypothesisTest.withheld(binding.withheld))
        cov, bread = cov * np.nan, None
    return Fit(
        step,
        settings,
        copy.copy(instance),  # without what it has compiled
        replace(estimates, cov=cov),
        replace(
            inference, variance=Variance(cov, bread), tests=tests, notes=notes, warnings=warnings
        ),
        cov_type,
        optimum.criterion,
        optimum.report,
        optima,
    )


def small_sample_factor(sample: Sample | None, covariance: Covariance, free: int) -> float:
    """Return what ``small_sample=True`` multiplies a covariance by."""
    if sample is None or not covariance.takes_small_sample_factor or len(sample) <= free:
        raise SpecificationError("small_sample=True does not apply to this covariance.")
    return sample.dependence.small_sample_factor(len(sample), len(sample.units), free)


def _on_bounds(binding: Binding) -> Remarks:
    note = (
        f"Binding: {listing(binding.inequalities)}. Standard errors and tests treat what binds as "
        "an equality known beforehand."
    )
    warning = (
        f"The estimate of {listing(binding.boundary)} is on the boundary of the parameter space, "
        "so it has no Wald interval. The other standard errors take it as known."
    )
    return Remarks([note] if binding.inequalities else [], [warning] if binding.boundary else [])


def _on_optima(optima: pd.DataFrame | None, starts: Starts) -> Remarks:
    notes: list[str] = []
    warnings: list[str] = []
    if optima is not None and len(optima) > 1:
        values = ", ".join(f"{value:.7g}" for value in optima.iloc[:8, 0])
        (notes if starts.expects_several_optima else warnings).append(
            f"There are several optima, with objectives {values}. This is the best one found; "
            "`optima` lists them, and start= reaches another."
        )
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


def refit(fit: Fit, specification: Specification, **changes: Any) -> Fit:
    """Estimate a model as `fit` was, with every step and edit; `changes` are to its `Settings`."""
    restrictions, settings = replayable_edits(fit), replace(fit.settings, **changes)
    assert fit.step.recipe is not None
    # Earlier steps never saw the edits, which were made to the last step's problem.
    step = formulate(specification, fit.step.recipe[0], settings, fit.step.recipe[1])
    instance = Instance(step.estimator, restrictions)
    for name, pair in restrictions.bounds.items():  # an edit may have loosened the model's own
        instance.model.theta[name].unfix()
        instance.model.theta[name].bounds = pair
    return estimate(step, settings, instance)
