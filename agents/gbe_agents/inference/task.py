"""What is to be estimated."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias

from gbe_agents.inference.sequential import level_at_each_look
from gbe_gym.data import checks
from gbe_gym.data.batches import Batch
from gbe_gym.data.types import Discount, FeatureMap, StateFunction
from gbe_gym.policies.base import Policy, PolicyLike
from gbe_gym.policies.conversion import as_policy
from gbe_gym.policies.example import Example
from gbe_gym.policies.kinds import Untried

Start: TypeAlias = Literal["episodes", "visited"] | Batch
TARGET = "target"  # the name of a single policy


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """The keywords of an agent or of `evaluate` that say what to estimate and how to report it, checked.

    Attributes:
        targets: The policies to evaluate, by name. None stands for the data's own `target_probs`.
        behavior: The policy that acted, for data without its probabilities.
        borrowed: The names of the settings that came from an environment. The data's own columns overrule those.
        follows_log: The one target is the behavior itself, whose decisions are the logged actions.
        predictions: How many a horde learns side by side. Their signals come among the data's `others`.
        shared_tables: The features of the latest rows, for a horde's predictions that are learned one by one.
        keeps_returns: Sum the behavior's returns as the rows go by, since they cannot be read again.
    """

    targets: Mapping[str, Policy | None] = field(default_factory=lambda: {TARGET: None})
    behavior: Policy | None = None
    gamma: Discount | None = None
    horizon: int | None = None
    average: bool = False
    start: Start = "episodes"
    features: FeatureMap | None = None
    values: str = "state"
    interest: float | StateFunction | None = None
    true_values: StateFunction | None = None
    level: float = 0.95
    sequential: bool = False
    baseline: str | None = None
    by: str | None = None
    seed: int | None = 0
    borrowed: tuple[str, ...] = ()
    follows_log: bool = False
    keeps_returns: bool = False
    behavior_is_estimated: bool = False
    predictions: int = 1
    shared_tables: dict[bytes, Any] | None = None

    def __post_init__(self) -> None:
        check_start(self.start)
        object.__setattr__(self, "horizon", checked_horizon(self.horizon))
        if not (isinstance(self.level, numbers.Real) and 0.5 <= self.level < 1):
            raise ValueError(f"level must be at least 0.5 and below 1, such as 0.95; got {self.level!r}.")
        if self.average and (self.gamma is not None or self.horizon is not None or not self.is_about_episode_starts):
            raise ValueError("average=True takes the place of gamma, horizon and start. Leave those out.")
        if self.gamma is not None:
            checks.setting(self.gamma, "gamma", 0, 1, function=True)
        if self.interest is not None:
            checks.setting(self.interest, "interest", 0, function=True)
        if self.values not in ("state", "action"):
            raise ValueError(f'values must be "state" or "action"; got {self.values!r}.')
        for name, function in (("features", self.features), ("true_values", self.true_values)):
            if function is not None and not callable(function):
                raise ValueError(f"{name} must be a function of a batch of observations.")
        if self.horizon is not None and isinstance(self.start, str) and self.start == "visited":
            raise ValueError('horizon counts from an episode\'s start, so it conflicts with start="visited".')

    @property
    def target(self) -> Policy | None:
        """Of a question about one policy."""
        (target,) = self.targets.values()
        return target

    @property
    def reward_steps(self) -> int | None:
        """How many steps' rewards the value sums at most. An average is on the scale of one."""
        return 1 if self.average else self.horizon

    @property
    def is_about_episode_starts(self) -> bool:
        return isinstance(self.start, str) and self.start == "episodes"

    @property
    def is_return_from_starts(self) -> bool:
        """Whether it asks for a sum of rewards from the episodes' starts, and not for an average reward."""
        return self.is_about_episode_starts and not self.average

    @property
    def asks_for_details(self) -> bool:
        """Whether more is asked than the mean, which takes a second pass over the rows."""
        return False

    @property
    def has_untried_policies(self) -> bool:
        return any(isinstance(policy, Untried) for policy in (*self.targets.values(), self.behavior))

    def level_for(self, steps: int, episodes: int) -> float:
        """Return the level at which the intervals on a log of this size are worked out."""
        if not self.sequential:
            return self.level
        return level_at_each_look(self.level, steps if self.average or episodes <= 1 else episodes)

    def tried_on(self, example: Example) -> Self:
        """With each policy tried on the example, unless it has been tried before."""
        targets = {name: tried(policy, example) for name, policy in self.targets.items()}
        return replace(self, targets=targets, behavior=tried(self.behavior, example))


def untried(policy: PolicyLike | None, name: str) -> Policy | None:
    """A policy whose form has been checked. Messages call it `name`."""
    return None if policy is None else as_policy(policy, None, name)


def tried(policy: Policy | None, example: Example) -> Policy | None:
    return None if policy is None else as_policy(policy, example, policy.name)


def check_start(start: Start) -> None:
    if isinstance(start, str) and start not in ("episodes", "visited"):
        raise ValueError(f'start must be "episodes", "visited" or a batch of observations; got {start!r}.')


def checked_horizon(horizon: object) -> int | None:
    if horizon is None:
        return None
    number = float(horizon) if isinstance(horizon, numbers.Real) and not isinstance(horizon, bool) else math.nan
    if not (1 <= number < math.inf and number.is_integer()):
        raise ValueError(f"horizon must be a whole number of steps, 1 or more; got {horizon!r}.")
    return int(number)
