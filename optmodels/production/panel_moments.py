"""What every production function has, and so all that the analyses may read."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from optmodels.base.types import RowValues
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit, InfluenceCheck, Step
from optmodels.engine.formulation import Estimator
from optmodels.equations.further import Further
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.production.laws import Columns, Sieve, Values
from optmodels.production.means import RowMeans
from optmodels.production.panel import LAG, FirmYears
from optmodels_solvers.arrays import Expression, Flags, Floats, Ints

FIRST_YEAR, LATER = "without_lag", "with_lag"  # cells: rows that lack a previous year, and the rest
SCALE = "returns_to_scale"


class PanelMoments(MomentSpecification):
    """Moments on some `rows` of a `panel`. A ``row`` is a Pyomo row or a mapping of arrays.

    Attributes
    ----------
    cluster : list of str
        The user's one or two columns.
    sample_weights : str
        The user's column.
    """

    panel: FirmYears
    rows: Ints
    cluster: list[str]
    sample_weights: str | None = None
    influence_check: ClassVar[InfluenceCheck] = InfluenceCheck()
    judged_by_effective_clusters = False  # a polynomial's terms have few in healthy panels too

    @property
    @abstractmethod
    def inputs(self) -> Mapping[str, str]:
        """The panel's column for each input, by the input's name in a result."""

    @property
    @abstractmethod
    def motion(self) -> Sieve:
        """The law of motion."""

    @abstractmethod
    def omega(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        """Return productivity, as the law of motion takes it."""

    @abstractmethod
    def elasticity(self, name: str, row: RowValues, theta: Values) -> Expression:
        """Return the elasticity of output to an input."""

    @abstractmethod
    def transitory(self, theta: Values, constant: float) -> Floats:
        """Return the shock e of the whole panel, given the constant that centres xi."""

    @abstractmethod
    def value_added(self) -> Floats:
        """Return that of the whole panel, in levels."""

    def expected(self, row: RowValues, theta: Values, dh: int = 0, dr: int = 0) -> Expression:
        """Return g, or its derivative of order `dh` in last year's omega and `dr` in log R&D."""
        h = self.omega(row, theta, LAG)
        return self.motion.value(h, self.law_row(row, theta), theta, dh, dr)

    @property
    def _averaged_over(self) -> dict[str, Flags | bool]:
        """The rows of each average."""
        over: dict[str, Flags | bool] = {f"elasticity({name})": True for name in self.inputs}
        over["persistence"] = self.lagged
        if "rd" in self.panel.observed:
            over["rd_elasticity"] = self.sample.columns["performer" + LAG] > 0
        over[SCALE] = True
        return over

    @property
    def further(self) -> Further:
        return Further(list(self._averaged_over), "averages.")

    def with_further(self, fit: Fit) -> Estimates:
        return self.averages(fit).with_parameters()

    def averages(self, fit: Fit) -> RowMeans:
        """See `PanelResult.averages`."""
        over = self._averaged_over

        def slopes(row: Row, theta: Parameters) -> dict[str, Expression]:
            each = {f"elasticity({x})": self.elasticity(x, row, theta) for x in self.inputs}
            each[SCALE] = sum(each.values())
            if row.cell != FIRST_YEAR:
                each["persistence"] = self.expected(row, theta, dh=1)
                each["rd_elasticity"] = self.expected(row, theta, dr=1)
            return {name: value for name, value in each.items() if name in over}

        return RowMeans(fit, self.sample, slopes, over)

    def step(self, estimator: Estimator) -> Step:
        check = self.influence_check._replace(checked_quantities=self._slopes_of_averages)
        return replace(super().step(estimator), influence_check=check)

    def _slopes_of_averages(self, fit: Fit) -> pd.DataFrame:
        """Check the averages: one of g's many coefficients is far off in healthy fits too."""
        return self.averages(fit).slopes.drop(SCALE)

    def omega_of_panel(self, theta: Values) -> Floats:
        omega: Floats = self.omega(self.panel.columns, theta)
        return omega

    def level(self, theta: Values) -> Expression:
        """Return what was taken off productivity to keep its powers apart."""
        return 0.0

    def effect_of_panel(self, theta: Values) -> Floats | None:
        """Return each row's part of output that is due to ``effects=``, if there are any."""
        return None

    def law_row(self, row: Any, theta: Values) -> Any:
        """Return a row with all that the law of motion reads."""
        return row

    def demand_elasticity(self, row: Columns, theta: Values) -> Floats | None:
        """Return last year's absolute price elasticity of demand, if the model estimates one."""
        return None

    def source_of(self, name: str) -> str:
        """Return the user's column for an input."""
        return name

    @property
    def time_terms(self) -> list[str]:
        """The parameters of the trend or the effects, which are also their columns."""
        return []

    @property
    def effect_terms(self) -> list[str]:
        """The terms of ``effects=``."""
        return []

    @property
    def materials(self) -> str | None:
        """The input that value added leaves out, if output is gross."""
        return None

    @property
    @abstractmethod
    def stocks(self) -> list[str]:
        """The inputs that may be physical capital."""

    @property
    def lagged(self) -> Flags:
        """The `rows` that have a previous year."""
        return self.panel.previous[self.rows] >= 0
