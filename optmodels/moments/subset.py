"""The test of some of the moments, given the rest: the difference in J, or in GEL's ratio."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from optmodels.base.errors import (
    ConvergenceError,
    IdentificationError,
    SpecificationError,
    errors_within,
    listing,
    suggestion,
)
from optmodels.engine.estimation import criterion_factor
from optmodels.engine.fit import Fit, Methods
from optmodels.engine.formulation import Estimator
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.instance import optimise
from optmodels.equations.conditions import Conditions
from optmodels.equations.constraint_text import of_term
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.continuous_updating import ContinuousUpdating, LoadingStarts
from optmodels.estimators.gel_starts import gel_estimator
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.estimators.moment_model import MomentModel
from optmodels.estimators.moment_program import GEL, MomentProgram
from optmodels.estimators.moment_starts import MomentGuard, gmm_estimator
from optmodels.numerics.linalg import rank_of
from optmodels.numerics.tolerances import SAME_CRITERION
from optmodels_solvers.arrays import Expression, Floats


class Rest(MomentModel):
    """The moments of a `whole` model but for those `tested`, with its estimate `theta` as start."""

    whole: Conditions
    tested: Sequence[str]
    theta: Floats

    @cached_property
    def names(self) -> list[str]:
        return [name for name in self.whole.names if name not in self.tested]

    @cached_property
    def shares(self) -> Floats:
        """A, of shape (rest, all), such that ``A h`` are the rest of the program's moments h.

        Where the program holds ``h = B g`` for the user's g, those that are kept (k) hold some of
        the tested (t). So A is ``h_k - B_kt inv(B_tt) h_t``, which is free of ``g_t``.
        """
        tested, mix = np.isin(self.whole.names, self.tested), self.whole.mix
        shares: Floats = np.eye(len(tested))[~tested]
        if mix is not None:
            shares[:, tested] = -mix[~tested][:, tested] @ np.linalg.inv(mix[tested][:, tested])
        return shares

    def _combined(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        moments, combined = self.whole.of_row(row, theta), {}
        for name, line in zip(self.names, self.shares.tolist(), strict=True):
            pairs = zip(line, self.whole.names, strict=True)
            terms = [share * moments[j] for share, j in pairs if share and j in moments]
            if terms:
                combined[name] = sum(terms)
        return combined

    @cached_property
    def conditions(self) -> Conditions:
        of_row = self.whole.of_row if self.whole.mix is None else self._combined
        return replace(self.whole, names=self.names, of_row=of_row, mix=None, classical_root=None)

    def start(self) -> Floats:
        return self.theta

    def methods(self) -> Methods:
        return {}

    def estimator_like(self, program: MomentProgram) -> Estimator:
        """Return the same program for these moments. GMM inverts their block of its S."""
        if isinstance(program, GEL):
            return gel_estimator(program.restated(self.conditions, self.theta), self.theta, self)
        if isinstance(program, ContinuousUpdating):
            cue = ContinuousUpdating(self.conditions)
            return Estimator(cue, self.theta, LoadingStarts(cue, self), MomentGuard(cue, self))
        assert program.efficient_weight is not None
        weight = Weight.inverse_of((self.shares @ program.efficient_weight.inverse_root).T)
        return gmm_estimator(GMM(self.conditions, weight, program.title), self.theta, self)


def named_moments(
    asked: str | Iterable[str], names: Sequence[str], groups: Mapping[str, Sequence[str]]
) -> list[str]:
    """Return the union of moments, groups, terms such as ``C(quarter)`` and prefixes."""
    items = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    if not items or not all(isinstance(item, str) for item in items):
        raise SpecificationError("subset_test takes the name of a moment, or a list of names.")
    chosen: set[str] = set()
    for item in items:
        own = [item] if item in names else groups.get(item) or of_term(item, names)
        own = own or [name for name in names if name.startswith(f"{item}.")]
        if not own:
            raise SpecificationError(
                f"There is no moment {item!r} in use. {suggestion(item, [*groups, *names])}"
            )
        chosen.update(own)
    return [name for name in names if name in chosen]


def subset_test(fit: Fit, moments: str | Iterable[str]) -> HypothesisTest:
    """Test some moments; see `MomentResult.subset_test`."""
    model, solver = fit.specified(MomentSpecification), fit.settings.solver
    tested = named_moments(moments, model.names, model.groups)
    if fit.estimates.no_ratio:
        return HypothesisTest.withheld(fit.estimates.no_ratio)
    restrictions = fit.restrictions("The edits to this problem cannot be carried to fewer moments.")
    equalities = fit.estimates.binding.equalities
    left, free = len(model.names) - len(tested), len(fit.theta) - rank_of(equalities)
    if left < free:
        raise IdentificationError(
            f"Without {listing(tested)} there are {left} moments for {free} free parameters, so "
            "those cannot be tested. Name fewer moments."
        )
    program, theta, with_all = fit.program(MomentProgram), fit.theta, fit.criterion
    if not (isinstance(program, GEL | ContinuousUpdating) or program.efficient_weight):
        efficient = model.second_step(theta)
        optimum = optimise(efficient, restrictions, solver)
        assert isinstance(efficient.formulation, MomentProgram)
        program, theta, with_all = efficient.formulation, optimum.theta, optimum.criterion
    rest = Rest(
        name=model.name,
        description=model.description,
        parameters=model.parameters,
        sample=model.sample,
        whole=program.conditions,
        tested=tested,
        theta=theta,
    )
    without = 0.0
    if left:
        with errors_within(f"Without {listing(tested)}"):
            rest.conditions.at(theta).free_directions(equalities, model.parameters)
            optimum = optimise(rest.estimator_like(program), restrictions, solver)
        without = optimum.criterion
        # ETEL's ratio alone may rise as a moment is dropped: its weights do not minimise it.
        nested = not isinstance(program, GEL) or program.is_saddle
        if nested and without > with_all + SAME_CRITERION * max(1.0, with_all):
            raise ConvergenceError(
                f"Without {listing(tested)} the solver found only a local optimum, where the "
                f"criterion is {without:.4g}; with them it is {with_all:.4g}.",
                optimum.report,
            )
    return HypothesisTest.chi_square((with_all - without) / criterion_factor(fit), len(tested))
