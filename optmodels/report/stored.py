"""A result as JSON values, in the format that users store."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from optmodels.core.result import Result

FORMAT_VERSION = 1


def versioned(members: dict[str, Any]) -> dict[str, Any]:
    """Return the members as strict JSON values, headed by the version of the format."""
    return {"format_version": FORMAT_VERSION, **_strict(members)}


def stored_result(fit: Result) -> dict[str, Any]:
    """See `Result.to_dict`."""
    report, multipliers = fit.solve_report, fit.multipliers
    return versioned(
        {
            "model": type(fit._source).__name__,
            "description": fit._source._description,
            "method": fit._formulation.title,
            "nobs": fit.nobs,
            "params": fit.params.to_dict(),
            "std_errors": fit.std_errors.to_dict(),
            "cov_type": fit.cov_type,
            "cov": fit.cov.to_dict(),
            "loglik": fit.loglik,
            "tests": {name: asdict(test) for name, test in fit.tests.items()},
            "multipliers": None if multipliers is None else multipliers.to_dict(),
            "shadow_prices": fit.shadow_prices.to_dict(),
            "notes": [*fit._inference.warnings, *fit._inference.notes],
            "solve_report": {
                "solver": report.solver,
                "version": report.version,
                "status": report.status,
                "iterations": report.iterations,
                "seconds": report.seconds,
                "objective": report.objective,
                **asdict(report.certificate),
            },
        }
    )


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
