"""What proxy estimators share.

With d a constant and the dummies of any effects::

    y     = f(inputs) + d'a + omega + e,     sum d omega = 0 over all rows
    omega = g(omega_1) + d'c + xi

So a regresses ``y - e - f`` on d, and is identified however persistent omega is.
"""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from optmodels.base.arguments import as_numbers, finite_values, require_known
from optmodels.base.errors import IdentificationWarning, OptModelsWarning, SpecificationWarning
from optmodels.base.types import ParameterValues, RowValues
from optmodels.engine.fit import Remarks
from optmodels.numerics.linalg import least_squares
from optmodels.production.laws import Sieve, Values
from optmodels.production.panel_moments import LATER, PanelMoments
from optmodels.production.proxy.polynomials import Polynomial
from optmodels.production.proxy.reading import level_of, raw
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats

_VANISHED = 0.05  # the free inputs' elasticity, where the proxy has taken their part


class ProxyMoments(PanelMoments):
    """A subclass says what the shock e is, and states the moments.

    Attributes
    ----------
    free, state : list of str
        The inputs that respond to this year's productivity, and those that do not.
    technology : Polynomial
        f, or the part of it that has parameters of its own.
    first_stage : Polynomial
        What the first stage regresses on.
    effects, shifts : Polynomial
        ``d'a``, and the terms ``d'c`` of the `law`. Without effects they are empty.
    mean_terms, mean_output
        Of the technology's terms and of output, which centre productivity if no effects do.
    rebased : sequence of str
        In a draw that lacks a base level, the effects that are measured from another.
    """

    free: list[str]
    state: list[str]
    technology: Polynomial
    first_stage: Polynomial
    law: Sieve
    mean_terms: Mapping[str, float]
    mean_output: float
    effects: Polynomial
    shifts: Polynomial
    terms_of_effects: list[str]
    rebased: Sequence[str] = ()

    def shock(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        """Return e, the first stage's residual."""
        return row["output" + lag] - self.first_stage.value(row, theta, lag)

    def input_part(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        return self.technology.value(row, theta, lag)

    def omega(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        planned = row["output" + lag] - self.shock(row, theta, lag)
        return planned - self.input_part(row, theta, lag) - self._origin(row, theta, lag)

    def level(self, theta: Values) -> Expression:
        if self.effects.terms:
            return 0.0
        return self.mean_output - sum(theta[name] * mean for name, mean in self.mean_terms.items())

    def _origin(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        """Return what productivity is measured from."""
        return self.effects.value(row, theta, lag) if self.effects.terms else self.level(theta)

    def effect_moments(self, row: RowValues, theta: Values) -> dict[str, Expression]:
        """Return the equations of a, which hold over all rows."""
        if not self.effects.terms:
            return {}
        omega = self.omega(row, theta)
        return {name: d * omega for name, d in self.effects.basis(row).items()}

    def residual(self, row: RowValues, theta: Values) -> Expression:
        """Return ``xi + e``: output, less the inputs' part, effects and expected productivity."""
        actual = row["output"] - self.input_part(row, theta) - self._origin(row, theta)
        return actual - self.expected(row, theta)

    def elasticity(self, name: str, row: RowValues, theta: Values) -> Expression:
        return self.technology.slope(self.inputs[name], row, theta)

    def transitory(self, theta: Values, constant: float) -> Floats:
        e: Floats = self.shock(self.panel.columns, theta)
        return e

    def effect_of_panel(self, theta: Values) -> Floats | None:
        if not self.effects.terms:
            return None
        return np.full(len(self.panel.keys), self.effects.value(self.panel.columns, theta))

    def on(self, sample: Sample) -> Self:
        """Leave out the effects of the levels that these rows lack."""
        drawn = super().on(sample)
        if not self.effects.terms:
            return drawn
        lost = self.effects.redundant(sample.columns) | self.first_stage.redundant(sample.columns)
        lost |= (Polynomial({"g_1": ()}) | self.shifts).redundant(drawn.later)
        dummies = {(name,) for name in self.time_terms}
        terms = (self.effects | self.shifts | self.first_stage).terms
        return drawn.without_terms({k: x for k, x in lost.items() if terms[k] in dummies})

    def without_terms(self, redundant: Mapping[str, Collection[str]]) -> Self:
        """Drop parameters with their moments, given the terms that make each redundant."""
        if not redundant:
            return self
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        kept: dict[str, Any] = {
            key: x.without(redundant) for key, x in values.items() if isinstance(x, Polynomial)
        }
        law = {name: term for name, term in self.law.terms.items() if name not in redundant}
        return replace(
            self,
            **kept,
            law=replace(self.law, terms=law),
            parameters=[name for name in self.parameters if name not in redundant],
            names=[name for name in self.names if name not in redundant],
            rebased=[*self.rebased, *(name for parts in redundant.values() for name in parts)],
        )

    def incomparable(self) -> list[str]:
        return [*super().incomparable(), *self.rebased]

    def value_added(self) -> Floats:
        return np.exp(self.panel.columns["output"])

    @property
    def inputs(self) -> dict[str, str]:
        return raw([*self.free, *self.state])

    @property
    def motion(self) -> Sieve:
        return self.law

    @property
    def time_terms(self) -> list[str]:
        return [name for name, factors in self.effects.terms.items() if factors]

    @property
    def dummy_moments(self) -> list[str]:
        """The moments of the effects' dummies, in every equation."""
        endings = tuple(f".{name}" for name in self.time_terms)
        return [name for name in self.names if f".{name}".endswith(endings)]

    @property
    def effect_terms(self) -> list[str]:
        return self.terms_of_effects

    @property
    def output_is_gross(self) -> bool:
        return self.materials is not None

    @property
    def stocks(self) -> list[str]:
        return self.state

    @property
    def later(self) -> dict[str, Floats]:
        """The columns of the sample's rows that have a previous year."""
        rows = self.sample.cells.get(LATER, np.empty(0, int))
        return {name: values[rows] for name, values in self.sample.columns.items()}

    def regressed(self, terms: Polynomial, outcome: Floats) -> dict[str, float]:
        """Return the coefficients of least squares on all rows, for a start."""
        names = list(terms.terms)
        x = dict(zip(names, terms.matrix(self.sample.columns).T, strict=True))
        values = least_squares(x, outcome, None)
        return dict(zip(names, values.tolist(), strict=True))

    def fitted_effects(self, theta: Mapping[str, float]) -> dict[str, float]:
        """Return the a that meets its equations at the other parameters, for a start."""
        if not self.effects.terms:
            return {}
        gross = self.omega(self.sample.columns, {**theta, **dict.fromkeys(self.effects.terms, 0.0)})
        return self.regressed(self.effects, gross)

    def mean_elasticities(self, theta: Floats) -> pd.Series:
        named, row = dict(zip(self.parameters, theta, strict=True)), self.sample.columns
        return pd.Series({x: np.mean(self.elasticity(x, row, named)) for x in self.inputs})

    @abstractmethod
    def completed(self, technology: Mapping[str, float]) -> Floats:
        """Return starting values for all parameters, given some of the technology's."""

    def read_values(
        self, given: ParameterValues, argument: str, *, complete: bool = False
    ) -> Floats:
        """Also take the inputs' coefficients alone, and complete them with what suits them."""
        own = list(self.technology.terms)
        if not isinstance(given, Mapping | pd.Series):
            for names in (own, [name for name in self.inputs if name in own]):
                if as_numbers(given).shape == (len(names),):
                    given = dict.fromkeys(own, 0.0) | dict(zip(names, given, strict=True))
                    break
        if isinstance(given, Mapping | pd.Series) and not complete:
            given = {str(name): value for name, value in given.items()}
            require_known(given, self.parameters, f"{argument}= names {{}}, which is no parameter")
            values = finite_values(list(given.values()), list(given), argument)
            given = dict(zip(given, values.tolist(), strict=True))
            if len(given) < len(self.parameters):
                rest = self.completed({name: given[name] for name in own if name in given})
                given = dict(zip(self.parameters, rest, strict=True)) | given
        return super().read_values(given, argument, complete=complete)

    def remarks(self, theta: Floats) -> Remarks:
        panel = self.panel
        starts = panel.previous < 0
        gaps = starts.sum() - len(panel.units)
        note = f"{starts.sum():,} of {len(starts):,} rows have no previous year"
        note += f", {gaps:,} of them after a gap in a firm's record" if gaps else ""
        note += ". They are left out of the law of motion, except as lags."
        notes = [note]
        for term in self.effect_terms:
            firms = pd.Series(panel.firms).groupby(panel.columns[level_of(term)]).nunique()
            if (firms == 1).any():
                notes.append(
                    f"In {(firms == 1).sum():,} of the {len(firms):,} levels of {term!r} there is "
                    "one firm. Its productivity counts as the effect, whose error is too small."
                )
        return Remarks(notes, list(self._implausible(self.mean_elasticities(theta))))

    def _implausible(self, means: pd.Series) -> Iterator[OptModelsWarning]:
        if len(outside := means[(means <= 0) | (means >= 1)]):
            values = " and ".join(f"{name!r} ({value:.3f})" for name, value in outside.items())
            yield SpecificationWarning(
                f"The mean elasticity of {values} is not between 0 and 1. The data may say "
                "little about it, or these firms do not choose their inputs as the model says. "
                "See its standard error, and `optima`."
            )
        if means[self.free].sum() < _VANISHED and self.free[0] in self.first_stage.terms:
            yield IdentificationWarning(
                "The free inputs have next to no elasticity. This estimator identifies it only "
                "if they vary given the states and the proxy, for reasons that do not move the "
                "proxy. om.ACF does not need that."
            )
