"""`LSTD`: which sums it keeps, and which solution it reads off them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Fit
from gbe_agents.core.method import Engine
from gbe_agents.core.question import Question
from gbe_agents.linear.counts.learner import MOST_LADDER_STATES, CountsLearner
from gbe_agents.linear.lstd.sums import LSTDSettings, LSTDSums, check_memory
from gbe_agents.linear.lstd.values import LSTDValues
from gbe_agents.linear.method import LinearMethod
from gbe_agents.linear.stream.learner import MOST_BLOCKS, Scales
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.linear.stream.values import LinearValues, Truth
from gbe_agents.tables.method import why_no_table
from gbe_agents.traces.rules import RUNGS, Auto, Ladder, Rule
from gbe_gym.data import checks


@dataclass(frozen=True)
class LSTD(LSTDSettings, LinearMethod):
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

    def _start(self, width: int, rule: Rule, scales: Scales) -> LSTDSums:
        if isinstance(rule, Ladder):
            return LSTDSums(self, width, len(rule.bounds), gram=np.zeros((width, width)))
        return LSTDSums(self, width, rungs=1, gram=None)

    def _start_counting(self, width: int, rule: Rule, question: Question) -> CountsLearner:
        """The ladder knows the discounted value alone, and only the target's ratios give it anything to bound."""
        needs_counts = question.reward_steps is not None or question.asks_for_details or question.follows_log
        if width > MOST_LADDER_STATES or needs_counts:
            return CountsLearner(ladder=None)
        return CountsLearner(self._start(width, rule, Scales(1.0, 1.0)))

    def _engine(self, data: Dataset, question: Question) -> Engine:
        """On continuous states, its average is that of the method for tables, which is LSTD on action values."""
        if self._would_count(data, question):
            return Engine.COUNTS
        has_policies = len(question.policies) == len(question.targets)
        return Engine.TABLE if question.average and has_policies and question.features is None else Engine.LSTD

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        if not question.average or self._would_count(data, question):
            return None
        if not self._can_count or not isinstance(question.trace, Auto | None):
            return "average=True is for counts, LSTD() and ModelBased(), with no trace, ridge or clip. Leave those out."
        if self._engine(data, question) is Engine.TABLE:
            return why_no_table(data, question)
        if data.first.behavior_probs is None:
            return (
                "With features or target_probs, average=True needs behavior_probs. Leave out features, and pass "
                "target=."
            )
        return None

    def _fit(self, data: Dataset, question: Question, earlier: Fit | None = None) -> Fit:
        if not question.average or self._would_count(data, question):
            return super()._fit(data, question)
        from gbe_agents.tables.fit import TableFit  # SciPy's solvers are slow to import
        from gbe_agents.tables.reweighted import ReweightedFit

        if self._engine(data, question) is Engine.TABLE:
            return TableFit(data, question, self._name)
        return ReweightedFit(data, question, self._name)

    def _values(self, run: LearningState, question: Question, truth: Truth | None = None) -> LinearValues:
        learner = run.learner
        sums = learner.ladder if isinstance(learner, CountsLearner) else learner
        by_ladder = LSTDValues(run, question, truth, sums, self._dampings) if isinstance(sums, LSTDSums) else None
        if not isinstance(learner, CountsLearner) or (by_ladder is not None and by_ladder.needs_traces):
            assert by_ladder is not None
            return by_ladder
        from gbe_agents.linear.counts.values import CountedValues  # SciPy's sparse solvers are slow to import

        return CountedValues(run, question, truth, learner.counts, None if by_ladder is None else by_ladder.rungs)
