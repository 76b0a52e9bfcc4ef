"""Which of a log's columns are replayed, and how a step is shown to the regressions."""

from dataclasses import dataclass

import numpy as np

from gbe_agents.core.exogenous import exogenous_places
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, is_discrete

MOST_COLUMNS, MOST_LABELS = 100, 30
SLACK = 0.5  # of a column's logged range, by which a rollout may leave it
PILED_UP = 0.01  # of the rows, at an edge that is then taken to be a wall


@dataclass(frozen=True, eq=False)
class Columns:
    """
    Attributes:
        inside, outside: The places of the coordinates that are predicted, and of those that are replayed. The flags of
            gaps are replayed.
        labels: For each replayed coordinate of words, its common codes.
        actions: The discrete actions, or None.
        low, high: How far each predicted coordinate may go.
        whole: Whether it holds whole numbers alone.
    """

    inside: np.ndarray
    outside: np.ndarray
    labels: dict[int, np.ndarray]
    actions: np.ndarray | None
    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray

    @classmethod
    def of(cls, data: Transitions) -> "Columns":
        source, rows = data.source, batches.flatten(data.observations)
        width = rows.shape[1]
        outside = np.union1d(exogenous_places(source), np.arange(width - len(source.observation_gaps or ()), width))
        inside = np.setdiff1d(np.arange(width), outside)
        words = source.observation_labels or {}
        if predicted := [source.observation_names[place] for place in inside if place in words]:
            raise ValueError(
                f"A plant's model predicts numbers, and {predicted[0]} holds words. Name it as exogenous if no action "
                "moves it, or leave it out, or use LSTD()."
            )
        own = rows[:, inside]
        ends = own.min(axis=0), own.max(axis=0)
        below, above = (SLACK * np.ptp(own, axis=0) * ((own == end).mean(axis=0) < PILED_UP) for end in ends)
        return cls(
            inside=inside,
            outside=outside.astype(np.int64),
            labels={place: np.argsort(-np.bincount(rows[:, place].astype(int)))[:MOST_LABELS] for place in words},
            actions=np.unique(data.actions) if is_discrete(data.actions) else None,
            low=ends[0] - below,
            high=ends[1] + above,
            whole=(own % 1 == 0).all(axis=0),
        )

    def coded(self, actions: np.ndarray) -> np.ndarray:
        if self.actions is None:
            return batches.as_matrix(actions).astype(np.float64)
        return np.asarray(actions[:, None] == self.actions[1:], np.float64)

    def replayed(self, rows: np.ndarray) -> np.ndarray:
        parts = [
            rows[:, [p]] == self.labels[p][1:] if p in self.labels else rows[:, [p]] for p in self.outside.tolist()
        ]
        return np.hstack([np.zeros((len(rows), 0)), *parts])

    def within_reach(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(np.where(self.whole, np.rint(states), states), self.low, self.high))
