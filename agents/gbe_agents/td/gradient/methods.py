"""The gradient methods as users name them. Their updates are in `algorithms.py`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.gradient import algorithms, layout
from gbe_agents.td.gradient.compiling import Update, update_of
from gbe_agents.td.gradient.settings import GradientSettings
from gbe_agents.td.gradient.step_sizes import LARGEST, StepFactors, StepLimits
from gbe_agents.td.gradient.weights import GradientWeights
from gbe_agents.td.traces.rules import Bounded, Rule, Scaling, count_traces
from gbe_agents.td.traces.steps import Steps
from gbe_gym.data import checks

DEFAULT_BOUND = 20  # times the root mean square of |phi|
# These four were set on Ghiassian and Sutton's three tasks and on Mountain Car, with seeds below 200. With the gain,
# TDRC's mean error on Rooms is 0.11, and without it 0.28. The bounds are so wide that they only cut rare spikes.
QUICK_GAIN = 12.0
FOLLOW_ON_BOUND = 100.0
EMPHATIC_BOUND = 170  # times the root mean square of |phi|
EMPHATIC_LAMBDA = 0.9
DEFAULT_STEP = 0.012  # over the root mean squares of |phi| and of rho |e|


class Gradient(GradientSettings):
    """A method whose step costs time linear in the features."""

    _quick_gain: ClassVar[float] = QUICK_GAIN  # 0 for an agent that was saved before there was a quick start

    @property
    def _needs_scales(self) -> bool:
        return self.step_size is None

    @property
    def _first_theta(self) -> np.ndarray | None:
        return None if self.theta0 is None else self.theta0.copy()

    def _default_rule(self, scale: float) -> Rule:
        return Bounded(DEFAULT_BOUND * scale)

    def _check_rule(self, rule: Rule | None, task: Task) -> None:
        super()._check_rule(rule, task)
        if (self._is_emphatic or self._is_hybrid) and not isinstance(rule, Scaling | None):
            raise ValueError(
                f"{type(self).__name__} needs a lambda that is known before the trace is, so it cannot run "
                f"{type(rule).__name__}. Use Bounded, Constant, Retrace, TreeBackup or ABQ."
            )
        if self._is_hybrid and task.values != "state":
            raise ValueError('HTD learns state values. For values="action", use TDRC() or ETD().')

    def _check_size(self, width: int, rule: Rule, sparse: bool, lanes: int = 1) -> None:
        size = 8.0 * width * lanes * (60 + 4 * count_traces(rule))
        checks.fits_in_memory(size, f"features: {width:,} features", "Pass fewer.")
        self._theta(width)

    def _start(
        self, width: int, rule: Rule, task: Task, scale: float, first: Iterable[tuple[int, Steps]]
    ) -> GradientWeights:
        self._check_size(width, rule, True, task.predictions)
        weights = GradientWeights.first(self, width, task.predictions)
        if self.step_size is None:
            traces = GradientWeights.first(self, width, task.predictions).trace_scales(first, rule)
            weights.default_steps = DEFAULT_STEP / (scale * np.maximum(traces, scale))
            weights.scalars[:, layout.QUICK] = self._quick_gain
            weights.step_factors = StepFactors.first(task.predictions) if self.x_step_size is None else None
        weights.set_factors()
        return weights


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

    _algorithm, _name = algorithms.gtda, "gtda"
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

    _algorithm, _name = algorithms.gtdb, "gtdb"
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

    _algorithm, _name = algorithms.tdrc, "tdrc"
    _step_limits = StepLimits(most_gain=4, coupling=1, least_share=1)  # its decay already keeps x small

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.setting(self.beta, "beta", 0, LARGEST)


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

    _algorithm, _name = algorithms.td, "td"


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

    _algorithm, _name = algorithms.td, "etd"
    _is_emphatic = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.setting(self.bound, "bound", 0)
        if self.beta is not None:
            checks.setting(self.beta, "beta", 0, 1)

    def _default_rule(self, scale: float) -> Rule:
        return Bounded(EMPHATIC_BOUND * scale, EMPHATIC_LAMBDA)

    @property
    def _constants(self) -> layout.Constants:
        beta, by_discount = (0.0, 1.0) if self.beta is None else (self.beta, 0.0)
        return super()._constants._replace(
            follow_on_beta=beta, follow_on_discount=by_discount, follow_on_bound=self.bound
        )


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

    _algorithm, _name = algorithms.htd, "htd"
    _is_hybrid = True
    _step_limits = StepLimits(most_gain=4, coupling=1, least_share=1e-3)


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

    _algorithm, _name = algorithms.proximal_gtd2, "proximal-gtd2"
    _step_limits = GTDa._step_limits


@dataclass(frozen=True, eq=False)
class Algorithm(Gradient):
    """A gradient method of your own, for an agent, a horde or a sweep. It runs in the same loop as ours.

    Args:
        update: A function of one step's numbers, which is compiled. It returns theta's `move`, or a pair of theta's
            and x's. The manual's page on trace rules and linear methods lists the numbers.
        step_size: A number, or a function of the step number. The default adapts to the features and the trace.
        x_step_size: The same for the auxiliary weights.
        radius: Project the weights onto the ball of this radius after each step.
        average: Report a weighted mean of the weights. By default it is on unless `step_size` is given.
        theta0: The first weights; zeros by default.
        beta: A number of your own, which `update` reads as `step.beta`. A sweep over it compiles only once.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent, move
        >>> def clipped_td(step):
        ...     return move(e=step.alpha * max(-1, min(step.delta, 1)))
        >>> agent = GBEAgent(gym.make("GBEToy-v0"), method=Algorithm(clipped_td, step_size=0.001), seed=0)
        >>> agent.learn(1000).report().method
        'clipped_td'
    """

    update: Callable[[algorithms.Step], Any]
    beta: float = field(default=1.0, kw_only=True)

    _step_limits = GTDb._step_limits

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.setting(self.beta, "beta", -LARGEST, LARGEST)
        self._update  # noqa: B018

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_update"}

    @cached_property
    def _update(self) -> Update:
        return update_of(self.update)

    @property
    def _name(self) -> str:  # type: ignore[override]
        return self.update.__name__

    @property
    def _title(self) -> str:
        return self._name
