"""`LSTD`: which sums it keeps, and which solution it reads off them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.counts.learner import MOST_LADDER_STATES, CountsLearner
from gbe_agents.td.lstd.sums import LSTDSums, check_memory
from gbe_agents.td.method import MOST_BLOCKS, LinearMethod
from gbe_agents.td.traces.rules import RUNGS, Auto, Ladder, Rule
from gbe_gym.data import checks


@dataclass(frozen=True)
class LSTD(LinearMethod):
    """Least-squares TD: solve A theta = b for the weights of least norm. On discrete states it counts transitions.

    Args:
        clip: Truncate each entry of the trace to [-clip, clip] where it enters A and b. The paper's
            constrained LSTD has 50.
        ridge: Added to the diagonal of A, which is a sum over steps, so its effect fades with data.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import Bounded, GBEAgent
        >>> agent = GBEAgent(gym.make("GBEToy-v0"), method=LSTD(clip=50), trace=Bounded(50), seed=0)
        >>> agent.learn(1000).report().method
        'lstd'
    """

    clip: float | None = None
    ridge: float = 0.0

    _name: ClassVar[str] = "lstd"
    _sums_shards: ClassVar[bool] = True
    _chooses_bound: ClassVar[bool] = True
    _dampings: ClassVar[tuple[float, ...]] = (0.03, 0.2, 1.0)  # in steps; see `LSTDValues.fit`

    def __post_init__(self) -> None:
        if self.clip is not None:
            checks.setting(self.clip, "clip", np.finfo(float).tiny)
        checks.setting(self.ridge, "ridge", 0, np.finfo(float).max)

    @property
    def _can_count(self) -> bool:
        return self.clip is None and not self.ridge

    def _default_rule(self, scale: float) -> Rule:
        return Auto()

    def _check_size(self, width: int, rule: Rule, sparse: bool) -> None:
        rungs = len(RUNGS) if isinstance(rule, Auto | Ladder) else 1
        check_memory(width, rungs, 0.0 if sparse else 8.0 * rungs * MOST_BLOCKS * width**2)

    def _start(self, width: int, rule: Rule, *_: object) -> LSTDSums:
        if isinstance(rule, Ladder):
            return LSTDSums(self.clip, self.ridge, width, len(rule.bounds), gram=np.zeros((width, width)))
        return LSTDSums(self.clip, self.ridge, width, rungs=1, gram=None)

    def _start_counting(self, width: int, rule: Rule, task: Task) -> CountsLearner:
        """The ladder knows the discounted value alone, and only the target's ratios give it anything to bound."""
        needs_counts = task.reward_steps is not None or task.asks_for_details or task.follows_log
        if width > MOST_LADDER_STATES or needs_counts:
            return CountsLearner(ladder=None)
        return CountsLearner(self._start(width, rule))
