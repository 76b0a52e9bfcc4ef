"""Exported networks as functions: TorchScript, `torch.export` and ONNX."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.extras import require
from gbe_gym.policies.calling import Caller
from gbe_gym.policies.onnx_files import OnnxGraph

SUFFIXES = (".pt", ".pth", ".ts", ".jit", ".torchscript", ".pt2", ".onnx")


class NetworkFile:
    """It is sent to a worker as the file's path, since no such network can be pickled."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.notes = list[str]()
        self.function: Callable[[Any], Any]
        if path.suffix.lower() != ".onnx":
            self.function = _from_torch(path)
            return
        self.function = graph = OnnxGraph(path)
        self.notes = graph.notes
        if len(graph.names) > 1:
            self.input_names = graph.names

    def __call__(self, observations: batches.Batch) -> Any:
        return self.function(observations)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return NetworkFile, (self.path,)


class Exported:
    """A module from `torch.export`. One that was traced on a fixed number of rows is run on that many at a time."""

    def __init__(self, module: Any) -> None:
        example = next(node for node in module.graph.nodes if node.op == "placeholder").meta.get("val")
        size = getattr(example, "shape", [None])[0]
        self.caller = Caller(module)
        self.size = size if isinstance(size, int) else None

    def __call__(self, observations: batches.Batch) -> np.ndarray:
        count = batches.length(observations)
        size = self.size or max(count, 2)
        turns = (np.minimum(np.arange(first, first + size), count - 1) for first in range(0, count, size))
        return np.concatenate([self.caller(batches.take(observations, rows)).values for rows in turns])[:count]


def _from_torch(path: Path) -> Callable[[batches.Batch], np.ndarray]:
    torch = require("torch", "neural")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that TorchScript is deprecated
            if path.suffix.lower() == ".pt2":
                return Exported(torch.export.load(str(path)).module())
            caller = Caller(torch.jit.load(str(path), map_location="cpu"))
    except Exception:  # a damaged archive raises errors of many kinds
        raise ValueError(
            f"{path} is no TorchScript file, and none of torch.export. What torch.save writes is a pickle, which is "
            "never read: save the network with torch.export.save as .pt2, or pass the module itself."
        ) from None
    return lambda observations: caller(observations).values
