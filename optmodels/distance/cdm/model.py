"""The model of research, innovation and productivity of Crépon, Duguet and Mairesse (1998)."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from optmodels.api.model import Model
from optmodels.api.problem import Problem
from optmodels.base.types import Data, MethodChoice, ParameterValues, SolverChoice
from optmodels.distance.cdm.chain import TOBIT_START, exclusions_of
from optmodels.distance.cdm.equations import Innovation, restriction_names
from optmodels.distance.cdm.reading import read_equations, read_innovations
from optmodels.distance.cdm.result import CDMResult
from optmodels.distance.cdm.usual_estimators import Comparison, compare
from optmodels_solvers.solver import as_solver

_OF_THE_TOBIT = ("selection", "research", "outcome", "sigma", "rho")


class CDM(Model[CDMResult]):
    """Research, innovation and productivity, with selection and simultaneity.

    ::

        selection       g* = x0'b0 + u0              research is observed if g* > 0
        research        k* = x1'b1 + u1
        innovation      t* = alpha_K k* + x2'b2 + u2
        productivity    q  = alpha_I t* + x3'b3 + u3

    The first two equations are a generalized tobit. The reduced forms of the last two have the
    coefficients pi2 and pi3, and asymptotic least squares minimises ``g' W g`` in::

        g = (pi2 - J21 b1 alpha_K - J22 b2,  pi3 - J32 pi2 alpha_I - J33 b3)

    The methods and their options are those of `MinimumDistance`. The paper's ``"twostep"`` is the
    default, and ``"iterated"`` is free of the regressors' units. For binary innovations there is
    also ``"sequential"`` (Griffith, Huergo, Mairesse and Peters 2006): a probit on predicted
    research, then least squares on the predicted probability, with one sandwich over all steps.
    ``start=`` may also name parameters of the tobit, such as ``research.rho``.

    The parameters are ``innovation.research`` (alpha_K), ``productivity.innovation`` (alpha_I)
    and ``innovation.term``, ``productivity.term``. The research equations are in ``reduced_form``.

    The exclusion matrices J are found from the values of the columns, so the formulas may code a
    category differently. Each further innovation adds a block like the first to g, and a term to
    the last. The stack's sandwich includes sigma, rho and the dispersion, though g does not. An
    outcome, or a term such as its log, is refused as a regressor. The paper's list of x2 includes
    diversification, which its text and tables exclude, and the vector in its equation (4) should be
    (beta2, beta3).

    The program of ``"sequential"`` holds the equations of the probits and of productivity. Under
    ``constraints=`` they are met as nearly as efficient GMM can. With too few clusters for that
    weight they are weighted by their inverse variances, and there is no ``lr_test``.

    Parameters
    ----------
    data : pandas.DataFrame
    selection, research, innovation, productivity : str
        Formulas, without the latent regressors. The outcome of `selection` is 0 or 1, and that of
        `research` is ignored where it is 0. `innovation` must leave out a regressor of `research`,
        and `productivity` one of `research` or `innovation`. For several innovations give
        ``innovation={name: formula}``; each name then replaces ``innovation`` in the parameters.
    kind : {"count", "interval", "binary", "censored", "continuous"}, or a dict of them by name
        What is seen of t*: a count with mean ``exp(t* + offset)``; its class, from 1 to K; whether
        it is positive; ``max(t*, 0)``; or t* itself.
    offset : str, optional
        For a count, a column in logs. With log employment, t* is patents per employee.
    cutoffs : sequence of float, optional
        For classes, the K - 1 known limits between them, on the scale of t*.
    cluster : str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights.
    drop_separated : bool, default False
        Drop the rows whose selection or innovation is predicted perfectly, such as an industry in
        which no firm does research. The summary counts them. By default they are refused. A
        bootstrap drops them from each draw, which then has NaN for their dummies.

    Examples
    --------
    >>> import optmodels as om
    >>> model = om.CDM(
    ...     om.data.simulate("cdm", industries=1),
    ...     selection="rd ~ l + s + d",
    ...     research="k ~ l + s + d",
    ...     innovation="patents ~ l",
    ...     productivity="q_patents ~ l + c",
    ...     offset="l",
    ... )
    >>> model.fit().tests["distance"].df
    2
    """

    _specification: Innovation

    def __init__(
        self,
        data: Data,
        selection: str,
        research: str,
        innovation: str | Mapping[str, str],
        productivity: str,
        kind: str | Mapping[str, str] = "count",
        offset: str | None = None,
        cutoffs: Sequence[float] | None = None,
        *,
        cluster: str | None = None,
        sample_weights: str | None = None,
        drop_separated: bool = False,
    ) -> None:
        innovations, kinds = read_innovations(innovation, kind)
        formulas = {"selection": selection, "research": research}
        formulas |= {**innovations, "productivity": productivity}
        design = {"cluster": cluster, "sample_weights": sample_weights}
        roles, sample = read_equations(
            data, formulas, kinds, offset, cutoffs, drop_separated, **design
        )
        exclusions = exclusions_of(roles, sample)
        specification = Innovation(
            name=type(self).__name__,
            description="; ".join(formulas.values()),
            parameters=[name for each in exclusions for name in each.parameters],
            sample=sample,
            names=restriction_names(exclusions),
            roles=roles,
            exclusions=exclusions,
        )
        super().__init__(specification, CDMResult)

    def formulate(
        self, method: MethodChoice = None, *, start: ParameterValues | None = None, **options: Any
    ) -> Problem[CDMResult]:
        """Fit the reduced form and any first step, and state the last step as a Pyomo model.

        The arguments are those of `fit`.

        Returns
        -------
        Problem
        """
        if isinstance(start, Mapping | pd.Series):
            tobit = {
                name: x for name, x in start.items() if str(name).split(".")[0] in _OF_THE_TOBIT
            }
            rest: dict[Any, float] = {name: x for name, x in start.items() if name not in tobit}
            start = rest or None
            if tobit:
                options[TOBIT_START] = tobit
        return super().formulate(method, start=start, **options)

    def compare(
        self, *, centers: Sequence[float] | None = None, solver: SolverChoice = "ipopt"
    ) -> Comparison:
        """Set the usual estimators beside asymptotic least squares, as in the paper's Appendix C.

        Each equation is estimated on its own by OLS, 2SLS, (pseudo) maximum likelihood and both
        steps of ALS, on all firms and on those with positive research or innovation. Productivity
        is also regressed directly on research.

        ALS takes each equation's restrictions alone, so its second step differs a little from
        `fit`'s. The other estimators put observed values for the latent ones. A count enters in
        logs, less the offset, and a class at its center; the paper's are ``np.log([0.05, 0.2, 0.5,
        0.85])``. Where some firms have no such value, it is centred, zero for those firms, and
        joined by a dummy ``has_research`` or ``has_innovation``. 2SLS instruments both, by the
        excluded regressors. Several innovations each get their own table, and enter productivity
        together. An estimator that fails on the data gets a warning and an entry in ``failures``.
        ``fits`` has the others by ``(equation, sample, estimator)``, and ``to_frame()`` their
        numbers.

        A count has PML and ALS on all firms, PML on those with research, and OLS, 2SLS and PML on
        those with innovation, or both. Other kinds have OLS, 2SLS and ML on all firms and on those
        with research. Research has ML on all firms and OLS on those with research.

        Parameters
        ----------
        centers : sequence of float, optional
            For classes, the value of t* that OLS and 2SLS take for each. By default its midpoint,
            with each open class as wide as its neighbour.
        solver : str or Solver, default "ipopt"

        Returns
        -------
        Comparison
        """
        chosen = as_solver(solver)
        return compare(self._specification.fitted(chosen), centers, chosen)
