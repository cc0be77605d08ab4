"""What the jobs share: timing rivals in turn, and printing a ratio beside its target."""

import multiprocessing
import resource
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import optmodels as om


def alone(function, *arguments):
    """Call a function in a process of its own, whose peak memory is then that of this work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_quietly, function, *arguments).result()


def _quietly(function, *arguments):
    warnings.simplefilter("ignore", om.OptModelsWarning)
    return function(*arguments)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # on Linux


def figures(fit):
    return np.r_[fit.params, fit.std_errors]


def versus(work, ours, peer, *, at_most=None, repeats=5, rtol=1e-3):
    """Print our time over a peer's, and return ours. Both must give the same numbers."""
    seconds, answers = medians({"ours": ours, "peer": peer}, repeats)
    np.testing.assert_allclose(answers["ours"], answers["peer"], rtol, 1e-6, err_msg=work)
    report(work, seconds["ours"], seconds["peer"], at_most=at_most)
    return seconds["ours"]


def medians(runs, repeats=5):
    """Call each function of a dict in turn, after one warm-up; return CPU seconds and answers.

    The seconds are medians. Taking turns spreads the machine's noise over all of them.
    """
    answers = {name: run() for name, run in runs.items()}
    seconds = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            started = time.process_time()
            run()
            seconds[name].append(time.process_time() - started)
    return {name: statistics.median(times) for name, times in seconds.items()}, answers


def report(work, first, second, *, at_least=None, at_most=None, unit="s"):
    """Print ``first / second``, and whether that meets its target."""
    ratio = first / second
    line = f"{work:<58} {first:8.3f} {unit} / {second:7.3f} {unit} = {ratio:6.2f}"
    if at_least is not None:
        line += f"  (at least {at_least}: {'met' if ratio >= at_least else 'MISSED'})"
    if at_most is not None:
        line += f"  (at most {at_most}: {'met' if ratio <= at_most else 'MISSED'})"
    print(line, flush=True)
