"""Summing the shards of a log, each on a worker.

A first pass checks and counts each shard. That fixes every row's number and one catalogue of observations,
so the shards fill the same blocks as one pass over all the files would, and their sums simply add.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.groups import hashed, positions_of
from gbe_agents.inference.task import Task
from gbe_agents.td.method import MOST_BLOCKS, LinearMethod
from gbe_agents.td.stream.estimator import Estimator, snapshot
from gbe_agents.td.stream.run import Run
from gbe_gym.data import batches
from gbe_gym.data.remarks import Remark
from gbe_gym.data.transitions import Transitions, check_layout, columns, select, unchecked, with_columns
from gbe_gym.data.workers import Map
from gbe_gym.features.tabular import Catalogue, exact_rows

CLUSTER_BLOCKS = 16
Shard = Iterable[Transitions]


def sum_shards(estimator: Estimator, data: Dataset, shards: Sequence[Shard], mapper: Map) -> Run:
    run = estimator.empty_run(chunk for shard in shards for chunk in _chunks(shard))
    features, counts = run.features, []
    for count, entries, remarks in mapper(_survey, [(shard, estimator.method, run) for shard in shards]):
        counts.append(count)
        data.remarks += remarks
        features = features if entries is None else features.including(entries)
    if features is not run.features:
        run.grow(features, run.width // run.features.n_features * features.n_features, estimator.method)
    run.learner.prepare(sum(counts))
    empty = snapshot(run)
    positions = np.cumsum([0, *counts[:-1]]).tolist()
    jobs = [(shard, estimator.task, estimator.method, empty, at) for shard, at in zip(shards, positions, strict=True)]
    for shard, count, learned in zip(shards, counts, mapper(_learn, jobs), strict=True):
        if learned.statistics.steps != count:
            raise ValueError(f"{shard} changed while it was being read. Try again once it is complete.")
        run.absorb(learned)
    return run


def sum_clusters(estimator: Estimator, data: Transitions) -> Run:
    """Noise is measured between blocks of rows, so each block is given whole clusters."""
    assert data.clusters is not None
    blocks = hashed(data.clusters) % CLUSTER_BLOCKS
    data = with_columns(data, episode_starts=positions_of(data).steps == 0)
    run = estimator.empty_run([data])
    size = run.learner.prepare(MOST_BLOCKS * int(np.bincount(blocks).max()))
    for block in np.unique(blocks).tolist():
        run.position = block * size
        for chunk in _chunks([select(data, np.flatnonzero(blocks == block))]):
            run.add(chunk, 0, estimator.task, estimator.method)
    return run


def _chunks(shard: Shard) -> Iterator[Transitions]:
    """A shard's first row never continues another shard's last."""
    for chunk in filter(len, shard):
        yield unchecked(columns(chunk), replace(chunk.source, assumed_start=False))


def _survey(shard: Shard, method: LinearMethod, run: Run) -> tuple[int, np.ndarray | None, list[Remark]]:
    count, catalogue = 0, run.features if isinstance(run.features, Catalogue) else None
    remarks: list[Remark] = []
    for chunk in shard:
        check_layout(chunk, run.sample.observations)
        count += len(chunk)
        remarks += chunk.source.remarks
        if catalogue is not None and len(chunk):
            onward = batches.take(chunk.next_observations, np.flatnonzero(~chunk.terminated))
            catalogue = catalogue.including(exact_rows(batches.concatenate([chunk.observations, onward])))
            if run.learner.needs_room:
                method._check_size(catalogue.n_features, run.rule, sparse=True)
    return count, None if catalogue is None else catalogue.entries, remarks


def _learn(shard: Shard, task: Task, method: LinearMethod, empty: Run, position: int) -> Run:
    run = snapshot(empty)
    run.position = position
    for chunk in _chunks(shard):
        run.add(chunk, 0, task, method)
    return run
