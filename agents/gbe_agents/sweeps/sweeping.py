"""`sweep`: many settings, on the same runs."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.reports import progress
from gbe_agents.sweeps.study import Study
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.traces.rules import Rule
from gbe_gym.data.files import PathLike
from gbe_gym.data.workers import open_mapper


def sweep(
    env: gym.Env | Callable[[int], gym.Env],
    settings: Mapping[Any, tuple[LinearMethod, Rule | None]],
    *,
    steps: int,
    runs: int,
    seed: int = 0,
    points: int = 100,
    workers: int | None = None,
    scheduler: str | None = None,
    tensorboard_log: PathLike | None = None,
    progress_bar: bool | None = None,
) -> Study:
    """Learn an environment's predictions under each setting, and measure the errors along the way.

    Settings whose step sizes and rules are plain numbers run side by side, in single precision, hundreds of times as
    fast as one at a time. Any others run one by one. A setting that diverges stops no other.

    Args:
        env: An environment that knows its true values, or a function of the run's number that makes one.
        settings: From any labels to `(method, trace)`.
        steps: Of each run.
        runs: How many. Run number n has the stream of `collect(env, steps, seed=seed + n)`.
        seed: That of the first run.
        points: How many errors are measured in a run, at the middles of equal stretches.
        workers: How many processes share the runs. By default there is one for each core.
        scheduler: The address of a Dask cluster to run them on.
        tensorboard_log: A folder for each setting's mean curve and its hyperparameters.
        progress_bar: Whether to show progress. By default it is shown on a terminal.

    Examples:
        >>> from gbe_agents import TD, Constant
        >>> settings = {size: (TD(step_size=size), Constant(0.9)) for size in (0.0001, 0.01, 10)}
        >>> study = sweep(gym.make("GBECollision-v0"), settings, steps=5000, runs=2, workers=1)
        >>> study.best(), study.diverged
        (0.01, [10])
    """
    from gbe_agents.sweeps.lanes import in_blocks  # SciPy is slow to import
    from gbe_agents.sweeps.runs import Plan, errors_of

    for name, count in {"steps": steps, "runs": runs, "points": points, "workers": workers or 1}.items():
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number, 1 or more; got {count!r}.")
    if steps < 2 * points:
        raise ValueError(f"{steps} steps are too few for {points} points. Pass at most half as many points.")
    if not (isinstance(env, gym.Env) or callable(env)):
        raise ValueError(f"env must be an environment, or a function of the run's number that makes one; got {env!r}.")
    pairs = _checked(settings)
    blocks, others = in_blocks(pairs)
    times = (2 * np.arange(points) + 1) * steps // (2 * points)
    plan = Plan(env, steps, times, seed, len(pairs), blocks, {place: pairs[place] for place in others})
    errors = np.empty((len(pairs), runs, points), np.float32)
    with open_mapper(workers, scheduler) as mapper, progress.progress_bar(progress.wanted(progress_bar)) as bar:
        results = mapper(errors_of, [(plan, number) for number in range(runs)])
        for number, found in enumerate(bar.track(results, runs, description="Sweeping")):
            errors[:, number] = found
    study = Study(dict(zip(settings, errors, strict=True)), dict(settings), times)
    if tensorboard_log is not None:
        from gbe_agents.sweeps.boards import write_runs

        write_runs(study, tensorboard_log)
    return study


def _checked(settings: Mapping[Any, Any]) -> list[tuple[LinearMethod, Rule | None]]:
    if not isinstance(settings, Mapping) or not settings:
        raise ValueError("settings must be a dict from labels to (method, trace), with at least one entry.")
    task = Task()
    for label, pair in settings.items():
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (is_pair and isinstance(pair[0], LinearMethod) and isinstance(pair[1], Rule | None)):
            raise ValueError(
                f"settings[{label!r}] must be (method, trace), such as (TD(step_size=0.01), Constant(0.9))."
            )
        if pair[1] is not None:
            pair[0]._own_rule(pair[1], task)
    return [(method, rule) for method, rule in settings.values()]
