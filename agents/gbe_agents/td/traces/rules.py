"""The rules that set lambda (Yu, Mahmood and Sutton 2018, section 2.2).

All but `Custom` are one formula over per-step numbers:

    e_t = carry_t e_{t-1} + phi_t        carry_t = lambda min(g_t ratio_{t-1}, bound / |e_{t-1}|)
    ratio = min(rho, psi pi, cap)
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gbe_gym.data import checks
from gbe_gym.data.transitions import Transitions


class Numbers(NamedTuple):
    """A rule as the numbers of that formula. Each is one number, or one for each row."""

    lam: Any
    psi: Any = math.inf
    cap: Any = math.inf
    bound: Any = math.inf


@register_jitable(forceinline=True)
def carrying_ratio(rho: Any, pi: Any, psi: Any, cap: Any) -> Any:
    """`fmin` passes over the NaN that an infinite psi gives where pi is 0."""
    return np.fmin(np.fmin(rho, psi * pi), cap)


class Rule:
    """A way to set lambda."""


class Scaling(Rule, ABC):
    @abstractmethod
    def _numbers(self, data: Transitions | None = None) -> Numbers:
        """Only a setting that is a function needs the `data`."""


def _by_row(setting: Any, name: str, high: float, data: Transitions | None, *columns: str) -> Any:
    if not callable(setting):
        return float(setting)
    assert data is not None
    arguments = (getattr(data, column) for column in columns)
    return checks.per_row(setting, name, len(data), high, data.source.where, *arguments)


@dataclass(frozen=True)
class Constant(Scaling):
    """Ordinary TD(lambda), whose trace has no bound.

    Args:
        lam: A number from 0 to 1, or a function of the observations.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), trace=Constant(0.8), seed=0).learn(1000).theta.shape
        (5,)
    """

    lam: float | Callable[[Any], np.ndarray]

    def __post_init__(self) -> None:
        checks.setting(self.lam, "lam", 0, 1, function=True)

    def _numbers(self, data: Transitions | None = None) -> Numbers:
        return Numbers(_by_row(self.lam, "lam", 1, data, "next_observations"))


@dataclass(frozen=True)
class Bounded(Scaling):
    """Use lambda = beta, but scale the carried trace down whenever it would be longer than `bound`.

    Each setting is a number, or a function of (observations, next observations).

    Args:
        bound: The longest that the carried trace may be. A larger one has less bias and more noise.
        beta: Lambda while the trace is within the bound.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), trace=Bounded(50), seed=0).learn(1000).report().bound
        50.0
    """

    bound: float | Callable[[Any, Any], np.ndarray]
    beta: float | Callable[[Any, Any], np.ndarray] = 1.0

    def __post_init__(self) -> None:
        checks.setting(self.bound, "bound", 0, function=True)
        checks.setting(self.beta, "beta", 0, 1, function=True)

    def _numbers(self, data: Transitions | None = None) -> Numbers:
        beta = _by_row(self.beta, "beta", 1, data, "observations", "next_observations")
        return Numbers(beta, bound=_by_row(self.bound, "bound", math.inf, data, "observations", "next_observations"))


@dataclass(frozen=True)
class Retrace(Scaling):
    """Truncate each ratio at `cap`, then keep the trace within `bound`.

    The defaults give Retrace (Munos et al. 2016); other values give the paper's variations on it.

    Args:
        beta: Lambda, before the truncation.
        cap: The largest ratio that carries the trace.
        bound: The longest that the carried trace may be.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), trace=Retrace(), seed=0).learn(1000).theta.shape
        (5,)
    """

    beta: float = 1.0
    cap: float = 1.0
    bound: float = math.inf

    def __post_init__(self) -> None:
        checks.setting(self.beta, "beta", 0, 1)
        checks.setting(self.cap, "cap", 0)
        checks.setting(self.bound, "bound", 0)

    def _numbers(self, data: Transitions | None = None) -> Numbers:
        return Numbers(self.beta, cap=self.cap, bound=self.bound)


@dataclass(frozen=True)
class TreeBackup(Scaling):
    """Carry the trace by `lam` times the target's probability of the action (Precup, Sutton and Singh 2000).

    Args:
        lam: A number from 0 to 1.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), trace=TreeBackup(0.9), seed=0).learn(1000).theta.shape
        (5,)
    """

    lam: float = 1.0

    def __post_init__(self) -> None:
        checks.setting(self.lam, "lam", 0, 1)

    def _numbers(self, data: Transitions | None = None) -> Numbers:
        return Numbers(self.lam, psi=1.0)


@dataclass(frozen=True)
class ABQ(Scaling):
    """Carry the trace by min(psi * pi, rho, 1) (Mahmood, Yu and Sutton 2017).

    Args:
        psi: Larger values keep more of the trace.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), trace=ABQ(2.0), seed=0).learn(1000).theta.shape
        (5,)
    """

    psi: float

    def __post_init__(self) -> None:
        checks.setting(self.psi, "psi", 0, np.finfo(float).max)

    def _numbers(self, data: Transitions | None = None) -> Numbers:
        return Numbers(1.0, psi=self.psi, cap=1.0)


class Step(NamedTuple):
    """What a `Custom` rule's memory sees: the state just reached, and how it was reached."""

    observation: Any
    action: Any
    ratio: float
    discount: float


@dataclass(frozen=True)
class Custom(Rule):
    """The paper's general scheme, run in Python at each step.

        y_t = memory(y_{t-1}, step_t)        lambda_t = lam(y_t, e_{t-1})

    A step has `observation`, `action`, `ratio` and `discount`. `y` goes back to `initial` wherever the trace
    is cut. Without `memory`, `y` is `initial` throughout, or the step itself if that is None.

    Args:
        lam: A function of the memory y and the last trace e, which gives lambda.
        memory: A function of the last memory and a step, which gives the new memory.
        initial: The memory at the start of a trace.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> rule = Custom(lambda step, trace: 1 / (1 + abs(trace).sum()))
        >>> GBEAgent(gym.make("GBEToy-v0"), trace=rule, seed=0).learn(1000).theta.shape
        (5,)
    """

    lam: Callable[[Any, np.ndarray], float]
    memory: Callable[[Any, Step], Any] | None = None
    initial: Any = None

    def __post_init__(self) -> None:
        if not callable(self.lam) or not (self.memory is None or callable(self.memory)):
            raise ValueError("Custom takes functions: lam(y, e), and optionally memory(y, step).")


@dataclass(frozen=True)
class Composite(Rule):
    """One trace for each set of states, each under its own rule. Methods use their sum.

    Args:
        partition: Maps a batch of observations to indices into `rules`.
        rules: One for each set.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> rule = Composite(lambda states: states % 2, [Bounded(10), Retrace()])
        >>> GBEAgent(gym.make("GBEToy-v0"), trace=rule, seed=0).learn(1000).theta.shape
        (5,)
    """

    partition: Callable[[Any], np.ndarray]
    rules: Sequence[Rule]

    def __post_init__(self) -> None:
        object.__setattr__(self, "rules", tuple(self.rules))
        if not callable(self.partition):
            raise ValueError("partition must be a function from observations to indices into rules.")
        if not self.rules or not all(isinstance(rule, Scaling | Custom | Composite) for rule in self.rules):
            raise ValueError("rules must list one or more trace rules, none of them Auto.")

    def _sets(self, data: Transitions) -> np.ndarray:
        where = data.source.where
        sets = checks.per_row(self.partition, "partition", len(data), len(self.rules) - 1, where, data.observations)
        checks.refuse(sets % 1 != 0, sets, "partition", "It must be an index into rules.", where)
        return np.broadcast_to(sets, len(data))


@dataclass(frozen=True)
class Auto(Rule):
    """Run LSTD under a ladder of bounds in one pass, and choose among them from the data.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> len(GBEAgent(gym.make("GBEToy-v0"), trace=Auto(), seed=0).learn(1000).report().ladder)
        9
    """


@dataclass(frozen=True)
class Ladder(Rule):
    """What `Auto` becomes once the scale of the features is known: separate traces, one for each bound."""

    bounds: tuple[float, ...]


RUNGS = (0, 2, 5, 10, 25, 50, 125, 300, 1000)  # in units of the root mean square of |phi|


def check_rule(rule: object) -> None:
    if not isinstance(rule, Rule | None):
        raise ValueError(f"trace must be a rule such as Auto() or Bounded(50); got {rule!r}.")


def is_plain(rule: Rule | None) -> bool:
    """Whether it is the same few numbers at every step."""
    return isinstance(rule, Scaling) and not any(map(callable, vars(rule).values()))


def count_traces(rule: Rule) -> int:
    if isinstance(rule, Composite):
        return sum(map(count_traces, rule.rules))
    return len(RUNGS) if isinstance(rule, Auto | Ladder) else 1


def fixed_bound(rule: Rule) -> float | None:
    """The rule's bound, if that is one finite number."""
    bound = getattr(rule, "bound", math.inf)
    return None if callable(bound) or math.isinf(bound) else float(bound)
