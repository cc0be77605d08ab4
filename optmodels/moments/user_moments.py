"""Moments that the user writes."""

from dataclasses import replace

from optmodels.api.model import Model
from optmodels.base.errors import listing
from optmodels.base.types import Data, DeclaredParameters, UserFunction
from optmodels.equations.blocks import declared_parameters
from optmodels.equations.equilibrium import EquilibriumSystem
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.redundancy import redundant_moments
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.user_equilibrium import Equilibrium, record, system_of
from optmodels.equations.user_sample import sample_for
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.moments.result import MomentResult
from optmodels.sample.mask import Clusters
from optmodels_solvers.arrays import Expression, Floats


class FunctionMoments(MomentSpecification):
    """The moments that a recorded `function` returns."""

    function: RecordedFunction
    given_start: Floats
    system: EquilibriumSystem | None = None

    @property
    def equilibrium(self) -> EquilibriumSystem | None:
        return self.system

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        return self.function(row, theta)

    def start(self) -> Floats:
        return self.given_start


class Moments(Model[MomentResult]):
    """Any model ``E g(row, theta) = 0``.

    The methods are ``"el"`` (the default), ``"et"``, ``"cue"``, ``"hellinger"``, `CressieRead`,
    ``"etel"``, ``"ael"``, ``"onestep"``, ``"twostep"`` and ``"iterated"``.

    Parameters
    ----------
    function : callable
        ``function(row, theta)`` is called once, with symbols, and returns a dict or a list of
        expressions in ``row["x"]`` and ``theta["a"]``. It may use arithmetic and the functions of
        this package, such as `exp` and `where`. A list's moments are named ``g0``, ``g1``, ...
        An array counts as a list, and in a dict it gives ``z[0]``, ``z[1]``, ...
    data : pandas.DataFrame
        Rows that lack a column which the function reads are dropped, and counted in the summary.
    params : mapping of str to float or array_like
        The parameters, with their starting values. An array, a Series or a DataFrame makes a
        block, whose elements are named ``b[0]`` or ``b[label]``.
    cluster : str or list of two str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's moments.
    equilibrium : Equilibrium, optional
        Entries that equations tie to the parameters. The function is then
        ``function(row, theta, x)``.

    Examples
    --------
    >>> import optmodels as om
    >>> def moments(row, theta):
    ...     u = row["wage"] - om.exp(theta["a"] + theta["b"] * row["educ"])
    ...     return {"one": u, "mother": row["motheduc"] * u, "father": row["fatheduc"] * u}
    >>> om.Moments(moments, om.data.load("mroz"), params={"a": 0, "b": 0}).fit().tests["LR"].df
    1
    """

    def __init__(
        self,
        function: UserFunction,
        data: Data,
        params: DeclaredParameters,
        *,
        cluster: Clusters = None,
        sample_weights: str | None = None,
        equilibrium: Equilibrium | None = None,
    ) -> None:
        parameters, start = declared_parameters(params)
        system = system_of(equilibrium, parameters)
        g = record(function, parameters, "g", equilibrium)
        sample = sample_for([g], data, cluster=cluster, sample_weights=sample_weights)
        sample.require_rows(min(len(g.names), len(parameters)))
        moments = FunctionMoments(
            name=type(self).__name__,
            description=f"moments {listing(g.names)}",
            parameters=parameters,
            sample=sample,
            names=g.names,
            function=g,
            given_start=start,
            system=system,
        )
        # With fewer rows than moments, all seem to repeat others. One step needs no inverse of S.
        few = len(sample) < len(g.names)
        redundant = {} if few else redundant_moments(moments.conditions, start)
        moments = moments.without(redundant, "moment")
        if moments.dropped:
            moments = replace(moments, description=f"moments {listing(moments.names)}")
        super().__init__(moments, MomentResult)
