"""Whether a clue explains the outcomes of steps with vector observations, beyond the observation and the action.

A regression that fits poorly leaves room for any clue to help, since the past hints at the present. So a quick ridge
regression only names suspects, and boosted trees must then gain as much on rows that they were not fitted to.
"""

import itertools

import numpy as np

from gbe_agents.inference.groups import centred, positions_of
from gbe_gym.data import batches
from gbe_gym.data.regression import MOST_COORDINATES, cells_of, coded, expanded, residuals, standardized, thinned
from gbe_gym.data.sampling import folds, sample_rows
from gbe_gym.data.transitions import Transitions, are_broken_off, is_discrete

MOST_ROWS, RANDOM_FEATURES = 6000, 96
# The least share of an outcome's variance. Motion is hard to fit, and easy to extrapolate from the step before.
LEAST_SHARE, LEAST_SHARE_OF_MOTION = 0.02, 0.25
LEAST_DEVIATIONS = 4.0
MOST_SUSPECTS = 2
MOST_LABEL_COLUMNS = 6
LABEL_FOLDS = 8  # a mean that left out just one episode would give that episode's rewards away
STRETCH = 50  # rows that are held out together


class RegressionTest:
    def __init__(self, data: Transitions) -> None:
        self.rows = sample_rows(len(data), MOST_ROWS)
        now, after = (
            batches.flatten(batches.take(one, self.rows)) for one in (data.observations, data.next_observations)
        )
        actions = data.actions[self.rows]
        ended = data.terminated[self.rows]
        self.actions = coded(actions, is_discrete(actions))
        self.inputs = np.hstack([_scaled(now), self.actions, standardized(_label_means(data)[self.rows])])
        columns = np.arange(now.shape[1])[:: now.shape[1] // MOST_COORDINATES + 1]
        labels = data.source.observation_names
        self.names = ["the reward", "the ending"]
        self.names += [
            f"the change of {labels[c] if len(labels) == now.shape[1] else f'observation[{c}]'}" for c in columns
        ]
        changes = (after - now)[:, columns]
        unknown = ended | are_broken_off(data)[self.rows]
        changes[unknown] = changes[~unknown].mean(axis=0) if not unknown.all() else 0
        self.outcomes = standardized(np.column_stack([data.rewards[self.rows], ended, changes]))
        self.least = np.append([LEAST_SHARE, LEAST_SHARE], np.full(len(columns), LEAST_SHARE_OF_MOTION))

    def include(self, clue: np.ndarray) -> None:
        self.inputs = np.hstack([self.inputs, _scaled(clue[self.rows])])

    def most_telling(self, clues: dict[str, np.ndarray]) -> tuple[str, str, float] | None:
        """The clue, the outcome that it explains, and the share of its variance; None if no gain is confirmed."""
        suspects = [(shares / self.least, name) for name, shares in self.explained(clues).items()]
        for strength, name in sorted(suspects, key=lambda suspect: -suspect[0].max())[:MOST_SUSPECTS]:
            outcome = int(strength.argmax())
            if strength[outcome] > 1 and (share := self._confirmed(clues[name], outcome)) > self.least[outcome]:
                return name, self.names[outcome], share
        return None

    def explained(self, clues: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """For each clue, the share of each outcome's variance that it adds to the ridge regression's, less chance."""
        inputs, count = self.inputs, len(self.rows)
        base = expanded(inputs, RANDOM_FEATURES)
        blocks = [self._expanded(clue[self.rows]) for clue in clues.values()]
        left = residuals(base, np.hstack([self.outcomes, *blocks]))
        outcomes, *blocks = np.split(
            left, np.cumsum([len(self.names), *(block.shape[1] for block in blocks)])[:-1], axis=1
        )
        before = (outcomes**2).mean(axis=0)
        found = {}
        for name, block in zip(clues, blocks, strict=True):
            after = (residuals(block, outcomes) ** 2).mean(axis=0)
            found[name] = before - after * (1 + 2 * block.shape[1] / count)
        return found

    def _expanded(self, clue: np.ndarray) -> np.ndarray:
        """Indicators for a few whole values, and for a narrow clue its products with the action."""
        is_label = clue.shape[1] == 1 and not (clue % 1).any()
        columns = np.hstack([_scaled(clue), coded(clue[:, 0], True)]) if is_label else _scaled(clue)
        if clue.shape[1] > 4 or self.actions.shape[1] > 8:
            return columns
        return np.hstack([columns, (columns[:, :4, None] * self.actions[:, None]).reshape(len(clue), -1)])

    def _confirmed(self, clue: np.ndarray, outcome: int) -> float:
        """The gain of boosted trees on held-out rows, or 0 if it could be chance.

        Its noise is that of whole stretches, since one odd episode can mislead the trees for many rows on end.
        """
        from sklearn.ensemble import HistGradientBoostingRegressor
        from threadpoolctl import threadpool_limits

        values = self.outcomes[:, outcome]
        stretches = np.arange(len(values)) // STRETCH
        half = folds(stretches, 2) == 0
        errors = np.zeros((2, len(values)))
        for own, inputs in zip(errors, (self.inputs, np.hstack([self.inputs, _scaled(clue[self.rows])])), strict=True):
            left = residuals(np.column_stack([np.ones(len(inputs)), inputs]), values)
            for held in (half, ~half):
                trees = HistGradientBoostingRegressor(
                    max_iter=60, max_leaf_nodes=12, early_stopping=False, random_state=0
                )
                with threadpool_limits(1):
                    own[held] = (left[held] - trees.fit(inputs[~held], left[~held]).predict(inputs[held])) ** 2
        gains = errors[0] - errors[1]
        noise = np.linalg.norm(centred(np.bincount(stretches, gains), np.bincount(stretches)))
        return float(gains.mean()) if gains.sum() > LEAST_DEVIATIONS * noise else 0.0


def _scaled(values: np.ndarray) -> np.ndarray:
    return standardized(thinned(values, 8 * MOST_COORDINATES))


def _label_means(data: Transitions) -> np.ndarray:
    """Return the mean reward of the other episodes with the same label, or pair of labels.

    Without them a store's effect would pass for hidden state, since the previous reward shows it.
    """
    places = list(data.source.observation_labels or ())[:MOST_LABEL_COLUMNS]
    observations = batches.flatten(data.observations)
    episodes = positions_of(data).episodes
    parts = folds(episodes, LABEL_FOLDS)
    rewards = data.rewards - data.rewards.mean()
    means = [np.zeros((len(data), 0))]
    for chosen in (*itertools.combinations(places, 1), *itertools.combinations(places, 2)):
        cells = cells_of(observations[:, chosen])
        own = cells_of(np.column_stack([cells, parts]))
        sums = np.bincount(cells, rewards)[cells] - np.bincount(own, rewards)[own]
        counts = np.bincount(cells)[cells] - np.bincount(own)[own]
        means.append(sums / (counts + len(data) / (episodes[-1] + 2)))
    return np.column_stack(means)
