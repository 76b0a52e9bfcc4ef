"""A whole log, encoded for the networks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gbe_agents.neural.encoding import Encoding, as_rows
from gbe_agents.td.traces import rows
from gbe_gym.data import batches, checks
from gbe_gym.data.episodes import boundaries, latest
from gbe_gym.data.sampling import sample_by_key, sample_of
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import FeatureMap
from gbe_gym.policies.base import Policy

HELD_OUT, MOST_HELD_OUT = 16, 8192  # one row in so many, and how many at most
STRETCH, SHORT_STRETCH, SHORT_LOG = 64, 4, 4000  # rows that are held out together; in a log of fewer rows
FEWEST_STEPS = 32
CHECKED_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Encodings:
    """Between a log's observations and actions and the rows that the networks read.

    Attributes:
        like: A batch of no observations, with their structure and types.
        box: The edges to which the environment seems to have clipped continuous actions.
        features: What the networks read in place of the observations, if given.
    """

    states: Encoding
    actions: Encoding
    like: batches.Batch
    box: tuple[np.ndarray, np.ndarray] | None
    features: FeatureMap | None = None

    def encode_states(self, observations: batches.Batch) -> np.ndarray:
        return self.states.encode(_inputs(observations, self.features))

    def encode_actions(self, actions: np.ndarray) -> np.ndarray:
        rows = as_rows(actions)
        return self.actions.encode(rows if self.box is None else np.clip(rows, *self.box))

    def decode_states(self, codes: np.ndarray) -> batches.Batch:
        return batches.from_rows(self.states.decode(codes), self.like)

    def unlogged_share(self, policy: Policy, data: Transitions, rng: np.random.Generator) -> float:
        """How often, in the logged states, the policy takes a discrete action that occurs nowhere in the log."""
        observations = sample_of(data.observations, CHECKED_ROWS)
        actions = as_rows(policy.act(observations, rng))
        known = [np.isin(actions[:, column], levels) for column, levels in self.actions.levels.items()]
        return float(1 - np.all(known, axis=0).mean()) if known else 0.0


class EncodedLog:
    """`states`, `actions` and `following` are float32 rows. `age` counts the rows since the trace was last cut."""

    def __init__(self, data: Transitions, features: FeatureMap | None, earlier: Encodings | None = None) -> None:
        if len(data) < FEWEST_STEPS:
            raise ValueError(f"Too little data: {len(data)} steps, and a network needs thousands. Collect more.")
        numbers = len(data) * batches.flatten(data[:1].observations).size
        if features is None:
            checks.fits_in_memory(32.0 * numbers, "A network's copy of this log", "Pass fewer rows or columns.")
        self.data, self.boundaries = data, boundaries(data, None)
        self.age = np.arange(len(data)) - latest(self.boundaries.cuts)
        now = _inputs(data.observations, features)
        after = _inputs(data.next_observations, features)
        actions = as_rows(data.actions)
        discrete = data.actions.dtype.kind != "f"
        states_coding = Encoding.fit(now, after)
        actions_coding = Encoding.fit(actions, labels=discrete)
        if earlier and earlier.states.serves(states_coding) and earlier.actions.serves(actions_coding):
            states_coding, actions_coding = earlier.states, earlier.actions
        like = batches.take(data.observations, np.arange(0))
        self.encodings = Encodings(states_coding, actions_coding, like, None if discrete else _box(actions), features)
        self.states = states_coding.encode(now)
        self.following = states_coding.encode(after)
        self.actions = actions_coding.encode(actions)
        self.held_out, self.training = self._split(now)

    def __len__(self) -> int:
        return len(self.data)

    def keeps(self, earlier: Encodings | None) -> bool:
        """Whether networks that were fitted under the `earlier` encodings can go on with this log."""
        return earlier is not None and earlier.states is self.encodings.states

    def split_among(self, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The marked training rows and held-out rows. Where there are none of a kind, all marked rows stand in."""
        training, held_out = (rows[marked[rows]] for rows in (self.training, self.held_out))
        return training if len(training) else held_out, held_out if len(held_out) else training

    @cached_property
    def shows_last_observations(self) -> bool:
        """Whether terminating rows hold the observation reached, not a copy of their own or of the next start."""
        ends = np.flatnonzero(self.data.terminated[:-1])
        copied = (self.following[ends] == self.states[ends]).all(axis=1) | self.boundaries.joined[ends + 1]
        blank = not batches.flatten(batches.take(self.data.next_observations, ends)).any()
        return bool(len(ends) and copied.mean() < 0.5 and not blank)

    def _split(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whole stretches of episodes are held out, so that they can be replayed.

        Where rows are distinct, their content decides, so a stretch stays held out as a log grows or slides.
        """
        begins = self.age % (STRETCH if len(self) >= SHORT_LOG else SHORT_STRETCH) == 0
        firsts = states[begins][:, self.encodings.states.smooth]
        keys = firsts.astype(np.float32).view(np.uint32).sum(axis=1, dtype=np.uint64)
        if len(np.unique(keys)) < 0.9 * len(keys):
            keys = np.arange(len(keys), dtype=np.uint64)
        stretches = np.cumsum(begins) - 1
        held_out = sample_by_key(keys[stretches], min(len(self) // HELD_OUT, MOST_HELD_OUT))
        return held_out, np.delete(np.arange(len(self)), held_out)


def _box(actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Environments clip continuous actions to their Box, whose edges show as many equal logged actions."""
    low = actions.min(axis=0)
    high = actions.max(axis=0)
    edges = [((actions == edge).mean(axis=0) > 2 / len(actions)) & (low < high) for edge in (low, high)]
    return np.where(edges[0], low, -np.inf), np.where(edges[1], high, np.inf)


def _inputs(observations: batches.Batch, features: FeatureMap | None) -> np.ndarray:
    if features is None:
        return as_rows(observations)
    parts = []
    count = batches.length(observations)
    for first in range(0, count, 2048):
        part = batches.take(observations, slice(first, first + 2048))
        table = rows.feature_table(features, part, Source(first_row=first).where)
        checks.fits_in_memory(24.0 * count * rows.width(table), "The features of all rows", "Pass fewer features.")
        parts.append(rows.as_dense(table).astype(np.float32))
    return np.concatenate(parts)
