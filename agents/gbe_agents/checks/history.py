"""The recent past of each row, and observations that include some of it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gbe_agents.core.question import Question
from gbe_agents.inference.groups import with_positions
from gbe_agents.td.completion import completed
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, columns, is_discrete, unchecked

STEP = "the step's number"
ACTION, REWARD, OBSERVATION = "the previous action", "the previous reward", "the previous observation"
EARLIER_ACTION, EARLIER_REWARD = "the action two steps back", "the reward two steps back"
BOTH = "the previous action with its reward"
CLUES = (STEP, ACTION, REWARD, OBSERVATION, BOTH, EARLIER_ACTION, EARLIER_REWARD)
LAGS = {ACTION: 1, REWARD: 1, OBSERVATION: 1, BOTH: 1, EARLIER_ACTION: 2, EARLIER_REWARD: 2}
MOST_LEVELS = 4  # of the actions, that are paired with a reward
MOST_STEPS = 64  # later steps are not told apart
MOST_REWARDS = 8  # distinct ones; with more, a table knows a reward by its third of the range


class History:
    """Reads clues off consecutive rows, as columns of numbers. For a `table` they are whole numbers."""

    def __init__(self, head: Transitions, table: bool) -> None:
        self.table, self.lowest_action = table, head.actions.min()
        self.levels = np.unique(head.actions) if is_discrete(head.actions) else None
        self.mean_reward = head.rewards.mean()
        rewards = np.unique(head.rewards)
        self.edges = (rewards[1:] + rewards[:-1]) / 2
        if len(rewards) > MOST_REWARDS:
            self.edges = np.quantile(head.rewards, [1 / 3, 2 / 3])

    def entries(self, data: Transitions, clue: str) -> np.ndarray:
        """What each row leaves for the rows after it, shape (T, n). Where there is no such row, it reads as 0."""
        if clue == OBSERVATION:
            now = batches.flatten(data.observations)
            if self.table:
                return np.column_stack([now, np.ones(len(data))])
            return batches.flatten(data.next_observations) - now
        if clue == BOTH:  # what a patient is like often shows only in how a treatment worked
            actions = self.entries(data, ACTION)
            rewards = self.entries(data, REWARD)
            if self.table:
                return np.hstack([actions, rewards])
            if self.levels is not None:
                actions = data.actions[:, None] == self.levels
            return actions[:, :MOST_LEVELS] * (rewards - self.mean_reward)
        if clue in (ACTION, EARLIER_ACTION):
            return batches.flatten(data.actions + 1 - self.lowest_action if is_discrete(data.actions) else data.actions)
        return batches.flatten(1 + np.searchsorted(self.edges, data.rewards) if self.table else data.rewards)

    def before(self, data: Transitions, ages: np.ndarray, clue: str) -> np.ndarray:
        """The clue as it stood at each row of one chunk."""
        return _now_and_next(self, data, ages, clue, {})[0]

    def included(
        self, chunks: Iterable[Transitions], clues: Sequence[str], question: Question
    ) -> Iterator[Transitions]:
        """The clues go into the observations. The target is asked first, so that it sees the observation alone."""
        carried: dict[str, np.ndarray] = {}
        for chunk, positions in with_positions(chunks):
            chunk = completed(chunk, question)
            now, following = zip(
                *(_now_and_next(self, chunk, positions.ages, clue, carried) for clue in clues), strict=True
            )
            parts = columns(chunk) | {
                "observations": np.hstack([batches.flatten(chunk.observations), *now]),
                "next_observations": np.hstack([batches.flatten(chunk.next_observations), *following]),
                "episode_starts": positions.steps == 0,
            }
            yield unchecked(parts, replace(chunk.source, assumed_start=False, observation_labels=None))


def _now_and_next(
    history: History, data: Transitions, ages: np.ndarray, clue: str, carried: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """`carried` keeps the last entries for the chunk that follows."""
    ages = ages[:, None]
    if clue == STEP:
        return np.minimum(ages, MOST_STEPS), np.minimum(ages + 1, MOST_STEPS)
    lag = LAGS[clue]
    entries = history.entries(data, clue)
    entries = np.vstack([carried.get(clue, np.zeros((lag, entries.shape[1]))), entries])
    carried[clue] = entries[-lag:]
    return entries[: len(data)] * (ages >= lag), entries[1 : len(data) + 1] * (ages + 1 >= lag)
