"""The errors of all three packages."""

from typing import Any


class OptModelsError(Exception):
    """Base of every error that the library raises on purpose."""


class DataError(OptModelsError):
    """The data cannot be used as they are."""


class SpecificationError(OptModelsError):
    """The model, a constraint or an option is stated wrongly."""


class IdentificationError(OptModelsError):
    """The data and the model do not determine the parameters."""


class SolveError(OptModelsError):
    """A solve ended without a certified optimum.

    Attributes
    ----------
    report : SolveReport or None
        What the solver did, and the residuals at its last point.
    last_iterate : pandas.Series or None
        The parameters at that point. They are not estimates.
    """

    def __init__(self, message: str, report: Any = None, last_iterate: Any = None) -> None:
        super().__init__(message)
        self.report = report
        self.last_iterate = last_iterate
        self.cut_short = False  # by a limit that the user may have set, so no more can be said


class InfeasibleError(SolveError):
    """No point was found that satisfies the constraints.

    It carries ``report`` and ``last_iterate``, like `ConvergenceError`.
    """


class ConvergenceError(SolveError):
    """The solver stopped at a point that is not a certified optimum.

    Attributes
    ----------
    report : SolveReport or None
        What the solver did, and the residuals at its last point.
    last_iterate : pandas.Series or None
        The parameters at that point. They are not estimates.
    """
