"""Observations that give away what their step is about to bring."""

import numpy as np

from gbe_agents.inference.findings import Finding, warning
from gbe_agents.inference.groups import positions_of
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions

FEWEST_ENDINGS = 30


def about_leaks(head: Transitions) -> list[Finding]:
    """Return a warning for each named column that is the ending's own flag. No action can then change an ending."""
    ends = head.terminated
    names = head.source.observation_names
    if not names or min(ends.sum(), (~ends).sum()) < FEWEST_ENDINGS or np.ptp(positions_of(head).ages[ends]) == 0:
        return []
    observations = batches.flatten(head.observations)
    findings = []
    for name, column in zip(names, observations.T, strict=False):
        is_flag = np.array_equal(column, ends) or np.array_equal(column, ~ends)
        if is_flag and not name.endswith("]"):  # one coordinate of a one-hot state may well be its last state
            message = (
                f"The observation {name} is the flag of the episode's ending, so it was not known before the action."
            )
            findings.append(warning("ending_among_observations", message, "Take it out of the observations."))
    return findings
