"""How well the instruments of a linear model predict its endogenous regressors."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from optmodels.base.errors import IdentificationWarning
from optmodels.base.labels import index_of
from optmodels.numerics.linalg import lengths
from optmodels.numerics.tolerances import RANK_TOLERANCE, WEAK_F
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats

_COLUMNS = ["partial_r2", "F", "robust_F", "effective_F"]


def first_stage_table(
    sample: Sample,
    regressors: Sequence[str],
    instruments: Sequence[str],
    root_of: Callable[[list[str]], Floats] | None = None,
) -> pd.DataFrame:
    """Return a row for each endogenous regressor; see `LinearIVResult.first_stage`."""
    endogenous = [name for name in regressors if name not in instruments]
    if not endogenous:
        return pd.DataFrame(np.empty((0, len(_COLUMNS))), columns=index_of(_COLUMNS))
    ordered = sorted(instruments, key=lambda name: name not in regressors)
    included, count = len(regressors) - len(endogenous), len(ordered)
    root = (root_of or sample.root)(names := [*ordered, *endogenous])
    to_basis = linalg.solve_triangular(root[:count, :count], np.eye(count))
    to_residuals = np.vstack([-to_basis @ root[:count, count:], np.eye(len(endogenous))])
    # The first stage's coefficients on an orthonormal basis of the excluded instruments.
    fitted = root[included:count, count:]
    rows = []
    for at in range(len(endogenous)):
        # Take out what the instruments would have to spend on the other endogenous regressors.
        others = np.delete(fitted, at, axis=1)
        scale = lengths(others)
        mix = np.insert(-np.linalg.lstsq(others / scale, fitted[:, at])[0] / scale, at, 1.0)
        spare = np.linalg.qr(others, mode="complete")[0][:, others.shape[1] :]
        mixes = np.vstack(
            [np.pad(to_basis[:, included:] @ spare, ((0, len(mix)), (0, 0))).T, to_residuals @ mix]
        )
        lines = np.empty((len(mixes), len(sample)))
        for some, block in sample.in_blocks(names):
            mixed = mixes @ block
            mixed[:-1] *= mixed[-1]
            lines[:, some] = mixed
        noise, residuals = sample.dependence.root(sample.by_unit(lines[:-1].T)), lines[-1]
        rows.append(
            _measures(
                spare.T @ fitted @ mix, noise, residuals, len(sample) - count - sample.absorbed
            )
        )
    return pd.DataFrame(np.array(rows), index_of(endogenous), index_of(_COLUMNS))


@np.errstate(all="ignore")
def _measures(signal: Floats, noise: Floats, residuals: Floats, spare_rows: int) -> list[Any]:
    explained, unexplained = signal @ signal, residuals @ residuals
    standardised, _, rank, _ = np.linalg.lstsq(noise.T, signal, rcond=RANK_TOLERANCE)
    return [
        explained / (explained + unexplained),
        explained / len(signal) / (unexplained / spare_rows),
        standardised @ standardised / len(signal) if rank == len(signal) else np.nan,
        explained / np.sum(noise**2),
    ]


def first_stage_notes(table: pd.DataFrame) -> Iterator[str]:
    """Describe each first stage."""
    given = ", given the other endogenous regressors" if len(table) > 1 else ""
    for name, (share, plain, _, effective) in zip(table.index, table.to_numpy(), strict=True):
        yield (
            f"First stage of {name!r}{given}: effective F {effective:.1f}, homoskedastic F "
            f"{plain:.1f}, partial R-squared {share:.3f}."
        )


def weak_instrument_warnings(table: pd.DataFrame) -> Iterator[IdentificationWarning]:
    """Name each regressor whose instruments are weak."""
    for name, (*_, effective) in zip(table.index, table.to_numpy(), strict=True):
        if effective < WEAK_F:
            yield IdentificationWarning(
                f"The instruments of {name!r} are weak: the effective first-stage F is "
                f"{effective:.1f}, below {WEAK_F}. Estimates and their intervals can mislead; "
                "conf_set, s_test and k_test hold however weak the instruments are. With many "
                "instruments, use fit('fuller'), or fit('cue', cov='many_weak')."
            )
