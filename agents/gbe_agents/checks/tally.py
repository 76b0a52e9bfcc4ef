"""The counts and the checks of a log, for methods that have no features."""

from collections.abc import Iterable

import numpy as np

from gbe_agents.core.dataset import in_pieces
from gbe_agents.core.question import Question
from gbe_agents.td.completion import completed, discounts_of
from gbe_agents.td.tally.log_checks import EpisodeProgress, LogChecks
from gbe_agents.td.tally.statistics import EpisodeStatistics, OpenEpisode
from gbe_agents.td.traces.steps import constant_steps
from gbe_gym.data.episodes import Tail
from gbe_gym.data.transitions import Transitions, with_columns

ROWS_AT_ONCE = 2**16


class Tally:
    """Takes consecutive chunks. Their ratios count too, where they have both policies' probabilities."""

    def __init__(self, horizon: int | None = None) -> None:
        self.statistics = EpisodeStatistics(np.zeros((4, 1)))
        self.checks = LogChecks()
        self.horizon = horizon
        self._episode = OpenEpisode()
        self._progress = EpisodeProgress()
        self._tail: Tail | None = None

    def add(self, chunk: Transitions, discounts: np.ndarray) -> "Tally":
        ratios = None
        if chunk.behavior_probs is not None and chunk.target_probs is not None:
            ratios = chunk.target_probs / chunk.behavior_probs
        steps = constant_steps(chunk, discounts, ratios, self._tail)
        self._episode = self.statistics.add(steps, self._episode, False, self.horizon)[1]
        self.checks.add(steps, self._progress)
        self._tail = steps.boundaries.tail
        return self


def tally_of(data: Iterable[Transitions], question: Question, with_ratios: bool) -> Tally:
    """Return the tally of a whole log. The ratios are those of a question about one target."""
    tally = Tally(question.horizon)
    for chunk in in_pieces(data, ROWS_AT_ONCE):
        chunk = completed(chunk, question) if with_ratios else with_columns(chunk, target_probs=None)
        tally.add(chunk, discounts_of(chunk, question))
    return tally
