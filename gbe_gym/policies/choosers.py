"""Policies that give actions: one that chooses, a sampler, and one with a memory."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.randomness import globals_seeded_from
from gbe_gym.data.showing import as_logged
from gbe_gym.data.transitions import Transitions
from gbe_gym.policies.base import Actor, Policy, Sampler, records_failure
from gbe_gym.policies.calling import Caller
from gbe_gym.policies.example import Example
from gbe_gym.policies.kinds import one_hot
from gbe_gym.policies.results import as_actions

Choice = Callable[[batches.Batch], np.ndarray]
DRAWS = 64  # of a function that chooses at random, to estimate its probabilities


class Deterministic(Policy):
    """Chooses one action. `choose` returns actions that have been checked. `actions` lists the discrete ones."""

    def __init__(self, given: object, name: str, choose: Choice, discrete: bool, actions: np.ndarray | None) -> None:
        super().__init__(given, name)
        self.choose, self.has_ratio, self.actions = choose, discrete, actions

    @records_failure
    def distribution(self, observations: batches.Batch, where: checks.Where = checks.row_number) -> np.ndarray:
        if self.actions is None:
            return super().distribution(observations, where)
        return one_hot(self.actions, self.choose(observations), self.name, where)

    @records_failure
    def logged_probs(self, data: Transitions) -> np.ndarray:
        if not self.has_ratio:
            return super().logged_probs(data)
        return (self.choose(data.observations) == data.actions).astype(np.float64)

    @records_failure
    def act(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        return self.choose(observations)

    def draw(self, observations: batches.Batch, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        if not self.has_ratio:
            return super().draw(observations, rng)
        return self.act(observations, rng), np.ones(batches.length(observations))


class RandomChoice(Deterministic):
    """A function that draws its action by itself. Its probabilities are the shares of several draws."""

    def distribution(self, observations: batches.Batch, where: checks.Where = checks.row_number) -> np.ndarray:
        one_draw = super().distribution
        with globals_seeded_from(np.random.default_rng(0)):
            return np.asarray(sum(one_draw(observations, where) for _ in range(DRAWS))) / DRAWS

    def logged_probs(self, data: Transitions) -> np.ndarray:
        one_draw = super().logged_probs
        with globals_seeded_from(np.random.default_rng(data.source.first_row)):
            return np.asarray(sum(one_draw(data) for _ in range(DRAWS))) / DRAWS

    def act(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        with globals_seeded_from(rng):
            return super().act(observations, rng)

    def draw(self, observations: batches.Batch, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        raise ValueError(f"{self.name} draws its own actions, so their probabilities are unknown. Return those.")


class Sampling(Policy):
    """An object with `sample` and `log_prob`. An environment would clip its draws to `box`, if that is known."""

    def __init__(
        self, sampler: Sampler, name: str, example: Example, box: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        super().__init__(sampler, name)
        self.sampler, self.box = sampler, box
        self.like, self.source = example.logged_actions[:1], example.source
        actions = self.like[np.zeros(example.rows, np.int64)]
        actions = actions if self.source.action_labels is None else self.source.action_labels[actions]
        trial = Caller(lambda seen: sampler.log_prob(seen, actions), self.source, name)
        with suppress(Exception):  # any error is met again, and reported, when it is used
            trial(example.observations)
        self.shown = trial.form or partial(as_logged, source=self.source)

    @records_failure
    def sample(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        drawn = self.sampler.sample(self.shown(observations), rng)
        return as_actions(drawn, batches.length(observations), self.like, self.source.action_labels, self.name)

    @records_failure
    def log_prob(
        self, observations: batches.Batch, actions: np.ndarray, where: checks.Where = checks.row_number
    ) -> np.ndarray:
        field = f"{self.name}.log_prob"
        count = len(actions)
        if self.source.action_labels is not None:
            actions = self.source.action_labels[actions]
        logs = checks.numeric(self.sampler.log_prob(self.shown(observations), actions), field)
        if logs.shape not in ((count,), (count, 1)):
            raise ValueError(
                f"{field} must return one number for each of {count} actions, summed over "
                f"an action's coordinates; got shape {logs.shape}."
            )
        logs = logs.astype(np.float64).reshape(-1)
        cause = "A density must be finite. Smooth a deterministic policy with gbe_gym.policies.Gaussian."
        checks.refuse(~(logs < 700), logs, field, cause, where)
        return logs

    def logged_probs(self, data: Transitions) -> np.ndarray:
        return np.exp(self.log_prob(data.observations, data.actions, data.source.where))

    def act(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        actions = self.sample(observations, rng)
        return actions if self.box is None else np.clip(actions, *self.box)

    def draw(self, observations: batches.Batch, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        actions = self.sample(observations, rng)
        return actions, np.exp(self.log_prob(observations, actions))


class Recurrent(Policy):
    """A policy with a memory, behind Stable-Baselines3's `predict(observation, state, episode_start)`."""

    has_ratio = False
    has_memory = True

    def __init__(self, given: object, name: str, predict: Callable[..., Any], example: Example) -> None:
        super().__init__(given, name)
        self.predict, self.like, self.source = predict, example.logged_actions[:1], example.source

    def act(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        """As at an episode's first step."""
        return self.start_episodes(rng)(observations)

    def start_episodes(self, rng: np.random.Generator) -> Actor:
        memory = None

        def next_actions(observations: batches.Batch) -> np.ndarray:
            nonlocal memory
            actions, memory = self._step(observations, memory, rng)
            return actions

        return next_actions

    @records_failure
    def _step(self, observations: batches.Batch, memory: object, rng: np.random.Generator) -> tuple[np.ndarray, object]:
        count = batches.length(observations)
        starting = np.full(count, memory is None)
        with globals_seeded_from(rng):
            chosen, memory = self.predict(as_logged(observations, self.source), state=memory, episode_start=starting)
        return as_actions(chosen, count, self.like, self.source.action_labels, self.name), memory
