"""Saving an agent, and loading one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import Space

from gbe_agents.archives import Refusal, opened
from gbe_agents.inference.task import TARGET, Task, untried
from gbe_agents.td.saving.coding import AGENT, AgentDecoder, AgentEncoder
from gbe_agents.td.saving.migrations import as_begun, migrated, version_begun
from gbe_agents.td.saving.schema import SavedTask
from gbe_agents.td.stream.estimator import StreamingEstimator
from gbe_agents.td.stream.run import EXAMPLE_ROWS
from gbe_agents.td.traces import rows
from gbe_gym.data import batches
from gbe_gym.data.files import PathLike
from gbe_gym.policies.base import Policy
from gbe_gym.policies.conversion import table_of
from gbe_gym.policies.example import Example


def save(estimator: StreamingEstimator, path: PathLike, truth_holds: bool) -> None:
    task, run = estimator.task, estimator.run
    if run is not None and not truth_holds:
        run = dataclasses.replace(run, own_problem=False)
    if run is not None and run.journal is not None:
        run = dataclasses.replace(run, learner=None, journal=run.journal.packed())  # type: ignore[arg-type]
    state = {
        "task": _saved_task(task),
        "method": estimator.method,
        "rule": estimator.rule,
        "seed": task.seed,
        "held": estimator.held,
        "run": run,
        "fingerprint": _fingerprint(estimator),
        "begun": version_begun(estimator.method),
    }
    encoder = AgentEncoder()
    tree = {name: encoder.encode(value, name) for name, value in state.items()}
    encoder.write(path, functions=list(encoder.functions.values()), state=tree)


def load(
    path: PathLike, functions: dict[str, Any], from_environment: Callable[[str], Any], action_space: Space | None
) -> StreamingEstimator:
    with opened(path, "agent") as archive:
        decoder = AgentDecoder(AGENT, archive, path)
        decoder.functions = _functions(decoder.document, functions, from_environment, path)
        state = {name: decoder.decode(node) for name, node in decoder.document["state"].items()}
        state = migrated("State", state, decoder.version)
        method = as_begun(state["method"], state["begun"])
        estimator = StreamingEstimator(_task(state["task"], state["seed"]), method, state["rule"])
        estimator.held = state["held"]
        estimator.run = state["run"]
        saved = state["fingerprint"]
    if (example := _example(estimator, action_space)) is not None:
        estimator.task = estimator.task.tried_on(example)
    for name, now in _fingerprint(estimator).items():
        then = saved.get(name, now)  # a file of version 1 has fewer
        if now.shape != then.shape or not np.allclose(now, then, rtol=1e-3, atol=1e-5):
            raise ValueError(
                f"{name.split()[0]} gives other results than the one that {path} was saved with. Pass that one."
            )
    estimator.replay_journal()
    return estimator


def functions_needed(path: PathLike) -> list[str]:
    with opened(path, "agent") as archive:
        return list(AgentDecoder(AGENT, archive, path).document["functions"])


def _saved_task(task: Task) -> SavedTask:
    """An environment's true values are left out, since they come back with it."""
    return SavedTask(
        features=task.features,
        gamma=task.gamma,
        target=_as_given(task.target),
        behavior=_as_given(task.behavior),
        values=task.values,
        interest=task.interest,
        true_values=None if "true_values" in task.borrowed else task.true_values,
        borrowed=tuple(name for name in task.borrowed if name != "true_values"),
    )


def _as_given(policy: Policy | None) -> object:
    if policy is None:
        return None
    table = table_of(policy)
    if table is not None and table.states is None and table.actions is None:
        return table.probabilities
    return policy if policy.given is None else policy.given


def _task(saved: SavedTask, seed: int | None) -> Task:
    settings = dict(vars(saved))
    target = untried(settings.pop("target"), "target")
    behavior = untried(settings.pop("behavior"), "behavior")
    return Task(targets={TARGET: target}, behavior=behavior, seed=seed, **settings)


def _example(estimator: StreamingEstimator, action_space: Space | None) -> Example | None:
    """What to try the policies on. None if the agent has seen no data."""
    run = estimator.run
    if run is None:
        if not estimator.held:
            return None
        rows_held = estimator.held[0][1]
        observations, source, actions = rows_held.observations, rows_held.source, rows_held.actions
    else:
        observations, source = run.sample.observations, run.source
        actions = np.zeros(1, np.int64) if run.example is None else run.example.actions
    if action_space is not None:
        return Example.of_spaces(observations, action_space, source)
    return Example.of(observations, actions, source)


def _functions(
    document: dict[str, Any], given: dict[str, Any], from_environment: Callable[[str], Any], path: PathLike
) -> dict[str, Any]:
    needed = document["functions"]
    borrowed = document["state"]["task"]["fields"]["borrowed"]["tuple"]
    if unknown := [name for name in given if name not in needed]:
        wanted = ", ".join(needed) or "none"
        raise Refusal(f"{path} has no use for {', '.join(unknown)}. The functions that it needs: {wanted}.")
    found = {name: from_environment(name) for name in needed if name in borrowed and name not in given} | given
    if missing := [name for name in needed if found.get(name) is None]:
        call = ", ".join(f"{name}=..." for name in missing)
        raise Refusal(f"{path} was saved with functions that a file cannot hold. Pass them: load(path, {call}).")
    return found


def _fingerprint(estimator: StreamingEstimator) -> dict[str, np.ndarray]:
    """What the task's functions give on a few rows, to recognise them by on loading."""
    run, task, found = estimator.run, estimator.task, {}
    if run is not None:
        observations = batches.take(run.sample.observations, slice(16))
        table = rows.feature_table(run.features, observations, run.source.where)
        found["features"] = rows.times(table, np.cos(np.arange(rows.width(table))))
        if task.target is not None and task.target.actions is not None:
            found["target"] = task.target.distribution(observations)
    first_held = estimator.held[0][1][:EXAMPLE_ROWS] if estimator.held else None
    example = run.example if run else first_held
    if example is None:
        return found
    if task.target is not None:
        found["target on rows"] = np.log(task.target.logged_probs(example) + 1e-3)
    for name in ("gamma", "interest"):
        if callable(function := getattr(task, name)):
            found[f"{name} on rows"] = np.asarray(function(example.next_observations), dtype=np.float64)
    if run is None and task.features is not None:
        table = rows.feature_table(task.features, example.observations, example.source.where)
        found["features on rows"] = rows.times(table, np.cos(np.arange(rows.width(table))))
    return found
