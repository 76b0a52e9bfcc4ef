"""Running a policy in the learned model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gbe_agents.core.formula import Formula
from gbe_agents.neural.log import Encodings
from gbe_agents.neural.model.simulator import MEMBERS, Lanes, Simulator
from gbe_agents.neural.session import Session, Stream, as_tensor
from gbe_gym.data import batches
from gbe_gym.policies.base import Actor, Policy

DEAD = 1e-3  # a lane whose weight is below this is dropped
TAIL = 0.015  # once the discount alone has brought the weights this low, the rest is extrapolated
RECENT = 0.03  # the rate of the running means that the tail is extrapolated from
LONGEST = 10_000  # steps, where neither a horizon nor the discount ends a rollout
SAMPLED_POINTS = 32  # at each step, for the check of coverage, which episodes of ten steps must not leave to chance
FARTHEST_ACTION = 50.0  # deviations from the logged mean; it keeps the networks' numbers finite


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

    def roll_out(self, simulator: Simulator, lanes: Lanes, policy: Policy, part: int) -> Rollouts:
        """A lane carries its chance of being alive. Calls with the same `part` draw the same random numbers."""
        session, count = self.session, len(lanes.draws)
        noise = session.rng(Stream.ROLLOUT_NOISE, part)
        actor = policy.start_episodes(session.rng(Stream.ROLLOUT_ACTIONS, part))
        running = np.arange(count)
        returns = np.zeros((MEMBERS, count))
        weights = np.ones((MEMBERS, count))
        paid, kept = np.zeros_like(returns), np.zeros_like(returns)  # running means, for the tail
        ran_away = np.zeros(returns.shape, bool)
        before_limit = np.zeros_like(returns)
        points = []
        point_weights = []
        length = 0.0
        last = self.horizon or LONGEST
        for t in session.track(f"Rolling out {policy.name}", min(last, self.steps_that_count())):
            states, (actions, taken) = lanes.states, self.actions(actor, lanes)
            chosen = (t * SAMPLED_POINTS + np.arange(SAMPLED_POINTS)) % len(running)
            points.append(np.hstack([states[0].cpu().numpy()[chosen], actions[0, chosen]]))
            point_weights.append(weights[0, chosen] * len(running))
            lanes, payment = simulator.step(lanes, as_tensor(actions, simulator.device), noise)
            reward = payment.expected.cpu().numpy() if self.formula is None else self.paid(states, taken, lanes.states)
            onward = (1 - payment.ending.cpu().numpy()) * self.discounts(lanes.states)
            returns[:, running] += weights * reward
            before_limit = np.where(ran_away, before_limit, returns)
            length += weights.sum()
            rate = max(RECENT, 1 / (t + 1))
            paid = paid + rate * (reward - paid)
            kept = kept + rate * (onward - kept)
            weights = weights * onward
            ran_away[:, running] |= simulator.dynamics.are_at_limit(lanes.states).cpu().numpy() & (weights > TAIL)
            alive = weights.max(axis=0) > DEAD
            if not alive.any():
                weights = 0 * weights
                break
            if alive.mean() < 0.9 and not policy.has_memory:
                lanes = lanes.only(np.flatnonzero(alive))
                running = running[alive]
                weights = weights[:, alive]
                paid = paid[:, alive]
                kept = kept[:, alive]
        unfinished = 0.0 if self.horizon else float(weights.sum() / returns.size)
        if t + 1 < last and weights.any():
            returns[:, running] += weights * paid * (1 - np.power(kept, last - t - 1)) / (1 - kept)
        return Rollouts(
            returns=returns,
            ran_away=ran_away,
            before_limit=before_limit,
            points=np.concatenate(points),
            weights=np.concatenate(point_weights),
            unfinished=unfinished,
            steps=length / returns.size,
        )

    def actions(self, actor: Actor, lanes: Lanes) -> tuple[np.ndarray, np.ndarray]:
        """Encoded, with shape (members, lanes, width); and as the policy chose them."""
        observations = self.encodings.decode_states(lanes.states.flatten(0, 1).cpu().numpy())
        with self.session.policy_lock:
            chosen = actor(observations)
        codes = np.clip(self.encodings.encode_actions(chosen), -FARTHEST_ACTION, FARTHEST_ACTION)
        return codes.reshape(MEMBERS, len(lanes.draws), -1), chosen

    def paid(self, states: Tensor, actions: np.ndarray, following: Tensor) -> np.ndarray:
        """By the user's formula."""
        assert self.formula is not None
        now, after = (self.encodings.decode_states(one.flatten(0, 1).cpu().numpy()) for one in (states, following))
        with self.session.policy_lock:
            return self.formula(now, actions, after).reshape(states.shape[:2])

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
