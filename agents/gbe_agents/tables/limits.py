"""The largest tables that features are learned from."""

import numpy as np

from gbe_agents.core.question import Question
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.features.defaults import look_like_images

MOST_COLUMNS, MOST_ACTIONS, MOST_AMOUNTS, MOST_STEPS = 500, 1000, 12, 1000


def beyond_the_limits(head: Transitions, question: Question) -> str | None:
    """Return why the method for tables learns no features from such rows, if it does not."""
    if look_like_images(batches.shapes(head.observations)):
        return "The observations look like images. Pass features, and leave out the method."
    width = batches.flatten(head[:1].observations).size
    if width > MOST_COLUMNS:
        return (
            f"The table method takes up to {MOST_COLUMNS} columns, and these observations have {width:,}. Name fewer."
        )
    count = len(np.unique(head.actions)) if is_discrete(head.actions) else 0
    if count > MOST_ACTIONS:
        return (
            f"The table method takes up to {MOST_ACTIONS:,} different actions, and the log has {count:,}. Group them."
        )
    if head.actions[0].size > MOST_AMOUNTS:
        return f"The table method takes actions of up to {MOST_AMOUNTS} numbers. Use ModelBased()."
    if (question.horizon or 0) > MOST_STEPS:
        return f"The table method takes a horizon of up to {MOST_STEPS:,} steps. Use a discount."
    return None
