"""The one model of the behavior: the chance of each discrete action in a state, or the usual amounts and their spread.

Overlap, estimated importance weights, sensitivity, a plant's dither and the chance of a missing reward are all
questions to it. A row's fold, where one is given, says which part of the model has not seen that row.
"""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.groups import Grouping, positions_of
from gbe_agents.nuisance.action_models import ActionModel, ActionRegression, Shares
from gbe_agents.td.traces.rows import as_dense, feature_table
from gbe_gym.data import batches
from gbe_gym.data.lookup import places_among
from gbe_gym.data.sampling import sample_rows
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.data.types import FeatureMap
from gbe_gym.features.defaults import FIRST_ROWS, look_like_images
from gbe_gym.policies.base import Policy

MOST_ROWS = 100_000  # that it is fitted to
NUMBERS_AT_ONCE = 2**22
ROWS_AT_ONCE = 2**15
FLOORS = (0.002, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16)  # shares of the probability that may be spread evenly
RARE, RARE_AMONG_MANY = 0.01, 0.1  # an action's chance; or its share of an even chance, where that is less


class Propensity:
    """`labels` are the places of the columns that hold labels. With `is_tabular`, each state stands for itself.

    Attributes:
        known: The discrete actions that were logged, in order. None for amounts.
    """

    def __init__(
        self,
        observations: batches.Batch,
        actions: np.ndarray,
        folds: np.ndarray,
        labels: Collection[int] = (),
        is_tabular: bool = False,
    ) -> None:
        self.known: np.ndarray | None = None
        self.model: ActionModel
        targets: np.ndarray = batches.as_matrix(actions).astype(np.float64)
        if is_discrete(actions):
            self.known, targets = np.unique(actions, return_inverse=True)
        if is_tabular:
            self.model = Shares(observations, targets, folds)
        else:
            self.model = ActionRegression(observations, targets, folds, labels)
        rows = sample_rows(len(actions), self.rows_at_once)
        self._logged = batches.take(observations, rows), actions[rows], folds[rows]

    @property
    def rows_at_once(self) -> int:
        return ROWS_AT_ONCE if self.known is None else min(NUMBERS_AT_ONCE // len(self.known), ROWS_AT_ONCE)

    @property
    def rare(self) -> float:
        """The chance below which the behavior all but never takes an action."""
        assert self.known is not None
        return min(RARE, RARE_AMONG_MANY / len(self.known))

    def expected(self, observations: batches.Batch, folds: np.ndarray | None = None) -> np.ndarray:
        """Return the chance of each known action, or the mean of each amount, shape (T, n)."""
        return np.vstack([expected for _, expected in self._pieces(observations, folds)])

    def chances_of(
        self, observations: batches.Batch, actions: np.ndarray, folds: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the chance of one discrete action in each state. It may be 0."""
        parts = [self._picked(chances, actions[rows]) for rows, chances in self._pieces(observations, folds)]
        return np.concatenate(parts)

    def floored(self, chances: np.ndarray) -> np.ndarray:
        """Return some chances with the smallest raised, so that it is safe to divide by them."""
        return self._floored(chances, self._floor)

    def dither(self, observations: batches.Batch, actions: np.ndarray, folds: np.ndarray | None = None) -> np.ndarray:
        """Return the part of each action, or of its indicators, that its state does not predict."""
        return np.asarray(self.coded(actions) - self.expected(observations, folds))

    def coded(self, actions: np.ndarray) -> np.ndarray:
        """Return some actions in the form of `expected`."""
        if self.known is None:
            return batches.as_matrix(actions).astype(np.float64)
        return np.asarray(actions[:, None] == self.known, np.float64)

    @cached_property
    def logged_dither(self) -> np.ndarray:
        """That of a sample of the rows that it was fitted to."""
        return self.dither(*self._logged)

    def draw(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        """Return an action for each state, as the behavior might take it."""
        expected = self.expected(observations)
        if self.known is None:
            amounts = expected + rng.choice(self.logged_dither, len(expected))
            return np.asarray(amounts.reshape(-1, *self._logged[1].shape[1:]))
        below = expected.cumsum(axis=1)[:, :-1] < rng.random((len(expected), 1))
        return np.asarray(self.known[below.sum(axis=1)])

    @cached_property
    def _floor(self) -> float:
        """The one with the least squared error in 1 / chance, which unlike the likelihood punishes a huge ratio."""
        observations, actions, folds = self._logged
        chances = self.expected(observations, folds)
        taken = self._picked(chances, actions)

        def loss(floor: float) -> float:
            inverses = 1 / self._floored(chances, floor)
            return float(np.mean(self._floored(taken, floor) ** -2.0 - 2 * inverses.sum(axis=1)))

        return min(FLOORS, key=loss)

    def _floored(self, chances: np.ndarray, floor: float) -> np.ndarray:
        assert self.known is not None
        return np.maximum((1 - floor) * chances + floor / len(self.known), self.rare)

    def _picked(self, chances: np.ndarray, actions: np.ndarray) -> np.ndarray:
        assert self.known is not None
        places = places_among(self.known, actions)
        return np.asarray(chances[np.arange(len(places)), places] * (self.known[places] == actions))

    def _pieces(self, observations: batches.Batch, folds: np.ndarray | None) -> Iterator[tuple[slice, np.ndarray]]:
        for first in range(0, max(batches.length(observations), 1), self.rows_at_once):
            rows = slice(first, first + self.rows_at_once)
            yield rows, self.model.predict(batches.take(observations, rows), None if folds is None else folds[rows])


_FITTED: WeakKeyDictionary[Dataset, Propensity] = WeakKeyDictionary()


def propensity_of(data: Dataset) -> Propensity:
    """Return a log's own, which is fitted once. A stream's comes from its first rows."""
    if data not in _FITTED:
        at_hand = data if data.repeatable else Dataset(data.first_rows(MOST_ROWS))
        rows, positions = at_hand.sample(MOST_ROWS)
        folds = at_hand.grouping.folds(rows, positions)
        labels = rows.source.observation_labels or ()
        _FITTED[data] = Propensity(rows.observations, rows.actions, folds, labels, data.is_tabular)
    return _FITTED[data]


class EstimatedBehavior(Policy):
    """A propensity, where a policy is needed. `encode` gives the numbers that it reads of some observations."""

    def __init__(self, propensity: Propensity, encode: Callable[[batches.Batch], np.ndarray] = batches.flatten) -> None:
        super().__init__(None, "the estimated behavior")
        self.propensity = propensity
        self.encode = encode

    def logged_probs(self, data: Transitions) -> np.ndarray:
        return self.propensity.floored(self.propensity.chances_of(self.encode(data.observations), data.actions))

    def act(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        return self.propensity.draw(self.encode(observations), rng)


def estimated_behavior(data: Dataset, features: FeatureMap | None) -> EstimatedBehavior:
    """Return the log's own propensity as a policy. Images are read through the user's features."""
    if features is None or not look_like_images(batches.shapes(data.first.observations)):
        return EstimatedBehavior(propensity_of(data))
    encode = partial(_encoded, features)
    head = data.head(FIRST_ROWS)
    own_folds = Grouping(len(head), 0).folds(head, positions_of(head))
    return EstimatedBehavior(Propensity(encode(head.observations), head.actions, own_folds), encode)


def _encoded(features: FeatureMap, observations: batches.Batch) -> np.ndarray:
    return as_dense(feature_table(features, observations, Source().where))
