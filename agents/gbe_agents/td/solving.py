"""From what a run has learned to its values."""

from gbe_agents.inference.task import Task
from gbe_agents.td.counts.learner import CountsLearner
from gbe_agents.td.lstd.method import LSTD
from gbe_agents.td.lstd.sums import LSTDSums
from gbe_agents.td.lstd.values import LSTDValues
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.stream.run import Run
from gbe_agents.td.stream.values import LinearValues, Truth


def solve(run: Run, method: LinearMethod, task: Task, truth: Truth | None = None) -> LinearValues:
    """Return the values, which hold until the run learns more."""
    if not isinstance(method, LSTD):
        from gbe_agents.td.gradient.values import GradientValues

        return GradientValues(run, task, truth, method._name)
    learner = run.learner
    sums = learner.ladder if isinstance(learner, CountsLearner) else learner
    by_ladder = LSTDValues(run, task, truth, sums, method._dampings) if isinstance(sums, LSTDSums) else None
    if not isinstance(learner, CountsLearner) or (by_ladder is not None and by_ladder.needs_traces):
        assert by_ladder is not None
        return by_ladder
    from gbe_agents.td.counts.values import CountedValues  # SciPy's sparse solvers are slow to import

    return CountedValues(run, task, truth, learner.counts, None if by_ladder is None else by_ladder.rungs)
