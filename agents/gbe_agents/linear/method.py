"""The base of the linear methods, which answer with one pass over the data for each target."""

from abc import abstractmethod
from dataclasses import replace

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.estimated_behavior import estimated_behavior
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.inference.estimate import Estimate
from gbe_agents.linear.stream.calibration import CALIBRATION_ROWS, is_table
from gbe_agents.linear.stream.estimator import StreamingEstimator
from gbe_agents.linear.stream.learner import LearnerSettings
from gbe_agents.linear.stream.shards import sum_clusters, sum_shards
from gbe_agents.linear.stream.solution import LinearSolution, Truth
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.traces.rules import TreeBackup
from gbe_gym.data import batches
from gbe_gym.data.transitions import is_discrete, is_plain_sample
from gbe_gym.features.defaults import catalogue_of, look_like_images, refitted

NO_DENSITY = (
    "{}: there are no behavior_probs, which the linear methods need unless the actions are discrete. If the column "
    "has another name, pass --column behavior_probs=NAME."
)
NO_HORIZON = (
    "horizon needs discrete states and actions on the linear path, and conflicts with any trace, features or "
    "method there but the defaults."
)


class LinearMethod(LearnerSettings, Method):
    """The settings of a method that learns weights from a stream."""

    _is_tested = True

    @abstractmethod
    def _solve(self, run: LearningState, question: Question, truth: Truth | None = None) -> LinearSolution:
        """The solution of a run that this method started."""

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        first = data.first
        for policy in question.policies.values():
            if not policy.has_ratio:
                return policy.why_no_ratio()
        if first.behavior_probs is None and not is_discrete(first.actions):
            return NO_DENSITY.format(first.source.name or "The data")
        if not self._sums_shards and not is_plain_sample(first):
            return "A gradient method takes no clusters or weights. Leave out the method."
        if question.horizon is not None and not self._would_count(data, question):
            return NO_HORIZON
        return None

    def _estimate(self, data: Dataset, question: Question) -> dict[str, Estimate]:
        data.keep_copy()
        question = self._without_probabilities(data, question)
        solutions = ((name, self._solved(data, question.about(name))) for name in question.targets)
        return {name: solution.read(question.start, data.again()) for name, solution in solutions}

    def _without_probabilities(self, data: Dataset, question: Question) -> Question:
        """A way round the behavior's probabilities, where the data have none."""
        unknown = data.first.behavior_probs is None
        whole_targets = all(one is not None and one.actions is not None for one in question.targets.values())
        if unknown and isinstance(question.trace, TreeBackup) and whole_targets:
            return replace(question, values="action")  # which needs no ratio
        if (unknown or question.horizon) and self._would_count(data, question):
            return replace(question, values="state")
        if unknown:
            return replace(question, behavior=estimated_behavior(data, question))
        return question

    def _solved(self, data: Dataset, question: Question) -> LinearSolution:
        """Default features come from the first rows. If those do not serve the rest, the pass is made again."""
        run = self._learn(data, question)
        if question.features is None and data.repeatable and run.position > CALIBRATION_ROWS:
            first = data.head(CALIBRATION_ROWS).observations
            features = refitted(run.features, first, run.sample.observations, question.seed or 0)
            if features is not None:
                run = self._learn(data, replace(question, features=features))
        return self._solve(run, question)

    def _learn(self, data: Dataset, question: Question) -> LearningState:
        estimator = StreamingEstimator(question, self)
        if data.first.clusters is not None and not self._would_count(data, question):
            return sum_clusters(estimator, data.whole())
        if data.sharding is not None and self._sums_shards:
            with data.sharding() as (shards, mapper):
                data.restart()
                return sum_shards(estimator, data, shards, mapper)
        estimator.update((0, chunk) for chunk in data)
        return estimator.current()

    def _would_count(self, data: Dataset, question: Question) -> bool:
        """Whether counting transitions would answer."""
        features = question.features
        if features is None and not look_like_images(batches.shapes(data.first.observations)):
            features = catalogue_of(data.head(CALIBRATION_ROWS).observations)
        return is_table(features, data.first, Question(), self, question.trace)


def as_linear(method: object) -> LinearMethod:
    """For those that learn as the data come in."""
    if not isinstance(method, LinearMethod):
        raise ValueError(f"method must be one such as LSTD() or TDRC(); got {method!r}. Others need evaluate().")
    return method
