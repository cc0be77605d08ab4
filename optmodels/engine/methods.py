"""The one way from ``fit(method, **options)`` to a step: a look-up in the model's table."""

from dataclasses import replace

from optmodels.base.arguments import with_options
from optmodels.base.errors import SpecificationError, suggestion
from optmodels.base.types import MethodChoice, Options
from optmodels.engine.fit import FitRequest, Settings, Specification, Step
from optmodels.equations.restrictions import clipped
from optmodels_solvers.route import keeping_route


def formulate(
    specification: Specification, choice: MethodChoice, settings: Settings, options: Options
) -> Step:
    """Solve a method's earlier steps, and return its last one."""
    if specification.equilibrium is not None:
        specification.equilibrium.forget()
    methods = specification.methods()
    named = specification.default_method(settings) if choice is None else choice
    key = named.lower() if isinstance(named, str) else type(named)
    if key not in methods:
        names = [name for name in methods if isinstance(name, str)]
        raise SpecificationError(f"Unknown method {named!r}. {suggestion(named, names)}")
    method, request = methods[key], FitRequest(named, settings, dict(options))
    outside = specification.outside
    with keeping_route() as legs, outside.showing_progress():
        if outside:
            bounds = settings.restrictions.bounds
            start = clipped(settings.start_of(specification), specification.parameters, bounds)
            outside.begin(start, bounds, check=settings.remarks)
        for require in method.requires:
            require(request)
        for accept in method.accepts:
            specification = accept(specification, request)
        member = method.member if isinstance(named, str) else named
        arguments = (settings,) if member is None else (settings, member)
        step = with_options(method.build, request.options, specification, *arguments, method=named)
    return replace(step, recipe=(choice, options), route=legs)
