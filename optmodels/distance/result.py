"""The result of a distance model."""

from typing import Any

import pandas as pd

from optmodels.core.result import Result
from optmodels.engine.hypothesis import HypothesisTest


class DistanceResult(Result):
    """A `Result` with inference that holds however weakly a parameter is identified."""
