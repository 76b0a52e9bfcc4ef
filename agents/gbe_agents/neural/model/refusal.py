"""The logs that a learned model cannot be fitted to, whatever the candidates."""

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.neural.plant.method import is_plant, plant_refusal

VARYING = "The discounts vary, so ModelBased needs them as a function: pass gamma=. Or use FQE()."


def refusal(data: Dataset, question: Question) -> str | None:
    if is_plant(data, question):
        return plant_refusal(data, question)
    first = data.first
    if question.gamma is not None or question.horizon is not None or first.discounts is None:
        return None
    onward = first.discounts[~first.terminated]
    return VARYING if len(onward) and np.ptp(onward) > 1e-6 else None
