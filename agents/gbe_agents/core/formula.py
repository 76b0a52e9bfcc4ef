"""A user's `reward_function`, called as policies are: on bare arrays if it takes those, and otherwise on frames."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gbe_agents.core.failures import described
from gbe_gym.data import batches
from gbe_gym.data.showing import as_logged
from gbe_gym.data.transitions import Transitions
from gbe_gym.policies.frames import InputForm, frame_forms

RewardFunction = Callable[[Any, Any, Any], Any]
"""Takes batches of observations, actions and next observations, and gives a reward for each row."""


class Formula:
    def __init__(self, function: RewardFunction, example: Transitions) -> None:
        if not callable(function):
            raise ValueError("reward_function must be a function of observations, actions and next observations.")
        self.function, self.labels, errors = function, example.source.action_labels, []
        forms: list[InputForm] = [
            partial(as_logged, source=example.source),
            *frame_forms(example.source, None, None, ""),
        ]
        for self.form in forms:
            try:
                self(example.observations, example.actions, example.next_observations)
                return
            except Exception as error:
                errors.append(error)
        cause = errors[min(len(errors) - 1, isinstance(errors[0], IndexError))]
        raise ValueError(f"reward_function fails on the log's first rows. {described(cause)}") from cause

    def __call__(self, observations: batches.Batch, actions: np.ndarray, after: batches.Batch) -> np.ndarray:
        shown = actions if self.labels is None else self.labels[actions]
        rewards = np.asarray(self.function(self.form(observations), shown, self.form(after)), np.float64)
        if rewards.size != len(actions) or not np.isfinite(rewards).all():
            raise ValueError(
                f"reward_function must give one finite number for each of {len(actions)} rows; got shape "
                f"{rewards.shape}."
            )
        return rewards.reshape(-1)
