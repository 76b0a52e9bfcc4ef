"""Answering a question by `FQE`: fit a critic for each candidate until it settles, and judge the result."""

import copy
import math
from dataclasses import replace

import numpy as np

from gbe_agents.checks.tally import Tally
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Fit, Signal
from gbe_agents.core.question import Question
from gbe_agents.core.reward_process import as_reward_process, only_action
from gbe_agents.inference import allowances
from gbe_agents.inference.allowances import Allowance, Allowances, Reason
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Evidence
from gbe_agents.inference.solution import Solution
from gbe_agents.neural.coverage import QUERIES, Coverage, check_coverage
from gbe_agents.neural.critic.fitting import Fitting, usual_updates
from gbe_agents.neural.critic.network import Critic, HeldOutCritic
from gbe_agents.neural.critic.ratios import KERNEL, RatioMaker, Ratios, RatioSource
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.method import CUT_SHORT, NeuralMethod
from gbe_agents.neural.resampling import equally_weighted
from gbe_agents.neural.session import Session, Stream, open_session
from gbe_agents.neural.summary import Summary
from gbe_agents.td.tally import data_warnings
from gbe_agents.td.traces.rules import fixed_bound
from gbe_gym.data import batches
from gbe_gym.policies.base import Policy

NOTES = {RatioSource.LOGGED: [], RatioSource.ESTIMATED: [data_warnings.ESTIMATED], RatioSource.KERNEL: [KERNEL]}
MOST_FITS = 3  # the first, and those that go on from it


class CriticFit(Fit):
    """The encoded log. Each solve trains a critic, which goes on from the `earlier` fit's of the same name."""

    def __init__(self, method: NeuralMethod, data: Dataset, question: Question, earlier: "CriticFit | None") -> None:
        super().__init__(data, question)
        self.method = method
        encodings = None if earlier is None else earlier.log.encodings
        self.log: EncodedLog = EncodedLog(equally_weighted(data.whole()), question.features, encodings)
        self.critics: dict[tuple[str, bool], Critic] = {}
        if earlier is not None and self.log.keeps(encodings):
            self.critics = earlier.critics
        with open_session(question) as session:
            self.coverage = Coverage(self.log, session)
        self.ratio_maker = RatioMaker(self.log)

    def _solve(self, question: Question, signal: Signal | None) -> Solution:
        assert signal is None
        with open_session(question) as session:
            if question.follows_log:
                return self._of_behavior(question, session)
            assert question.target is not None
            policy = question.target.on_log(self.log.data)
            ratios = self.ratio_maker.of(question.target, policy, session)
            fitting = self._fitting(self.log, policy, ratios, question, session)
            for _ in range(1 if self.method.updates else MOST_FITS):
                fitting.run(self.method.updates or usual_updates(self.log), str(question.name))
                if fitting.check_settled().failure is None:
                    break
            return _judged(fitting, self.coverage)

    def _of_behavior(self, question: Question, session: Session) -> Solution:
        """With every ratio at 1, the targets are nearly the logged returns, and a short fit will do."""
        rows = as_reward_process(self.log.data)
        log = copy.copy(self.log)
        log.data = rows
        fitting = self._fitting(log, only_action(rows), Ratios(rows, RatioSource.LOGGED), question, session)
        updates = math.ceil(CUT_SHORT * usual_updates(log))
        fitting.run(min(updates, self.method.updates or updates), str(question.name))
        estimate = replace(_estimate(fitting, outside=0.0), has_interval=fitting.critic.updates >= updates)
        return Solution(estimate=estimate)

    def _fitting(
        self, log: EncodedLog, policy: Policy, ratios: Ratios, question: Question, session: Session
    ) -> Fitting:
        inputs = log.states.shape[1] + log.actions.shape[1]
        summary = Summary(self.data.whole(), question, inputs, session.rng(Stream.STARTS))
        key = question.name, question.follows_log
        critic = self.critics.get(key)
        if critic is None or critic.horizon != question.horizon or not critic.is_finite:
            critic = self.critics[key] = Critic(log, summary, policy, self.method.width, session)
        critic.policy = policy
        critic.session = session
        return Fitting(critic, log, ratios, summary, question.trace, session)


def _estimate(fitting: Fitting, outside: float) -> Estimate:
    summary = fitting.summary
    return Estimate(
        value=float(fitting.values.mean()),
        contributions=summary.contributions(fitting.values.mean(axis=0)) if summary.sampled else {},
        allowances=_allowances(fitting, outside),
        size=fitting.size,
    )


def _judged(fitting: Fitting, coverage: Coverage) -> Solution:
    critic = fitting.critic
    log = fitting.log
    summary = fitting.summary
    ratios = fitting.ratios
    rng = fitting.rng
    rows = rng.integers(len(log), size=QUERIES)
    own = log.encodings.encode_actions(critic.policy.act(batches.take(log.data.observations, rows), rng))
    outside = float(coverage.are_outside(np.hstack([log.states[rows], own])).mean())
    unlogged = log.encodings.unlogged_share(critic.policy, log.data, rng)
    covered = check_coverage(outside, unlogged, "what it would do in the logged states")
    solution = Solution(
        estimate=_estimate(fitting, max(outside, unlogged)),
        method="fqe",
        findings=NOTES[ratios.source],
        evidence=Evidence(bound=fixed_bound(fitting.rule)),
        critic=HeldOutCritic(critic, log, rng) if fitting.is_cross_fitted else None,
    )
    solution = summary.completed(solution.judged(covered, fitting.check_settled()))
    if ratios.source is RatioSource.KERNEL:
        return solution
    tally = Tally(summary.horizon).add(ratios.data, summary.discounts)
    if covered.failure is None:
        is_estimated = ratios.source is RatioSource.ESTIMATED
        found = data_warnings.about_the_ratios(tally.statistics, tally.checks, False, is_estimated, summary.horizon)
        solution = solution.finding(*found)
    return data_warnings.allowing_for_missing_ratio(solution, tally.statistics, summary.horizon)


def _allowances(fitting: Fitting, outside: float) -> Allowances:
    """A critic cannot be replayed against the log as a model can, so its own error is an allowance set by
    experiment."""
    left = allowances.CRITIC_LEFT_IN_DIFFERENCE
    error = Allowance(np.array([math.sqrt(1 - left**2)]), own=left) * fitting.size
    return {
        Reason.MEMBERS: allowances.for_members(fitting.values.mean(axis=1)),
        Reason.NOT_SETTLED: Allowance(np.array([2 * fitting.drift])),
        Reason.NETWORK: error * (allowances.CRITIC_ERROR * math.sqrt(max(fitting.critic.steps / 100, 1))),
        Reason.OUTSIDE: Allowance(own=fitting.size * allowances.CRITIC_OUTSIDE * max(outside - 0.05, 0)),
    }
