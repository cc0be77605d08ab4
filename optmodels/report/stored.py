"""A result as JSON values, in the format that users store."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from optmodels.base.types import JSON
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit
from optmodels.equations.blocks import label_text

FORMAT_VERSION = 1


def versioned(members: JSON) -> JSON:
    """Return the members as strict JSON values, headed by the version of the format."""
    return {"format_version": FORMAT_VERSION, **{k: _strict(v) for k, v in members.items()}}


def stored_df(estimates: Estimates) -> JSON:
    """Return the member ``df``, which only estimates with Student's t have."""
    return {} if estimates.freedom is None else {"df": estimates.table()["df"].to_dict()}


def stored_result(fit: Fit) -> JSON:
    """See `Result.to_dict`."""
    report, estimates, inference = fit.report, fit.estimates, fit.inference
    multipliers, system = inference.multipliers, fit.formulation.equilibrium
    entries = {} if system is None else system.labelled(system.read(fit.instance.model))
    return versioned(
        {
            "model": fit.specification.name,
            "description": fit.specification.description,
            "method": fit.formulation.title,
            "nobs": fit.nobs,
            "params": estimates.params.to_dict(),
            "std_errors": estimates.std_errors.to_dict(),
            **stored_df(estimates),
            "cov_type": fit.cov_type,
            "cov": estimates.cov_frame.to_dict(),
            "loglik": inference.loglik,
            "tests": {name: asdict(test) for name, test in fit.tests.items()},
            "multipliers": None if multipliers is None else multipliers.to_dict(),
            "shadow_prices": estimates.binding.shadow_prices.to_dict(),
            "equilibrium": {name: _by_label(block) for name, block in entries.items()},
            "notes": [*map(str, inference.warnings), *inference.notes],
            "solve_report": {
                "solver": report.solver,
                "version": report.version,
                "interface": report.interface,
                "status": report.status,
                "iterations": report.iterations,
                "seconds": report.seconds,
                "objective": report.objective,
                **asdict(report.certificate),
                "route": list(report.route),
            },
        }
    )


def _by_label(block: pd.Series | pd.DataFrame) -> object:
    """Return entries by their labels as text, axis by axis; or in order, if those repeat."""
    if isinstance(block, pd.DataFrame):
        values = [_by_label(line) for _, line in block.iterrows()]
    else:
        values = list(map(_strict, block))
    labels = list(map(label_text, block.index))
    return dict(zip(labels, values, strict=True)) if len(set(labels)) == len(labels) else values


def _strict(value: object) -> object:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
