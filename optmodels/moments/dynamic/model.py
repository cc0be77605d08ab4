"""The dynamic panel model: from a formula and a long table to its equations."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.base.arguments import require_flag
from optmodels.base.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    SpecificationWarning,
    listing,
    warn,
)
from optmodels.base.types import Data
from optmodels.equations.constraint_text import of_term
from optmodels.moments.dynamic.equations import (
    DIFFERENCED,
    PERIOD,
    DynamicSpecification,
    Instrument,
    change,
)
from optmodels.moments.dynamic.instruments import read_ranges, with_instruments
from optmodels.moments.dynamic.lags import Lags, sorted_panel, taken
from optmodels.moments.result import MomentResult
from optmodels.numerics.linalg import Precision, require_full_rank
from optmodels.numerics.tolerances import ROUNDING
from optmodels.sample.equation import Equation
from optmodels.sample.formulas import Terms
from optmodels.sample.frames import as_frame
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import select_rows
from optmodels.sample.origin import Origin
from optmodels.sample.panel import ROW, Panel
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats, Ints


class DynamicResult(MomentResult):
    """A fit of `DynamicPanel`."""

    @property
    def residuals(self) -> pd.Series:
        """The residuals in first differences, which are free of the unit's effect.

        They have the labels of the data's rows, in the order of unit and time. In a system, a row
        that has only an equation in levels is NaN.
        """
        model = self._fit.specified(DynamicSpecification)
        values = pd.Series(model.residuals(self._fit.theta), model.sample.index, name="residual")
        return values.where(model.sample.columns[DIFFERENCED] == 1)


class DynamicPanel(Model[DynamicResult]):
    """A linear model with unit effects and lags, by difference or system GMM.

    The default method is ``"twostep"``, with Windmeijer's errors. ``"onestep"`` has Arellano and
    Bond's weight. ``"iterated"``, ``"cue"``, ``"el"`` and the rest of GEL apply too, with one
    weight for each unit. ``tests`` holds ``"J"``, ``"AR(1)"`` and ``"AR(2)"``; in a system also
    ``"levels"``, which is ``subset_test("levels")``.

    Parameters
    ----------
    formula : str
        ``"y ~ L(y, 1) + x"``, where ``L(y, k)`` is the unit's y of k periods before. Regressors
        that read neither the outcome nor a variable of `gmm` instrument themselves. A column
        that keeps the order of such a variable, or of its change, one to four periods before counts
        as that lag. A bracket ``[d ~ z]`` gives d an outside instrument.
    data : pandas.DataFrame
        One row for each unit and period, in any order. There may be gaps and missing values.
    unit, time : str
        The columns of the unit, and of the period in steps of one.
    gmm : mapping of str to (first, last), optional
        The lags at which each variable instruments the differences; a `last` of None takes all.
        Begin at 2 for an endogenous variable and at 1 for a predetermined one. By default, the
        outcome from lag 2 on.
    time_effects : bool, default False
        Add a dummy for each period but the first.
    system : bool, default False
        Add the equations in levels, instrumented by differences (Blundell and Bond).
    collapse : bool, default False
        Have one instrument for each lag, in place of one for each lag and period.

    Examples
    --------
    >>> import optmodels as om
    >>> firms = om.data.simulate("dynamic", 200)
    >>> model = om.DynamicPanel("y ~ L(y, 1) + x", firms, unit="unit", time="year")
    >>> model.fit().tests["J"].df
    14
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        unit: str,
        time: str,
        gmm: Mapping[str, tuple[int, int | None]] | None = None,
        time_effects: bool = False,
        system: bool = False,
        collapse: bool = False,
    ) -> None:
        for flag in {"time_effects": time_effects, "system": system, "collapse": collapse}.items():
            require_flag(*flag)
        table = as_frame(data)
        panel = sorted_panel(table, unit, time)
        lags = Lags(panel)
        text = lags.resolve(formula) if isinstance(formula, str) else formula
        equation = Equation.parse(text, instruments=True)
        frame, _ = select_rows(lags.data, [ROW, *equation.variables(lags.data)])
        outcome, y, index, x, z = equation.code(frame)
        if gmm is None:
            gmm = {outcome: (2, None)}
        _recognise_lags(lags, equation, gmm, frame[ROW].to_numpy(), y)
        sources = frozenset(lags.behind(equation.outcome))
        ranges = read_ranges(gmm, lags, sources)
        instrumented = _reading(index, lags, [sources, *(each.sources for each in ranges)])
        exogenous = [name for name in z if name not in instrumented]
        bracket = [frozenset(lags.behind(Terms((term,)))) for term in equation.endogenous.terms]
        doubtful = [name for name in _reading(index, lags, bracket) if name in exogenous]
        if doubtful:
            warn(
                f"{listing(doubtful)} is taken as strictly exogenous, but reads a variable that is "
                "endogenous. Unless that is meant, put it on the left side of the bracket.",
                SpecificationWarning,
            )
        first_lags = dict.fromkeys(bracket, 2) | {each.sources: each.first for each in ranges}
        _warn_of_recent_lags(equation, lags, first_lags | {sources: 2}, system=system)

        rows = _Equations(panel, frame[ROW].to_numpy(), system=system)
        base = int(not system or "Intercept" in x)
        effects = rows.time_effects(time, base) if time_effects else {}
        if not system:
            x = {name: values for name, values in x.items() if name != "Intercept"}
        sample = rows.sample({outcome: y, **z, **x, **effects}, len(table))
        _require_regressors(sample, [*effects, *x], system=system)

        standard = _standard_instruments(
            {name: _variables_of(name, equation, lags) for name in exogenous},
            {name: frozenset([name, time]) for name in effects},
            system=system,
        )
        lagged = (
            column
            for each in ranges
            for column in each.columns(panel, rows.positions, rows.differenced, system=system)
        )
        sample, moments = with_instruments(sample, standard, lagged, collapse=collapse)
        if len(moments) < len(x) + len(effects):
            raise IdentificationError(
                f"There are {len(x) + len(effects)} parameters but only {len(moments)} "
                f"instruments. Give {listing(instrumented) or 'the model'} more lags in gmm=."
            )
        specification = DynamicSpecification(
            name=type(self).__name__,
            description=f"{formula}, in {'differences and levels' if system else 'differences'}",
            parameters=[*x, *effects],
            sample=sample,
            names=list(moments),
            outcome=outcome,
            instruments=moments,
            needing_levels=[*effects, *(k for k in x if _varies_one_way(sample, k))],
            notes=list(_notes(lags, time, [k for k in exogenous if k != "Intercept"])),
        )
        super().__init__(specification.independent(), DynamicResult)


class _Equations:
    """Those of a panel's `complete` rows that have an equation.

    Attributes
    ----------
    positions : ndarray
        Theirs in the panel.
    differenced : ndarray of bool
        Whether each has an equation in differences, as all do outside a system.
    """

    def __init__(self, panel: Panel, complete: Ints, *, system: bool) -> None:
        self._complete = panel.keep(np.isin(np.arange(len(panel.unit)), complete))
        follows = self._complete.previous >= 0
        if not follows.any():
            raise DataError(
                "No unit has all the formula's terms in two consecutive periods, so there is no "
                "equation in differences. Use fewer lags, or more periods."
            )
        self._used: Flags = follows | system
        self.positions, self.differenced = complete[self._used], follows[self._used]
        self._system = system

    def time_effects(self, time: str, base: int) -> dict[str, Floats]:
        """Return dummies on the complete rows. Differences lose their `base` period themselves."""
        period = self._complete.period
        seen = np.unique(period[self._used])[base if self._system else 0 :]
        return {f"{time}[{each}]": 1.0 * (period == each) for each in seen}

    def sample(self, columns: Mapping[str, Floats], given: int) -> Sample:
        """Return the sample, given columns on the complete rows and the count of the user's."""
        kept, before = self._complete.keep(self._used), self._complete.previous[self._used]
        if len(kept.units) < 2:
            raise DataError(f"Only one {kept.units.name} has an equation.")
        both = {PERIOD: kept.period.astype(float), DIFFERENCED: 1.0 * self.differenced}
        precision = {}
        for name, values in columns.items():
            both[name] = now = values[self._used]
            changes = np.nan_to_num(now - taken(values, before))
            both[change(name)] = changes * (np.abs(changes) > ROUNDING * np.abs(now))
            precision[name] = Precision.of(now, now)
            precision[change(name)] = Precision.of(now, changes)
        cells = {str(each): kept.period == each for each in np.unique(kept.period)}
        sample = Sample(kept.data.index, clusters=kept.unit, cluster_labels=kept.units)
        sample = replace(sample, dropped=given - len(sample), precision=precision)
        sample = replace(sample, origin=Origin.of(kept.data, np.arange(len(sample))))
        return sample.with_columns(both, cells)


def _varies_one_way(sample: Sample, name: str) -> bool:
    """Tell a regressor that is constant within units, or within periods as a time effect is."""
    by_period = pd.Series(sample.columns[name]).groupby(sample.columns[PERIOD])
    return not sample.columns[change(name)].any() or bool(by_period.nunique().max() == 1)


def _variables_of(name: str, equation: Equation, lags: Lags) -> frozenset[str]:
    """Return a regressor's or an outside instrument's name, its term, and the columns behind it."""
    for term in (equation.exogenous + equation.excluded).terms:
        if of_term(str(term), [name]):
            return frozenset([name, str(term), *lags.behind(Terms((term,)))])
    return frozenset([name])


def _standard_instruments(
    exogenous: Mapping[str, frozenset[str]], effects: Mapping[str, frozenset[str]], *, system: bool
) -> list[Instrument]:
    """Return the columns that instrument themselves, given the variables of each."""
    both = {**exogenous, **effects}
    differenced, levels = (exogenous, both) if system else (both, {})
    return [
        *(Instrument(change(k), levels=False, variables=own) for k, own in differenced.items()),
        *(Instrument(k, levels=True, variables=own) for k, own in levels.items()),
    ]


def _recognise_lags(lags: Lags, equation: Equation, gmm: object, rows: Ints, y: Floats) -> None:
    """Have a column that is a lag of a variable with instruments count as ``L(...)`` would.

    `y` is the outcome in the complete `rows`. In the others it need not be defined.
    """
    named = [name for name in gmm if isinstance(name, str)] if isinstance(gmm, Mapping) else []
    outcome = lags.behind(equation.outcome)
    read = [*lags.behind(equation.regressors + equation.excluded), *named]
    columns = [name for name in dict.fromkeys(read) if name not in outcome]
    values = np.full(len(lags.panel.unit), np.nan)
    values[rows] = y
    lags.recognise(columns, [(values, outcome)])
    others = [each for each in map(lags.evaluate, named) if each[1] != outcome]
    lags.recognise(columns, others, lags.behind(equation.endogenous))


def _warn_of_recent_lags(
    equation: Equation, lags: Lags, first_lags: Mapping[frozenset[str], int], *, system: bool
) -> None:
    """Warn of an outside instrument that is too recent a lag of a variable with instruments.

    `first_lags` has the first valid lag of each such variable, by the columns behind it.
    """
    outcome = lags.behind(equation.outcome).keys()
    roles = [lags.behind(Terms((term,))) for term in (equation.outcome + equation.endogenous).terms]
    current = [frozenset(read) for read in roles if not any(read.values())]
    for term in equation.excluded.terms:
        if term in equation.exogenous.terms:
            continue
        read = lags.behind(Terms((term,)))
        for columns, first in first_lags.items():
            if not (columns and columns <= read.keys()):
                continue
            lag = max(read[name] for name in columns)
            if lag == 0 and columns in current:  # reading the formula has warned of it
                break
            if lag < first:
                warn(
                    f"The instrument {str(term)!r} reads {listing(sorted(columns))} at lag {lag}, "
                    "so its difference is correlated with the differenced error if that variable "
                    f"is endogenous. Use lag {first} or later, best in gmm=.",
                    SpecificationWarning,
                )
                break
            if system and columns == outcome:
                warn(
                    f"In a system {str(term)!r} instruments the levels too, but a lag of the "
                    "outcome holds the unit's effect. Leave the outcome's lags to gmm=.",
                    SpecificationWarning,
                )
                break


def _reading(index: LinearIndex, lags: Lags, groups: Sequence[frozenset[str]]) -> list[str]:
    """Return the regressors that read all the columns of one of the `groups`."""
    spec, terms = index.coding.spec, index.terms.terms
    places = {term: [at] for at, term in enumerate(terms)} if spec is None else spec.term_indices
    sources = {term: set(lags.behind(Terms((term,)))) for term in places}
    chosen = (term for term in places if any(group <= sources[term] for group in groups))
    return [index.names[at] for term in chosen for at in places[term]]


def _require_regressors(sample: Sample, names: list[str], *, system: bool) -> None:
    if not names:
        raise SpecificationError("The formula has no regressor that differences would leave.")
    used = names if system else [change(name) for name in names]
    columns = sample.matrix(used)
    fixed = [name for name, x in zip(names, columns.T, strict=True) if not x.any()]
    if fixed and not system:
        raise IdentificationError(
            f"{listing(fixed)} never changes within a unit, so differences remove it with the "
            "unit's effect. Drop it, or use system=True."
        )
    what = "regressors" if system else "differenced regressors"
    require_full_rank(columns, names, what, sample.precision_of(used))


def _notes(lags: Lags, time: str, exogenous: list[str]) -> Iterator[str]:
    yield "Rows that serve only as lags count as dropped."
    for name, sources in lags.copies.items():
        yield f"{name!r} is taken as lag {min(sources.values())} of {listing(sources)}."
    if exogenous:
        yield f"Taken as strictly exogenous: {listing(exogenous, 30)}."
    periods = np.unique(lags.panel.period)
    gaps = periods[:-1][np.diff(periods) > 1] + 1
    if len(gaps):
        yield f"No row has {time} {listing(gaps.tolist())}; no difference spans such a gap."
