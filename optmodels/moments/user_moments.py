"""Moments that the user writes."""

from dataclasses import replace

from optmodels.api.given import EarlierSteps, read_given
from optmodels.api.model import Model
from optmodels.base.errors import listing
from optmodels.base.types import Data, DeclaredParameters, UserFunction
from optmodels.engine.earlier import AfterSteps, given_values
from optmodels.engine.formulation import Solved
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.blocks import declared_parameters
from optmodels.equations.outside import OutsideCalls
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.redundancy import redundant_moments
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.user_equilibrium import Equilibrium, record, system_of
from optmodels.equations.user_sample import sample_for
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.moments.corrected_j import corrected_j
from optmodels.moments.result import MomentResult
from optmodels.sample.mask import Clusters
from optmodels_solvers.arrays import Expression, Floats


class FunctionMoments(AfterSteps, MomentSpecification):
    """The moments that a recorded `function` returns."""

    function: RecordedFunction
    given_start: Floats

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        return self.function(row, self.with_given(theta))

    def start(self) -> Floats:
        return self.given_start

    def tests_after_steps(self, solved: Solved) -> dict[str, HypothesisTest]:
        assert self.given is not None
        return {"J": corrected_j(self.conditions, self.given, solved)}


class Moments(Model[MomentResult]):
    """Any model ``E g(row, theta) = 0``.

    The methods are ``"el"`` (the default), ``"et"``, ``"cue"``, ``"hellinger"``, `CressieRead`,
    ``"etel"``, ``"ael"``, ``"onestep"``, ``"twostep"`` and ``"iterated"``.

    The default first step of efficient GMM weights by the moments' inverse variances at the
    starting values, or by their inverse mean squares if one is constant there. ``centred=True``
    forms S from each row's moments less their mean over all rows, before any sums within clusters
    or lags, in the weight, the covariance and J. With independent rows it leaves the iterated and
    CUE estimates as they are, and makes J ``J/(1 - J/n)``.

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
    given : mapping of str to Result or (Series, DataFrame), optional
        Earlier steps: fits, or outside estimates with their covariance. The function and an
        equilibrium's equations read them as constants, ``theta["first"]["educ"]``, and the standard
        errors allow for them. Units are matched as in `stack`; a pair is independent of all else.
        J allows for them too, but the weight matrix does not, and other tests are withheld.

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
        given: EarlierSteps = None,
    ) -> None:
        parameters, start = declared_parameters(params)
        steps = read_given(given, parameters)
        earlier = given_values(steps)
        outside = OutsideCalls(parameters, start, earlier)
        with outside.recording():
            system = outside.equilibrium = system_of(equilibrium, parameters, earlier)
            g = record(function, parameters, "g", equilibrium, earlier)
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
            outside=outside,
            steps=steps,
        )
        # With fewer rows than moments, all seem to repeat others. One step needs no inverse of S.
        few = len(sample) < len(g.names)
        redundant = {} if few else redundant_moments(moments.conditions, start)
        moments = moments.without(redundant, "moment")
        if moments.dropped:
            moments = replace(moments, description=f"moments {listing(moments.names)}")
        moments.require_steps()
        super().__init__(moments, MomentResult)
