"""What a solution brings along, to be shown or tested: its rungs, its checks, its critic and its model's replay."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import numpy as np

from gbe_agents.inference.findings import Finding, warning
from gbe_gym.data.transitions import Transitions

if TYPE_CHECKING:
    from gbe_agents.inference.groups import Positions


class Rung(NamedTuple):
    """The estimate under one bound, with a 95% interval for its noise alone."""

    bound: float
    value: float
    low: float
    high: float


# The assumptions that a report lists.
WHOLE_STATE = "The observation is the whole state"
ALIGNED = "Actions and rewards stand in the rows of their steps"
AGREES = "The estimate agrees with the importance-weighted log"
COVERAGE = "The data cover what the target does"
SETTLED = "The fit has settled"
FITS = "The features fit the values"
STEADY = "The world stayed the same during the log"
EXOGENOUS = "No action moves the exogenous columns"
INDEPENDENT = "Episodes are independent, or their clusters are named"
RETURNS = "Solved for the behavior, the fit gives the logged returns"
REPLAYS = "The model reproduces held-out episodes"


class Check(NamedTuple):
    """An assumption, whether the data bear it out, and the evidence or the reason why there is none."""

    assumption: str
    outcome: Literal["passed", "failed", "untested"]
    evidence: str


class Verdict(NamedTuple):
    """A check, with its warning if it failed."""

    check: Check
    failure: Finding | None = None

    @classmethod
    def passed(cls, assumption: str, evidence: str) -> "Verdict":
        return cls(Check(assumption, "passed", evidence))

    @classmethod
    def untested(cls, assumption: str, reason: str) -> "Verdict":
        return cls(Check(assumption, "untested", reason))

    @classmethod
    def failed(cls, assumption: str, code: str, message: str, cure: str) -> "Verdict":
        return cls(Check(assumption, "failed", message), warning(code, message, cure))


class CriticValues(NamedTuple):
    """For each row: V of its state, Q of its state and action (V again, if the critic has no Q), and the next V."""

    state: np.ndarray
    taken: np.ndarray
    following: np.ndarray


class Critic(Protocol):
    """The value function behind an estimate, by which the estimate can be tested against the log."""

    @property
    def parameters(self) -> int:
        """That were fitted to the rows which it is asked about."""

    def __call__(self, data: Transitions, positions: "Positions") -> CriticValues: ...


Week = dict[str, tuple[np.ndarray, np.ndarray]]
"""Some steps of a plant: by name, the logged path and a candidate's."""


class Replay(NamedTuple):
    """A learned model beside stretches of episodes that it was not fitted to, when it is fed their actions.

    Attributes:
        logged_paths, predicted_paths: Shape (stretches, steps, coordinates), with NaN after a stretch's end.
        logged_returns, predicted_returns: The sum of each stretch's first `steps` rewards.
        names: Those of the coordinates.
    """

    logged_paths: np.ndarray
    predicted_paths: np.ndarray
    logged_returns: np.ndarray
    predicted_returns: np.ndarray
    steps: int
    names: list[str]


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What a report shows beside an estimate. `Report` explains the fields, and the last two are for its plots."""

    steps: int = 0
    episodes: int = 0
    baselines: dict[str, float] = field(default_factory=dict)
    bound: float | None = None
    ladder: list[Rung] = field(default_factory=list)
    true_value: float | None = None
    error: float | None = None
    correction: float | None = None
    replay: Replay | None = None
    week: Week | None = None
