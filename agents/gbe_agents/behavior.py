"""The value of the policy that wrote the log, for the same question as the candidates'.

It is the mean of the logged returns, which assumes nothing. Only what the log does not hold is estimated: what would
have followed where an episode was cut off or its record broke off. That comes from a fit, solved for the behavior.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from gbe_agents.checks.logged_returns import has_few_returns, logged_value
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import BEHAVIOR, Fit, Signal, paying
from gbe_agents.core.question import Question
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.solution import Solution
from gbe_agents.linear.method import StreamFit
from gbe_agents.tables.limits import beyond_the_limits
from gbe_agents.td.lstd.method import LSTD
from gbe_gym.data.transitions import weights_of, with_columns


class Behavior:
    """A `rough` one makes no fit of its own. A stream must have had its first pass before any value is read."""

    def __init__(self, data: Dataset, question: Question, rough: bool) -> None:
        self._data = data
        self.question = question
        self.rough = rough
        self._offered: Fit | None = None

    @property
    def data(self) -> Dataset:
        return self._data.again()

    def offer(self, fit: Fit) -> None:
        """Let the first fit that can do so complete the episodes, which spares another."""
        if self._offered is None and fit.explains_rows:
            self._offered = fit

    @property
    def is_logged(self) -> bool:
        """Whether the log holds returns from the question's starts."""
        return isinstance(self.question.start, str) and not has_few_returns(self.data, self.question)

    @cached_property
    def estimate(self) -> Estimate | None:
        """None where that needs a fit, and none can be made."""
        return self.of(self.data)

    def of(self, data: Dataset, signal: Signal | None = None, segment: np.ndarray | None = None) -> Estimate | None:
        """Return its sum of a signal, or its value in a segment. Those speak of the rows of `data`."""
        if not self.is_logged:
            solution = self.solution(signal)
            return None if solution is None else replace(solution.estimate, allowances={})
        data = paying(data, signal)
        if segment is not None:
            rows = data.whole()
            data = Dataset(with_columns(rows, weights=weights_of(rows) * segment))
        return logged_value(data, self.question, partial(self.solution, signal))

    def solution(self, signal: Signal | None = None) -> Solution | None:
        return None if self._fit is None else self._fit.solve(BEHAVIOR, signal)

    @cached_property
    def _fit(self) -> Fit | None:
        if self._offered is not None or self.rough:
            return self._offered
        question = replace(self.question, targets={}, features=None, trace=None, values="state")
        if self.data.is_tabular and isinstance(question.start, str):
            return StreamFit(LSTD(), self.data, question)
        if beyond_the_limits(self.data.first_rows(), question):
            return None
        from gbe_agents.tables.fit import TableFit  # SciPy's solvers are slow to import

        return TableFit(self.data, question, is_rough=True)
