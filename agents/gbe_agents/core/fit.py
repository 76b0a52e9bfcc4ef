"""A method's fit to one log, and the arguments that it is solved for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Objective, Question
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Critic
from gbe_agents.inference.groups import by_group, centred, effective_rows, positions_of
from gbe_agents.inference.intervals import GROUPS, Interval
from gbe_agents.inference.solution import Solution
from gbe_gym.data.transitions import with_columns
from gbe_gym.policies.base import Policy


class Decisions(NamedTuple):
    """What is done in each state: by a policy; or with none, by the log's own `target_probs`, or as it was logged."""

    name: str
    policy: Policy | None = None
    follows_log: bool = False


BEHAVIOR = Decisions("the behavior", follows_log=True)


class Signal(NamedTuple):
    """An outcome that is summed in place of the rewards. It has a value for each row of `Fit.data`."""

    name: str
    values: np.ndarray


class Fit(ABC):
    """What a method has learned from a log, whatever the policy. Solving it changes nothing.

    Attributes:
        is_tested: Whether its solutions are tested for hidden state, and against the importance-weighted log.
        solves_behavior: Whether it can be solved for `BEHAVIOR`. A learned model cannot roll the logged actions out
            beyond the states that they answered, and is tested on short replays instead.
        is_anchored: Whether it misses about as much of a candidate's value as of the behavior's, so that the logged
            returns show what to add.
        explains_rows: Whether its solutions have a critic, an influence and a ledger.
        may_correct: Whether importance weights may move its values. Whoever fixes a trace rule asks for that rule's
            own answer, and gets a warning instead.
        may_use_history: Whether it can be made again with the recent past among the observations.
        stated_difference: The interval between two candidates, of a user's method that works that out itself.
    """

    is_tested = True
    solves_behavior = True
    is_anchored = False
    explains_rows = False
    may_correct = True
    may_use_history = False
    stated_difference: Callable[[str, str], Interval] | None = None

    def __init__(self, data: Dataset, question: Question) -> None:
        self._data = data
        self.question = question
        self._solutions: dict[tuple[str, bool, str | None], Solution] = {}

    @property
    def data(self) -> Dataset:
        """The rows that its solutions speak of. Those of a stream are at hand after the first solve."""
        return self._data.again()

    def solve(
        self,
        decisions: Decisions,
        signal: Signal | None = None,
        objective: Objective | None = None,
        segment: np.ndarray | None = None,
    ) -> Solution:
        """Return the value of some decisions.

        Args:
            signal: What is summed. By default it is the rewards.
            objective: How it is summed, and from which starts. By default it is as in the fit's own question.
            segment: Marks the rows of the episodes whose starts count. By default all do.
        """
        question = self._question_about(decisions, objective)
        key = decisions.name, decisions.follows_log, None if signal is None else signal.name
        if objective is not None:
            solution = self._solve(question, signal)
        elif key in self._solutions:
            solution = self._solutions[key]
        else:
            solution = self._solutions[key] = self._solve(question, signal)
        return solution if segment is None else self._within(solution, question, signal, segment)

    def solve_each(self, candidates: Sequence[Decisions]) -> list[Solution]:
        """Return each one's value. A fit that gains by solving them side by side does so here."""
        return [self.solve(decisions) for decisions in candidates]

    def critic(self, decisions: Decisions) -> Critic | None:
        """Return a solution's values alone. A fit that can spare the rest of the work does so here."""
        return self.solve(decisions).critic

    @abstractmethod
    def _solve(self, question: Question, signal: Signal | None) -> Solution:
        """Return the solution for a question about one target, or about the behavior."""

    def _question_about(self, decisions: Decisions, objective: Objective | None) -> Question:
        question = self.question if objective is None else self.question.with_objective(objective)
        if decisions.follows_log:
            return question.about_behavior()
        return question.with_target(decisions.name, decisions.policy)

    def _within(self, solution: Solution, question: Question, signal: Signal | None, segment: np.ndarray) -> Solution:
        """Return the mean value of a segment's starts, plus its own rows' weighted TD errors.

        That is doubly robust, so the features need not know of the segment.
        """
        assert solution.influence is not None
        rows = paying(self.data, signal).whole()
        positions = positions_of(rows)
        terms = solution.influence(rows, positions)
        starts = terms.starts / terms.starts.sum()
        share = starts[segment].sum()
        groups = self.data.grouping.groups(rows, positions)[segment]
        sums = by_group(groups, (starts * terms.values + terms.errors + terms.choices)[segment]) / share
        contributions = {GROUPS: centred(sums, by_group(groups, starts[segment]))}
        estimate = Estimate(value=float(sums.sum()), contributions=contributions)
        return Solution(estimate=estimate, effective_rows=effective_rows(terms.weights[segment]))


def paying(data: Dataset, signal: Signal | None) -> Dataset:
    """Return the data with a signal as their rewards."""
    return data if signal is None else Dataset(with_columns(data.whole(), rewards=signal.values))
