"""Images: undoing SB3's move of their channels to the front, and reading them with the model's own encoder."""

from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecTransposeImage, unwrap_vec_wrapper

from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_of
from gbe_gym.data.types import FeatureMap
from gbe_gym.policies.sb3.policy import hidden_features

COMPONENTS = 32  # a network needs 100 steps for each input, so SB3's 512 would leave most windows too short
SAMPLE = 2048


def as_raw(observations: batches.Batch, env: Any) -> batches.Batch:
    """A batch of observations from a model's environment, with images as the user's own environment gives them."""
    wrapper = unwrap_vec_wrapper(env, VecTransposeImage)
    if wrapper is None or wrapper.skip:
        return observations
    if isinstance(observations, dict):
        return observations | {key: np.moveaxis(observations[key], 1, -1) for key in wrapper.image_space_keys}
    return np.moveaxis(observations, 1, -1)


def encoder(model: BaseAlgorithm, observations: batches.Batch) -> FeatureMap:
    """A constant, and the leading principal components of the model's last hidden layer over these observations."""
    hidden: Any = hidden_features(model)
    sample = hidden(sample_of(observations, SAMPLE))
    centre = sample.mean(axis=0)
    _, sizes, directions = np.linalg.svd(sample - centre, full_matrices=False)
    kept = np.flatnonzero(sizes[:COMPONENTS] > 1e-4 * sizes[0])
    basis = directions[kept].T * np.sqrt(len(sample)) / sizes[kept]

    def features(batch: batches.Batch) -> np.ndarray:
        components = (hidden(batch) - centre) @ basis
        return np.column_stack([np.ones(len(components)), components])

    return features
