"""Running jobs on this machine's cores, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gbe_gym.data.extras import require

ATTEMPTS = 3  # at a job whose worker is lost

Map = Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterator[Any]]


@contextmanager
def open_mapper(workers: int | None, scheduler: str | None) -> Iterator[Map]:
    """A way to run jobs that yields their results in order."""
    if scheduler is None:
        yield lambda function, jobs: _on_cores(function, jobs, workers)
        return
    distributed = require("distributed", "dask")
    with distributed.Client(scheduler, timeout=15, set_as_default=False) as client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise OSError(f"The Dask scheduler at {scheduler} has had no worker for a minute. Start one.") from None

        def on_cluster(function: Callable[..., Any], jobs: list[tuple[Any, ...]]) -> Iterator[Any]:
            # Dask reruns a lost worker's jobs by itself. A closure keeps it from searching the arguments.
            futures = [client.submit(lambda job=job: function(*job), pure=False) for job in jobs]
            while futures:
                try:
                    yield futures.pop(0).result()
                except distributed.KilledWorker as error:
                    raise OSError("Dask workers keep dying on one file. Give them more memory.") from error

        yield on_cluster


def _end_with(parent: int) -> None:
    """A worker would outlive a parent that is killed, and finish its job for nobody."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cores(function: Callable[..., Any], jobs: list[tuple[Any, ...]], workers: int | None) -> Iterator[Any]:
    from joblib import Parallel, cpu_count, delayed
    from joblib.externals.loky import BrokenProcessPool

    done = failures = 0
    while done < len(jobs):
        count = min(workers or cpu_count(), len(jobs))
        watching = {"initializer": _end_with, "initargs": (os.getpid(),)}
        pool = Parallel(count, return_as="generator", batch_size=1, max_nbytes=None, **watching)
        try:
            for result in pool(delayed(function)(*job) for job in jobs[done:]):
                done, failures = done + 1, 0
                yield result
        except BrokenProcessPool as error:
            failures += 1
            if failures == ATTEMPTS:
                raise OSError("Worker processes keep dying, perhaps for lack of memory. Try --workers 1.") from error
