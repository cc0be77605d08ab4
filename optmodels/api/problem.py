"""An estimator's Pyomo model, open to edits, and the way from it to a Result."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from optmodels.base.errors import by_cause, gathering_warnings, warn_of
from optmodels.base.types import SolverChoice, StartingPoints
from optmodels.engine.edits import Statement
from optmodels.engine.estimation import cross_checked, estimate
from optmodels.engine.few_clusters import with_cluster_warning
from optmodels.engine.fit import Fit, Settings, Step, read_starts
from optmodels.engine.instance import Instance
from optmodels.report.program.page import program_latex, program_text
from optmodels_solvers.arrays import PyomoModel
from optmodels_solvers.expand import expand, write_nl
from optmodels_solvers.solver import as_solver

R = TypeVar("R")


class Problem(Generic[R]):
    """An estimator as a nonlinear program. Made by a model's ``formulate``.

    Attributes
    ----------
    model : pyomo.environ.ConcreteModel
        The program itself. Whatever is added, fixed or bounded here takes effect in `solve`.
    """

    def __init__(
        self, step: Step, settings: Settings, instance: Instance, result: Callable[[Fit], R]
    ) -> None:
        self._step, self._settings, self._instance, self._result = step, settings, instance, result

    @property
    def model(self) -> PyomoModel:
        return self._instance.model

    @model.setter
    def model(self, model: PyomoModel) -> None:
        self._instance.model = model

    def solve(
        self,
        solver: SolverChoice | None = None,
        *,
        cov: str | None = None,
        starts: StartingPoints = None,
        seed: int | None = None,
        n_jobs: int | None = None,
    ) -> R:
        """Solve the model as it stands, certify the solution and compute the covariance.

        A second solve starts from the first one's solution, and compiles only what was edited.

        Parameters
        ----------
        solver, cov, starts, seed, n_jobs : optional
            As in ``fit``. The defaults are what ``formulate`` was given.

        Returns
        -------
        Result
            It keeps a copy of the problem, so later edits do not reach it.
        """
        given = {
            "solver": None if solver is None else as_solver(solver),
            "solver_chosen": self._settings.solver_chosen or solver is not None,
            "cov": cov,
            "starts": read_starts(self._step.specification, starts),
            "seed": seed,
            "n_jobs": n_jobs,
        }
        changes: dict[str, Any] = {k: v for k, v in given.items() if v is not None}
        settings = replace(self._settings, **changes)
        fit = warned(lambda: estimate(self._step, settings, self._instance))
        return self._result(replace(fit, instance=self._instance.clone()))

    def expand(self) -> PyomoModel:
        """Return a copy of the model as an ordinary Pyomo model, written out row by row.

        Any Pyomo solver or tool can take it. It is far slower to build than the model itself.

        Returns
        -------
        pyomo.environ.ConcreteModel
        """
        ordinary = expand(self.model)
        delattr(ordinary, Statement.ATTRIBUTE)
        return ordinary

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the model as an AMPL ``.nl`` file.

        Parameters
        ----------
        path : str or path

        Raises
        ------
        SpecificationError
            If the model has a function that the format cannot express.
        """
        write_nl(self.model, path)

    def summary(self) -> str:
        """Return the program as it stands, edits included, in about a screen of text.

        Constraints, and the terms of a long sum, that differ only in data or subscripts are stated
        once, with an index and a count. Repeated parts get a letter. Both are explained under
        "where". Computed numbers are rounded to five digits, and ``...`` marks what is left out.
        ``print(problem)`` prints this.

        Returns
        -------
        str
        """
        return program_text(self.model, self._step.estimator.formulation.title)

    def latex(self) -> str:
        """Return what `summary` shows as mathematics, which a notebook displays.

        Returns
        -------
        str
            An ``align*`` as wide as an article's text. It needs only amsmath, whose
            ``allowdisplaybreaks`` lets it run over a page. MathJax and KaTeX read it too.
        """
        return program_latex(self.model)

    def _repr_latex_(self) -> str:
        return str(self.latex())

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        model, title = self._step.specification, self._step.estimator.formulation.title
        return f"<Problem: {title} for <{model.name}: {model.description}>>"


def warned(fitting: Callable[[], Fit]) -> Fit:
    """Make a fit that is to reach the user. It keeps, and raises, one warning for each cause."""
    with gathering_warnings() as on_the_way:
        fit = with_cluster_warning(cross_checked(fitting()))
        found = [*on_the_way, *fit.inference.warnings]
        on_the_way.clear()
    warn_of(found)
    return replace(fit, inference=replace(fit.inference, warnings=by_cause(found)))


def parts_of(problem: Problem[R]) -> tuple[Step, Settings, Instance]:
    """Return the arguments of `estimate` that a problem holds."""
    return problem._step, problem._settings, problem._instance  # noqa: SLF001
