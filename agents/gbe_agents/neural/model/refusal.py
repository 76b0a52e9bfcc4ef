"""The questions that a learned model cannot answer."""

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.neural.method import why_no_network
from gbe_agents.neural.plant.method import is_plant, plant_refusal
from gbe_agents.traces.rules import Auto

VARYING = "The discounts vary, so ModelBased needs them as a function: pass gamma=. Or use FQE()."


def refusal(data: Dataset, question: Question) -> str | None:
    if question.features is not None:
        return "ModelBased predicts the observations themselves, so it takes no features. Use FQE()."
    if question.trace is not None and not isinstance(question.trace, Auto):
        return "ModelBased has no trace. Leave out trace, or use FQE()."
    for policy in question.policies.values():
        if not policy.acts_anywhere:
            return f"{policy.name} is known at the logged states alone, so no model can roll it out. Use FQE()."
    if is_plant(data, question):
        return why_no_network(data, question) or plant_refusal(data, question)
    first = data.first
    if question.gamma is None and question.horizon is None and first.discounts is not None:
        onward = first.discounts[~first.terminated]
        if len(onward) and np.ptp(onward) > 1e-6:
            return VARYING
    return why_no_network(data, question)
