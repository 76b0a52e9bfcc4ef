"""A linear method as a `Method`, and its `Fit`."""

from dataclasses import dataclass, replace

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Decisions, Fit, Signal, paying
from gbe_agents.core.method import Engine, Method
from gbe_agents.core.question import Question
from gbe_agents.inference.evidence import Critic
from gbe_agents.inference.solution import Solution
from gbe_agents.inference.task import Task
from gbe_agents.linear.shards import sum_clusters, sum_shards
from gbe_agents.tables.method import why_no_table
from gbe_agents.td.lstd.method import LSTD
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.solving import solve
from gbe_agents.td.stream.calibration import CALIBRATION_ROWS, can_count, counts_suit
from gbe_agents.td.stream.estimator import Estimator
from gbe_agents.td.stream.run import Run
from gbe_agents.td.stream.values import LinearValues
from gbe_agents.td.traces.rules import Auto, TreeBackup
from gbe_gym.data.types import FeatureMap
from gbe_gym.features.defaults import refitted


@dataclass(frozen=True)
class Streaming(Method):
    """A linear method, with one pass over the data for each target."""

    method: LinearMethod

    @property
    def _title(self) -> str:
        return self.method._title

    def _engine(self, data: Dataset, question: Question) -> Engine:
        return Engine.GRADIENT

    def _fit(self, data: Dataset, question: Question, earlier: Fit | None = None) -> Fit:
        return StreamFit(self.method, data, question)


class LeastSquares(Streaming):
    def _engine(self, data: Dataset, question: Question) -> Engine:
        """On continuous states, its average is that of the method for tables, which is LSTD on action values."""
        if would_count(self.method, data, question):
            return Engine.COUNTS
        has_policies = len(question.policies) == len(question.targets)
        return Engine.TABLE if question.average and has_policies and question.features is None else Engine.LSTD

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        if not question.average or would_count(self.method, data, question):
            return None
        if not self.method._can_count or not isinstance(question.trace, Auto | None):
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
        if not question.average or would_count(self.method, data, question):
            return super()._fit(data, question)
        from gbe_agents.tables.fit import TableFit  # SciPy's solvers are slow to import
        from gbe_agents.tables.reweighted import ReweightedFit

        if self._engine(data, question) is Engine.TABLE:
            return TableFit(data, question, self.method._name)
        return ReweightedFit(data, question, self.method._name)


def as_method(method: object) -> Method:
    """Return what a user passed as `method`, in the form that evaluation runs."""
    if isinstance(method, LinearMethod):
        return LeastSquares(method) if isinstance(method, LSTD) else Streaming(method)
    if not isinstance(method, Method):
        raise ValueError(f"method must be one such as LSTD() or FQE(); got {method!r}.")
    return method


def would_count(method: LinearMethod, data: Dataset, question: Question) -> bool:
    """Return whether counting transitions would answer."""
    if question.features is None:
        return data.is_tabular and counts_suit(Task(), method, question.trace)
    return can_count(question.features, data.first, Task(), method, question.trace)


class StreamFit(Fit):
    """The sums of a linear method depend on the ratios, so each solve makes a pass over the log."""

    def __init__(self, method: LinearMethod, data: Dataset, question: Question) -> None:
        data.keep_copy()
        self.method = method
        self.counts = would_count(method, data, question)
        super().__init__(data, self._without_probabilities(data, question))
        self.explains_rows = self.counts and self.question.values == "state"
        self.may_correct = method._chooses_bound and isinstance(question.trace, Auto | None)
        self.may_use_history = self.may_correct and question.features is None and question.is_return_from_starts
        self._has_passed = False

    def critic(self, decisions: Decisions) -> Critic:
        from gbe_agents.linear.second_pass import critic_of  # SciPy's sparse solvers are slow to import

        return critic_of(self._values(self._question_about(decisions, None), self._next_pass()))

    def _solve(self, question: Question, signal: Signal | None) -> Solution:
        from gbe_agents.linear.second_pass import with_rows

        data = paying(self._next_pass(), signal)
        return with_rows(self._values(question, data), data.again())

    def _next_pass(self) -> Dataset:
        """Return the data themselves for the first, and a stream's copy for the others."""
        data = self.data if self._has_passed else self._data
        self._has_passed = True
        return data

    def _values(self, question: Question, data: Dataset) -> LinearValues:
        run = self._learn(data, question)
        if (features := self._better_features(run, data, question)) is not None:
            run = self._learn(data, replace(question, features=features))
        return solve(run, self.method, question)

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

    def _better_features(self, run: Run, data: Dataset, question: Question) -> FeatureMap | None:
        """Default features come from the first rows. Return others if those do not serve the rest."""
        if question.features is not None or not data.repeatable or run.position <= CALIBRATION_ROWS:
            return None
        first = data.head(CALIBRATION_ROWS).observations
        features: FeatureMap | None = refitted(run.features, first, run.sample.observations, question.seed or 0)
        return features

    def _learn(self, data: Dataset, question: Question) -> Run:
        estimator = Estimator(question, self.method, question.trace)
        if data.first.clusters is not None and not self.counts:
            return sum_clusters(estimator, data.whole())
        if data.sharding is not None and self.method._sums_shards:
            with data.sharding() as (shards, mapper):
                data.restart()
                return sum_shards(estimator, data, shards, mapper)
        estimator.update((0, chunk) for chunk in data)
        return estimator.current()
