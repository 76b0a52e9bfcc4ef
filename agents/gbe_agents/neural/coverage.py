"""How much of a policy's path lies away from the logged states and actions."""

from collections.abc import Callable

import numpy as np
import torch

from gbe_agents.inference.evidence import COVERAGE, Verdict
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.session import Session, Stream
from gbe_gym.data.sampling import folds, sample_of

REFERENCE_ROWS = 40_000
QUERIES = 2000
STRETCH = 200  # rows held out together, since a row's nearest neighbours are those just before and after it
USUAL = 0.95
# How much farther from the log a model's states may lie than real ones. Noisy readings with gaps come to 1.12. On
# ICU-Sepsis, whose states lie in tight clusters that the model cannot draw, it is 1.5, and the values are far off.
MOST_UNTIDY = 1.25
MOST_OUTSIDE, MOST_UNLOGGED = 0.2, 0.01
CLOSER = "Collect data with a behavior closer to this target."


class Coverage:
    """A point is outside if it is farther from its nearest logged row than 95% of held-out rows are.

    States that a model draws are less tidy than real ones: it may draw a reading, and also the flag that says that the
    reading is missing. No policy is to blame for that. So where a model's states will be judged, `redrawn` gives its
    own version of the states of some rows, and those are the measure, up to a limit.
    """

    def __init__(
        self, log: EncodedLog, session: Session, redrawn: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        held = folds(np.arange(len(log)) // min(STRETCH, len(log) // 20), 10) == 0
        known = sample_of(np.flatnonzero(~held), REFERENCE_ROWS)
        new = sample_of(np.flatnonzero(held), QUERIES)
        self.reference = session.tensor(np.hstack([log.states[known], log.actions[known]]))

        def reach_of(states: np.ndarray) -> float:
            return float(np.quantile(self._distances(np.hstack([states, log.actions[new]])), USUAL)) + 0.01

        self.reach = reach_of(log.states[new])
        if redrawn is not None:
            self.reach = min(reach_of(redrawn(new)), MOST_UNTIDY * self.reach)

    def are_outside(self, points: np.ndarray) -> np.ndarray:
        """For each row of an encoded state and action."""
        return self._distances(points) > self.reach

    def share_outside(self, points: np.ndarray, weights: np.ndarray, session: Session) -> float:
        chosen = session.rng(Stream.COVERAGE_QUERIES).choice(len(points), QUERIES, p=weights / weights.sum())
        return float(self.are_outside(points[chosen]).mean())

    def _distances(self, points: np.ndarray) -> np.ndarray:
        reference, squares = self.reference, self.reference.square().sum(dim=1)
        nearest = [
            torch.addmm(squares, part, reference.T, alpha=-2).amin(dim=1) + part.square().sum(dim=1)
            for part in torch.as_tensor(points).to(reference).split(64)
        ]
        return torch.cat(nearest).clamp(min=0).sqrt().cpu().numpy()


def check_coverage(outside: float, unlogged: float, where: str) -> Verdict:
    """`outside` is the share of `where` that lies away from the data, and `unlogged` that of actions never logged."""
    if unlogged > MOST_UNLOGGED:
        message = f"The target leaves what the data cover: {unlogged:.0%} of its actions never occur in the log."
        return Verdict.failed(COVERAGE, "outside_data", message, CLOSER)
    share = f"{outside:.0%} of {where} lies away from the logged states and actions"
    if outside > MOST_OUTSIDE:
        message = f"The target leaves what the data cover: {share}, where the networks can only guess."
        return Verdict.failed(COVERAGE, "outside_data", message, CLOSER)
    return Verdict.passed(COVERAGE, f"{share}.")
