"""`sweep`: many settings, on the same runs."""

import math
import numbers
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.reports import progress
from gbe_agents.sweeps.blocks import Setting, in_blocks
from gbe_agents.sweeps.experience import Asked
from gbe_agents.sweeps.runs import Plan, run_all
from gbe_agents.sweeps.study import Study
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.traces.rules import Rule
from gbe_gym.collection.wrappers import EnvironmentLike, as_environment
from gbe_gym.data import checks
from gbe_gym.data.files import PathLike, check_writable
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import Discount, FeatureMap, StateFunction
from gbe_gym.data.workers import open_mapper
from gbe_gym.policies.base import PolicyLike

SHARED_STEPS = 2**20  # over the runs that are held at once, so that they can share the calls of their schedules


def sweep(
    env: EnvironmentLike | Transitions | Callable[[int], EnvironmentLike | Transitions],
    settings: Mapping[Any, tuple[LinearMethod, Rule | None]],
    *,
    steps: int | None = None,
    runs: int = 1,
    features: FeatureMap | None = None,
    target: PolicyLike | None = None,
    behavior: PolicyLike | None = None,
    gamma: Discount | None = None,
    true_values: StateFunction | None = None,
    keep_weights: bool = False,
    seed: int = 0,
    points: int = 100,
    workers: int | None = None,
    scheduler: str | None = None,
    tensorboard_log: PathLike | None = None,
    progress_bar: bool | None = None,
) -> Study:
    """Learn under each setting on the same runs, and measure the errors along the way.

    Gradient methods with given step sizes, under rules of plain numbers, run side by side in single precision. Any
    others run one by one. A setting that diverges stops no other. What is left out comes from the environment.

    Args:
        env: An environment or its id, recorded `Transitions`, or a function of the run's number that gives either.
        settings: From any labels to `(method, trace)`.
        steps: Of each run. Recorded transitions are by default shared out evenly among the runs.
        runs: How many. Run number n has the stream of `collect(env, steps, seed=seed + n)`, or the n-th stretch of
            recorded transitions.
        features: A function from a batch of observations to a (T, n) array.
        target: The policy to evaluate, in any form that `gbe_gym.policies.as_policy` takes.
        behavior: The policy that acts.
        gamma: The discount, as a number or a function of the observations.
        true_values: A function of the observations, to measure the errors against. They are weighted by the visits.
        keep_weights: Whether to fill `Study.weights`. True values are then not needed.
        seed: That of the first run.
        points: How many errors are measured in a run, at the middles of equal stretches.
        workers: How many processes share the runs. By default there is one for each core.
        scheduler: The address of a Dask cluster to run them on.
        tensorboard_log: A folder for each setting's mean curve and its hyperparameters.
        progress_bar: Whether to show progress. By default it is shown on a terminal.

    Examples:
        >>> from gbe_agents import TD, Constant
        >>> settings = {size: (TD(step_size=size), Constant(0.9)) for size in (0.0001, 0.01, 10)}
        >>> study = sweep("GBECollision-v0", settings, steps=5000, runs=2, workers=1)
        >>> study.best(), study.diverged
        (0.01, [10])
    """
    if steps is None and isinstance(env, Transitions) and isinstance(runs, numbers.Integral) and runs > 0:
        steps = len(env) // runs
    for name, count in {"runs": runs, "steps": steps, "points": points, "workers": workers or 1}.items():
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number, 1 or more; got {count!r}.")
    assert steps is not None
    if steps < 2 * points:
        raise ValueError(f"{steps} steps are too few for {points} points. Pass at most half as many points.")
    sources = _sources(env, steps, runs)
    pairs = _checked(settings)
    if tensorboard_log is not None:
        check_writable("tensorboard_log", Path(tensorboard_log), is_folder=True)
    times = (2 * np.arange(points) + 1) * steps // (2 * points)
    asked = Asked(features, target, behavior, gamma, true_values, keep_weights)
    plan = Plan(asked, times, steps, seed, len(pairs), *in_blocks(pairs))
    together = _runs_together(plan, runs, workers) if scheduler is None else 1
    jobs = [(plan, dict(enumerate(sources[first : first + together], first))) for first in range(0, runs, together)]
    errors, weights = np.empty((len(pairs), runs, points), np.float32), None
    with open_mapper(workers, scheduler) as mapper, progress.progress_bar(progress.wanted(progress_bar)) as bar:
        results = (result for found in mapper(run_all, jobs) for result in found)
        for number, result in enumerate(bar.track(results, runs, description="Sweeping")):
            errors[:, number] = result.errors
            if result.weights is not None:
                if weights is None:
                    checks.fits_in_memory(runs * result.weights.nbytes, "The weights", "Pass fewer settings or points.")
                    weights = np.empty((len(pairs), runs, *result.weights.shape[1:]))
                weights[:, number] = result.weights
    kept = {} if weights is None else dict(zip(settings, weights, strict=True))
    study = Study(dict(zip(settings, errors, strict=True)), dict(settings), times, kept)
    if tensorboard_log is not None:
        from gbe_agents.sweeps.boards import write_runs

        write_runs(study, tensorboard_log)
    return study


def _sources(env: Any, steps: int, runs: int) -> list[Any]:
    """Return where each run's rows come from."""
    if isinstance(env, Transitions):
        if steps * runs > len(env):
            raise ValueError(f"{runs:,} runs of {steps:,} steps need more than these {len(env):,} transitions.")
        return [env[number * steps : (number + 1) * steps] for number in range(runs)]
    return [env if callable(env) else as_environment(env)] * runs


def _runs_together(plan: Plan, runs: int, workers: int | None) -> int:
    if not any(block.is_scheduled for block in plan.blocks):
        return 1
    from joblib import cpu_count

    return max(min(math.ceil(runs / (workers or cpu_count())), SHARED_STEPS // plan.steps), 1)


def _checked(settings: Mapping[Any, Any]) -> list[Setting]:
    if not isinstance(settings, Mapping) or not settings:
        raise ValueError("settings must be a dict from labels to (method, trace), with at least one entry.")
    task = Task()
    for label, pair in settings.items():
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (is_pair and isinstance(pair[0], LinearMethod) and isinstance(pair[1], Rule | None)):
            raise ValueError(
                f"settings[{label!r}] must be (method, trace), such as (TD(step_size=0.01), Constant(0.9))."
            )
        pair[0]._check_rule(pair[1], task)
    return [(method, rule) for method, rule in settings.values()]
