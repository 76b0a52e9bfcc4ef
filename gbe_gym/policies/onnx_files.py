"""An ONNX file as a function, whichever way it was exported."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.extras import require
from gbe_gym.data.types import is_frame

_TYPES = {"float": "float32", "double": "float64", "string": "object"}
_WANTED = (
    r"^(?!.*log).*prob",
    r"action|logit|q_?val",
    r"label",
    r"^(?!.*(value|log_?prob|state))",
)  # outputs, best first


class OnnxGraph:
    """`names` are those of its inputs, and `notes` say which output is taken."""

    def __init__(self, path: Path) -> None:
        runtime = require("onnxruntime", "onnx")
        try:
            self.session = runtime.InferenceSession(str(path), providers=["CPUExecutionProvider"])
        except Exception as error:  # its own errors share no base class
            raise ValueError(f"{path} is damaged, or is no ONNX file ({error}).") from None
        self.path, self.inputs = path, self.session.get_inputs()
        self.names = [one.name for one in self.inputs]
        outputs = [one.name for one in self.session.get_outputs()]
        self.output = next((name for form in _WANTED for name in outputs if re.search(form, name.lower())), outputs[0])
        choice = f"{path} has the outputs {', '.join(outputs)}, and {self.output} is taken."
        self.notes = [choice] if len(outputs) > 1 else []

    def __call__(self, observations: Any) -> Any:
        """A graph that was exported for a fixed number of rows, or for one with no batch axis, is run in turns."""
        parts = self._parts(observations)
        count, shape = len(parts[0]), self.inputs[0].shape
        has_axis = len(shape) >= parts[0].ndim
        size = 1
        if has_axis:
            size = shape[0] if isinstance(shape[0], int) else count
        results: list[Any] = []
        for first in range(0, count, size):
            rows = np.minimum(np.arange(first, first + size), count - 1) if has_axis else first
            feed = {one.name: _as_input(part[rows], one) for one, part in zip(self.inputs, parts, strict=True)}
            (result,) = self.session.run([self.output], feed)
            results.append(result if has_axis else np.asarray(result)[None])
        if isinstance(results[0], list):  # a classifier's: for each row, the probabilities by label
            return {
                label: np.array([row[label] for part in results for row in part])[:count] for label in results[0][0]
            }
        self._check_classes(feed, result)
        return np.concatenate(results)[:count]

    def _check_classes(self, feed: dict[str, np.ndarray], probs: np.ndarray) -> None:
        """A classifier that was exported with no ZipMap does not say which class each column is."""
        label = next((one.name for one in self.session.get_outputs() if "label" in one.name.lower()), self.output)
        if label == self.output or np.ndim(probs) != 2:
            return
        chosen = np.ravel(self.session.run([label], feed)[0])
        if chosen.dtype.kind in "iu" and (chosen != probs.argmax(axis=1)).mean() > 0.5:
            raise ValueError(
                f"{self.path} is a classifier whose classes are not 0, 1, ..., and its probabilities do not name them. "
                "Export it with a ZipMap."
            )

    def _parts(self, observations: Any) -> list[np.ndarray]:
        if is_frame(observations) or (isinstance(observations, dict) and set(self.names) <= observations.keys()):
            return [np.asarray(observations[name]) for name in self.names]
        parts = batches.leaves(observations)
        if len(parts) == 1 < len(self.names) and parts[0].shape[1:] == (len(self.names),):
            return list(parts[0].T)
        if len(parts) != len(self.names):
            raise ValueError(f"{self.path} takes {len(self.names)} inputs, but an observation has {len(parts)} parts.")
        return parts


def _as_input(values: np.ndarray, declared: Any) -> np.ndarray:
    values = np.asarray(values)
    if values.ndim == 1 and len(declared.shape) == 2:
        values = values[:, None]
    kind = declared.type.removeprefix("tensor(").removesuffix(")")
    return values.astype(_TYPES.get(kind, kind))
