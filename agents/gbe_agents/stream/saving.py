"""The file format of a saved agent: a zip archive of `agent.json` and NumPy arrays, with no pickle.

The JSON is a tree of the estimator's dataclasses, so the names in `TYPES` and their fields are the format.
To change one, raise `VERSION`, add a migration, and add saved agents of the new version to the tests' data.
"""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from gbe_agents.inference.audit import Audit, Trail
from gbe_agents.inference.tally import Tally
from gbe_agents.methods.blocks import Block
from gbe_agents.methods.gradient import TD, TDRC, GTDa, GTDb, Weights
from gbe_agents.methods.lstd import LSTD, Sums
from gbe_agents.steps import rows
from gbe_agents.steps.task import Task
from gbe_agents.stream.estimator import Estimator
from gbe_agents.stream.run import Lane, Run
from gbe_agents.stream.sample import Sample
from gbe_agents.traces import rules
from gbe_agents.traces.links import TraceState
from gbe_gym import _batches as batches
from gbe_gym import _policy, policies
from gbe_gym._episodes import Tail
from gbe_gym._files import PathLike, replacing
from gbe_gym.envs.mountain_car import PumpEnergy
from gbe_gym.features import smooth, tabular, tiles
from gbe_gym.transitions import Source, Transitions

FORMAT, VERSION = "gbe-gym agent", 1
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}  # from each version to the next
TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Task, Run, Lane, Tail, Sample, Tally, Audit, Trail, TraceState, Transitions, Source),
        *(LSTD, Sums, Block, GTDa, GTDb, TDRC, TD, Weights),
        *(rules.Constant, rules.Bounded, rules.Retrace, rules.TreeBackup, rules.ABQ),
        *(rules.Custom, rules.Composite, rules.Auto, rules.Ladder),
        *(tabular.OneHot, tabular.Aggregation, tabular.Lookup, tabular.Catalogue, tiles.TileCoding),
        *(smooth.Standardizer, smooth.RadialBasis, smooth.RandomFourier),
        *(policies.Fixed, policies.EpsilonGreedy, PumpEnergy),
    )
}


def save(estimator: Estimator, path: PathLike, truth_holds: bool) -> None:
    task, run = estimator.task, estimator.run
    if "true_values" in task.borrowed:  # they come back with the environment
        borrowed = tuple(name for name in task.borrowed if name != "true_values")
        task = dataclasses.replace(task, true_values=None, borrowed=borrowed)
    if run is not None and not truth_holds:
        run = dataclasses.replace(run, own_problem=False)
    state = {"task": task, "method": estimator.method, "rule": estimator.rule, "seed": estimator.seed}
    state |= {"held": estimator.held, "run": run, "fingerprint": _fingerprint(estimator)}
    encoder = _Encoder()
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


def load(path: PathLike, functions: dict[str, Any], from_environment: Callable[[str], Any]) -> Estimator:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = _migrated(json.loads(archive.read("agent.json")), path)
                given = _functions(document, functions, from_environment, path)
                state = {name: _decode(node, archive, given) for name, node in document["state"].items()}
            estimator = Estimator(state["task"], state["method"], state["rule"], state["seed"])
            estimator.held, estimator.run, saved = state["held"], state["run"], state["fingerprint"]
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
        if now.shape != saved[name].shape or not np.allclose(now, saved[name], rtol=1e-3, atol=1e-5):
            raise ValueError(f"{name} gives other results than the one that {path} was saved with. Pass that one.")
    return estimator


class _Refusal(ValueError):
    """A sound file that cannot be loaded as asked."""


def _migrated(document: dict[str, Any], path: PathLike) -> dict[str, Any]:
    if document["format"] != FORMAT:
        raise ValueError(f"its format is {document['format']!r}")
    if document["version"] > VERSION:
        raise _Refusal(
            f"{path} has format version {document['version']}, from a newer gbe-gym; this one reads up to "
            f"{VERSION}. Upgrade gbe-gym."
        )
    for version in range(document["version"], VERSION):
        document = MIGRATIONS[version](document)
    return document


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


def _fingerprint(estimator: Estimator) -> dict[str, np.ndarray]:
    """What the features and the target give at a few observations, to recognise them by on loading."""
    run, task, found = estimator.run, estimator.task, {}
    if run is not None:
        observations = batches.take(run.sample.observations, slice(16))
        table = rows.feature_table(run.features, observations, run.source.where)
        found["features"] = rows.times(table, np.cos(np.arange(rows.width(table))))
        if _policy.has_distribution(task.target) and not hasattr(task.target, "log_prob"):
            found["target"] = _policy.distribution(task.target, "target", observations, run.source)
    return found


def _fields(value: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(value)] + ["_source"] * isinstance(value, Transitions)


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.functions: dict[tuple[str, int], str] = {}

    def names(self) -> list[str]:
        return list(self.functions.values())

    def encode(self, value: Any, name: str) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if type(value) is list:
            return [self.encode(item, name) for item in value]
        if type(value) is tuple:
            return {"tuple": [self.encode(item, name) for item in value]}
        if type(value) is dict:
            return {"dict": [[self.encode(key, name), self.encode(item, name)] for key, item in value.items()]}
        if type(value) is rules.Step:
            return {"step": self.encode(list(value), name)}
        if hasattr(value, "tocoo"):
            matrix = value.tocoo()
            return {"sparse": self.encode([matrix.data, matrix.row, matrix.col, list(matrix.shape)], name)}
        if TYPES.get(type(value).__name__) is type(value) and not callable(getattr(value, "action", None)):
            parts = {field: self.encode(getattr(value, field), field) for field in _fields(value)}
            return {"type": type(value).__name__, "fields": parts}
        if name == "memories":
            raise ValueError(
                f"The memory of a Custom rule is a {type(value).__name__}, which cannot be saved. "
                "Use numbers, strings, arrays, and tuples, lists or dicts of them."
            )
        namesakes = sum(key[0] == name for key in self.functions)
        label = f"{name}_{namesakes + 1}" if namesakes else name
        return {"function": self.functions.setdefault((name, id(value)), label)}


def _decode(node: Any, archive: zipfile.ZipFile, functions: dict[str, Any]) -> Any:
    def decode(part: Any) -> Any:
        return _decode(part, archive, functions)

    match node:
        case list():
            return [decode(item) for item in node]
        case {"array": number}:
            with archive.open(f"{number}.npy") as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # reaching the end checks the checksum
            return array
        case {"tuple": items}:
            return tuple(decode(items))
        case {"dict": pairs}:
            return dict(decode(pairs))
        case {"step": items}:
            return rules.Step(*decode(items))
        case {"sparse": parts}:
            from scipy import sparse

            data, row, column, shape = decode(parts)
            return sparse.csr_array((data, (row, column)), shape=shape)
        case {"function": name}:
            return functions[name]
        case {"type": name, "fields": parts}:
            value = object.__new__(TYPES[name])
            vars(value).update({field: decode(parts[field]) for field in _fields(value)})
            return value
    return node
