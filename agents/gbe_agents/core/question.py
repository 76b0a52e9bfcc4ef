"""What the user wants to know."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from gbe_agents.core.formula import Formula
from gbe_agents.inference.task import Start, Task
from gbe_agents.reports.events import TensorBoardWriter
from gbe_agents.td.traces.rules import Rule, check_rule
from gbe_gym.data.files import PathLike
from gbe_gym.data.types import Discount
from gbe_gym.policies.base import Policy


class Objective(NamedTuple):
    """How rewards are summed, and from which states: as the keywords of `evaluate` with these names say."""

    gamma: Discount | None = None
    horizon: int | None = None
    average: bool = False
    start: Start = "episodes"


@dataclass(frozen=True, kw_only=True, eq=False)
class Question(Task):
    """The keywords of `evaluate`, checked.

    Attributes:
        folds: For each target that a `Learner` gave, the learner's name and the fold that it has not seen.
        formula: The `reward_function`, once it has been tried on the data.
        writer: Logs to `tensorboard_log`. It is the same throughout, so that losses and estimates make one run.
        memory: Where a user's method with `_estimate` may keep something from one report to the next.
    """

    trace: Rule | None = None
    formula: Formula | None = None
    folds: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    outcomes: tuple[str, ...] = ()
    quantiles: tuple[float, ...] = ()
    device: str = "cpu"
    tensorboard_log: PathLike | None = None
    tensorboard_step: int | None = None
    progress_bar: bool = False
    writer: TensorBoardWriter | None = None
    memory: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tensorboard_step is not None:
            if not isinstance(self.tensorboard_step, numbers.Integral) or self.tensorboard_step < 0:
                raise ValueError(f"tensorboard_step must be a whole number, 0 or more; got {self.tensorboard_step!r}.")
            if self.tensorboard_log is None:
                raise ValueError("tensorboard_step needs a folder. Pass tensorboard_log=, or --logdir.")
        if self.writer is None and self.tensorboard_log is not None:
            own = "" if self.tensorboard_step is None else f"fit_{self.tensorboard_step}"
            object.__setattr__(self, "writer", TensorBoardWriter(Path(self.tensorboard_log, own)))
        check_rule(self.trace)

    @property
    def name(self) -> str:
        """That of the one target."""
        (name,) = self.targets
        return name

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
    def asks_for_details(self) -> bool:
        return bool(self.outcomes or self.by or self.quantiles)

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
