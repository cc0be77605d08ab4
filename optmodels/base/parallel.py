"""Independent tasks, run through joblib with a progress bar."""

import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Protocol, TypeVar

import numpy as np

from optmodels.base.arguments import require_count
from optmodels.base.errors import OptModelsError, OptModelsWarning, SpecificationError
from optmodels.base.limits import MAX_REPS
from optmodels.base.types import Seed

T = TypeVar("T")
Item = TypeVar("Item")
Item_co = TypeVar("Item_co", covariant=True)

_QUIET_SECONDS = 2.0
# Pyomo and Python's warning filters keep global state, so the threads of a worker take turns.
_turn = threading.RLock()
_thread = threading.local()


class _Counted(Protocol[Item_co]):
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Item_co]: ...


def _run(task: Callable[[Item], T], item: Item) -> T:
    with _turn:
        outer, _thread.busy = getattr(_thread, "busy", False), True
        try:
            return task(item)
        finally:
            _thread.busy = outer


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
    items: _Counted[Item],
    label: str,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    summarise: Callable[[list[T]], object] | None = None,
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
    summarise : callable, optional
        On Ctrl-C it gets the results up to the first unfinished task, so that slow tasks are not
        selected out. What it returns is the ``finished`` of the KeyboardInterrupt, which goes on.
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
    shown = results
    if progress or (progress is None and _watched()):
        from tqdm import tqdm

        shown = tqdm(results, label, len(items), delay=0 if progress else _QUIET_SECONDS)
    done: list[T] = []
    try:
        for result in shown:
            done.append(result)
    except KeyboardInterrupt as interrupt:
        if isinstance(results, Generator):  # so that joblib ends its workers
            with suppress(KeyboardInterrupt):
                results.throw(KeyboardInterrupt())
        if summarise is not None:
            _keep(
                interrupt, done, summarise, f"{label} stopped after {len(done):,} of {len(items):,}"
            )
        raise
    return done


def _keep(
    interrupt: KeyboardInterrupt, done: list[T], summarise: Callable[[list[T]], object], note: str
) -> None:
    """Put the finished work on the interrupt itself: a subclass would change the exit status."""
    vars(interrupt)["finished"] = None
    if not done:
        return
    try:
        vars(interrupt)["finished"] = summarise(done)
    except (OptModelsError, OptModelsWarning) as error:  # which must not take the interrupt's place
        interrupt.add_note(f"{note}, with no result. {error}")
    else:
        interrupt.add_note(
            f"{note}. Their result is this exception's `finished`: at a prompt or in a notebook, "
            "sys.last_value.finished."
        )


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


@dataclass(frozen=True)
class _Streams:
    """The children that ``root.spawn(count)`` would give, each made when it is due."""

    root: np.random.SeedSequence
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[np.random.SeedSequence]:
        for at in range(self.count):
            yield np.random.SeedSequence(self.root.entropy, spawn_key=(at,))


def streams(seed: Seed, reps: int) -> _Counted[np.random.SeedSequence]:
    """Return a random stream for each task. The first ones do not depend on `reps`."""
    require_count("reps", reps, most=MAX_REPS)
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    if seed is not None:
        require_count("seed", seed, 0)
    return _Streams(np.random.SeedSequence(seed), reps)
