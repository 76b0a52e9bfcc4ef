"""One call from data, or from log files, to a report."""

import itertools
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from gbe_agents.answer import Answer, check_start
from gbe_agents.callbacks import progress_bar as make_bar
from gbe_agents.environment import make_task
from gbe_agents.methods.base import Method
from gbe_agents.methods.lstd import LSTD
from gbe_agents.report import Report
from gbe_agents.stream.estimator import Estimator
from gbe_agents.traces.rules import Rule, TreeBackup
from gbe_gym import _checks as checks
from gbe_gym import _policy
from gbe_gym._files import PathLike
from gbe_gym.transitions import Transitions, is_discrete

FELL_BACK = (
    "The data have no behavior probabilities, so the estimate uses action values with Tree Backup, which "
    "needs none. Its interval covers noise alone, and it can be biased unless the observations are discrete. "
    "Log behavior_probs for a full report."
)


def evaluate(
    transitions: Transitions | Iterable[Transitions],
    *,
    gamma: Any = None,
    features: Any = None,
    trace: Rule | None = None,
    target: Any = None,
    values: str = "state",
    start: Any = "episodes",
    seed: int | None = 0,
) -> Report:
    """The target policy's value, with a 95% interval, warnings and baselines.

    Args:
        transitions: the data, or consecutive pieces of them, which are read one at a time.
        gamma: the discount, unless the data have `discounts`.
        features: a feature function; by default one is chosen from the first rows.
        trace: the rule that sets lambda; `Auto()` by default.
        target: the policy to evaluate, in place of the data's `target_probs`.
        values: "state" or "action".
        start: the states to average over: "episodes" (their starts), "visited", or a batch of observations.
        seed: for the default features.
    """
    check_start(start)
    settings = {"gamma": gamma, "features": features, "trace": trace, "target": target, "values": values}
    answer, warnings = answer_from(transitions, seed=seed, **settings)
    return report_of(answer, start, warnings)


def evaluate_logs(
    paths: PathLike | Iterable[PathLike],
    *,
    gamma: Any = None,
    features: Any = None,
    trace: Rule | None = None,
    target: Any = None,
    values: str = "state",
    start: Any = "episodes",
    seed: int | None = 0,
    method: Method | None = None,
    columns: Mapping[str, str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress_bar: bool = False,
) -> Report:
    """`evaluate` for log files of any size, which are read in chunks.

    Several files are independent shards, each of whole episodes. They are summed by `workers` processes, by
    default one for each core, or by the Dask cluster at the address `scheduler`. `columns` is as for
    `gbe_gym.logs.read`.
    """
    from gbe_agents.stream.shards import open_mapper, sum_shards
    from gbe_gym.logs.reader import Log

    check_start(start)
    if workers is not None:
        checks.setting(workers, "workers", 1)
    logs = [Log(path, columns) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not logs:
        raise ValueError("No log files were given.")
    if len({log.path.resolve() for log in logs}) < len(logs):
        raise ValueError("A log file is named twice, which would make the interval too narrow. Name each once.")
    settings = {"gamma": gamma, "features": features, "trace": trace, "target": target, "values": values}
    with make_bar(progress_bar) as bar:
        job = bar.add_task("Evaluating", total=1)
        if len(logs) == 1 and scheduler is None:
            chunks = logs[0].chunks(lambda share: bar.update(job, completed=share))
            answer, warnings = answer_from(chunks, seed=seed, method=method, **settings)
            notes = logs[0].notes
        else:
            if not isinstance(method, LSTD | None):
                raise ValueError("Only LSTD can be summed over shards. Give a gradient method one file.")
            estimator, warnings = _estimator(next(iter(logs[0])), seed=seed, method=method, **settings)
            with open_mapper(workers, scheduler) as mapper:
                run, notes = sum_shards(estimator, logs, mapper, lambda share: bar.advance(job, share))
            answer = Answer(run, estimator.task)
    report = report_of(answer, start, warnings)
    return replace(report, notes=report.notes + notes)


def answer_from(transitions: Transitions | Iterable[Transitions], **settings: Any) -> tuple[Answer, list[str]]:
    if isinstance(transitions, str | os.PathLike):
        raise TypeError("Expected Transitions, but got a path. Use evaluate_logs(path), or gbe_gym.logs.read(path).")
    chunks = filter(len, [transitions] if isinstance(transitions, Transitions) else transitions)
    first = next(chunks, None)
    if first is None:
        raise ValueError("There are no transitions, so there is nothing to estimate from.")
    if not isinstance(first, Transitions):
        raise TypeError(f"Expected gbe_gym.Transitions, or an iterable of them; got {type(first).__name__}.")
    estimator, warnings = _estimator(first, **settings)
    estimator.update((0, chunk) for chunk in itertools.chain([first], chunks))
    return Answer(estimator.current(), estimator.task), warnings


def report_of(answer: Answer, start: Any, warnings: list[str]) -> Report:
    report = answer.report(start)
    return replace(report, warnings=warnings + report.warnings)


def _estimator(
    first: Transitions,
    trace: Rule | None,
    values: str,
    seed: int | None,
    method: Method | None = None,
    **given: Any,
) -> tuple[Estimator, list[str]]:
    """Data without behavior probabilities leave one way open, which is taken and announced."""
    warnings = []
    if first.behavior_probs is None and (trace is None or isinstance(trace, TreeBackup)):
        if not (is_discrete(first.actions) and _policy.has_distribution(_policy.checked(given["target"], "target"))):
            raise ValueError(
                f"{first._source.name or 'The data'}: there are no behavior_probs. Without them a policy can be "
                "evaluated only if the actions are discrete and the whole target policy is given, as target= or "
                "with --target. If the column has another name, pass --column behavior_probs=NAME."
            )
        warnings = [] if (trace and values == "action") else [FELL_BACK]
        trace, values = trace or TreeBackup(), "action"
    task = make_task(None, values, None, behavior=None, true_values=None, **given)
    return Estimator(task, method, trace, seed), warnings
