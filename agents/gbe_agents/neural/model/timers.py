"""Endings that come once the state has kept nearly still for a set number of steps, as when a lander comes to rest.

A noisy logger seldom keeps so still, and a network cannot learn the rule from a handful of cases. A candidate with no
noise may end every episode that way.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from gbe_agents.neural.model.inputs import STILL, LoggedSteps
from gbe_agents.neural.model.walls import FEWEST_ENDINGS
from gbe_agents.neural.session import Session
from gbe_gym.data.episodes import latest

SHORTEST, LONGEST = 8, 128  # waits that are tried, in steps
LEAST_CHANCE = 0.5  # that an episode ends when the timer runs out. With less, it is no rule.
TIGHTEST = 1.01 * STILL  # of a limit in a rollout. The dynamics move a state at rest by up to `STILL`.
SUBSETS = 8  # of the calmest endings, from the fewest to all


class Timer(NamedTuple):
    """After so many `steps` with no change beyond the `limits`, an episode ends with this `chance` and `reward`."""

    steps: int
    limits: Tensor
    chance: float
    reward: float

    def advanced(self, waited: Tensor, states: Tensor, following: Tensor) -> Tensor:
        within = ((following - states)[..., : len(self.limits)].abs() <= self.limits).all(dim=-1)
        return (waited + 1) * within


def find_timer(steps: LoggedSteps, session: Session) -> tuple[Timer | None, np.ndarray]:
    """The wait and the limits that best tell endings from other steps; and the endings that they explain.

    A tie goes to the longer wait. A body keeps slowing while it waits, so a shorter wait with tighter limits often fits
    as well, but would end a rollout too soon.
    """
    log, scale = steps.log, steps.inputs.scale.cpu().numpy()
    ended = log.data.terminated
    best, explained, best_score = None, np.zeros(len(log), bool), 0.0
    if ended.sum() < FEWEST_ENDINGS or not scale.any():
        return best, explained
    moves = np.abs(log.following - log.states)[:, : len(scale)]
    moves[ended & (not log.shows_last_observations)] = 0
    speeds = (moves[:, scale > 0] / scale[scale > 0]).mean(axis=1)
    ends = np.flatnonzero(ended)
    travelled = np.append(0, np.cumsum(speeds, dtype=np.float64))
    for wait in range(SHORTEST, LONGEST + 1):
        ends = ends[log.age[ends] >= wait - 1]
        mean_speeds = (travelled[ends + 1] - travelled[ends + 1 - wait]) / wait
        calm = ends[np.argsort(mean_speeds)][: np.count_nonzero(mean_speeds < STILL)]
        if len(calm) < FEWEST_ENDINGS:
            continue
        for count in np.unique(np.geomspace(FEWEST_ENDINGS, len(calm), SUBSETS).round().astype(int)):
            limits = moves[(calm[:count, None] - np.arange(wait)).ravel()].max(axis=0)
            waited = np.arange(len(log)) - latest((moves > limits).any(axis=1))
            due = np.minimum(waited, log.age + 1) >= wait
            found = due & ended
            if (chance := found.sum() / max(due.sum(), 1)) < LEAST_CHANCE:
                break
            if chance * found.sum() >= best_score:
                loosened = session.tensor(np.maximum(limits, TIGHTEST * scale))
                best = Timer(wait, loosened, float(chance), float(log.data.rewards[found].mean()))
                explained, best_score = found, chance * found.sum()
    return best, explained
