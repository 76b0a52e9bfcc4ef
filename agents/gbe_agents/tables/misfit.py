"""Testing a table's action values under estimated importance weights, where the log has no probabilities."""

from collections.abc import Iterable, Iterator
from functools import partial

from gbe_agents.checks import verdict
from gbe_agents.checks.correction import corrections
from gbe_agents.core.question import Question
from gbe_agents.inference.evidence import FITS, Check, Verdict
from gbe_agents.inference.findings import note
from gbe_agents.inference.groups import with_positions
from gbe_agents.inference.solution import Solution
from gbe_agents.tables.behavior import TableBehavior
from gbe_gym.data.transitions import Transitions, with_columns


def with_misfit_checked(solution: Solution, behavior: TableBehavior, question: Question) -> Solution:
    """Return the solution, corrected if the weights of whole episodes contradict it."""
    found = corrections(behavior.data.mapped(partial(_with_probabilities, behavior)), question, solution.critic)
    surprise = None if found is None else verdict.surprise(found, solution)
    if found is None or surprise is None:
        return solution.judged(Verdict.untested(FITS, "The estimated weights rest on too few episodes."))
    if surprise <= verdict.CONTRADICTION:
        return solution.judged(Verdict.passed(FITS, "Under estimated weights, the TD errors average about 0."))
    evidence = f"Under estimated weights, the TD errors are {surprise:.1f} standard errors from 0."
    corrected = verdict.corrected(found, solution).judged(Verdict(Check(FITS, "failed", evidence)))
    return corrected.finding(note("corrected", f"{evidence} The value is corrected by those weights."))


def _with_probabilities(behavior: TableBehavior, chunks: Iterable[Transitions]) -> Iterator[Transitions]:
    grouping = behavior.data.grouping
    for chunk, positions in with_positions(chunks):
        if len(behavior.sample.data) == grouping.steps:
            chances = behavior.of_sample[positions.rows]
        else:
            chances = behavior.chances(chunk, grouping.folds(chunk, positions))
        yield with_columns(chunk, behavior_probs=chances)
