"""Running a policy in the learned model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gbe_agents.core.formula import Formula
from gbe_agents.neural.log import Encodings
from gbe_agents.neural.model.simulator import MEMBERS, Lanes, Simulator
from gbe_agents.neural.model.world import ModelWorld
from gbe_agents.neural.rollout import Rollout, Step
from gbe_agents.neural.session import Session, Stream
from gbe_gym.data import batches
from gbe_gym.policies.base import Policy

DEAD = 1e-3  # a lane whose weight is below this is dropped
TAIL = 0.015  # once the discount alone has brought the weights this low, the rest is extrapolated
RECENT = 0.03  # the rate of the running means that the tail is extrapolated from
LONGEST = 10_000  # steps, where neither a horizon nor the discount ends a rollout
SAMPLED_POINTS = 32  # at each step, for the check of coverage, which episodes of ten steps must not leave to chance


class Rollouts(NamedTuple):
    """`returns` has shape (members, lanes). `points` are states and actions along the way, with their `weights`."""

    returns: np.ndarray
    ran_away: np.ndarray  # for each return, whether its state reached the model's limit while it still counted
    before_limit: np.ndarray  # the part of each return that was earned before that
    points: np.ndarray
    weights: np.ndarray
    unfinished: float  # the weight that was left when the rollout had to stop
    steps: float  # the mean of the weights' sum


class Roller(NamedTuple):
    """Rolls policies out for one question."""

    encodings: Encodings
    discount: float | Callable[[batches.Batch], object]
    horizon: int | None
    session: Session
    formula: Formula | None = None

    def started(
        self, simulator: Simulator, lanes: Lanes, policy: Policy, part: int
    ) -> tuple[ModelWorld, Rollout[Lanes]]:
        """Calls with the same `part` draw the same random numbers."""
        world = ModelWorld(simulator, self.encodings, self.session.rng(Stream.ROLLOUT_NOISE, part))
        actor = policy.start_episodes(self.session.rng(Stream.ROLLOUT_ACTIONS, part))
        return world, Rollout(world, lanes, actor, self.session, self.formula)

    def roll_out(self, simulator: Simulator, lanes: Lanes, policy: Policy, part: int) -> Rollouts:
        """Return the expected returns. No ending is drawn: a lane carries its chance of being alive."""
        world, rollout = self.started(simulator, lanes, policy, part)
        sums = _Sums(len(lanes.draws))
        last = self.horizon or LONGEST
        for step in rollout.run(min(last, self.steps_that_count()), f"Rolling out {policy.name}"):
            sums.sample(step, world)
            onward = (1 - step.rewards.ending) * self.discounts(step.after.states)
            sums.add(step.rewards.expected, onward, simulator.dynamics.are_at_limit(step.after.states).cpu().numpy())
            alive = sums.weights.max(axis=0) > DEAD
            if not alive.any():
                sums.weights[:] = 0
                break
            if alive.mean() < 0.9 and not policy.has_memory:
                rollout.lanes = step.after.only(np.flatnonzero(alive))
                sums.keep(alive)
        return sums.completed(last, has_horizon=self.horizon is not None)

    def steps_that_count(self) -> int:
        if callable(self.discount) or self.discount == 1:
            return self.horizon or LONGEST
        return max(int(np.log(TAIL) / np.log(max(self.discount, 1e-9))) + 1, 64)

    def discounts(self, states: Tensor) -> np.ndarray:
        if not callable(self.discount):
            return np.array(self.discount, dtype=np.float64)
        observations = self.encodings.decode_states(states.flatten(0, 1).cpu().numpy())
        with self.session.policy_lock:
            discounts = np.asarray(self.discount(observations), dtype=np.float64)
        return discounts.reshape(states.shape[:2]) if discounts.ndim else discounts


class _Sums:
    """What some lanes have earned so far. `weights`, `paid` and `kept` are of those that are still `running`."""

    def __init__(self, count: int) -> None:
        self.running = np.arange(count)
        self.returns = np.zeros((MEMBERS, count))
        self.weights = np.ones((MEMBERS, count))
        self.paid = np.zeros((MEMBERS, count))  # a running mean of the rewards, for the tail
        self.kept = np.zeros((MEMBERS, count))  # the same, of the share of the weight that a step passes on
        self.ran_away = np.zeros((MEMBERS, count), bool)
        self.before_limit = np.zeros((MEMBERS, count))
        self.points: list[np.ndarray] = []
        self.point_weights: list[np.ndarray] = []
        self.steps = 0
        self.total_weight = 0.0

    def sample(self, step: Step[Lanes], world: ModelWorld) -> None:
        """Keep the first member's state and action in a few lanes."""
        chosen = (step.number * SAMPLED_POINTS + np.arange(SAMPLED_POINTS)) % len(self.running)
        states = step.before.states[0].cpu().numpy()
        self.points.append(np.hstack([states[chosen], world.encoded(step.actions[chosen])]))
        self.point_weights.append(self.weights[0, chosen] * len(self.running))

    def add(self, rewards: np.ndarray, onward: np.ndarray, are_at_limit: np.ndarray) -> None:
        self.steps += 1
        self.returns[:, self.running] += self.weights * rewards
        self.before_limit = np.where(self.ran_away, self.before_limit, self.returns)
        self.total_weight += self.weights.sum()
        rate = max(RECENT, 1 / self.steps)
        self.paid += rate * (rewards - self.paid)
        self.kept += rate * (onward - self.kept)
        self.weights = self.weights * onward
        self.ran_away[:, self.running] |= are_at_limit & (self.weights > TAIL)

    def keep(self, alive: np.ndarray) -> None:
        self.running = self.running[alive]
        self.weights = self.weights[:, alive]
        self.paid = self.paid[:, alive]
        self.kept = self.kept[:, alive]

    def completed(self, last: int, has_horizon: bool) -> Rollouts:
        """Extrapolate the steps that are left, up to the `last`."""
        if self.steps < last and self.weights.any():
            steps_left = (1 - np.power(self.kept, last - self.steps)) / (1 - self.kept)
            self.returns[:, self.running] += self.weights * self.paid * steps_left
        return Rollouts(
            returns=self.returns,
            ran_away=self.ran_away,
            before_limit=self.before_limit,
            points=np.concatenate(self.points),
            weights=np.concatenate(self.point_weights),
            unfinished=0.0 if has_horizon else float(self.weights.sum() / self.returns.size),
            steps=self.total_weight / self.returns.size,
        )
