"""The base of the linear methods, which answer with one pass over the data for each target."""

from abc import abstractmethod
from dataclasses import replace

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Decisions, Fit, Signal, paying
from gbe_agents.core.method import Engine, Method
from gbe_agents.core.question import Question
from gbe_agents.inference.evidence import Critic
from gbe_agents.inference.solution import Solution
from gbe_agents.linear.stream.calibration import CALIBRATION_ROWS, can_count, counts_suit
from gbe_agents.linear.stream.estimator import StreamingEstimator
from gbe_agents.linear.stream.learner import LearnerSettings
from gbe_agents.linear.stream.shards import sum_clusters, sum_shards
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.linear.stream.values import LinearValues, Truth
from gbe_agents.traces.rules import Auto, TreeBackup
from gbe_gym.data.types import FeatureMap
from gbe_gym.features.defaults import refitted


class LinearMethod(LearnerSettings, Method):
    """The settings of a method that learns weights from a stream."""

    @abstractmethod
    def _values(self, run: LearningState, question: Question, truth: Truth | None = None) -> LinearValues:
        """Return the values of a run that this method started."""

    def _engine(self, data: Dataset, question: Question) -> Engine:
        return Engine.GRADIENT

    def _fit(self, data: Dataset, question: Question, earlier: Fit | None = None) -> Fit:
        return StreamFit(self, data, question)

    def _would_count(self, data: Dataset, question: Question) -> bool:
        """Return whether counting transitions would answer."""
        if question.features is None:
            return data.is_tabular and counts_suit(Question(), self, question.trace)
        return can_count(question.features, data.first, Question(), self, question.trace)


class StreamFit(Fit):
    """The sums of a linear method depend on the ratios, so each solve makes a pass over the log."""

    def __init__(self, method: LinearMethod, data: Dataset, question: Question) -> None:
        data.keep_copy()
        self.method = method
        self.counts = method._would_count(data, question)
        super().__init__(data, self._without_probabilities(data, question))
        self.explains_rows = self.counts and self.question.values == "state"
        self.may_correct = method._chooses_bound and isinstance(question.trace, Auto | None)
        self.may_use_history = self.may_correct and question.features is None and question.is_return_from_starts
        self._has_passed = False

    def critic(self, decisions: Decisions) -> Critic:
        return self._values(self._question_about(decisions, None), self._next_pass()).critic()

    def _solve(self, question: Question, signal: Signal | None) -> Solution:
        data = paying(self._next_pass(), signal)
        return self._values(question, data).read(question.start, data.again())

    def _next_pass(self) -> Dataset:
        """Return the data themselves for the first, and a stream's copy for the others."""
        data = self.data if self._has_passed else self._data
        self._has_passed = True
        return data

    def _values(self, question: Question, data: Dataset) -> LinearValues:
        run = self._learn(data, question)
        if (features := self._better_features(run, data, question)) is not None:
            run = self._learn(data, replace(question, features=features))
        return self.method._values(run, question)

    def _without_probabilities(self, data: Dataset, question: Question) -> Question:
        """Return the question with a way round the behavior's probabilities, where the data have none."""
        are_unknown = data.first.behavior_probs is None
        has_distributions = all(one is not None and one.actions is not None for one in question.targets.values())
        if are_unknown and isinstance(question.trace, TreeBackup) and has_distributions:
            return replace(question, values="action")  # which needs no ratio
        if self.counts and (are_unknown or question.reward_steps or question.asks_for_details):
            return replace(question, values="state")
        if not are_unknown:
            return question
        from gbe_agents.nuisance.propensity import estimated_behavior  # scikit-learn is slow to import

        return replace(question, behavior=estimated_behavior(data, question.features), behavior_is_estimated=True)

    def _better_features(self, run: LearningState, data: Dataset, question: Question) -> FeatureMap | None:
        """Default features come from the first rows. Return others if those do not serve the rest."""
        if question.features is not None or not data.repeatable or run.position <= CALIBRATION_ROWS:
            return None
        first = data.head(CALIBRATION_ROWS).observations
        features: FeatureMap | None = refitted(run.features, first, run.sample.observations, question.seed or 0)
        return features

    def _learn(self, data: Dataset, question: Question) -> LearningState:
        estimator = StreamingEstimator(question, self.method)
        if data.first.clusters is not None and not self.counts:
            return sum_clusters(estimator, data.whole())
        if data.sharding is not None and self.method._sums_shards:
            with data.sharding() as (shards, mapper):
                data.restart()
                return sum_shards(estimator, data, shards, mapper)
        estimator.update((0, chunk) for chunk in data)
        return estimator.current()


def as_linear(method: object) -> LinearMethod:
    """For those that learn as the data come in."""
    if not isinstance(method, LinearMethod):
        raise ValueError(f"method must be one such as LSTD() or TDRC(); got {method!r}. Others need evaluate().")
    return method
