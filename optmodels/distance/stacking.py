"""The joint covariance of several fits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from optmodels.core.estimates import Estimates
from optmodels.core.result import Result
from optmodels.engine.edits import Binding
from optmodels.inference.replay import refit
from optmodels.numerics.errors import DataError, SpecificationError, listing, suggestion, warn
from optmodels.numerics.sandwich import sandwich
from optmodels.report.stored import versioned
from optmodels.report.summary import Summary, estimate_lines
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Ints


class Stack(Estimates, Mapping[str, Result]):
    """The estimates of several fits with their joint covariance. Made by `stack`.

    It has the members of a `Result` that need only estimates and a covariance, such as ``params``,
    ``cov``, ``wald`` and ``delta``. It is also a mapping from names to the fits themselves.

    Parameters
    ----------
    places : mapping of str to ndarray, or None
        For each fit, the number of each of its units among those of all the fits. None if the
        samples are independent, and each fit keeps its own covariance.
    names : sequence of str, optional
        By default ``name.term``.
    """

    def __init__(
        self,
        fits: Mapping[str, Result],
        places: Mapping[str, Ints] | None,
        nobs: int | None,
        names: Sequence[str] | None = None,
    ) -> None:
        self._fits, self._places, self._nobs = dict(fits), places, nobs
        names = names or [f"{key}.{term}" for key, fit in fits.items() for term in fit.params.index]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise SpecificationError(f"Two estimates would be named {listing(repeated)}.")
        if places is None:
            cov = linalg.block_diag(*(fit.cov for fit in fits.values()))
        else:
            blocks = [np.zeros((self._unit_count, len(fit.params))) for fit in fits.values()]
            for block, (key, fit) in zip(blocks, fits.items(), strict=True):
                block[places[key]] = _sample_of(fit, key).by_unit(fit._influence())
            cov = sandwich(np.eye(len(names)), np.hstack(blocks))
        theta = np.concatenate([fit.params for fit in fits.values()])
        super().__init__(list(names), theta, cov, joint_binding(list(fits.values()), names))

    @property
    def _unit_count(self) -> int:
        assert self._places is not None
        return 1 + max(int(places.max()) for places in self._places.values())

    @property
    def nobs(self) -> int | None:
        """The number of rows that any of the fits uses."""
        return self._nobs

    def __getitem__(self, name: Any) -> Result:
        if str(name) not in self._fits:
            raise KeyError(f"There is no fit {name!r}. {suggestion(name, self._fits)}")
        return self._fits[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_dict(self) -> dict[str, Any]:
        """Return the estimates and their covariance as strict JSON values."""
        members = {name: getattr(self, name).to_dict() for name in ("params", "std_errors", "cov")}
        return versioned({"model": "stack", "nobs": self.nobs, **members})

    def summary(self) -> Summary:
        """Return the estimates, with standard errors from the joint sandwich, as text."""
        body = estimate_lines(self.to_frame())
        rule = "-" * max(map(len, body))
        heading = f"Stack of {listing(self._fits)}: joint sandwich"
        if self._places is not None:
            key = next(iter(self))
            unit = _sample_of(self[key], key).unit_name
            heading += f" over {self._unit_count:,} {unit}"
        return Summary("\n".join([heading, rule, *body, rule]))

    def _resampled(self, draw: Callable[[int], Ints]) -> Stack:
        """Fit each model again: on one draw of all the units, or on independent draws."""
        if self._places is None:
            fits = {key: redrawn(fit, draw) for key, fit in self.items()}
            return Stack(fits, None, self._nobs, self._names)
        drawn, fits, places = draw(self._unit_count), {}, {}
        for key, fit in self.items():
            own = np.full(self._unit_count, -1)
            own[self._places[key]] = np.arange(len(self._places[key]))
            places[key] = np.flatnonzero(own[drawn] >= 0)
            if not len(places[key]):
                raise DataError(f"The draw has no row of the fit {key!r}.")
            sample = _sample_of(fit, key).take(own[drawn][places[key]])
            fits[key] = refit(fit, fit._source._with_sample(sample))
        return Stack(fits, places, self._nobs, self._names)


def stack(fits: Mapping[Any, Result]) -> Stack:
    """Join fits on the same or overlapping rows, with the sandwich covariance of them all.

    The estimates stay as they are. Each unit's influence on every fit is laid side by side, with
    zeros where a fit does not use the unit, and the covariance is the sum of their outer products.
    It is the robust one with no small-sample factor, whichever ``cov=`` each fit had.

    Parameters
    ----------
    fits : mapping of str to Result
        Rows are matched by the labels of the data's index, which must be unique. Either no fit
        has clusters, or all have the same ``cluster=``.

    Returns
    -------
    Stack
        Its parameters are named ``name.term``.

    Examples
    --------
    >>> import optmodels as om
    >>> data = om.data.load("mroz")
    >>> works = om.Probit("inlf ~ educ", data).fit()
    >>> wage = om.LinearIV("lwage ~ educ", data).fit("2sls")
    >>> om.stack({"works": works, "wage": wage}).wald("works.educ = wage.educ").df
    1
    """
    fits = named_fits(fits, "stack")
    samples = {key: _sample_of(fit, key) for key, fit in fits.items()}
    for key, sample in samples.items():
        if not sample.index.is_unique:
            repeated = sample.index[sample.index.duplicated()].unique()
            raise DataError(
                f"Rows are matched by their index, but the fit {key!r} repeats the labels "
                f"{listing(repeated)}. Give the data a unique index before fitting."
            )
    for (one, first), (other, second) in combinations(samples.items(), 2):
        _require_same_clusters(first, second, f"{one!r} and {other!r}")
        agreeing, differing = compare_rows(first, second)
        if agreeing:  # a term such as center(x) may differ on the same rows
            differing = [name for name in differing if "(" not in name]
        if differing:
            warn(
                f"The fits {one!r} and {other!r} share index labels, but not the data in those "
                f"rows ({listing(differing)}). They are treated as the same rows: if they are "
                "not, give them distinct labels."
            )
    rows = _union([sample.index for sample in samples.values()])
    units = _union([sample.units for sample in samples.values()])
    places = {key: units.get_indexer(sample.units) for key, sample in samples.items()}
    return Stack(fits, places, len(rows))


def named_fits(fits: Any, caller: str) -> dict[str, Result]:
    """Read ``{name: fit}``, where a name may be anything that prints, such as a year."""
    if not isinstance(fits, Mapping) or not fits:
        raise SpecificationError(f"{caller} takes a dict of fits by name: {{'a': fit, 'b': fit}}.")
    for key, fit in fits.items():
        if not isinstance(fit, Result):
            raise SpecificationError(
                f"{key!r} is a {type(fit).__name__}, but {caller} takes what .fit() returns."
            )
        require_covariance(fit, f"The fit {key!r}")
    named = {str(key): fit for key, fit in fits.items()}
    if len(named) < len(fits):
        raise SpecificationError(f"Two fits have the same name among {listing(fits)}.")
    return named


def require_covariance(estimates: Estimates, what: str) -> None:
    """Refuse estimates whose inference was withheld."""
    if not np.isfinite(estimates.cov.to_numpy()).all():
        raise SpecificationError(f"{what} has no covariance. {estimates._withheld}".strip())


def has_ample_units(first_stage: Estimates) -> bool:
    """Tell whether there are known to be more independent units than estimates."""
    if isinstance(first_stage, Stack):
        if first_stage._places is None:
            return all(map(has_ample_units, first_stage.values()))
        return first_stage._unit_count > len(first_stage.params)
    sample = first_stage._source._sample if isinstance(first_stage, Result) else None
    return sample is not None and len(sample.units) > len(first_stage.params)


def redrawn(fit: Result, draw: Callable[[int], Ints]) -> Result:
    """Repeat a fit on a bootstrap draw of its own units."""
    return refit(fit, fit._source._resampled(draw))


def compare_rows(first: Sample, second: Sample) -> tuple[list[str], list[str]]:
    """Return the columns that agree under the index labels in common, and those that differ."""
    agreeing: list[str] = []
    differing: list[str] = []
    if first.index.is_unique and second.index.is_unique:
        here, there = _shared_positions(first, second)
        for name in (name for name in first.columns if name in second.columns):
            one, other = first.columns[name][here], second.columns[name][there]
            known = np.isfinite(one) & np.isfinite(other)
            if known.any() and (np.ptp(one[known]) or np.ptp(other[known])):
                (agreeing if np.array_equal(one[known], other[known]) else differing).append(name)
    return agreeing, differing


def _shared_positions(first: Sample, second: Sample) -> tuple[Ints, Ints]:
    there = second.index.get_indexer(first.index)
    return np.flatnonzero(there >= 0), there[there >= 0]


def _sample_of(fit: Result, key: str) -> Sample:
    if fit._source._sample is None:
        raise SpecificationError(
            f"The fit {key!r} has no rows of its own, so it cannot be stacked."
        )
    return fit._source._sample


def _union(indices: list[pd.Index]) -> pd.Index:
    return indices[0].append(indices[1:]).unique()


def _require_same_clusters(first: Sample, second: Sample, pair: str) -> None:
    if first.clusters is None and second.clusters is None:
        return
    if first.clusters is None or second.clusters is None or first.units.name != second.units.name:
        raise SpecificationError(f"The fits {pair} must have the same cluster=.")
    here, there = _shared_positions(first, second)
    moved = second.units.get_indexer(first.units)[first.clusters[here]] != second.clusters[there]
    if moved.any():
        raise DataError(
            f"The fits {pair} put rows {listing(first.index[here[moved]])} in different clusters."
        )


def joint_binding(fits: Sequence[Estimates], names: Sequence[str]) -> Binding:
    """Return what binds in any of the fits, whose parameters are the first of `names`."""
    bindings = [fit._binding for fit in fits]
    held = [term in fit._binding.boundary for fit in fits for term in fit._names]
    rest = np.empty((0, len(names) - len(held)))
    return Binding(
        jacobian=linalg.block_diag(*(binding.jacobian for binding in bindings), rest),
        equalities=linalg.block_diag(*(binding.equalities for binding in bindings), rest),
        inequalities=[label for binding in bindings for label in binding.inequalities],
        boundary=[name for name, flag in zip(names, held, strict=False) if flag],
        foreign=[cause for binding in bindings for cause in binding.foreign],
        shadow_prices=pd.Series(dtype=float, name="shadow_price"),
    )
