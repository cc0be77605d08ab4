"""The joint covariance of several fits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from optmodels.api.estimates import Estimated, require_covariance
from optmodels.api.result import Result, fit_of
from optmodels.base.errors import (
    InferenceWarning,
    SpecificationError,
    errors_within,
    gathering_warnings,
    listing,
    suggestion,
    warn,
    warn_of,
)
from optmodels.base.types import JSON
from optmodels.base.value import Value
from optmodels.distance.shared_units import joint_jackknife, shared_dependence
from optmodels.engine.draws import Draw
from optmodels.engine.earlier import add_sample, on_draw, refit_whole, samples_of, units_of
from optmodels.engine.estimates import Estimates
from optmodels.engine.estimation import criterion_factor
from optmodels.engine.fit import Fit
from optmodels.engine.freedom import Freedom
from optmodels.engine.given import Shares
from optmodels.engine.influence import influence_of
from optmodels.report.columns import Column, columns_of, fit_column
from optmodels.report.markup import ruled
from optmodels.report.stored import stored_df, versioned
from optmodels.report.summary import Summary, estimate_lines
from optmodels.sample.dependence import Dependence, Separate, TwoWay
from optmodels.sample.matching import count_rows, require_matching, union
from optmodels.sample.names import require_distinct_names
from optmodels.sample.sample import Sample
from optmodels.sample.ways import for_influence
from optmodels_solvers.arrays import Flags, Floats, Ints

_NARROWER = 1.12  # errors too small by this factor make a 95% interval cover 92%


class JointFits(Value):
    """Several fits as one estimate.

    Attributes
    ----------
    places : mapping of str to ndarray, or None
        For each fit, the number of each of its units among those of all the fits. None if the
        samples are independent, and each fit keeps its own covariance.
    names : sequence of str
        Of all the parameters; by default ``name.term``.
    shared : Dependence
        Among the units that `places` numbers.
    """

    results: Mapping[str, Result]
    places: Mapping[str, Ints] | None
    nobs: int | None
    names: Sequence[str] = ()
    shared: Dependence = field(default_factory=Dependence)

    @property
    def fits(self) -> dict[str, Fit]:
        return {key: fit_of(result) for key, result in self.results.items()}

    @property
    def unit_count(self) -> int:
        assert self.places is not None
        return 1 + max(int(places.max()) for places in self.places.values())

    @cached_property
    def dependence(self) -> Dependence:
        """That among the units of `influence`."""
        if self.places is not None:
            return self.shared
        parts = [fit.specification.dependence for fit in self.fits.values()]
        if len(parts) == 1 or all(part.independent for part in parts):
            return parts[0]
        counts = [
            len(influence_of(fit) if fit.sample is None else for_influence(fit.sample).units)
            for fit in self.fits.values()
        ]
        return Separate(parts=parts, counts=counts)

    @property
    def jackknifed(self) -> bool:
        return all(fit.moves for fit in self.fits.values())

    @property
    def estimates(self) -> Estimates:
        """All the parameters. Independent fits have their own covariances on the diagonal."""
        return self._estimated[0]

    @property
    def warnings(self) -> list[InferenceWarning]:
        return self._estimated[1]

    @cached_property
    def _estimated(self) -> tuple[Estimates, list[InferenceWarning]]:
        fits, parts = self.fits, [fit.estimates for fit in self.fits.values()]
        names = self.names or [
            f"{k}.{term}" for k, fit in fits.items() for term in fit.estimates.names
        ]
        require_distinct_names(names, "Two estimates would be named {all}.")
        freedom, repairs = None, list[InferenceWarning]()
        if self.places is None:
            cov = linalg.block_diag(*(part.cov for part in parts))
            freedom = Freedom.of_independent([part.freedom for part in parts])
        elif self.jackknifed:
            cov, freedom = joint_jackknife(fits, self.places, self.shared)
            cov += self._outside.T @ self._outside
        else:
            cov, repairs = self.shared.repaired(self._sandwich(self.places), names)
        theta = np.concatenate([part.theta for part in parts])
        return Estimates.joint(parts, names, theta, cov, freedom), repairs

    @cached_property
    def _outside(self) -> Floats:
        """The fits' shares in the error of any outside estimates, side by side."""
        parts = [
            Shares(pd.DataFrame(columns=fit.estimates.names, dtype=float), fit.outside).of_first(
                len(fit.theta)
            )
            for fit in self.fits.values()
        ]
        return Shares.beside(parts, pd.Index([])).matrix

    def _sandwich(self, places: Mapping[str, Ints]) -> Floats:
        """Return ``E'KE``: E has the fits' errors by unit side by side, and zeros elsewhere."""
        blocks = [np.zeros((self.unit_count, len(fit.theta))) for fit in self.fits.values()]
        for block, (key, fit) in zip(blocks, self.fits.items(), strict=True):
            with errors_within(f"The fit {key!r} cannot be stacked"):
                block[places[key]] = fit.unit_errors()
        return self.shared.outer_sum(np.hstack(blocks)) + self._outside.T @ self._outside

    @cached_property
    def influence(self) -> pd.DataFrame:
        """The units of all the fits by their parameters; zero where a fit lacks the unit.

        The independent parts of the error of any outside estimates follow, as if they were units.
        """
        if not len(self._outside):
            return self._of_units()
        labels = [f"outside estimates, {part}" for part in range(len(self._outside))]
        by_unit = self._of_units()
        index = pd.Index([*by_unit.index, *labels], tupleize_cols=False)
        return pd.DataFrame(np.vstack([by_unit, self._outside]), index)

    def _of_units(self) -> pd.DataFrame:
        parts = {k: influence_of(fit).iloc[:, : len(fit.theta)] for k, fit in self.fits.items()}
        if self.places is None:
            units = pd.concat(parts).index if len(parts) > 1 else next(iter(parts.values())).index
            return pd.DataFrame(linalg.block_diag(*parts.values()), units)
        labels, blocks = np.empty(self.unit_count, dtype=object), []
        for key, part in parts.items():
            blocks.append(np.zeros((self.unit_count, part.shape[1])))
            blocks[-1][self.places[key]], labels[self.places[key]] = part, part.index
        return pd.DataFrame(np.hstack(blocks), pd.Index(labels.tolist(), name=None))

    @property
    def more_units_than_estimates(self) -> bool:
        """Whether there are known to be more independent units than estimates."""
        if self.places is not None:
            count = self.unit_count
            if isinstance(self.shared, TwoWay):  # a repair leaves zeros that are no exact relation
                count = 0 if self.warnings else min(self.shared.counts.values())
            return count > len(self.estimates.theta)
        fits = self.fits.values()
        return all(
            fit.sample is not None and len(fit.sample.units) > len(fit.theta) for fit in fits
        )

    def resampled(self, draw: Draw) -> JointFits:
        """Fit each model again: on one draw of all the units, or on independent draws."""
        self.shared.require_draws()
        drawn = None if self.places is None else draw(self.unit_count)
        results, places = {}, {}
        for key, fit in self.fits.items():
            if self.places is None:
                model = fit.specification.resampled(draw)
            else:
                own = np.full(self.unit_count, -1)
                own[self.places[key]] = np.arange(len(self.places[key]))
                present = np.flatnonzero(own[drawn] >= 0)
                labels = units_of(fit.specification)[own[drawn][present]]
                model = on_draw(fit.specification, key, labels, draw)
                places[key] = present[units_of(model)]
            results[key] = type(self.results[key])(refit_whole(fit, key, model))
        return replace(self, results=results, places=places or None)

    @property
    def outside_parts(self) -> int:
        return len(self._outside)

    def among(self, kept: Flags) -> JointFits:
        """Fit each model again, on those of the marked units of `influence` that it has."""
        kept = kept[: len(kept) - self.outside_parts]
        if self.places is not None and self.shared.independent:
            return self.resampled(lambda _: np.flatnonzero(kept))
        results, start = {}, 0
        for key, fit in self.fits.items():
            if self.places is None:  # the fits' units come in turn
                count = len(influence_of(fit))
                own, start = kept[start : start + count], start + count
            else:
                own = kept[self.places[key]]
            again = refit_whole(fit, key, fit.specification.among(own))
            results[key] = type(self.results[key])(again)
        if self.places is None:
            return replace(self, results=results)
        numbers = np.cumsum(kept) - 1
        places = {key: numbers[at[kept[at]]] for key, at in self.places.items()}
        samples = {key: _sample_of(fit_of(each), key) for key, each in results.items()}
        shared = shared_dependence(samples, places)
        return replace(self, results=results, places=places, shared=shared)


class Stack(Estimated, Mapping[str, Result]):
    """The estimates of several fits with their joint covariance. Made by `stack`.

    It has the members of a `Result` that need only estimates and a covariance, such as ``params``,
    ``cov``, ``wald`` and ``delta``. It is also a mapping from names to the fits themselves.
    """

    def __init__(self, joint: JointFits) -> None:
        super().__init__(joint.estimates)
        self._joint, self._fits = joint, joint.results

    @property
    def nobs(self) -> int | None:
        """The number of rows that any of the fits uses."""
        return self._joint.nobs

    def __getitem__(self, name: object) -> Result:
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

    def to_dict(self) -> JSON:
        """Return the estimates and their covariance as strict JSON values."""
        members = {name: getattr(self, name).to_dict() for name in ("params", "std_errors", "cov")}
        members |= stored_df(self._estimates)
        return versioned({"model": "stack", "nobs": self.nobs, **members})

    def summary(self) -> Summary:
        """Return the estimates, with standard errors from the joint sandwich, as text."""
        joint = self._joint
        kind = "jackknife" if joint.jackknifed else "sandwich"
        if not joint.shared.independent:
            kind += f" ({joint.shared.label('robust')})"
        heading = f"Stack of {listing(self._fits)}: joint {kind}"
        if joint.places is not None and joint.shared.independent:
            key, fit = next(iter(joint.fits.items()))
            heading += f" over {joint.unit_count:,} {_sample_of(fit, key).unit_name}"
        return Summary(ruled([heading], estimate_lines(self.to_frame()), after=[]))


@columns_of.register
def _columns(stack: Stack, by_equation: bool) -> list[Column]:
    whole = Column(stack.to_frame, model="stack", covariance="joint", nobs=stack.nobs)
    parts = whole.split(dict.fromkeys((f"{key}." for key in stack), ""))
    if not by_equation or sum(len(part.estimates(0.95)) > 0 for part in parts) < len(stack):
        return [whole]
    return [
        replace(
            fit_column(fit_of(fit)),
            estimates=part.estimates,
            heading=part.heading,
            prefix=part.prefix,
            covariance=whole.covariance,
            further=None,  # which would have the fit's own errors
        )
        for fit, part in zip(stack.values(), parts, strict=True)
    ]


def joint_of(first_stage: Stack | Result) -> JointFits:
    """Return the record behind a stack; a single fit is a stack of one."""
    if isinstance(first_stage, Stack):
        return first_stage._joint  # noqa: SLF001
    names = list(first_stage.params.index)
    return JointFits(results={"": first_stage}, places=None, nobs=first_stage.nobs, names=names)


@gathering_warnings()
def stack(fits: Mapping[Any, Result]) -> Stack:
    """Join fits on the same or overlapping rows, with the sandwich covariance of them all.

    The estimates stay as they are. Each unit's influence on every fit is laid side by side, with
    zeros where a fit does not use the unit, and the covariance is the sum of their outer products.
    It is the robust one with no small-sample factor, whichever ``cov=`` each fit had. There is a
    warning if that loses a correction which mattered, such as Windmeijer's. Fits that all
    have ``cov="jackknife"`` give the joint jackknife instead; a mixture is refused.

    Each fit keeps its own sample weights. Fits with ``smooth=`` are refused.

    Parameters
    ----------
    fits : mapping of str to Result
        Rows are matched by the labels of the data's index, which must be unique. Either no fit
        has clusters, or all have the same ``cluster=``. A fit whose rows are a panel's units, as
        those of `IPW.from_panel` are, goes with fits that are clustered by those units. Fits with
        ``hac=`` must have the same rows, kernel and bandwidth.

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
    last = {key: _sample_of(fit_of(fit), key) for key, fit in fits.items()}
    samples = dict(last)
    for key, fit in fits.items():
        for name, sample in samples_of(fit_of(fit).specification, key).items():
            add_sample(samples, name, sample, key)
    jackknifed = [key for key, fit in fits.items() if fit_of(fit).moves]
    if 0 < len(jackknifed) < len(fits):
        raise SpecificationError(
            f"Of the fits, only {listing(jackknifed)} had cov='jackknife'. Give it to all or none."
        )
    require_matching(samples)
    own = {key: units_of(fit_of(fit).specification) for key, fit in fits.items()}
    units = union(list(own.values()))
    places = {key: units.get_indexer(labels) for key, labels in own.items()}
    shared = shared_dependence(last, places)
    joint = JointFits(results=fits, places=places, nobs=count_rows(samples), shared=shared)
    stacked = Stack(joint)
    warn_of(joint.warnings)
    for key, fit in fits.items():
        _warn_of_lost_correction(key, fit_of(fit), stacked.std_errors)
    return stacked


def _warn_of_lost_correction(key: str, fit: Fit, joint_errors: pd.Series) -> None:
    """Warn if the fit's own errors have a correction, and the joint ones are far below them."""
    if criterion_factor(fit) > 1:
        lost, advice = "allowance for a short panel", "Cluster every fit by the panel's unit"
    elif fit.cov_type in ("windmeijer", "influence"):
        lost = "Windmeijer correction" if fit.cov_type == "windmeijer" else "influence errors"
        advice = "For joint inference, fit pool or MinimumDistance on it with cov='influence'"
    elif fit.factor > 1:
        lost, advice = "small-sample factor", "Use the fit's own errors where they suffice"
    else:
        return
    own = fit.estimates.std_errors
    joint = joint_errors[[f"{key}.{term}" for term in own.index]].set_axis(own.index)
    ratios = (own / joint.where(joint > 0)).fillna(0.0)
    if ratios.max() > _NARROWER:
        term = str(ratios.idxmax())
        warn(
            f"A stack has the plain sandwich, without the {lost} of the fit {key!r}, so its errors "
            f"are too small: that of {term!r} is {joint[term]:.4g}, but {own[term]:.4g} in the "
            f"fit. {advice}.",
            InferenceWarning,
        )


def named_fits(fits: object, caller: str) -> dict[str, Result]:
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


def _sample_of(fit: Fit, key: str) -> Sample:
    if fit.sample is None:
        raise SpecificationError(
            f"The fit {key!r} has no rows of its own, so it cannot be stacked."
        )
    return fit.sample
