"""Single steps from the user's own loop.

The path by which rows are learned costs a millisecond for each call, however few they are. So steps are checked as they
come, and then wait to take that path together. Meanwhile a `Stepper` keeps a gradient method's values up to date.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from gbe_agents.td.gradient.stepper import LEFT, SLOTS, Stepper
from gbe_agents.td.gradient.weights import GradientWeights
from gbe_agents.td.solving import solve
from gbe_agents.td.stream.estimator import Estimator, snapshot
from gbe_agents.td.stream.values import LinearValues
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.rules import Scaling, is_plain
from gbe_gym.collection.rows import member
from gbe_gym.data import batches, checks
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.features.tabular import Catalogue

MOST_WAITING = 4096  # steps
MOST_NUMBERS = 2**20  # in their observations
RECHOSEN = 1.125  # once the steps have grown so many times, a quick value has LSTD's bound chosen anew
FLAGS = {False, True}
Learn = Callable[[list[tuple[Any, ...]]], None]
Seen = tuple[batches.Batch, bytes, Any]  # an observation as a batch of one, as bytes to know it by, and by itself


class Observer:
    """Takes the steps that follow one which the estimator has learned, for as long as there is nothing odd about them.

    Attributes:
        waiting: Those steps, with `observe`'s arguments and then whether an episode starts.
        room: How many more it will take.
        stepper: The weights after them, for a gradient method on state values under a plain rule.
        is_exact: Whether those are the weights that the estimator will have. They are not while its defaults are open.
    """

    def __init__(self, estimator: Estimator, last: Transitions, space: spaces.Space[Any] | None, room: int) -> None:
        task, run = estimator.task, estimator.current(roughly=True)
        self.estimator, self.task, self.target, self.features = estimator, task, task.target, run.features
        self.chosen: tuple[LinearValues, int] | None = None  # the last full solution, and after how many steps
        self.is_discrete = is_discrete(last.actions)
        self.like_action = last.actions[0]
        self.most_chance = math.inf if last.actions.dtype.kind == "f" else 1.0
        latest = last.observations if last.terminated[0] else last.next_observations  # which has features
        self.space, self.layout = space, batches.layout(latest)
        self.shape = latest.shape if isinstance(latest, np.ndarray) else None
        self.latest = self._seen(latest)
        self.ended = bool(last.terminated[0] or last.truncated[0])
        self.room, self.is_exact = min(room, MOST_WAITING, MOST_NUMBERS // batches.flatten(latest).size), True
        if estimator.run is None:  # the defaults are chosen anew when the steps have doubled, and then for good
            self.room = min(self.room, estimator.steps, estimator.calibration_rows - estimator.steps - 1)
            self.is_exact = False
        self.waiting: list[tuple[Any, ...]] = []
        self.stepper: Stepper | None = None
        self.slot, self.latest_value = 0, math.nan
        is_simple = task.values == "state" and is_plain(run.rule) and not isinstance(run.features, Catalogue)
        if is_simple and isinstance(run.learner, GradientWeights) and isinstance(run.rule, Scaling):
            weights = snapshot(run.learner)
            self.stepper = Stepper(weights, run.rule, run.features, latest, run.position, max(self.room, 1))
            self.latest_value = self.stepper.value[0]()

    def take(
        self, observation: Any, action: Any, reward: Any, following: Any, terminated: Any, truncated: Any, chance: Any
    ) -> bool:
        """Return whether it has. After a step that it has not, or an error, only `waiting` is of use."""
        task, stepper, latest = self.task, self.stepper, self.latest
        if self.room <= 0 or self.target is None:
            return False
        now = latest if self._is_latest(observation) else self._single(observation)
        after = self._single(following)
        is_start = self.ended or now[1] != latest[1]
        action = action.__index__() if self.is_discrete else self._own_action(action)
        chance = task.behavior._chance(now[0], action) if chance is None and task.behavior else float(chance)
        ratio = self.target._chance(now[0], action) / chance
        reward = float(reward)
        if not (0 < chance <= self.most_chance and math.isfinite(reward + ratio) and {terminated, truncated} <= FLAGS):
            return False
        gamma, interest = task.gamma, 1.0 if task.interest is None else task.interest
        discount: Any = _number(gamma, 1, after[0]) if callable(gamma) else gamma
        interest = _number(interest, math.inf, now[0]) if callable(interest) else interest

        if stepper is not None:
            slot = self.slot
            if now[1] != latest[1]:
                if not self.ended:  # the last step counted on going on from there, which the loop makes up for
                    stepper.put(LEFT, latest[0])
                stepper.put(slot, now[0])
            if not terminated:
                self.slot = SLOTS[1] - slot
                stepper.put(self.slot, after[0])
            signals = ratio, discount, reward, interest, chance
            is_sound = stepper.step(signals, slot, self.slot, is_start, truncated, terminated)
            self.latest_value = stepper.value[self.slot]()
            if not (is_sound and math.isfinite(self.latest_value)):
                return False
        elif not isinstance(self.features, Catalogue):
            for one in [now] * is_start + [after] * (not terminated):
                rows.feature_table(self.features, one[0], checks.row_number)
        self.latest = now if terminated else after
        self.ended = bool(terminated or truncated)
        self.room -= 1
        self.waiting.append((now[2], action, reward, after[2], terminated, truncated, chance, is_start))
        return True

    def hand_over(self, learn: Learn) -> None:
        """Have the waiting steps learned. If one of the user's functions refuses a step only now, it alone is lost."""
        steps, self.waiting, before = self.waiting, [], self.estimator.steps
        try:
            if steps:
                learn(steps)
        except BaseException as error:
            self.room, self.stepper, self.waiting = 0, None, steps[self.estimator.steps - before :]
            if not (self.waiting and isinstance(error, Exception)):
                raise
        while self.waiting:
            learn([self.waiting.pop(0)])

    def value(self, observations: Any, learn: Learn) -> np.ndarray | None:
        """Return that of a batch of one, under defaults that were chosen a little earlier; and otherwise None."""
        batch = np.asarray(observations) if self.shape else batches.as_batch(observations)
        if not (batch.shape == self.shape if self.shape else self._is_one(batch)):
            return None
        if self.stepper is None:
            self.hand_over(learn)
            return self._solved_value(batch)
        if (batch if self.shape else batches.flatten(batch)).tobytes() == self.latest[1]:
            return np.array([self.latest_value])
        self.stepper.put(SLOTS[1] - self.slot, batch)
        value = self.stepper.value[SLOTS[1] - self.slot]()
        return np.array([value]) if math.isfinite(value) else None

    def _solved_value(self, batch: batches.Batch) -> np.ndarray:
        estimator, (chosen, steps) = self.estimator, self.chosen or (None, 0)
        run = estimator.current(roughly=True)
        theta = chosen.theta_of(run) if chosen and run.position < RECHOSEN * steps else None
        if chosen is None or theta is None:
            chosen = solve(run, estimator.method, estimator.task)
            self.chosen, theta = (chosen, run.position), chosen.theta
        return chosen.value(batch, theta)

    def _is_latest(self, observation: Any) -> bool:
        if type(observation) is np.ndarray:
            return observation.tobytes() == self.latest[1]
        return isinstance(observation, (int, np.integer)) and self.shape == (1,) and observation == self.latest[2]

    def _single(self, observation: Any) -> Seen:
        """Check and copy an observation."""
        batch = np.array([observation]) if self.shape else batches.stack([observation], self.space)
        if not (batch.shape == self.shape if self.shape else self._is_one(batch)):
            raise ValueError("The observation has another shape.")
        if type(observation) is int:
            return batch, batch.tobytes(), observation
        numbers = (batch if self.shape else batches.flatten(batch)).ravel()
        if not math.isfinite(numbers.dot(numbers)):
            raise ValueError("The observation is not finite.")
        return self._seen(batch)

    def _seen(self, batch: batches.Batch) -> Seen:
        if self.shape:
            return batch, batch.tobytes(), batch[0]
        return batch, batches.flatten(batch).tobytes(), member(batch, 0)

    def _is_one(self, batch: batches.Batch) -> bool:
        return bool(batches.layout(batch) == self.layout and batches.length(batch) == 1)

    def _own_action(self, action: Any) -> np.ndarray:
        own = np.asarray(action).astype(self.like_action.dtype, casting="same_kind")
        if own.shape != self.like_action.shape or not np.isfinite(own).all():
            raise ValueError("The action has another shape, or is not finite.")
        return own


def _number(function: Any, highest: float, observation: batches.Batch) -> float:
    number = float(np.asarray(function(observation)).item())
    if not 0 <= number <= highest or math.isinf(number):
        raise ValueError("It is out of range.")
    return number
