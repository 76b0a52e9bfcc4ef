"""A saved horde: a zip archive of `horde.json`, which lists the predictions, and of each band as a saved agent."""

import json
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gbe_agents.archives import Refusal, opened
from gbe_agents.td.bands import Band, Predictions
from gbe_agents.td.completion import completed
from gbe_agents.td.predictions import Predicted
from gbe_agents.td.saving import archive
from gbe_agents.td.stream.estimator import Estimator
from gbe_agents.td.stream.run import Run
from gbe_agents.td.tally.log_checks import LogChecks
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data.files import PathLike, replacing
from gbe_gym.policies.base import Policy
from gbe_gym.prediction import Prediction

VERSION = 2
PARTS = ("target", "gamma", "interest")


def save(bands: list[Band], targets: dict[int, Policy], path: PathLike) -> None:
    listed = []
    with tempfile.TemporaryDirectory() as folder, replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        for number, band in enumerate(bands):
            predicted = _on_made_up_rows(archive.save(band.estimator, Path(folder, "agent"), True), dict(targets))
            bundle.write(Path(folder, "agent"), f"{number}.gbe")
            for lane, (name, one) in enumerate(band.predictions.items()):
                sums = None if band.ratio_sums is None else band.ratio_sums[lane].tolist()
                entry = {
                    "name": str(name),
                    "has_cumulant": one.cumulant is not None,
                    "band": number,
                    "ratio_sums": sums,
                }
                listed.append(entry | {"fingerprint": _fingerprint(one, predicted)})
        bundle.writestr(
            "horde.json", json.dumps({"format": "gbe-gym horde", "version": VERSION, "predictions": listed})
        )


def load(
    path: PathLike, predictions: Predictions, functions: dict[str, Any], inspected: InspectedEnv | None
) -> list[Band]:
    names = {str(name): name for name in predictions}
    with opened(path, "horde") as bundle, tempfile.TemporaryDirectory() as folder:
        document = json.loads(bundle.read("horde.json"))
        if document["version"] > VERSION:
            raise Refusal(f"{path} is from a newer gbe-gym. Upgrade gbe-gym.")
        listed = {str(_with_tuples(entry["name"])): entry for entry in document["predictions"]}
        saved = {name: entry["has_cumulant"] for name, entry in listed.items()}
        if saved != {str(name): one.cumulant is not None for name, one in predictions.items()}:
            raise Refusal(f"{path} holds other predictions: {', '.join(saved)}. Pass those as predictions=.")
        by_band: dict[int, dict[Any, dict[str, Any]]] = {}
        for number, (name, entry) in enumerate(listed.items()):
            by_band.setdefault(entry.get("band", number), {})[names[name]] = entry  # version 1 had a band for each
        bands = []
        for number, entries in by_band.items():
            own = {name: predictions[name] for name in entries}
            file = bundle.extract(f"{number}.gbe", folder)
            first = vars(next(iter(own.values())))
            needed = {key: first[key] for key in archive.functions_needed(file) if key in first}
            try:
                bands.append(_band(archive.load(file, needed | functions, inspected), own, entries, file))
            except ValueError as error:
                raise Refusal(str(error).replace(file, str(path))) from None
    return bands


def _band(estimator: Estimator, predictions: Predictions, entries: dict[Any, dict[str, Any]], file: str) -> Band:
    """Refuse predictions that are not those which it has learned."""
    task, predicted = estimator.task, _on_made_up_rows(estimator.current() if estimator.steps else None, {})
    for name, entry in entries.items():
        if task.target is not None and task.gamma is not None:  # version 1 had them in its agents
            entry["fingerprint"] = _fingerprint(Prediction(task.target, task.gamma, interest=task.interest), predicted)
        for part, now in _fingerprint(predictions[name], predicted).items():
            if not np.allclose(now, entry["fingerprint"][part], rtol=1e-3, atol=1e-5):
                raise ValueError(f"The {part} of {name!r} is not the one that {file} was saved with. Pass that one.")
    estimator.held = [(stream, completed(rows, task)) for stream, rows in estimator.held]  # to join those that follow
    if estimator.run is not None and "first" not in estimator.run.log_checks.places:  # version 1 made no such checks
        estimator.run.log_checks.absorb(LogChecks.of_a_random_behavior())
    sums = [entry.get("ratio_sums") for entry in entries.values()]
    estimator.task = replace(task, predictions=len(entries), keeps_returns=False)
    return Band(predictions, estimator, None if sums[0] is None else np.array(sums))


def _on_made_up_rows(run: Run | None, targets: dict[int, Policy]) -> Predicted | None:
    return None if run is None else Predicted(archive.made_up_rows(run), targets)


def _fingerprint(prediction: Prediction, predicted: Predicted | None) -> dict[str, list[float]]:
    """A discount is compared by its distance from 1, or 0.999 would pass for 1."""
    if predicted is None:
        return {}
    columns = (
        np.log(predicted.target_probs(prediction) + 1e-3),
        1 - predicted.discounts(prediction),
        predicted.interest(prediction),
    )
    return {part: np.broadcast_to(one, len(predicted.data)).tolist() for part, one in zip(PARTS, columns, strict=True)}


def _with_tuples(name: Any) -> Any:
    """Version 1 wrote a name that was a tuple as a list."""
    return tuple(map(_with_tuples, name)) if isinstance(name, list) else name
