"""The result of a moment model."""

from optmodels.core.result import Result


class MomentResult(Result):
    """A `Result` with the inference that only moment models have."""
