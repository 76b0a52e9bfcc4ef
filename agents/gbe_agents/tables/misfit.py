"""Testing a table's action values under estimated importance weights, where the log has no probabilities."""

from collections.abc import Iterable, Iterator
from functools import partial

from gbe_agents.checks import verdict
from gbe_agents.checks.correction import corrections
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.evidence import FITS, Check, Verdict
from gbe_agents.inference.findings import note
from gbe_agents.inference.groups import with_positions
from gbe_agents.inference.solution import Solution
from gbe_agents.nuisance.propensity import propensity_of
from gbe_gym.data.transitions import Transitions, with_columns


def with_misfit_checked(solution: Solution, data: Dataset, question: Question) -> Solution:
    """Return the solution with an allowance for what the weights find, or corrected if that is beyond chance."""
    found = corrections(data.mapped(partial(_with_probabilities, data)), question, solution.critic)
    surprise = None if found is None else verdict.surprise(found, solution)
    if found is None or surprise is None:
        return solution.judged(Verdict.untested(FITS, "The estimated weights rest on too few episodes."))
    if surprise <= verdict.CONTRADICTION:
        solution = solution.allowing({Reason.MISFIT: Allowance(own=verdict.unexplained(found))})
        return solution.judged(Verdict.passed(FITS, "Under estimated weights, the TD errors average about 0."))
    evidence = f"Under estimated weights, the TD errors are {surprise:.1f} standard errors from 0."
    corrected = verdict.corrected(found, solution).judged(Verdict(Check(FITS, "failed", evidence)))
    return corrected.finding(note("corrected", f"{evidence} The value is corrected by those weights."))


def _with_probabilities(data: Dataset, chunks: Iterable[Transitions]) -> Iterator[Transitions]:
    propensity = propensity_of(data)
    for chunk, positions in with_positions(chunks):
        chances = propensity.chances_of(chunk.observations, chunk.actions, data.grouping.folds(chunk, positions))
        yield with_columns(chunk, behavior_probs=propensity.floored(chances))
