"""Testing a method's estimates against the log, and correcting those that fail."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from gbe_agents.checks import verdict
from gbe_agents.checks.alignment import check_alignment
from gbe_agents.checks.correction import Corrections, corrections
from gbe_agents.checks.hidden_state import TESTED_ROWS, HiddenState, HiddenStateTest
from gbe_agents.checks.log_checks import SAME_LENGTH
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.evidence import AGREES, Check, Critic, CriticValues, Verdict
from gbe_agents.inference.findings import note, warning
from gbe_agents.inference.groups import Positions, with_positions
from gbe_agents.linear.learned.one_step import looks_one_step_ahead
from gbe_agents.linear.lstd.method import LSTD
from gbe_agents.linear.method import LinearMethod
from gbe_agents.traces.rules import Auto
from gbe_gym.data import batches
from gbe_gym.data.sampling import folds
from gbe_gym.data.transitions import Transitions, select
from gbe_gym.features.tabular import Catalogue

ROWS_PER_PARAMETER = 30  # with fewer, a critic has learned the noise of its rows, and is cross-fitted
RICHER = "Add what is missing to the observations, or log behavior_probs on many whole episodes to correct for it."


def verified(found: dict[str, Estimate], data: Dataset, question: Question, method: Method) -> dict[str, Estimate]:
    """`data` must be repeatable."""
    verifier = _Verifier(data, question, method)
    aligned = check_alignment(verifier.head, all(one.reads_history for one in found.values()))
    return {name: verifier.tested(name, estimate).judged(aligned) for name, estimate in found.items()}


class _Verifier:
    def __init__(self, data: Dataset, question: Question, method: Method) -> None:
        self.data, self.question, self.method = data, question, method
        self.head = data.first_rows(TESTED_ROWS)
        # Whoever fixes the trace rule of a linear method asks for that rule's own answer, and gets a warning instead.
        chooses_bound = isinstance(method, LSTD) and isinstance(question.trace, Auto | None)
        self.may_correct = chooses_bound or not isinstance(method, LinearMethod)
        self.may_use_history = chooses_bound and question.features is None and question.is_about_episode_starts

    @cached_property
    def state_test(self) -> HiddenStateTest:
        return HiddenStateTest(self.head)

    def tested(self, name: str, estimate: Estimate) -> Estimate:
        data, question, hidden = self.data, self.question.about(name), self.state_test.found
        estimate = estimate.judged(Verdict(self.state_test.check))
        if hidden is None or estimate.reads_history or looks_one_step_ahead(question):
            return self._against_weighted_log(estimate, data, question, doubted=False)
        is_cured, adds_history = False, self.may_use_history and not self.state_test.behavior_sees_more
        if adds_history:
            data, question = self._with_history(hidden, question)
            estimate = _with_history_noted(self.method._estimate(data, question)[name], estimate, hidden)
            estimate = estimate.judged(Verdict(self.state_test.check))
            is_cured = hidden.resolved and self.state_test.is_table
        estimate = self._against_weighted_log(estimate, data, question, doubted=not is_cured, is_tested=is_cured)
        if is_cured or (estimate.correction is not None and data.first.behavior_probs is not None):
            return estimate if adds_history else estimate.finding(note("hidden_state", hidden.evidence))
        message = f"{hidden.evidence} The value may be biased beyond its interval."
        return estimate.finding(warning("hidden_state", message, RICHER))

    def _with_history(self, hidden: HiddenState, question: Question) -> tuple[Dataset, Question]:
        data = self.data.mapped(partial(hidden.history.included, clues=hidden.clues, question=question))
        features = Catalogue(np.empty((0, data.first.observations.shape[1]))) if self.state_test.is_table else None
        gamma = question.gamma
        if callable(gamma) and question.horizon is not None:
            discount, like = gamma, self.head.observations
            gamma = lambda rows: discount(batches.from_rows(rows, like))  # noqa: E731
        elif question.horizon is None:
            gamma = None  # the data now have their discounts
        targets = dict.fromkeys(question.targets)
        return data, replace(question, targets=targets, features=features, gamma=gamma, values="state")

    def _against_weighted_log(
        self, estimate: Estimate, data: Dataset, question: Question, doubted: bool, is_tested: bool = False
    ) -> Estimate:
        """A critic that is `doubted` is corrected even where the correction could be noise.

        Its state `is_tested` where the log was large enough to show what that lacked, and shows no more.
        """
        found = self._corrections(estimate, data, question)
        if isinstance(found, str):
            return estimate.judged(Verdict.untested(AGREES, found))
        estimate = replace(estimate, baselines=estimate.baselines | verdict.baselines(found, estimate))
        is_usable = self.may_correct and not is_tested and estimate.critic is not None and verdict.is_usable(found)
        surprise = verdict.surprise(found, estimate)
        if surprise is None and not is_usable:
            return estimate.judged(Verdict.untested(AGREES, "The importance weights rest on too few episodes."))
        contradicted = surprise is not None and surprise > verdict.CONTRADICTION
        if contradicted and not self.may_correct:
            cure = (
                f"Corrected, the value is {verdict.corrected(found, estimate).value:.4g}. Leave out method and "
                "trace to get that."
            )
            return estimate.judged(Verdict.failed(AGREES, "contradicted", _contradiction(estimate, surprise), cure))
        is_too_small = self.state_test.check.outcome == "untested" and data.longest > 1 and question.horizon != 1
        doubted = doubted or (is_usable and is_too_small)
        if self.may_correct and (contradicted or doubted or is_usable):
            found = self._cross_fitted(found, estimate, data, question)
        if is_usable and not contradicted:
            contradicted = verdict.lies_outside(found, estimate)
        check = Check(AGREES, "passed", f"They differ by no more than noise, over {found.episodes:,} episodes.")
        if contradicted:
            check = Check(AGREES, "failed", _contradiction(estimate, surprise))
        estimate = estimate.judged(Verdict(check))
        if self.may_correct and (contradicted or doubted):
            return _corrected(estimate, found, check)
        return verdict.resting_on_weights(found, estimate) if is_usable else estimate

    def _corrections(self, estimate: Estimate, data: Dataset, question: Question) -> Corrections | str:
        """Or the reason why there are none."""
        if estimate.correction is not None:
            return "The value is itself importance-weighted."
        if data.first.behavior_probs is None:
            return "The log has no behavior probabilities."
        if question.target is not None and not question.target.has_ratio:
            return "The target has no importance ratio."
        if not question.is_about_episode_starts:
            return "The value is not that of the episodes' starts."
        found = corrections(data, question, estimate.critic) if estimate.episodes >= verdict.FEWEST_EPISODES else None
        if found is None:
            return "The log has too few episodes."
        if estimate.critic is None and found.unfinished > verdict.MOST_UNFINISHED:
            return "The logged episodes are cut off before the value is complete."
        return found

    def _cross_fitted(self, found: Corrections, estimate: Estimate, data: Dataset, question: Question) -> Corrections:
        if estimate.critic is None or estimate.critic.parameters * ROWS_PER_PARAMETER <= estimate.steps:
            return found
        halves = [self.method._estimate(data.mapped(partial(_half, parity=p)), question) for p in (0, 1)]
        critics = [one.critic for half in halves for one in half.values() if one.critic is not None]
        return corrections(data, question, _CrossFitted(*critics)) or found


def _with_history_noted(refitted: Estimate, first: Estimate, hidden: HiddenState) -> Estimate:
    """A state that counts the steps fits a time limit as well as a true ending, so that doubt remains."""
    clues = " and ".join(hidden.clues)
    added = note("history_added", f"{hidden.evidence} So the state also holds {clues}. The target does not see that.")
    refitted = replace(refitted, baselines=refitted.baselines | {"observation_alone": first.value})
    return refitted.finding(*(finding for finding in first.findings if finding.code == SAME_LENGTH), added)


def _contradiction(estimate: Estimate, surprise: float | None) -> str:
    by = f", by {surprise:.1f} standard errors" if surprise else ""
    return f"The importance-weighted log contradicts {estimate.method}{by}."


def _corrected(estimate: Estimate, found: Corrections, check: Check) -> Estimate:
    corrected = verdict.corrected(found, estimate)
    assert corrected.bound is not None
    bound = f"a trace bound of {corrected.bound:g}" if math.isfinite(corrected.bound) else "no bound on the trace"
    message = f"The value is corrected by importance weights from each episode's start, under {bound}."
    return corrected.finding(note("corrected", f"{check.evidence} {message}" if check.outcome == "failed" else message))


def _half(chunks: Iterable[Transitions], parity: int) -> Iterator[Transitions]:
    """The even episodes, or the odd ones."""
    for chunk, positions in with_positions(chunks):
        rows = np.flatnonzero(folds(positions.episodes, 2) == parity)
        if len(rows):
            half = select(chunk, rows)
            half.episode_starts[:] = positions.steps[rows] == 0
            yield half


class _CrossFitted:
    """Each episode is judged by the critic that was fitted to the others."""

    parameters = 0

    def __init__(self, of_even: Critic, of_odd: Critic) -> None:
        self.of_even, self.of_odd = of_even, of_odd

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        both = self.of_even(data, positions), self.of_odd(data, positions)
        return CriticValues(*np.where(folds(positions.episodes, 2) == 1, *both))
