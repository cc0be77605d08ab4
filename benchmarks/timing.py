"""What the benchmarks share: timing rivals in turn, and printing a ratio beside its target."""

import statistics
import time


def medians(runs, repeats=5, clock=time.perf_counter):
    """Call each function of a dict in turn, after one warm-up; return median seconds and answers.

    Taking turns spreads the machine's noise over all of them.
    """
    answers = {name: run() for name, run in runs.items()}
    seconds = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            started = clock()
            run()
            seconds[name].append(clock() - started)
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
