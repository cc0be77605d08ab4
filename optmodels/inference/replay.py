"""A fit repeated on other data, with every step and every edit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from optmodels.equations.restrictions import Restrictions
from optmodels.numerics.errors import SpecificationError

if TYPE_CHECKING:
    from optmodels.core.model import Model
    from optmodels.core.result import Result


def replayable_edits(fit: Result) -> Restrictions:
    """Return the restrictions of the fit's last step, or refuse a fit that cannot be repeated."""
    if fit._problem._recipe is None:
        raise SpecificationError(
            "This fit is one step of another estimator, and cannot be repeated alone. Use the "
            "final fit, or fit this step as a model of its own."
        )
    edits = fit._problem._edits()
    if not edits.replayable:
        raise SpecificationError(
            "The edits to this problem cannot be replayed on other data. Only constraints, bounds "
            "and fixed values of theta can; not changes to weights, moments or the objective."
        )
    return edits.restrictions


def refit(fit: Result, model: Model, **changes: Any) -> Result:
    """Estimate `model` as `fit` was estimated, without warning; `changes` are to its `Settings`."""
    restrictions = replayable_edits(fit)
    assert fit._problem._recipe is not None
    method, options = fit._problem._recipe
    settings = replace(fit._problem._settings, **changes)
    # Earlier steps never saw the edits, which were made to the last step's problem.
    formulation = model._formulation(method, settings, options)
    last = replace(settings, restrictions=restrictions)
    problem = type(fit._problem)(formulation, last, (method, options))
    for name, pair in restrictions.bounds.items():  # an edit may have loosened the model's own
        problem.model.theta[name].unfix()
        problem.model.theta[name].bounds = pair
    return problem._estimate(settings)
