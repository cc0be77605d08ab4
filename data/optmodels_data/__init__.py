"""Bundled data sets with their credits, and one simulator for each model."""

import inspect
import pkgutil
from importlib import import_module, resources

import numpy as np
import pandas as pd

from optmodels_data import simulators
from optmodels_solvers.errors import DataError, SpecificationError

_CREDITS = {
    "mroz": "T. A. Mroz (1987), Econometrica 55: 753 married women in the PSID of 1975.",
    "cps78_85": "US Current Population Surveys of 1978 and 1985, prepared by H. Farber.",
    "nhefs": "NHANES I Epidemiologic Follow-up Study, prepared by M. Hernán and J. Robins.",
    "cereal": "A. Nevo's (2000) simulated market for cereal: 24 products in 94 markets.",
    "cereal_agents": "A. Nevo's (2000) simulated market for cereal: 20 consumers in each market.",
}


def load(name: str) -> pd.DataFrame:
    """Return a bundled data set.

    Parameters
    ----------
    name : {"mroz", "cps78_85", "nhefs", "cereal", "cereal_agents"}

    Returns
    -------
    pandas.DataFrame
        Its ``attrs["credit"]`` names the source.
    """
    if name not in _CREDITS:
        raise DataError(f"There is no data set {name!r}. The choices are {', '.join(_CREDITS)}.")
    with (resources.files(__name__) / "files" / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["credit"] = _CREDITS[name]
    return frame


def simulate(
    name: str, n: int | None = None, *, seed: int | np.random.Generator | None = 0, **design: object
) -> pd.DataFrame:
    """Return simulated data from one of the models.

    Parameters
    ----------
    name : str
        The model, such as ``"iv"``. The manual's API reference describes each simulator.
    n : int, optional
        The number of independent units; by default that of the design.
    seed : int or numpy.random.Generator, default 0
    **design
        The simulator's own options.

    Returns
    -------
    pandas.DataFrame
        Its ``attrs["truth"]`` maps parameter names to their true values.
    """
    known = [m.name for m in pkgutil.iter_modules(simulators.__path__) if m.name[0] != "_"]
    if name not in known:
        raise SpecificationError(
            f"There is no simulator {name!r}. The choices are {', '.join(known)}."
        )
    simulator = import_module(f"{simulators.__name__}.{name}").simulate
    options = list(inspect.signature(simulator).parameters)[1:]
    unknown = [option for option in design if option not in options]
    if unknown:
        raise SpecificationError(
            f"The simulator {name!r} has no option {unknown[0]!r}. It has {', '.join(options)}."
        )
    if n is not None:
        if not (isinstance(n, int | np.integer) and n > 0):
            raise SpecificationError(f"n must be a positive whole number, not {n!r}.")
        design["n"] = int(n)
    frame: pd.DataFrame = simulator(np.random.default_rng(seed), **design)
    return frame
