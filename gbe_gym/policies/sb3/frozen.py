"""A copy of a model's networks that training no longer changes, made without touching any random state."""

import copy
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from gbe_gym.data import batches
from gbe_gym.data.files import PathLike
from gbe_gym.data.randomness import random_state_kept
from gbe_gym.policies.sb3 import loading

ROWS_AT_ONCE, TYPICAL_ROWS = 2048, 300
EVIDENCE = ("_last_original_obs", "_last_obs", "observation_space", "buffer_size")

Model: TypeAlias = BaseAlgorithm | PathLike
Normalize: TypeAlias = VecNormalize | PathLike | Literal[False] | None


class Frozen:
    """The policy of a model, or of a saved one, on the CPU, with the observation statistics of this moment."""

    def __init__(self, model: Model, normalize: Normalize = None) -> None:
        with random_state_kept():
            parts = loading.parts_of(model)
            self.policy = loading.built(parts)
        self.doubts: list[str] = []
        self._seen: list[batches.Batch] = []
        self._recheck: Callable[[batches.Batch], str | None] | None = None
        if isinstance(normalize, str | os.PathLike):
            normalize = loading.saved_normalizer(normalize)
        elif normalize is None and (normalize := parts.normalize) is None and parts.settings.get("env") is None:
            name = "This model" if isinstance(model, BaseAlgorithm) else str(model)
            self._recheck = partial(
                loading.doubt_normalization, {k: parts.settings[k] for k in EVIDENCE if k in parts.settings}, name
            )
            self._check(None)
        self.statistics: Any = None
        if isinstance(normalize, VecNormalize) and normalize.norm_obs:
            self.statistics = copy.deepcopy((normalize.obs_rms, normalize.epsilon, normalize.clip_obs))

    def run(self, function: Callable[[Any], torch.Tensor], observations: Any) -> np.ndarray:
        """Apply a function of observation tensors to a batch of raw observations."""
        batch = batches.as_batch(observations)
        parts = []
        if batches.length(batch) >= TYPICAL_ROWS:
            self._check(batch)
        for first in range(0, batches.length(batch), ROWS_AT_ONCE):
            part = self.normalized(batches.take(batch, slice(first, first + ROWS_AT_ONCE)))
            with torch.inference_mode():
                parts.append(function(self.policy.obs_to_tensor(part)[0]).double().numpy())
        return np.concatenate(parts)

    def _check(self, observations: batches.Batch) -> None:
        """Look for signs of lost statistics: in the model alone, and beside the first rows, however they are split."""
        if self._recheck is not None:
            self._seen += [] if observations is None else [observations]
            seen = batches.concatenate(self._seen) if self._seen else None
            doubt = self._recheck(seen)
            self._seen = [] if seen is None else [seen]
            if doubt or (seen is not None and batches.length(seen) >= loading.COMPARED_ROWS):
                self._recheck, self._seen = None, []
            if doubt:
                self.doubts.append(doubt)
                warnings.warn(doubt, stacklevel=4)

    def normalized(self, batch: batches.Batch) -> batches.Batch:
        if isinstance(batch, np.ndarray) and batch.ndim == 1 and self.policy.observation_space.shape == (1,):
            batch = batch[:, None]  # a log's plain column
        if self.statistics is None:
            return batch
        moments, epsilon, clip = self.statistics

        def scaled(values: np.ndarray, moment: Any) -> np.ndarray:
            """Frames may be stacked after they are normalized. Those from before an episode's start are zeros."""
            shape = moment.mean.shape
            if values.shape[1:-1] != shape[:-1] or values.shape[-1] % shape[-1]:
                raise ValueError(f"normalize is for observations of shape {shape}, but these have {values.shape[1:]}.")
            frames = np.moveaxis(values.reshape(*values.shape[:-1], -1, shape[-1]), -2, 1)
            normal = np.clip((frames - moment.mean) / np.sqrt(moment.var + epsilon), -clip, clip)
            padding = np.cumsum(frames.reshape(*frames.shape[:2], -1).any(axis=2), axis=1) == 0
            padding[:, -1] = False
            normal[padding] = 0
            return np.moveaxis(normal, 1, -2).reshape(values.shape).astype(np.float32)

        if isinstance(moments, dict):
            return batch | {key: scaled(batch[key], moment) for key, moment in moments.items()}
        return scaled(batch, moments)
