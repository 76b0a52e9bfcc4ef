"""Summing many log files as independent shards, on this machine's cores or on a Dask cluster.

A first pass checks and counts each file. That fixes every row's number and one catalogue of observations,
so the shards fill the same blocks as one pass over all the files would, and their sums simply add.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gbe_agents.methods.base import Method
from gbe_agents.steps.task import Task
from gbe_agents.stream.estimator import Estimator, check_layout, snapshot
from gbe_agents.stream.run import Run
from gbe_gym import _batches as batches
from gbe_gym._extras import require
from gbe_gym.features.tabular import Catalogue
from gbe_gym.logs.reader import Log
from gbe_gym.transitions import Transitions, columns, unchecked

ATTEMPTS = 3  # at a shard whose worker is lost

Map = Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterator[Any]]


def sum_shards(
    estimator: Estimator, logs: Sequence[Log], mapper: Map, advance: Callable[[float], None]
) -> tuple[Run, list[str]]:
    """The run over all the files, and the readers' notes. `advance` is told each share of the work done."""
    run = estimator.empty_run(chunk for log in logs for chunk in _chunks(log))
    features, counts, notes = run.features, [], []
    for count, entries, said in mapper(_survey, [(log, estimator.method, run) for log in logs]):
        counts.append(count)
        notes += said
        features = features if entries is None else features.including(entries)
        advance(0.2 / len(logs))
    if features is not run.features:
        run.grow(features, run.width // run.features.n_features * features.n_features, estimator.method)
    run.learner.prepare(sum(counts))
    empty, positions = snapshot(run), np.cumsum([0, *counts[:-1]]).tolist()
    jobs = [(log, estimator.task, estimator.method, empty, first) for log, first in zip(logs, positions, strict=True)]
    for log, count, shard in zip(logs, counts, mapper(_learn, jobs), strict=True):
        if shard.tally.steps != count:
            raise ValueError(f"{log.path} changed while it was being read. Try again once it is complete.")
        run.absorb(shard)
        advance(0.8 / len(logs))
    return run, notes


def _chunks(log: Log) -> Iterator[Transitions]:
    """A file's chunks. Its first row never continues another file's last."""
    for chunk in log:
        yield unchecked(columns(chunk), replace(chunk._source, assumed_start=False))


def _survey(log: Log, method: Method, run: Run) -> tuple[int, np.ndarray | None, list[str]]:
    count, catalogue = 0, run.features if isinstance(run.features, Catalogue) else None
    for chunk in log:
        check_layout(chunk, run.sample.observations)
        count += len(chunk)
        if catalogue is not None:
            onward = batches.take(chunk.next_observations, np.flatnonzero(~chunk.terminated))
            catalogue = catalogue.including(batches.flatten(batches.concatenate([chunk.observations, onward])))
            method._check_size(catalogue.n_features, run.rule, sparse=True)
    return count, None if catalogue is None else catalogue.entries, log.notes


def _learn(log: Log, task: Task, method: Method, empty: Run, position: int) -> Run:
    run = snapshot(empty)
    run.position = position
    for chunk in _chunks(log):
        run.add(chunk, 0, task, method)
    return run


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


def _on_cores(function: Callable[..., Any], jobs: list[tuple[Any, ...]], workers: int | None) -> Iterator[Any]:
    from joblib import Parallel, cpu_count, delayed
    from joblib.externals.loky import BrokenProcessPool

    done = failures = 0
    while done < len(jobs):
        pool = Parallel(min(workers or cpu_count(), len(jobs)), return_as="generator", batch_size=1, max_nbytes=None)
        try:
            for result in pool(delayed(function)(*job) for job in jobs[done:]):
                done, failures = done + 1, 0
                yield result
        except BrokenProcessPool as error:
            failures += 1
            if failures == ATTEMPTS:
                raise OSError("Worker processes keep dying, perhaps for lack of memory. Try --workers 1.") from error
