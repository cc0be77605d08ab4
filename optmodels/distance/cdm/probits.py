"""Average marginal effects in the probits of the CDM model."""

import pandas as pd

from optmodels.distance.cdm.chain import Chain
from optmodels.engine.fit import Fit
from optmodels.equations.links import PROBIT
from optmodels.inference.marginal import EffectsRequest, Mean, Response, effects_table, probability
from optmodels.sample.changes import Change, Scenario
from optmodels.sample.index import LinearIndex
from optmodels_solvers.arrays import Floats


def probit_effects(fit: Fit, request: EffectsRequest) -> pd.DataFrame:
    """Return those on ``Phi(x0'b0)``, and on each ``Phi(alpha_K x1'b1 + x2'b2)`` given x1'b1."""
    roles = fit.specified(Chain).roles
    indices = dict(zip(roles.outcomes, roles.indices, strict=True))
    binary = [name for name, kind in roles.kinds.items() if kind == "binary"]
    used = ["selection", *(["research"] if binary else []), *binary]

    def responses(scenario: Scenario) -> list[Response]:
        return [_response(fit, role, indices, scenario) for role in ("selection", *binary)]

    return effects_table(roles.user_rows, [indices[role] for role in used], responses, request)


def _response(fit: Fit, role: str, indices: dict[str, LinearIndex], scenario: Scenario) -> Response:
    model = fit.specified(Chain)

    def columns(role: str) -> dict[str, Floats]:
        terms, moves = model.roles.regressors[role], scenario.moves(indices[role])
        seen = {f"{role}.{term}": model.sample.columns[term] for term in terms}
        return {name: values + moves.get(name, 0.0) for name, values in seen.items()}

    selects, x = role == "selection", columns(role)
    estimates = model.first_stage.estimates if selects else model.for_effects(fit)
    theta, changes = estimates.values, list(scenario.changes(indices[role]))
    index = indices[role](x, theta)
    if not selects:
        alpha, x1 = f"{role}.research", columns("research")
        research = indices["research"](x1, theta)
        index += theta[alpha] * research
        x |= {alpha: research} | {name: theta[alpha] * values for name, values in x1.items()}
        changes.insert(0, Change("research", {alpha: 1.0}))
    mean = Mean(curve=probability(PROBIT), index=index, slopes=x, estimates=estimates)
    return Response(mean, changes, f"{role}.")
