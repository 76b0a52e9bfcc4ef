"""The features to use when the caller names none."""

import math
from typing import Any

import numpy as np

from gbe_gym import _batches as batches
from gbe_gym.features.smooth import RadialBasis
from gbe_gym.features.tabular import Catalogue

MOST_COORDINATES = 4096
SMALLEST_IMAGE = 8  # along two axes
MOST_STATES = 1024  # distinct observations in the sample, for one feature each


def default_features(observations: Any, seed: int | None = 0) -> Any:
    """Features that suit a sample of observations: one-hot if they are discrete, else radial bumps.

    The choice looks at values alone, never at a space or a dtype, so the same data get the same features
    from an environment and from any file.
    """
    batch = batches.as_batch(observations)
    refuse_images([leaf.shape[1:] for leaf in batches.leaves(batch)])
    rows = batches.flatten(batch)
    catalogue = Catalogue(np.empty((0, rows.shape[1]))).including(rows)
    whole = (rows % 1 == 0).all()
    if whole and (rows.shape[1] == 1 or catalogue.n_features <= min(MOST_STATES, len(rows) // 2)):
        return catalogue
    return RadialBasis.fit(batch, seed=seed)


def refuse_images(shapes: list[tuple[int, ...]]) -> None:
    pictures = any(sum(side >= SMALLEST_IMAGE for side in shape) >= 2 for shape in shapes)
    if pictures or sum(math.prod(shape) for shape in shapes) > MOST_COORDINATES:
        raise ValueError(
            f"Observations of shape {', '.join(map(str, shapes))} look like images, or hold more than "
            f"{MOST_COORDINATES:,} numbers, so there are no default features for them. Pass a feature "
            "function as features=, such as gbe_agents.sb3.hidden_features(model)."
        )
