"""Calling a user's function, module or classifier with observations in the form that it takes."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.showing import as_logged, column_names
from gbe_gym.data.source import Source
from gbe_gym.policies.frames import InputForm, frame_forms, telling_outcome
from gbe_gym.policies.results import Result, unpacked

if TYPE_CHECKING:
    import torch

UNNAMED = "X does not have valid feature names"  # how scikit-learn's warning begins


class Caller:
    """Tries one form of input after another at its first call, and keeps the first that gives a row for each row."""

    def __init__(self, function: Callable[..., Any], source: Source | None = None, name: str = "target") -> None:
        """With the `source` of the observations, it gets them as the log has them, and by name if it needs that."""
        self.function, self.source, self.name = function, source or Source(), name
        self.form: InputForm | None = None
        self.doubts: list[str] = []
        owner = getattr(function, "__self__", function)  # of a method such as `forward`
        self.module = cast("torch.nn.Module", owner) if is_instance(owner, "torch.nn", "Module") else None
        self.wanted = getattr(owner, "feature_names_in_", getattr(owner, "input_names", None))
        self.frames = frame_forms(self.source, self.wanted, name)

    def __call__(self, observations: batches.Batch) -> Result:
        if self.form is not None:
            return self._call(self.form, observations)
        outcomes: list[Result | Exception] = []
        for form in self._forms():
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.filterwarnings("always", UNNAMED)
                    result = self._call(form, observations)
            except Exception as error:
                outcomes.append(error)
                continue
            if result.values.shape[:1] == (batches.length(observations),):
                if self.source.observation_names and any(str(one.message).startswith(UNNAMED) for one in caught):
                    return self._by_name_after_all(form, observations)
                self.form = form
                return result
            outcomes.append(result)
        outcome = telling_outcome(outcomes, self.source, self.name)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _by_name_after_all(self, bare: InputForm, observations: batches.Batch) -> Result:
        """Somewhere inside the function, a model that was fitted to named columns has met a bare array."""
        for self.form in self.frames:  # noqa: B020
            with suppress(Exception):
                return self._call(self.form, observations)
        self.form, names = bare, ", ".join(column_names(self.source)[:8])
        self.doubts.append(
            f"{self.name} was fitted to named columns that are not the log's, so it gets these by position: {names}. "
            "Name the observations as it knows them, and in its order."
        )
        return self._call(bare, observations)

    def _forms(self) -> list[InputForm]:
        arrays: list[InputForm] = [_as_given, _as_matrix]
        tensors: list[InputForm] = [self._as_tensors, self._as_float_matrix]
        if self.module is not None and getattr(self.function, "__name__", "forward") in ("forward", "__call__"):
            bare = tensors + arrays
        else:
            bare = arrays + tensors if sys.modules.get("torch") else arrays
        bare = [partial(_shown, form, self.source) for form in bare]
        return bare + self.frames if self.wanted is None else self.frames + bare

    def _call(self, form: InputForm, observations: batches.Batch) -> Result:
        if self.module is None:
            return unpacked(self.function(form(observations)))
        import torch

        modes = [(part, part.training) for part in self.module.modules() if hasattr(part, "training")]
        with suppress(NotImplementedError):  # an exported module keeps the mode that it was traced in
            self.module.eval()
        try:
            with torch.no_grad():
                return unpacked(self.function(form(observations)))
        finally:
            for part, training in modes:
                part.training = training

    def _as_tensors(self, observations: batches.Batch) -> object:
        """Whole numbers stay whole, as an embedding needs them."""
        return batches.apply(lambda leaf: self._tensor(leaf, floating=leaf.dtype.kind == "f"), observations)

    def _as_float_matrix(self, observations: batches.Batch) -> object:
        return self._tensor(_as_matrix(observations), floating=True)

    def _tensor(self, values: np.ndarray, floating: bool) -> "torch.Tensor":
        import torch

        weights = torch.zeros(0)
        if self.module is not None:
            weights = next(self.module.parameters(), weights)
        return torch.tensor(values, dtype=weights.dtype if floating else torch.int64, device=weights.device)


def _shown(form: InputForm, source: Source, observations: batches.Batch) -> object:
    return form(as_logged(observations, source))


def _as_given(observations: batches.Batch) -> object:
    return observations


def _as_matrix(observations: batches.Batch) -> np.ndarray:
    """As scikit-learn wants it: a row of numbers for each observation."""
    return np.hstack([batches.as_matrix(leaf) for leaf in batches.leaves(observations)])


def is_instance(value: object, module: str, kind: str) -> bool:
    """`isinstance` for a class of an optional library, which nobody can hold unless that has been imported."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, getattr(loaded, kind))
