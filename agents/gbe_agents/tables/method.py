"""The settings of the method for tables."""

from typing import ClassVar

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Fit
from gbe_agents.core.method import Engine, Method
from gbe_agents.core.question import Question
from gbe_agents.tables.limits import beyond_the_limits
from gbe_agents.tables.one_step import is_one_step


class TableMethod(Method):
    """One fit serves every candidate. It needs neither probabilities nor torch."""

    _name: ClassVar[str] = "table"

    def _engine(self, data: Dataset, question: Question) -> Engine:
        """For one step with logged probabilities, the weights answer where no features can be learned."""
        has_ratios = data.first.behavior_probs is not None and all(one.has_ratio for one in question.policies.values())
        if not (has_ratios and isinstance(question.start, str) and is_one_step(data, question)):
            return Engine.TABLE
        return (
            Engine.WEIGHTS
            if question.has_only_ratios or beyond_the_limits(data.first_rows(), question)
            else Engine.TABLE
        )

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        if self._engine(data, question) is Engine.WEIGHTS:
            return None
        return why_no_table(data, question)

    def _fit(self, data: Dataset, question: Question, earlier: Fit | None = None) -> Fit:
        from gbe_agents.tables.fit import TableFit  # SciPy's solvers are slow to import

        return TableFit(data, question)


def why_no_table(data: Dataset, question: Question) -> str | None:
    for policy in question.policies.values():
        if not (policy.acts_anywhere or isinstance(question.start, str)):
            return f"{policy.name} is known at the logged states alone, so it has no value from other starts."
    return beyond_the_limits(data.first_rows(), question)
