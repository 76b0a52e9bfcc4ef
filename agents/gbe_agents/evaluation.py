"""One call from data, or from log files, to a report."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from gbe_agents.choice import answer
from gbe_agents.reports import progress
from gbe_agents.reports.report import Report, make_report
from gbe_agents.reports.tensorboard import log_reports
from gbe_agents.seam.dataset import Dataset
from gbe_agents.seam.method import Method
from gbe_agents.seam.question import Question, Start
from gbe_agents.traces.rules import Rule
from gbe_gym.data import checks
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import Discount, Ends, FeatureMap, Frame, Policy, is_frame
from gbe_gym.data.workers import Map, open_mapper


def evaluate(
    transitions: Transitions | Iterable[Transitions] | Frame,
    *,
    gamma: Discount | None = None,
    features: FeatureMap | None = None,
    trace: Rule | None = None,
    target: Policy | None = None,
    values: str = "state",
    start: Start = "episodes",
    seed: int | None = 0,
    horizon: int | None = None,
    method: Method | None = None,
    device: str = "cpu",
    tensorboard_log: PathLike | None = None,
    progress_bar: bool | None = None,
) -> Report:
    """The target policy's value, with a 95% interval, warnings and baselines.

    Args:
        transitions: the data, a pandas or polars frame, or consecutive pieces, which are read one at a time.
        gamma: the discount, unless the data have `discounts`. Under a horizon it is 1 by default.
        features: a feature function; by default one is chosen from the data.
        trace: the rule that sets lambda; `Auto()` by default.
        target: the policy to evaluate, in place of the data's `target_probs`.
        values: "state" or "action", for the linear methods.
        start: the states to average over: "episodes" (their starts), "visited", or a batch of observations.
        seed: for the default features and the networks.
        horizon: count only an episode's first so many steps, which gives its return.
        method: `LSTD()`, a gradient method, `FQE()` or `ModelBased()`. By default one is chosen.
        device: where networks are fitted.
        tensorboard_log: a folder for the estimate and the networks' losses.
        progress_bar: whether to show the networks' progress; by default, on a terminal.
    """
    question = Question(
        targets={"target": target},
        gamma=gamma,
        horizon=horizon,
        features=features,
        trace=trace,
        values=values,
        start=start,
        seed=seed,
        device=device,
        tensorboard_log=tensorboard_log,
        progress_bar=progress.wanted(progress_bar),
    )
    report = make_report(answer(as_dataset(transitions), question, method).by_name["target"])
    log_reports(question, {"target": report}, named=False)
    return report


def evaluate_logs(
    paths: PathLike | Iterable[PathLike],
    *,
    gamma: Discount | None = None,
    features: FeatureMap | None = None,
    trace: Rule | None = None,
    target: Policy | None = None,
    values: str = "state",
    start: Start = "episodes",
    seed: int | None = 0,
    horizon: int | None = None,
    method: Method | None = None,
    columns: Mapping[str, str] | None = None,
    ends: Ends | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "cpu",
    tensorboard_log: PathLike | None = None,
    progress_bar: bool | None = None,
) -> Report:
    """`evaluate` for log files, which the linear methods read in chunks, so that they may have any size.

    Several files are one log, in the order given. LSTD sums them on `workers` processes, by default one for each
    core, or on the Dask cluster at the address `scheduler`. `columns` and `ends` are as for `gbe_gym.logs.read`.
    """
    data = open_logs(paths, columns, ends, workers, scheduler, progress.wanted(progress_bar))
    return evaluate(
        data,
        gamma=gamma,
        features=features,
        trace=trace,
        target=target,
        values=values,
        start=start,
        seed=seed,
        horizon=horizon,
        method=method,
        device=device,
        tensorboard_log=tensorboard_log,
        progress_bar=progress_bar,
    )


def as_dataset(data: Any) -> Dataset:
    if is_frame(data):
        from gbe_gym.logs.reader import Log

        return Dataset(Log([data]))
    return data if isinstance(data, Dataset) else Dataset(data)


def open_logs(
    paths: PathLike | Iterable[PathLike],
    columns: Mapping[str, str] | None,
    ends: Ends | None,
    workers: int | None,
    scheduler: str | None,
    progress_bar: bool,
) -> Dataset:
    from gbe_gym.logs.reader import Log

    if workers is not None:
        checks.setting(workers, "workers", 1)
    log = Log([paths] if isinstance(paths, str | os.PathLike) else list(paths), columns, ends)

    class Chunks:
        def __iter__(self) -> Iterator[Transitions]:
            return progress.following(log.chunks, "Reading", progress_bar)

    @contextmanager
    def sharding() -> Iterator[tuple[Sequence[Iterable[Transitions]], Map]]:
        with open_mapper(workers, scheduler) as mapper, progress.progress_bar(progress_bar) as bar:
            yield (
                log.shards(mapper),
                lambda job, parts: bar.track(mapper(job, parts), len(parts), description="Summing"),
            )

    return Dataset(Chunks(), sharding if len(log.files) > 1 or scheduler is not None else None)
