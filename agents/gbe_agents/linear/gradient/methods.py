"""Gradient TD, and plain TD, at a cost per step linear in the features.

With delta = rho (R + g theta.phi' - theta.phi) and w = g rho - carry_{t+1}:

    x     += eta   (e delta - i phi (phi.x))
    GTDa:  theta += alpha rho (phi - g phi') (e.x)
    GTDb:  theta += alpha (e delta - w phi' (e.x))
    TDRC:  GTDb, with - eta x added to the update of x
    TD:    theta += alpha e delta
"""

from dataclasses import dataclass

import numpy as np

from gbe_agents.core.question import Question
from gbe_agents.linear.gradient import loop
from gbe_agents.linear.gradient.history import WeightHistory, shortest_epoch
from gbe_agents.linear.gradient.step_sizes import StepFactors, StepLimits
from gbe_agents.linear.gradient.values import GradientValues
from gbe_agents.linear.gradient.weights import GradientSettings, GradientWeights
from gbe_agents.linear.method import LinearMethod
from gbe_agents.linear.stream.learner import Scales
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.linear.stream.values import Truth
from gbe_agents.traces.rules import Bounded, Rule, count_traces
from gbe_gym.data import checks

DEFAULT_BOUND = 20  # times the root mean square of |phi|
DEFAULT_STEP = 0.012  # over the root mean squares of |phi| and of rho |e|


@dataclass(frozen=True, kw_only=True, eq=False)
class Gradient(GradientSettings, LinearMethod):
    """The settings that the gradient methods share. Steps count from 1, and the mean weights step t by t squared.

    `x_step_size` adapts by default too, or equals a given `step_size`.
    """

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
        size = 8.0 * width * (56 + 4 * count_traces(rule))
        checks.fits_in_memory(size, f"features: {width:,} features", "Pass fewer.")

    def _start(self, width: int, rule: Rule, scales: Scales) -> GradientWeights:
        vectors = np.zeros((4, width))
        if self.theta0 is not None:
            vectors[loop.THETA] = self.theta0
        step = DEFAULT_STEP / (scales.feature * max(scales.trace, scales.feature))
        step_factors = StepFactors() if self.step_size is None and self.x_step_size is None else None
        scalars = loop.first_scalars(vectors[loop.THETA])
        return GradientWeights(self, vectors, scalars, step, step_factors, WeightHistory(shortest_epoch(width)))

    def _values(self, run: LearningState, question: Question, truth: Truth | None = None) -> GradientValues:
        assert isinstance(run.learner, GradientWeights)
        return GradientValues(run, question, truth, run.learner, self._name)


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


class TDRC(Gradient):
    """GTDb with its auxiliary weights pulled towards 0.

    Args:
        step_size: A number, or a function of the step number. The default adapts to the features and the trace.
        x_step_size: The same for the auxiliary weights.
        radius: Project the weights onto the ball of this radius after each step.
        average: Report a weighted mean of the weights. By default it is on unless `step_size` is given.
        theta0: The first weights; zeros by default.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), method=TDRC(step_size=0.001), seed=0).learn(1000).report().method
        'tdrc'
    """

    _kind, _name = loop.TDRC, "tdrc"
    _step_limits = StepLimits(most_gain=4, coupling=1, least_share=1)  # its decay already keeps x small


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
