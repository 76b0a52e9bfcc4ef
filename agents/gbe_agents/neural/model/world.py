"""The learned model as a policy meets it, in the log's own observations and actions."""

from typing import NamedTuple

import numpy as np

from gbe_agents.neural.log import Encodings
from gbe_agents.neural.model.simulator import MEMBERS, Lanes, Simulator
from gbe_agents.neural.rollout import Rewards
from gbe_agents.neural.session import as_tensor
from gbe_gym.data import batches

FARTHEST_ACTION = 50.0  # deviations from the logged mean; it keeps the networks' numbers finite


class ModelWorld(NamedTuple):
    """`rng` draws the model's noise."""

    simulator: Simulator
    encodings: Encodings
    rng: np.random.Generator

    def observations(self, lanes: Lanes) -> batches.Batch:
        return self.encodings.decode_states(lanes.states.flatten(0, 1).cpu().numpy())

    def next_observations(self, before: Lanes, after: Lanes) -> batches.Batch:
        return self.observations(after)

    def step(self, lanes: Lanes, actions: np.ndarray) -> tuple[Lanes, Rewards]:
        codes = self.encoded(actions).reshape(MEMBERS, len(lanes.draws), -1)
        lanes, payment = self.simulator.step(lanes, as_tensor(codes, self.simulator.device), self.rng)
        return lanes, Rewards(*(part.cpu().numpy() for part in payment))

    def encoded(self, actions: np.ndarray) -> np.ndarray:
        return np.clip(self.encodings.encode_actions(actions), -FARTHEST_ACTION, FARTHEST_ACTION)
