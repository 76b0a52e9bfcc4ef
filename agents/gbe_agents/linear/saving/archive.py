"""Writing and reading the archive."""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from gbe_agents.linear.saving.schema import FORMAT, VERSION, migrated
from gbe_agents.linear.saving.tree import Encoder, decoded
from gbe_agents.linear.stream.estimator import StreamingEstimator
from gbe_agents.linear.stream.state import EXAMPLE_ROWS
from gbe_agents.traces import rows
from gbe_gym.data import batches, policy_calls
from gbe_gym.data.files import PathLike, replacing


def save(estimator: StreamingEstimator, path: PathLike, truth_holds: bool) -> None:
    task, run = estimator.task, estimator.run
    if "true_values" in task.borrowed:  # they come back with the environment
        borrowed = tuple(name for name in task.borrowed if name != "true_values")
        task = dataclasses.replace(task, true_values=None, borrowed=borrowed)
    if run is not None and not truth_holds:
        run = dataclasses.replace(run, own_problem=False)
    if run is not None and run.journal is not None:
        run = dataclasses.replace(run, learner=None, journal=run.journal.packed())  # type: ignore[arg-type]
    state = {"task": task, "method": estimator.method, "rule": estimator.rule, "seed": estimator.seed}
    state |= {"held": estimator.held, "run": run, "fingerprint": _fingerprint(estimator)}
    state["as_version_1"] = estimator.as_version_1
    encoder = Encoder()
    tree = {name: encoder.encode(value, name) for name, value in state.items()}
    document = {"format": FORMAT, "version": VERSION, "functions": encoder.names(), "state": tree}
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("agent.json", json.dumps(document))
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: PathLike, functions: dict[str, Any], from_environment: Callable[[str], Any]) -> StreamingEstimator:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read("agent.json"))
                version = _version(document, path)
                given = _functions(document, functions, from_environment, path)
                state = {name: decoded(node, archive, given, version) for name, node in document["state"].items()}
            state = migrated("State", state, version)
            estimator = StreamingEstimator(state["task"], state["method"], state["rule"], state["seed"])
            estimator.held, estimator.run, saved = state["held"], state["run"], state["fingerprint"]
            estimator.as_version_1 = state["as_version_1"]
        except _Refusal:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(f"{path} is damaged, or is not a saved agent ({error}). Restore it from a copy.") from None
    for name, now in _fingerprint(estimator).items():
        then = saved.get(name, now)  # a file of version 1 has fewer
        if now.shape != then.shape or not np.allclose(now, then, rtol=1e-3, atol=1e-5):
            raise ValueError(
                f"{name.split()[0]} gives other results than the one that {path} was saved with. Pass that one."
            )
    estimator.replay_journal()
    return estimator


class _Refusal(ValueError):
    """A sound file that cannot be loaded as asked."""


def _version(document: dict[str, Any], path: PathLike) -> int:
    if document["format"] != FORMAT:
        raise ValueError(f"its format is {document['format']!r}")
    if document["version"] > VERSION:
        raise _Refusal(
            f"{path} has format version {document['version']}, from a newer gbe-gym; this one reads up to "
            f"{VERSION}. Upgrade gbe-gym."
        )
    return int(document["version"])


def _functions(
    document: dict[str, Any], given: dict[str, Any], from_environment: Callable[[str], Any], path: PathLike
) -> dict[str, Any]:
    needed, borrowed = document["functions"], document["state"]["task"]["fields"]["borrowed"]["tuple"]
    if unknown := [name for name in given if name not in needed]:
        wanted = ", ".join(needed) or "none"
        raise _Refusal(f"{path} has no use for {', '.join(unknown)}. The functions that it needs: {wanted}.")
    found = {name: from_environment(name) for name in needed if name in borrowed and name not in given} | given
    if missing := [name for name in needed if found.get(name) is None]:
        call = ", ".join(f"{name}=..." for name in missing)
        raise _Refusal(f"{path} was saved with functions that a file cannot hold. Pass them: load(path, {call}).")
    return found


def _fingerprint(estimator: StreamingEstimator) -> dict[str, np.ndarray]:
    """What the task's functions give on a few rows, to recognise them by on loading."""
    run, task, found = estimator.run, estimator.task, {}
    if run is not None:
        observations = batches.take(run.sample.observations, slice(16))
        table = rows.feature_table(run.features, observations, run.source.where)
        found["features"] = rows.times(table, np.cos(np.arange(rows.width(table))))
        if policy_calls.has_distribution(task.target) and not hasattr(task.target, "log_prob"):
            found["target"] = policy_calls.distribution(task.target, "target", observations, run.source)
    example = run.example if run else estimator.held[0][1][:EXAMPLE_ROWS] if estimator.held else None
    if example is None:
        return found
    if task.target is not None:
        found["target on rows"] = np.log(policy_calls.probabilities(task.target, "target", example) + 1e-3)
    for name in ("gamma", "interest"):
        if callable(function := getattr(task, name)):
            found[f"{name} on rows"] = np.asarray(function(example.next_observations), dtype=np.float64)
    if run is None and task.features is not None:
        table = rows.feature_table(task.features, example.observations, example._source.where)
        found["features on rows"] = rows.times(table, np.cos(np.arange(rows.width(table))))
    return found
