"""Running many refits that share their data."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from math import ceil
from typing import Generic, TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from sklearn_window._helpers import progress as waiting

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Shared(Generic[Item, Outcome]):
    """A function that is costly to make and to send. Each thread of each worker makes its own."""

    def __init__(self, make: Callable[[], Callable[[Item], Outcome]]) -> None:
        self.make, self._local = make, threading.local()

    def ready(self) -> Callable[[Item], Outcome]:
        if not hasattr(self._local, "function"):
            self._local.function = self.make()
        function: Callable[[Item], Outcome] = self._local.function
        return function

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return type(self), (self.make,)

    def __sizeof__(self) -> int:
        """joblib sends an argument to a Dask cluster once, not with each task, if it is large."""
        return 1_000_000


def _run_batch(work: Shared[Item, Outcome], items: Sequence[Item]) -> list[Outcome]:
    return list(map(work.ready(), items))


def _batches(count: int, workers: int, progress: bool) -> Iterator[slice]:
    """Large ones first, since each has a cost, and small ones last, so that no worker waits."""
    done, least = 0, count / (100 * workers)
    most = count / (20 * workers) if progress else count
    while done < count:
        size = ceil(min(max((count - done) / (3 * workers), least), most))
        yield slice(done, done + size)
        done += size


def run_each(
    work: Shared[Item, Outcome],
    items: Sequence[Item],
    n_jobs: int | None,
    progress: bool,
    unit: str,
) -> list[Outcome]:
    """The outcomes in the order of the items. Without `progress`, only long work shows a bar."""
    from tqdm import tqdm

    count, delay = len(items), 0 if progress else waiting.PATIENCE
    progress = progress or waiting.is_watched()
    try:
        parallel = Parallel(n_jobs, batch_size=1, return_as="generator" if progress else "list")
    except ValueError:  # This backend cannot stream its results.
        parallel = Parallel(n_jobs, batch_size=1)
    batches = _batches(count, effective_n_jobs(n_jobs), progress)
    tasks = (delayed(_run_batch)(work, items[batch]) for batch in batches)
    outcomes: list[Outcome] = []
    # Under threads, scikit-learn, pandas and lifelines' wrapper restore the filters out of turn.
    with (
        warnings.catch_warnings(),
        waiting.counting_steps(None),
        tqdm(total=count, disable=not progress, unit=unit, delay=delay) as bar,
    ):
        for batch in parallel(tasks):
            outcomes += batch
            bar.update(len(batch))
    return outcomes
