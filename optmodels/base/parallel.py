"""Independent tasks, run through joblib with a progress bar."""

import gc
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import TypeVar

import numpy as np

from optmodels.base.arguments import require_count
from optmodels.base.errors import SpecificationError
from optmodels.base.types import Seed

T = TypeVar("T")
Item = TypeVar("Item")

_QUIET_SECONDS = 2.0
_LONG_SECONDS = 1.0  # of a task, beside which a full collection costs little
# Pyomo and Python's warning filters keep global state, so the threads of a worker take turns.
_turn = threading.RLock()
_thread = threading.local()


def _run(task: Callable[[Item], T], item: Item) -> T:
    with _turn:
        outer, _thread.busy = getattr(_thread, "busy", False), True
        started = time.process_time()
        try:
            return task(item)
        finally:
            _thread.busy = outer
            # A model is a cycle of few objects and large arrays, and Python only counts objects.
            if time.process_time() - started > _LONG_SECONDS:
                gc.collect()


def _workers(n_jobs: int | None) -> int:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SpecificationError(f"n_jobs= must be a number of workers, or -1; got {n_jobs!r}.")
    # No backend can have been configured before joblib is imported.
    if n_jobs is None and "joblib" not in sys.modules:
        return 1
    import joblib

    return int(joblib.effective_n_jobs(n_jobs))


def run_tasks(
    task: Callable[[Item], T],
    items: Sequence[Item],
    label: str,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[T]:
    """Return ``[task(item) for item in items]``. Tasks within a task run in turn, with no bar.

    Parameters
    ----------
    task : callable
        It must pickle, and take any randomness from its item, so that workers do not matter.
    n_jobs : int, optional
        As in joblib: by default one, or what ``joblib.parallel_config`` has set.
    progress : bool, optional
        By default the bar shows in a terminal or a notebook, once two seconds have passed.
    """
    workers = _workers(n_jobs)
    if getattr(_thread, "busy", False):
        return [task(item) for item in items]
    results: Iterable[T] = (_run(task, item) for item in items)
    if workers > 1:
        import joblib

        jobs = (joblib.delayed(_run)(task, item) for item in items)
        try:
            parallel = joblib.Parallel(n_jobs, return_as="generator")
        except ValueError:  # a backend that can only hand back all results at once
            parallel = joblib.Parallel(n_jobs)
        results = parallel(jobs)
    if progress or (progress is None and _watched()):
        from tqdm import tqdm

        results = tqdm(results, label, len(items), delay=0 if progress else _QUIET_SECONDS)
    return list(results)


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def counting(label: str, unit: str) -> Iterator[Callable[[], object]]:
    """Yield a function that counts slow work of unknown length, in a terminal or a notebook."""
    if not _watched():
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, unit=unit, delay=_QUIET_SECONDS, leave=False) as bar:
        yield bar.update


def streams(seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """Return a random stream for each task. The first ones do not depend on `count`."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    if seed is not None:
        require_count("seed", seed, 0)
    return np.random.SeedSequence(seed).spawn(count)
