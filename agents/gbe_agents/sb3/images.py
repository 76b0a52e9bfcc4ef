"""Undoing SB3's move of an image's channels to the front."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecTransposeImage, unwrap_vec_wrapper

from gbe_gym.data import batches


def as_raw(observations: batches.Batch, env: Any) -> batches.Batch:
    """A batch of observations from a model's environment, with images as the user's own environment gives them."""
    wrapper = unwrap_vec_wrapper(env, VecTransposeImage)
    if wrapper is None or wrapper.skip:
        return observations
    if isinstance(observations, dict):
        return observations | {key: np.moveaxis(observations[key], 1, -1) for key in wrapper.image_space_keys}
    return np.moveaxis(observations, 1, -1)
