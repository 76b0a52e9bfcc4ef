"""The features to use when the caller names none."""

import math
from typing import Any

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.features.smooth import RadialBasis
from gbe_gym.features.tabular import Catalogue, exact_rows

FIRST_ROWS = 4096  # that decide whether a log is discrete, and a stream's other defaults
MOST_COORDINATES = 4096
SMALLEST_IMAGE = 8  # along two axes
MOST_STATES = 1024  # distinct observations in the sample, for one feature each
MOST_STRAYS = 0.18  # of a log, that may lie further from the bumps than all but 1% of its first rows do


def default_features(observations: Any, seed: int | None = 0) -> Any:
    """Features that suit a sample of observations: one-hot if they are discrete, else radial bumps.

    The choice looks at values alone, never at a space or a dtype, so the same data get the same features
    from an environment and from any file.

    Args:
        observations: The sample.
        seed: For the bumps.

    Examples:
        >>> states = np.arange(100) % 4
        >>> default_features(states)(states).shape
        (100, 4)
    """
    batch = batches.as_batch(observations)
    refuse_images(batches.shapes(batch))
    return catalogue_of(batch) or RadialBasis.fit(batch, seed=seed)


def refitted(features: Any, first: batches.Batch, sample: batches.Batch, seed: int) -> Any:
    """Default features for a sample of a whole log; None if `features`, made for its `first` rows, serve it."""
    if isinstance(features, RadialBasis):
        strained = (
            np.mean(features._distances(sample) > np.quantile(features._distances(first), 0.99) + 1e-9) > MOST_STRAYS
        )
        serve = not strained and not len(features._newly_varying(sample))
    else:
        serve = not (batches.flatten(sample) % 1).any()
    return None if serve else default_features(sample, seed)


def catalogue_of(batch: batches.Batch) -> Catalogue | None:
    """One feature for each distinct observation, if the observations are discrete."""
    rows = batches.flatten(batch)
    if (rows % 1).any():
        return None
    catalogue = Catalogue(np.empty((0, rows.shape[1]))).including(exact_rows(batch))
    return catalogue if rows.shape[1] == 1 or catalogue.n_features <= min(MOST_STATES, len(rows) // 2) else None


def is_tabular(head: Transitions) -> bool:
    """Return whether the actions and the states of a log's first rows are discrete, and the states recur."""
    if not is_discrete(head.actions) or look_like_images(batches.shapes(head.observations)):
        return False
    return catalogue_of(head[:FIRST_ROWS].observations) is not None


def look_like_images(shapes: list[tuple[int, ...]]) -> bool:
    pictures = any(sum(side >= SMALLEST_IMAGE for side in shape) >= 2 for shape in shapes)
    return pictures or sum(math.prod(shape) for shape in shapes) > MOST_COORDINATES


def refuse_images(shapes: list[tuple[int, ...]]) -> None:
    if look_like_images(shapes):
        raise ValueError(
            f"Observations of shape {', '.join(map(str, shapes))} look like images, or hold more than "
            f"{MOST_COORDINATES:,} numbers, so there are no default features for them. Pass a feature "
            "function as features=, such as gbe_agents.sb3.hidden_features(model)."
        )
