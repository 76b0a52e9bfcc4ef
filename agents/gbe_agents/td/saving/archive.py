"""Saving an agent, and loading one."""

import dataclasses
from typing import Any

import numpy as np

from gbe_agents.archives import Refusal, opened
from gbe_agents.inference.task import TARGET, Task, untried
from gbe_agents.td.gradient.methods import Algorithm
from gbe_agents.td.saving.coding import AGENT, AgentDecoder, AgentEncoder
from gbe_agents.td.saving.earlier_runs import upgraded
from gbe_agents.td.saving.migrations import as_begun, migrated, version_begun
from gbe_agents.td.saving.schema import Earlier, SavedTask
from gbe_agents.td.saving.stand_ins import without_rows
from gbe_agents.td.stream.estimator import Estimator
from gbe_agents.td.stream.run import Run
from gbe_agents.td.traces import rows
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import batches
from gbe_gym.data.files import PathLike
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions
from gbe_gym.policies.base import Policy
from gbe_gym.policies.conversion import table_of
from gbe_gym.policies.example import Example

EXAMPLE_ROWS = 16


def save(estimator: Estimator, path: PathLike, truth_holds: bool) -> Run | None:
    """Return the run as it was saved. Rows that are still held back go in as their run, whose defaults are final."""
    run = without_rows(estimator.current()) if estimator.steps else None
    if run is not None and not truth_holds:
        run = dataclasses.replace(run, own_problem=False)
    state = {
        "task": _saved_task(estimator.task),
        "method": estimator.method,
        "rule": estimator.rule,
        "seed": estimator.task.seed,
        "run": run,
        "fingerprint": _fingerprint(estimator, run, None if run is None else made_up_rows(run)),
        "begun": version_begun(estimator.method),
    }
    encoder = AgentEncoder()
    tree = {name: encoder.encode(value, name) for name, value in state.items()}
    encoder.write(path, functions=list(encoder.functions.values()), state=tree)
    return run


def load(path: PathLike, functions: dict[str, Any], inspected: InspectedEnv | None) -> Estimator:
    with opened(path, "agent") as archive:
        decoder = AgentDecoder(AGENT, archive, path)
        decoder.functions = _functions(decoder.document, functions, inspected, path)
        state = {name: decoder.decode(node) for name, node in decoder.document["state"].items()}
        state = migrated("State", state, decoder.version)
        method = as_begun(state["method"], state["begun"])
        task = _task(state["task"], state["seed"])
        saved = state["fingerprint"]
        held = state.get("held", [])
    run = state["run"]
    if isinstance(run, Run):
        example: Transitions | None = made_up_rows(run)
    else:
        example = held[0][1][:EXAMPLE_ROWS] if held else run and run.example
    if run is not None or held:
        task = task.tried_on(_example(run, example, inspected))
    estimator = Estimator(task, method, state["rule"])
    for name, now in _fingerprint(estimator, run, example).items():
        then = saved.get(name, now)  # an earlier version has fewer
        if now.shape != then.shape or not np.allclose(now, then, rtol=1e-3, atol=1e-5):
            raise ValueError(
                f"{name.split()[0]} gives other results than the one that {path} was saved with. Pass that one."
            )
    run = upgraded(run, method, task.values == "action") if isinstance(run, Earlier) else run
    estimator = Estimator(task, method, state["rule"], run)
    estimator.task = dataclasses.replace(task, keeps_returns=True)
    estimator.update(held)
    return estimator


def made_up_rows(run: Run) -> Transitions:
    """Return a few, from the run's sample, to recognise functions by."""
    observations = batches.take(run.sample.observations, slice(EXAMPLE_ROWS))
    zeros = np.zeros(batches.length(observations), np.int64)
    return Transitions(
        observations, run.actions[zeros], zeros, observations, zeros, zeros, None, None, source=run.source
    )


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


def _example(run: Run | None, first: Transitions | None, inspected: InspectedEnv | None) -> Example:
    """Return what to try the policies on."""
    observations = run.sample.observations if run else first and first.observations
    origin = run or first
    source = origin.source if origin else Source()
    if inspected is not None:
        return Example.of_spaces(observations, inspected.action_space, source)
    return Example.of(observations, first.actions if first else np.zeros(1, np.int64), source)


def _functions(
    document: dict[str, Any], given: dict[str, Any], inspected: InspectedEnv | None, path: PathLike
) -> dict[str, Any]:
    needed = document["functions"]
    borrowed = document["state"]["task"]["fields"]["borrowed"]["tuple"]
    if unknown := [name for name in given if name not in needed]:
        wanted = ", ".join(needed) or "none"
        raise Refusal(f"{path} has no use for {', '.join(unknown)}. The functions that it needs: {wanted}.")
    found = {
        name: inspected.borrow(name) for name in needed if inspected and name in borrowed and name not in given
    } | given
    if missing := [name for name in needed if found.get(name) is None]:
        call = ", ".join(f"{name}=..." for name in missing)
        raise Refusal(f"{path} was saved with functions that a file cannot hold. Pass them: load(path, {call}).")
    return found


def _fingerprint(estimator: Estimator, run: Run | None, example: Transitions | None) -> dict[str, np.ndarray]:
    """What the task's functions give on a few rows, to recognise them by on loading."""
    task, found = estimator.task, {}
    if isinstance(estimator.method, Algorithm):
        found["update"] = estimator.method._update.fingerprint
    if run is not None:
        observations = batches.take(run.sample.observations, slice(EXAMPLE_ROWS))
        table = rows.feature_table(run.features, observations, run.source.where)
        found["features"] = rows.times(table, np.cos(np.arange(rows.width(table))))
        if task.target is not None and task.target.actions is not None:
            found["target"] = task.target.distribution(observations)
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
