"""The one loop that runs a policy in a learned world: for values, for details, for replays, and along a plant's log."""

from collections.abc import Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gbe_agents.core.formula import Formula
from gbe_agents.neural.session import Session
from gbe_gym.data.batches import Batch
from gbe_gym.policies.base import Actor

Lanes = TypeVar("Lanes")
"""Episodes that run side by side, in each member of an ensemble."""


class Rewards(NamedTuple):
    """By member and lane: what a step pays if the episode goes on, and if it ends, and the chance that it ends."""

    onward: np.ndarray
    last: np.ndarray
    ending: np.ndarray

    @property
    def expected(self) -> np.ndarray:
        return np.asarray(self.onward + self.ending * (self.last - self.onward))


class World(Protocol[Lanes]):
    """Observations and actions are those of all lanes, one member after another."""

    def observations(self, lanes: Lanes) -> Batch: ...

    def step(self, lanes: Lanes, actions: np.ndarray) -> tuple[Lanes, Rewards]: ...

    def next_observations(self, before: Lanes, after: Lanes) -> Batch: ...


class Step(NamedTuple, Generic[Lanes]):
    number: int
    before: Lanes
    actions: np.ndarray
    rewards: Rewards
    after: Lanes


class Rollout(Generic[Lanes]):
    """A `formula` replaces the world's rewards. Between two steps, a caller may change the `lanes`."""

    def __init__(
        self, world: World[Lanes], lanes: Lanes, actor: Actor, session: Session, formula: Formula | None = None
    ) -> None:
        self.world = world
        self.lanes = lanes
        self.actor = actor
        self.session = session
        self.formula = formula

    def run(self, steps: int, label: str) -> Iterator[Step[Lanes]]:
        for number in self.session.track(label, steps):
            before = self.lanes
            observations = self.world.observations(before)
            with self.session.policy_lock:
                actions = self.actor(observations)
            self.lanes, rewards = self.world.step(before, actions)
            if self.formula is not None:
                reached = self.world.next_observations(before, self.lanes)
                with self.session.policy_lock:
                    paid = self.formula(observations, actions, reached).reshape(rewards.onward.shape)
                rewards = rewards._replace(onward=paid, last=paid)
            yield Step(number, before, actions, rewards, self.lanes)
