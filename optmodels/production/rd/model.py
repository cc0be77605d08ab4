"""Production functions in which R&D drives productivity."""

from collections.abc import Sequence

import numpy as np

from optmodels.api.model import Model
from optmodels.base.errors import IdentificationError, add_advice
from optmodels.base.types import Data
from optmodels.numerics.linalg import dependent_columns, require_full_rank
from optmodels.production.panel import FirmYears, firm_column, warn_of_levels
from optmodels.production.rd.choices import ProductionChoices, specify
from optmodels.production.rd.diagnostics import lacking_prices
from optmodels.production.rd.instruments import column_of, instruments_for
from optmodels.production.rd.result import ProductionResult
from optmodels.production.rd.steps import SearchedProduction
from optmodels.sample.frames import as_frame
from optmodels.sample.mask import Clusters, cluster_columns


class Production(Model[ProductionResult]):
    """The production function of Doraszelski and Jaumandreu (2007).

    With ``_1`` for the year before, D for a performer of R&D and r for the log of its spending::

        v = y - Intercept - trend t - labor l - capital k - materials m
              - (1 - D) g0(h_1) - D (performer + g1(h_1, r_1))
        h = - trend t + (1 - labor - materials) l - capital k
              + (1 - materials) (w - p) + materials (pm - p) - log(1 - 1/eta)
        eta = 1 + exp(q(p, z))

        minimise  gbar' W gbar,  gbar being the mean over firms of sum_t instruments_t v_t

    where g0, g1 and q are polynomials without constants. Use ``fit("2sls")``, which has
    ``W = inv(Z'Z)`` and intervals that cover. The default method is ``"twostep"`` with
    ``cov="windmeijer"``; every other method of a moment model applies too. Each GMM step searches
    from 48 starting points, or from ``starts=``.

    The search also descends from some neighbours of the first minimum, and sets aside ends at
    infinity or where the parameters are not identified. The ``starts`` column of ``optima`` counts
    the certified solves. With ``presolve=False`` the solver goes alone, from equal elasticities.

    Departures from the paper: each year dummy that stands in for a price has a moment of its own,
    that the transitory shock ``y - inputs - h`` has the same mean in every year. The paper leaves
    them free, but then only the curvature of g tells them from the year effects. Under
    ``"competitive"`` year dummies are then also instruments, in place of current prices.
    ``trend="dummies"`` (``year_1992``, ...) gives the first two years one effect, and
    ``trend=None`` keeps t as an instrument; the paper's degrees of freedom imply both. With exact
    first-order conditions lagged materials repeats the other instruments, and is dropped with a
    warning. Windmeijer's (2005) formula depends on the units of the logged columns in this
    nonlinear model: where a variance is off by a factor of two from a form that does not, that form
    is used, with a note. See also ``specification_tests`` and ``levels``. The paper gives no
    formulas for what ``turnover`` and ``decomposition`` compute.

    Parameters
    ----------
    data : pandas.DataFrame
        One row for each firm and year, in any order. A row enters if it and the firm's row of the
        year before are complete.
    firm, time : str
        The columns that name the firm and count the periods.
    unit : str
        Another name for `firm`.
    output, labor, capital : str
        Columns in logs. Without `materials`, output is value added.
    materials, wage, materials_price, price : str, optional
        Columns in logs; `price` is that of output. Year dummies stand in for any price not given.
    demand_shifter : str, optional
        z, used as it is.
    rd : str, optional
        R&D spending in levels, 0 for none. Without it productivity is exogenous: ``g(h_1)``.
    trend : {"linear", "dummies", None}
    competition : {"imperfect", "perfect"}, optional
        By default imperfect if there is a shifter. Under perfect competition h has no eta.
    degree : int, default 3
        Of the polynomials, and of the instruments.
    instruments : {"paper", "interacted", "competitive"} or list of str, optional
        By default ``"paper"`` under imperfect competition, or else ``"competitive"``. A list names
        the user's own columns, to which the constant and the equation's time terms are added.
    proxy : {"labor", "materials"}
        The input whose demand reveals productivity.
    cluster : str or list of str, optional
        A column of groups that are independent; by default the firms. Two give two-way clusters.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's moments.

    Examples
    --------
    >>> import optmodels as om
    >>> data = om.data.simulate("production", competition="perfect")
    >>> fit = om.Production(data, **data.attrs["columns"]).fit()
    >>> fit.tests["J"].df
    38
    """

    def __init__(
        self,
        data: Data,
        *,
        firm: str | None = None,
        unit: str | None = None,
        time: str,
        output: str,
        labor: str,
        capital: str,
        materials: str | None = None,
        wage: str | None = None,
        materials_price: str | None = None,
        price: str | None = None,
        demand_shifter: str | None = None,
        rd: str | None = None,
        trend: str | None = "linear",
        competition: str | None = None,
        degree: int = 3,
        instruments: str | Sequence[str] | None = None,
        proxy: str = "labor",
        cluster: Clusters = None,
        sample_weights: str | None = None,
    ) -> None:
        firm = firm_column(firm, unit)
        given = {"output": output, "labor": labor, "capital": capital, "materials": materials}
        given |= {"wage": wage, "materials_price": materials_price, "price": price}
        given |= {"demand_shifter": demand_shifter, "rd": rd}
        choices = ProductionChoices.read(given, trend, competition, degree, instruments, proxy)
        equation, panel = specify(
            FirmYears.read(as_frame(data), firm, time, choices.roles), choices
        )
        for role in ("output", *equation.inputs):
            warn_of_levels(choices.roles[role], panel.columns[role])
        cluster = cluster_columns(firm if cluster is None else cluster)
        sample, rows, own = panel.sample(choices.own_instruments, cluster, sample_weights)
        columns, factors = instruments_for(choices, equation, sample.columns, own)
        if len(sample) <= len(columns):
            raise IdentificationError(
                f"There are {len(columns)} instruments but only {len(sample)} rows with a "
                "previous year. Lower degree=, or add firms."
            )
        regressors = [*equation.inputs, *equation.time_terms]
        design = np.column_stack([np.ones(len(sample)), sample.matrix(regressors)])
        require_full_rank(design, ["Intercept", *regressors])
        specification = SearchedProduction(
            name=type(self).__name__,
            description=choices.describe(),
            parameters=equation.names,
            sample=sample.with_columns({column_of(k): z for k, z in columns.items()}),
            names=[*columns, *equation.price_dummies],
            equation=equation,
            panel=panel,
            choices=choices,
            rows=rows,
            factors=factors,
            cluster=cluster,
            sample_weights=sample_weights,
        )
        z = sample.weighted(np.column_stack(list(columns.values())), 0.5)
        redundant = dependent_columns(z, list(columns))
        try:
            super().__init__(specification.without(redundant, "instrument"), ProductionResult)
        except IdentificationError as error:
            for cause in lacking_prices(specification):
                add_advice(error, cause)
            raise
