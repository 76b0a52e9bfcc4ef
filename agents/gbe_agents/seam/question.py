"""What the user wants to know."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from gbe_agents.traces.rules import Rule
from gbe_gym.data import checks, policy_calls
from gbe_gym.data.batches import Batch
from gbe_gym.data.files import PathLike
from gbe_gym.data.types import Discount, FeatureMap

Start: TypeAlias = Literal["episodes", "visited"] | Batch


@dataclass(frozen=True, kw_only=True, eq=False)
class Question:
    """The keywords of `evaluate`, checked. A target of None stands for the data's `target_probs`.

    `memory` lets a method leave its fit behind, to go on from there when it is asked again with more data.
    """

    targets: Mapping[str, Any]
    gamma: Discount | None = None
    horizon: int | None = None
    features: FeatureMap | None = None
    trace: Rule | None = None
    values: str = "state"
    start: Start = "episodes"
    seed: int | None = 0
    device: str = "cpu"
    tensorboard_log: PathLike | None = None
    progress_bar: bool = False
    memory: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_start(self.start)
        object.__setattr__(self, "horizon", checked_horizon(self.horizon))
        object.__setattr__(self, "targets", {n: policy_calls.checked(p, "target") for n, p in self.targets.items()})
        if self.gamma is not None:
            checks.setting(self.gamma, "gamma", 0, 1, function=True)
        if self.values not in ("state", "action"):
            raise ValueError(f'values must be "state" or "action"; got {self.values!r}.')
        if self.trace is not None and not isinstance(self.trace, Rule):
            raise ValueError(f"trace must be a rule such as Auto() or Bounded(50); got {self.trace!r}.")
        if self.features is not None and not callable(self.features):
            raise ValueError("features must be a function of a batch of observations.")
        if self.horizon is not None and isinstance(self.start, str) and self.start == "visited":
            raise ValueError('horizon counts from an episode\'s start, so it conflicts with start="visited".')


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
