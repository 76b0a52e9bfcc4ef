"""An average by state values: for a target that is known by its ratios alone, or on the user's own features."""

from dataclasses import replace

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Decisions, Fit, Signal
from gbe_agents.core.question import Question
from gbe_agents.core.reward_process import as_reward_process, only_action
from gbe_agents.inference.groups import positions_of
from gbe_agents.inference.solution import Solution
from gbe_agents.tables.fit import TableFit
from gbe_agents.td.completion import completed
from gbe_agents.td.traces.rows import as_dense, feature_table
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions, columns, unchecked, weights_of, with_columns


class ReweightedFit(Fit):
    """Weighted by their ratios, the rows are those of the target, which then has just one action to take."""

    solves_behavior = False

    def __init__(self, data: Dataset, question: Question, name: str) -> None:
        super().__init__(data, question)
        self.name = name

    def _solve(self, question: Question, signal: Signal | None) -> Solution:
        assert signal is None
        rows = completed(self.data.whole(), question)
        weights = weights_of(rows) * rows.target_probs / rows.behavior_probs
        rows = with_columns(as_reward_process(_through_features(rows, question)), weights=weights)
        fit = TableFit(Dataset(rows), replace(question, features=None), self.name)
        return fit.solve(Decisions(question.name, only_action(rows)))


def _through_features(rows: Transitions, question: Question) -> Transitions:
    if question.features is None:
        return rows
    parts = columns(rows) | {"episode_starts": positions_of(rows).steps == 0}
    for name in ("observations", "next_observations"):
        parts[name] = np.asarray(as_dense(feature_table(question.features, parts[name], rows.source.where)), np.float64)
    return unchecked(parts, Source())
