"""What the user wants to know."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from gbe_agents.core.events import TensorBoardWriter
from gbe_agents.core.formula import Formula
from gbe_agents.inference.sequential import level_at_each_look
from gbe_agents.traces.rows import SharedTables
from gbe_agents.traces.rules import Rule
from gbe_gym.data import checks
from gbe_gym.data.batches import Batch
from gbe_gym.data.files import PathLike
from gbe_gym.data.types import Discount, FeatureMap, StateFunction
from gbe_gym.policies.base import Policy, PolicyLike
from gbe_gym.policies.conversion import as_policy
from gbe_gym.policies.example import Example
from gbe_gym.policies.kinds import Untried

Start: TypeAlias = Literal["episodes", "visited"] | Batch
TARGET = "target"  # the name of a single policy


class Objective(NamedTuple):
    """How rewards are summed, and from which states: as the keywords of `evaluate` with these names say."""

    gamma: Discount | None = None
    horizon: int | None = None
    average: bool = False
    start: Start = "episodes"


@dataclass(frozen=True, kw_only=True, eq=False)
class Question:
    """The keywords of `evaluate` or of `GBEAgent`, checked.

    Attributes:
        targets: The policies to evaluate, by name. None stands for the data's own `target_probs`.
        folds: For each target that a `Learner` gave, the learner's name and the fold that it has not seen.
        formula: The `reward_function`, once it has been tried on the data.
        behavior: The policy that acted, for data without its probabilities.
        borrowed: The names of the settings that came from an environment. The data's own columns overrule those.
        follows_log: The one target is the behavior itself, whose decisions are the logged actions.
        keeps_returns: Sum the behavior's returns as the rows go by, since they cannot be read again.
        writer: Logs to `tensorboard_log`. It is the same throughout, so that losses and estimates make one run.
        shared_tables: Of one of a horde's predictions. Those share their features, and make no report.
        memory: Where a user's method with `_estimate` may keep something from one report to the next.
    """

    targets: Mapping[str, Policy | None] = field(default_factory=lambda: {TARGET: None})
    gamma: Discount | None = None
    horizon: int | None = None
    features: FeatureMap | None = None
    trace: Rule | None = None
    values: str = "state"
    start: Start = "episodes"
    average: bool = False
    formula: Formula | None = None
    level: float = 0.95
    baseline: str | None = None
    folds: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    sequential: bool = False
    outcomes: tuple[str, ...] = ()
    by: str | None = None
    quantiles: tuple[float, ...] = ()
    seed: int | None = 0
    behavior: Policy | None = None
    interest: float | StateFunction | None = None
    true_values: StateFunction | None = None
    borrowed: tuple[str, ...] = ()
    device: str = "cpu"
    tensorboard_log: PathLike | None = None
    tensorboard_step: int | None = None
    progress_bar: bool = False
    follows_log: bool = False
    keeps_returns: bool = False
    behavior_is_estimated: bool = False
    writer: TensorBoardWriter | None = None
    shared_tables: SharedTables | None = None
    memory: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_start(self.start)
        if self.tensorboard_step is not None:
            if not isinstance(self.tensorboard_step, numbers.Integral) or self.tensorboard_step < 0:
                raise ValueError(f"tensorboard_step must be a whole number, 0 or more; got {self.tensorboard_step!r}.")
            if self.tensorboard_log is None:
                raise ValueError("tensorboard_step needs a folder. Pass tensorboard_log=, or --logdir.")
        if self.writer is None and self.tensorboard_log is not None:
            own = "" if self.tensorboard_step is None else f"fit_{self.tensorboard_step}"
            object.__setattr__(self, "writer", TensorBoardWriter(Path(self.tensorboard_log, own)))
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
        if self.trace is not None and not isinstance(self.trace, Rule):
            raise ValueError(f"trace must be a rule such as Auto() or Bounded(50); got {self.trace!r}.")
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
    def name(self) -> str:
        """That of the one target."""
        (name,) = self.targets
        return name

    @property
    def reward_steps(self) -> int | None:
        """How many steps' rewards the value sums at most. An average is on the scale of one."""
        return 1 if self.average else self.horizon

    @property
    def looks_one_step_ahead(self) -> bool:
        return self.horizon == 1 or self.gamma == 0

    @property
    def policies(self) -> dict[str, Policy]:
        """The targets that are policies, and not a column of probabilities."""
        return {name: policy for name, policy in self.targets.items() if policy is not None}

    @property
    def has_only_ratios(self) -> bool:
        """Whether some target is known only by its probability of each logged action."""
        return any(policy is None or policy._gives_only_ratios for policy in self.targets.values())

    @property
    def is_about_episode_starts(self) -> bool:
        return isinstance(self.start, str) and self.start == "episodes"

    @property
    def is_return_from_starts(self) -> bool:
        """Whether it asks for a sum of rewards from the episodes' starts, and not for an average reward."""
        return self.is_about_episode_starts and not self.average

    @property
    def asks_for_details(self) -> bool:
        return bool(self.outcomes or self.by or self.quantiles)

    @property
    def has_untried_policies(self) -> bool:
        return any(isinstance(policy, Untried) for policy in (*self.targets.values(), self.behavior))

    def level_for(self, steps: int, episodes: int) -> float:
        """Return the level at which the intervals on a log of this size are worked out."""
        if not self.sequential:
            return self.level
        return level_at_each_look(self.level, steps if self.average or episodes <= 1 else episodes)

    def about(self, *names: str) -> "Question":
        """The same question about some of the targets."""
        return replace(self, targets={name: self.targets[name] for name in names})

    def with_target(self, name: str, policy: Policy | None) -> "Question":
        return replace(self, targets={name: policy})

    def about_behavior(self) -> "Question":
        return replace(
            self, targets={"the behavior": None}, follows_log=True, behavior=None, values="state", formula=None
        )

    def with_objective(self, objective: Objective) -> "Question":
        return replace(self, **objective._asdict())

    def asks_the_same_as(self, other: "Question") -> bool:
        """Whether both are about the very same target and objective."""
        return all(getattr(self, name) is getattr(other, name) for name in ("target", *Objective._fields))

    def tried_on(self, example: Example) -> "Question":
        """With each policy tried on the example, unless it has been tried before."""
        targets = {name: tried(policy, example) for name, policy in self.targets.items()}
        return replace(self, targets=targets, behavior=tried(self.behavior, example))


def untried(policy: PolicyLike | None, name: str) -> Policy | None:
    """A policy whose form has been checked. Messages call it `name`."""
    return None if policy is None else as_policy(policy, None, name)


def tried(policy: Policy | None, example: Example) -> Policy | None:
    return None if policy is None else as_policy(policy, example, policy.name)


def checked_details(outcomes: object, by: object, quantiles: object) -> dict[str, Any]:
    """Those keywords, as a `Question` holds them. One name or number may stand for a list."""
    names = _as_tuple(outcomes)
    shares = _as_tuple(quantiles)
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise ValueError(f"outcomes must be names of columns; got {outcomes!r}.")
    if by is not None and not (isinstance(by, str) and by.strip()):
        raise ValueError(f"by must be the name of one column; got {by!r}.")
    if not all(isinstance(share, numbers.Real) and 0 < float(share) < 1 for share in shares):
        raise ValueError(f"quantiles must lie between 0 and 1, such as [0.1, 0.5]; got {quantiles!r}.")
    return {"outcomes": names, "by": by, "quantiles": tuple(map(float, shares))}


def _as_tuple(given: object) -> tuple[Any, ...]:
    if given is None:
        return ()
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(dict.fromkeys(given))
    return (given,)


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
