"""One thing to predict from a stream of experience."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gbe_gym.data import checks
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import Discount, StateFunction
from gbe_gym.policies.base import PolicyLike


@dataclass(frozen=True, eq=False)
class Prediction:
    """A general value function (Sutton et al. 2011): the discounted sum of some signal, under some policy.

    Args:
        target: The policy, in any form that `gbe_gym.policies.as_policy` takes.
        gamma: The discount: a number, or a function of the observations, which gives that on arriving there.
        cumulant: A function of `Transitions` that gives each row's signal. By default it is the reward.
        interest: A function of the observations that says how much each matters, in learning and in the error.
        true_values: A function of the observations, to measure the error against.

    Examples:
        >>> steps_left = Prediction(target=[[1.0, 0.0]] * 8, gamma=1.0, cumulant=lambda rows: np.ones(len(rows)))
        >>> steps_left.gamma
        1.0
    """

    target: PolicyLike
    gamma: Discount
    cumulant: Callable[[Transitions], np.ndarray] | None = None
    interest: float | StateFunction | None = None
    true_values: StateFunction | None = None

    def __post_init__(self) -> None:
        checks.setting(self.gamma, "gamma", 0, 1, function=True)
        if not (self.cumulant is None or callable(self.cumulant)):
            raise ValueError(f"cumulant must be a function of Transitions; got {self.cumulant!r}.")
