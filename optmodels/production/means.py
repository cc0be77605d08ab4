"""Means over rows of functions of the estimate, with errors for the estimate and for the rows."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit
from optmodels.engine.means import mean_errors, with_means
from optmodels.equations.rows import Parameters, Row, RowModel
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Flags


class RowMeans:
    """The means of named `functions`, each `over` some rows of the sample.

    Attributes
    ----------
    slopes : pandas.DataFrame
        Their derivatives, with a column for each parameter.
    """

    def __init__(
        self,
        fit: Fit,
        sample: Sample,
        functions: Callable[[Row, Parameters], Mapping[str, Expression]],
        over: Mapping[str, Flags | bool],
    ) -> None:
        self._fit, rows = fit, RowModel(sample, fit.estimates.names)
        compiled = rows.compile(lambda row: functions(row, rows.theta), list(over))
        weights = np.column_stack([sample.row_weights * marked for marked in over.values()])
        self._values, self._weights = compiled.values(fit.theta)[0], weights / weights.sum(axis=0)
        slopes = [compiled.jacobian(fit.theta, w)[at] for at, w in enumerate(self._weights.T)]
        self.slopes = pd.DataFrame(slopes, list(over), fit.estimates.names)

    def with_parameters(self) -> Estimates:
        """Return the fit's estimates, extended by the means."""
        return with_means(self._fit, self._values, self._weights, self.slopes.to_numpy())

    def table(self) -> pd.DataFrame:
        """Return the means, with the columns of `to_frame`."""
        values, weights = self._values, self._weights
        means = np.sum(weights * values, axis=0)
        errors = mean_errors(self._fit, values, weights, self.slopes.to_numpy(), follow="cov")
        return self._fit.estimates.table_of(
            pd.Series(means, self.slopes.index), errors, self.slopes.to_numpy()
        )
