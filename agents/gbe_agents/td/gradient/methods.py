"""Gradient TD, and plain TD, at a cost per step linear in the features.

With delta = rho (R + g theta.phi' - theta.phi) and w = g rho - carry_{t+1}:

    x     += eta   (e delta - i phi (phi.x))
    GTDa:  theta += alpha rho (phi - g phi') (e.x)
    GTDb:  theta += alpha (e delta - w phi' (e.x))
    TDRC:  GTDb, with - eta beta x added to the update of x
    TD:    theta += alpha e delta
    ETD:   TD, with the emphasis in place of the interest i in the trace
    HTD:   theta += alpha (e delta + (phi - g phi') (rho e - z).x), where z is the on-policy trace
           x     += eta   (e delta - (phi - g phi') (z.x))
    ProximalGTD2: GTDa's updates, worked out again at the weights that they would give
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.gradient import loop
from gbe_agents.td.gradient.history import WeightHistory, shortest_epoch
from gbe_agents.td.gradient.step_sizes import StepFactors, StepLimits
from gbe_agents.td.gradient.vectors import THETA
from gbe_agents.td.gradient.weights import GradientSettings, GradientWeights
from gbe_agents.td.method import LinearMethod, Scales
from gbe_agents.td.traces.rules import Bounded, Emphatic, Hybrid, Rule, Scaling, count_traces
from gbe_gym.data import checks

DEFAULT_BOUND = 20  # times the root mean square of |phi|
# These four were set on Ghiassian and Sutton's three tasks and on Mountain Car, with seeds below 200. With the gain,
# TDRC's mean error on Rooms is 0.11, and without it 0.28. The bounds are so wide that they only cut rare spikes.
QUICK_GAIN = 12.0
FOLLOW_ON_BOUND = 100.0
EMPHATIC_BOUND = 170  # times the root mean square of |phi|
EMPHATIC_LAMBDA = 0.9
DEFAULT_STEP = 0.012  # over the root mean squares of |phi| and of rho |e|


@dataclass(frozen=True, kw_only=True, eq=False)
class Gradient(GradientSettings, LinearMethod):
    """The settings that the gradient methods share. Steps count from 1, and the mean weights step t by t squared.

    `x_step_size` adapts by default too, or equals a given `step_size`.
    """

    _quick_gain: ClassVar[float] = QUICK_GAIN  # 0 for an agent that was saved before there was a quick start

    def __post_init__(self) -> None:
        for name in ("step_size", "x_step_size"):
            if getattr(self, name) is not None:
                checks.setting(getattr(self, name), name, 0, np.finfo(float).max, function=True)
        if self.radius is not None:
            checks.setting(self.radius, "radius", np.finfo(float).tiny)
        if self.average not in (None, True, False):
            raise ValueError(f"average must be True, False or None; got {self.average!r}.")
        if self.theta0 is not None:
            object.__setattr__(self, "theta0", checks.column(self.theta0, "theta0", checks.row_number).copy())

    @property
    def _needs_scales(self) -> bool:
        return self.step_size is None

    @property
    def _first_theta(self) -> np.ndarray | None:
        return None if self.theta0 is None else self.theta0.copy()

    def _default_rule(self, scale: float) -> Rule:
        return Bounded(DEFAULT_BOUND * scale)

    def _check_size(self, width: int, rule: Rule, sparse: bool) -> None:
        if self.theta0 is not None and len(self.theta0) != width:
            raise ValueError(f"theta0 has {len(self.theta0)} entries, but there are {width} features.")
        size = 8.0 * width * (60 + 4 * count_traces(rule))
        checks.fits_in_memory(size, f"features: {width:,} features", "Pass fewer.")

    def _start(self, width: int, rule: Rule, scales: Scales) -> GradientWeights:
        vectors = np.zeros((6, width))
        if self.theta0 is not None:
            vectors[THETA] = self.theta0
        step = DEFAULT_STEP / (scales.feature * max(scales.trace, scales.feature))
        step_factors = StepFactors() if self.step_size is None and self.x_step_size is None else None
        scalars = loop.first_scalars(vectors[THETA], self._quick_gain if self.step_size is None else 0.0)
        return GradientWeights(self, vectors, scalars, step, step_factors, WeightHistory(shortest_epoch(width)))


class GTDa(Gradient):
    """Gradient TD in the manner of GTD2, for any trace rule.

    Args:
        step_size: A number, or a function of the step number. The default adapts to the features and the trace.
        x_step_size: The same for the auxiliary weights.
        radius: Project the weights onto the ball of this radius after each step.
        average: Report a weighted mean of the weights. By default it is on unless `step_size` is given.
        theta0: The first weights; zeros by default.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), method=GTDa(step_size=0.001), seed=0).learn(1000).report().method
        'gtda'
    """

    _kind, _name = loop.GTDA, "gtda"
    _step_limits = StepLimits(most_gain=32, coupling=-0.35, least_share=1, momentum=True)


class GTDb(Gradient):
    """Gradient TD in the manner of TDC, for any trace rule.

    Args:
        step_size: A number, or a function of the step number. The default adapts to the features and the trace.
        x_step_size: The same for the auxiliary weights.
        radius: Project the weights onto the ball of this radius after each step.
        average: Report a weighted mean of the weights. By default it is on unless `step_size` is given.
        theta0: The first weights; zeros by default.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), method=GTDb(step_size=0.001), seed=0).learn(1000).report().method
        'gtdb'
    """

    _kind, _name = loop.GTDB, "gtdb"
    _step_limits = StepLimits(most_gain=4, coupling=1, least_share=1e-3)


@dataclass(frozen=True, kw_only=True, eq=False)
class TDRC(Gradient):
    """GTDb with its auxiliary weights pulled towards 0 (Ghiassian et al. 2020).

    Args:
        step_size: A number, or a function of the step number. The default adapts to the features and the trace.
        x_step_size: The same for the auxiliary weights.
        radius: Project the weights onto the ball of this radius after each step.
        average: Report a weighted mean of the weights. By default it is on unless `step_size` is given.
        theta0: The first weights; zeros by default.
        beta: How hard they are pulled.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), method=TDRC(step_size=0.001), seed=0).learn(1000).report().method
        'tdrc'
    """

    beta: float = 1.0

    _kind, _name = loop.TDRC, "tdrc"
    _step_limits = StepLimits(most_gain=4, coupling=1, least_share=1)  # its decay already keeps x small

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.setting(self.beta, "beta", 0, np.finfo(float).max)

    @property
    def _regularization(self) -> float:
        return float(self.beta)


class TD(Gradient):
    """Plain TD, which can diverge off-policy.

    Args:
        step_size: A number, or a function of the step number. The default adapts to the features and the trace.
        x_step_size: The same for the auxiliary weights.
        radius: Project the weights onto the ball of this radius after each step.
        average: Report a weighted mean of the weights. By default it is on unless `step_size` is given.
        theta0: The first weights; zeros by default.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), method=TD(step_size=0.001), seed=0).learn(1000).report().method
        'td'
    """

    _kind, _name = loop.TD, "td"


@dataclass(frozen=True, kw_only=True, eq=False)
class ETD(Gradient):
    """Emphatic TD (Sutton, Mahmood and White 2016), with a bound on its follow-on trace. It takes any scaling rule.

    Args:
        step_size: A number, or a function of the step number. The default adapts to the features and the trace.
        x_step_size: It has no auxiliary weights, so this is not used.
        radius: Project the weights onto the ball of this radius after each step.
        average: Report a weighted mean of the weights. By default it is on unless `step_size` is given.
        theta0: The first weights; zeros by default.
        beta: The follow-on trace's decay, as in Hallak et al. (2016). By default it is the discount.
        bound: The most that the follow-on trace carries over. With `math.inf` this is the original method.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBECollision-v0"), method=ETD(), seed=0).learn(1000).report().method
        'etd'
    """

    beta: float | None = None
    bound: float = FOLLOW_ON_BOUND

    _kind, _name = loop.TD, "etd"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.setting(self.bound, "bound", 0)
        if self.beta is not None:
            checks.setting(self.beta, "beta", 0, 1)

    def _default_rule(self, scale: float) -> Rule:
        return Bounded(EMPHATIC_BOUND * scale, EMPHATIC_LAMBDA)

    def _own_rule(self, rule: Rule, task: Task) -> Rule:
        return Emphatic(_scaling(rule, "ETD"), self.beta, self.bound)


class HTD(Gradient):
    """Hybrid TD (Hackman 2012; White and White 2016): plain TD where the policies agree. It takes any scaling rule.

    Args:
        step_size: A number, or a function of the step number. The default adapts to the features and the trace.
        x_step_size: The same for the auxiliary weights.
        radius: Project the weights onto the ball of this radius after each step.
        average: Report a weighted mean of the weights. By default it is on unless `step_size` is given.
        theta0: The first weights; zeros by default.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBECollision-v0"), method=HTD(), seed=0).learn(1000).report().method
        'htd'
    """

    _kind, _name = loop.HTD, "htd"
    _step_limits = StepLimits(most_gain=4, coupling=1, least_share=1e-3)

    def _own_rule(self, rule: Rule, task: Task) -> Rule:
        if task.values != "state":
            raise ValueError('HTD learns state values. For values="action", use TDRC() or ETD().')
        return Hybrid(_scaling(rule, "HTD"))


class ProximalGTD2(Gradient):
    """GTDa with an extragradient step, by mirror prox (Liu et al. 2015), for any trace rule.

    Args:
        step_size: A number, or a function of the step number. The default adapts to the features and the trace.
        x_step_size: The same for the auxiliary weights.
        radius: Project the weights onto the ball of this radius after each step.
        average: Report a weighted mean of the weights. By default it is on unless `step_size` is given.
        theta0: The first weights; zeros by default.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBECollision-v0"), method=ProximalGTD2(), seed=0).learn(1000).report().method
        'proximal-gtd2'
    """

    _kind, _name = loop.PROXIMAL, "proximal-gtd2"
    _step_limits = GTDa._step_limits


def _scaling(rule: Rule, method: str) -> Scaling:
    if not isinstance(rule, Scaling):
        raise ValueError(
            f"{method} needs a lambda that is known before the trace is, so it cannot run {type(rule).__name__}. "
            "Use Bounded, Constant, Retrace, TreeBackup or ABQ."
        )
    return rule
