"""Reading weights, values and an estimate off what has been learned."""

from gbe_agents.linear.learners.gradient import GradientWeights
from gbe_agents.linear.learners.lstd import LSTDSums
from gbe_agents.linear.solutions.base import LinearSolution, Truth
from gbe_agents.linear.solutions.gradient import GradientSolution
from gbe_agents.linear.solutions.lstd import LSTDSolution
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.linear.tables.learner import TableLearner
from gbe_agents.traces.task import PredictionTask


def solve(run: LearningState, task: PredictionTask, truth: Truth | None = None) -> LinearSolution:
    match run.learner:
        case LSTDSums() as sums:
            return LSTDSolution(run, task, truth, sums)
        case GradientWeights() as weights:
            return GradientSolution(run, task, truth, weights)
        case TableLearner(ladder=sums, counts=counts):
            from gbe_agents.linear.solutions.table import TableSolution  # SciPy's sparse solvers are slow to import

            ladder = None if sums is None else LSTDSolution(run, task, truth, sums)
            return ladder if ladder and ladder.shows_hidden_state else TableSolution(run, task, truth, counts, ladder)
    raise TypeError(f"There is no solution for a {type(run.learner).__name__}.")
