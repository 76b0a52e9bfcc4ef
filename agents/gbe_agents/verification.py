"""Testing a method's estimates against the log, and correcting those that fail."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from gbe_agents.behavior import Behavior
from gbe_agents.checks import verdict
from gbe_agents.checks.alignment import check_alignment
from gbe_agents.checks.correction import Corrections, corrections
from gbe_agents.checks.hidden_state import TESTED_ROWS, HiddenState, HiddenStateTest
from gbe_agents.checks.logged_returns import check_returns
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import BEHAVIOR, Decisions, Fit
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import TABLE_MISFIT, Allowance, Allowances, Reason
from gbe_agents.inference.answers import Answer
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import AGREES, Check, Critic, CriticValues, Verdict
from gbe_agents.inference.findings import note, warning
from gbe_agents.inference.groups import Positions, with_positions
from gbe_agents.inference.intervals import BLOCKS
from gbe_agents.inference.solution import Solution
from gbe_agents.td.tally.log_checks import SAME_LENGTH
from gbe_gym.data import batches
from gbe_gym.data.sampling import folds
from gbe_gym.data.transitions import Transitions, select
from gbe_gym.features.tabular import Catalogue

ROWS_PER_PARAMETER = 30  # with fewer, a critic has learned the noise of its rows, and is cross-fitted
RICHER = "Add what is missing to the observations, or log behavior_probs on many whole episodes to correct for it."


class Verifier:
    """For the solutions of one fit. `data` are repeatable, and are the whole log, of which a fit may keep a part."""

    def __init__(self, method: Method, fit: Fit, behavior: Behavior, data: Dataset) -> None:
        self.method = method
        self.fit = fit
        self.behavior = behavior
        self.data = data

    @cached_property
    def head(self) -> Transitions:
        return self.data.first_rows(TESTED_ROWS)

    @cached_property
    def state_test(self) -> HiddenStateTest:
        return HiddenStateTest(self.head)

    @cached_property
    def _alignments(self) -> Callable[[bool], Verdict]:
        return cache(partial(check_alignment, self.head))

    @property
    def _has_stated_endings(self) -> bool:
        return self.data.first.source.given_ends == "terminal"

    def anchored(self, solution: Solution) -> Solution:
        """Return it with what its fit misses of the logged returns added, and allowed for, if that carries over."""
        if not self.fit.is_anchored or solution.evidence.correction is not None:
            return solution
        fitted = self._fitted_behavior(self.fit)
        logged = self.behavior.estimate
        if fitted is None or logged is None or not fitted.has_interval:
            return solution
        shortfall = logged - fitted
        moved = solution.estimate + shortfall
        solution = solution.revised(value=moved.value, contributions=moved.contributions)
        return solution.allowing({Reason.MISFIT: Allowance(own=TABLE_MISFIT * abs(shortfall.beyond_noise))})

    def tested(self, decisions: Decisions, solution: Solution) -> Answer:
        if not self.fit.is_tested:
            return Answer(solution)
        fit = self.fit
        data = self.data
        question = fit.question.with_target(decisions.name, decisions.policy)
        hidden = self.state_test.found
        if solution.reads_history or question.looks_one_step_ahead:
            hidden = None
        adds_history = hidden is not None and fit.may_use_history and not self.state_test.behavior_sees_more
        is_cured = False
        if hidden is not None and adds_history:
            data, question = self._with_history(hidden, question)
            fit = self.method._fit(data, question)
            solution = self._with_history_noted(fit.solve(Decisions(decisions.name)), solution, hidden)
            is_cured = hidden.resolved and self.state_test.is_table
        solution = solution.judged(Verdict(self.state_test.check))
        returns, allowances = self._against_logged_returns(fit, solution)
        lacks_clock = SAME_LENGTH in solution.warnings and self._has_stated_endings
        doubted = (hidden is not None and not is_cured) or lacks_clock or any(one.failure for one in returns)
        solution = self._against_weighted_log(solution.allowing(allowances), data, question, doubted, is_cured)
        is_weighted = solution.evidence.correction is not None and data.first.behavior_probs is not None
        solution = solution.judged(*(Verdict(one.check) if is_weighted else one for one in returns))
        if hidden is not None and not (is_cured or is_weighted):
            message = f"{hidden.evidence} The value may be biased beyond its interval."
            solution = solution.finding(warning("hidden_state", message, RICHER))
        elif hidden is not None and not adds_history:
            solution = solution.finding(note("hidden_state", hidden.evidence))
        solution = solution.judged(self._alignments(solution.reads_history))
        return Answer(solution, reference=self._paired_behavior(fit, solution, allowances))

    def _fitted_behavior(self, fit: Fit) -> Estimate | None:
        """Return the fit's own value of the behavior, where there are logged returns to set it beside."""
        if not (fit.solves_behavior and self.behavior.is_logged):
            return None
        try:
            return fit.solve(BEHAVIOR).estimate
        except ArithmeticError:
            return Estimate(value=math.nan, has_interval=False)

    def _against_logged_returns(self, fit: Fit, solution: Solution) -> tuple[list[Verdict], Allowances]:
        """An anchored solution has been moved by its miss, and already allows for it."""
        if self.data.longest == 1 or fit.question.looks_one_step_ahead:
            return [], {}
        fitted = self._fitted_behavior(fit)
        if fitted is None or self.behavior.estimate is None:
            return [], {}
        found, missed = check_returns(self.behavior.estimate, fitted, solution.method)
        if fit.is_anchored:
            return [Verdict(found.check)], {}
        return [found], {Reason.RETURNS: Allowance(np.array([missed]))} if missed and fit.may_correct else {}

    def _paired_behavior(self, fit: Fit, solution: Solution, allowances: Allowances) -> Estimate | None:
        """Return the fit's own value of the behavior, if the noise is by blocks, as no logged return's is.

        Estimated probabilities have taken the luck of the actions out of the value. No block shows that, so a pair
        would seem to share that luck.
        """
        if not len(solution.estimate.contributions.get(BLOCKS, ())) or self.fit.question.behavior_is_estimated:
            return None
        fitted = fit.solve(BEHAVIOR)
        pairs = BLOCKS in fitted.estimate.contributions and fitted.evidence.steps == solution.evidence.steps
        return fitted.estimate.allowing(allowances) if pairs and fitted.is_covered else None

    def _with_history_noted(self, refitted: Solution, first: Solution, hidden: HiddenState) -> Solution:
        """A state that counts the steps fits a time limit as well as a true ending, so that doubt may remain."""
        clues = " and ".join(hidden.clues)
        message = f"{hidden.evidence} So the state also holds {clues}. The target does not see that."
        doubts = [finding for finding in first.findings if finding.code == SAME_LENGTH]
        if self._has_stated_endings:
            doubts = []
        return refitted.beside({"observation_alone": first.value}).finding(*doubts, note("history_added", message))

    def _with_history(self, hidden: HiddenState, question: Question) -> tuple[Dataset, Question]:
        data = self.data.mapped(
            partial(hidden.history.included, clues=hidden.clues, question=replace(question, behavior=None))
        )
        features = Catalogue(np.empty((0, data.first.observations.shape[1]))) if self.state_test.is_table else None
        gamma = question.gamma
        if callable(gamma) and question.horizon is not None:
            discount, like = gamma, self.head.observations
            gamma = lambda rows: discount(batches.from_rows(rows, like))  # noqa: E731
        elif question.horizon is None:
            gamma = None  # the data now have their discounts
        question = replace(
            question, targets=dict.fromkeys(question.targets), behavior=None, behavior_is_estimated=False
        )
        return data, replace(question, features=features, gamma=gamma, values="state")

    def _against_weighted_log(
        self, solution: Solution, data: Dataset, question: Question, doubted: bool, is_cured: bool
    ) -> Solution:
        """A critic that is `doubted` is corrected even where the correction could be noise.

        Its state `is_cured` where the log was large enough to show what that lacked, and shows no more.
        """
        found = _corrections(solution, data, question)
        if isinstance(found, str):
            return solution.judged(Verdict.untested(AGREES, found))
        may_correct = self.fit.may_correct
        solution = solution.beside(verdict.baselines(found, solution))
        is_usable = may_correct and not is_cured and solution.critic is not None and verdict.is_usable(found)
        surprise = verdict.surprise(found, solution)
        if surprise is None and not is_usable:
            return solution.judged(Verdict.untested(AGREES, "The importance weights rest on too few episodes."))
        contradicted = surprise is not None and surprise > verdict.CONTRADICTION
        agrees = Verdict.passed(AGREES, f"They differ by no more than noise, over {found.episodes:,} episodes.")
        contradiction = _contradiction(solution, surprise)
        if contradicted and not may_correct:
            value = verdict.corrected(found, solution).value
            cure = f"Corrected, the value is {value:.4g}. Leave out method and trace to get that."
            return solution.judged(Verdict.failed(AGREES, "contradicted", contradiction, cure))
        is_too_small = self.state_test.check.outcome == "untested" and data.longest > 1 and question.horizon != 1
        doubted = doubted or (is_usable and is_too_small)
        if not (may_correct and (contradicted or doubted or is_usable)):
            return solution.judged(agrees)
        found = self._cross_fitted(found, solution, data, question)
        if contradicted or (is_usable and verdict.lies_outside(found, solution.estimate)):
            return _corrected(solution.judged(Verdict(Check(AGREES, "failed", contradiction))), found, contradiction)
        if doubted:
            return _corrected(solution.judged(agrees), found)
        return verdict.resting_on_weights(found, solution.judged(agrees))

    def _cross_fitted(self, found: Corrections, solution: Solution, data: Dataset, question: Question) -> Corrections:
        if solution.critic is None or solution.critic.parameters * ROWS_PER_PARAMETER <= solution.evidence.steps:
            return found
        critics = []
        for parity in (0, 1):
            half = self.method._fit(data.mapped(partial(_half, parity=parity)), question)
            critics.append(half.critic(Decisions(question.name, question.target)))
        if critics[0] is None or critics[1] is None:
            return found
        return corrections(data, question, _CrossFitted(critics[0], critics[1])) or found


def _corrections(solution: Solution, data: Dataset, question: Question) -> Corrections | str:
    """Return them, or the reason why there are none."""
    if solution.evidence.correction is not None:
        return "The value is itself importance-weighted."
    if data.first.behavior_probs is None:
        return "The log has no behavior probabilities."
    if question.target is not None and not question.target.has_ratio:
        return "The target has no importance ratio."
    if not question.is_return_from_starts:
        return "The value is not that of the episodes' starts."
    has_episodes = solution.evidence.episodes >= verdict.FEWEST_EPISODES
    found = corrections(data, question, solution.critic) if has_episodes else None
    if found is None:
        return "The log has too few episodes."
    if solution.critic is None and found.unfinished > verdict.MOST_UNFINISHED:
        return "The logged episodes are cut off before the value is complete."
    return found


def _contradiction(solution: Solution, surprise: float | None) -> str:
    by = f", by {surprise:.1f} standard errors" if surprise else ""
    return f"The importance-weighted log contradicts {solution.method}{by}."


def _corrected(solution: Solution, found: Corrections, cause: str = "") -> Solution:
    corrected = verdict.corrected(found, solution)
    bound = corrected.evidence.bound
    assert bound is not None
    under = f"a trace bound of {bound:g}" if math.isfinite(bound) else "no bound on the trace"
    message = f"{cause} The value is corrected by importance weights from each episode's start, under {under}."
    return corrected.finding(note("corrected", message.strip()))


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
