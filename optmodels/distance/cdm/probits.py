"""Average marginal effects in the probits of the CDM model."""

import pandas as pd

from optmodels.distance.cdm.chain import Chain
from optmodels.engine.fit import Fit
from optmodels.equations.links import PROBIT
from optmodels.likelihood.changes import Change, changes
from optmodels.likelihood.marginal import Mean, probability
from optmodels_solvers.arrays import Floats


def probit_effects(fit: Fit, level: float) -> pd.DataFrame:
    """Return those on ``Phi(x0'b0)``, and on each ``Phi(alpha_K x1'b1 + x2'b2)`` given x1'b1."""
    model = fit.specified(Chain)
    roles, sample = model.roles, model.sample
    indices = dict(zip(roles.outcomes, roles.indices, strict=True))

    def columns(role: str) -> dict[str, Floats]:
        return {f"{role}.{term}": sample.columns[term] for term in roles.regressors[role]}

    tables = []
    for role in ("selection", *(name for name, kind in roles.kinds.items() if kind == "binary")):
        selects, x = role == "selection", columns(role)
        estimates = model.first_stage.estimates if selects else model.with_research(fit)
        theta, moves = estimates.values, list(changes(indices[role], roles.frame))
        index = indices[role](x, theta)
        if not selects:
            alpha, x1 = f"{role}.research", columns("research")
            research = indices["research"](x1, theta)
            index += theta[alpha] * research
            x |= {alpha: research} | {name: theta[alpha] * values for name, values in x1.items()}
            moves.insert(0, Change("research", {alpha: 1.0}))
        mean = Mean(
            curve=probability(PROBIT),
            index=index,
            slopes=x,
            estimates=estimates,
            weights=sample.row_weights,
        )
        tables.append(mean.table(moves, level, f"{role}."))
    return pd.concat(tables)
