"""Answering a question by `FQE`: fit a critic for each candidate until it settles, and judge the result."""

import math

import numpy as np

from gbe_agents.checks import data_warnings
from gbe_agents.checks.tally import Tally
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference import allowances
from gbe_agents.inference.allowances import Allowance, Allowances, Reason
from gbe_agents.inference.estimate import Estimate
from gbe_agents.neural.coverage import QUERIES, Coverage, check_coverage
from gbe_agents.neural.critic.fitting import Fitting, usual_updates
from gbe_agents.neural.critic.network import Critic, HeldOutCritic
from gbe_agents.neural.critic.ratios import KERNEL, RatioMaker
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.method import NeuralMethod
from gbe_agents.neural.resampling import equally_weighted
from gbe_agents.neural.session import Stream, open_session
from gbe_agents.neural.summary import Summary
from gbe_agents.traces.rules import fixed_bound
from gbe_gym.data import batches

MOST_FITS = 3  # the first, and those that go on from it


def estimate(method: NeuralMethod, data: Dataset, question: Question) -> dict[str, Estimate]:
    encodings, critics = question.memory.get("fqe", (None, {}))
    estimates = {}
    with open_session(question) as session:
        log = EncodedLog(equally_weighted(data.whole()), question.features, encodings)
        critics = critics if log.keeps(encodings) else {}
        question.memory["fqe"] = log.encodings, critics
        summary = Summary(
            data.whole(), question, log.states.shape[1] + log.actions.shape[1], session.rng(Stream.STARTS)
        )
        coverage = Coverage(log, session)
        maker = RatioMaker(log, session)
        updates = method.updates or usual_updates(log)
        for name, target in question.policies.items():
            policy = target.on_log(log.data)
            critic = critics.pop(name, None) or Critic(log, summary, policy, method.width, session)
            critic.policy, critic.session = policy, session
            fitting = Fitting(critic, log, maker.of(target, policy), summary, question.trace, session)
            for _ in range(1 if method.updates else MOST_FITS):
                fitting.run(updates, str(name))
                if fitting.check_settled().failure is None:
                    break
            estimates[name] = _judged(fitting, coverage)
            critics[name] = critic
    return estimates


def _judged(fitting: Fitting, coverage: Coverage) -> Estimate:
    critic, log, summary, ratios, rng = fitting.critic, fitting.log, fitting.summary, fitting.ratios, fitting.rng
    rows = rng.integers(len(log), size=QUERIES)
    own = log.encodings.encode_actions(critic.policy.act(batches.take(log.data.observations, rows), rng))
    outside = float(coverage.are_outside(np.hstack([log.states[rows], own])).mean())
    unlogged = log.encodings.unlogged_share(critic.policy, log.data, rng)
    covered = check_coverage(outside, unlogged, "what it would do in the logged states")
    values = fitting.values
    estimate = Estimate(
        method="fqe",
        value=float(values.mean()),
        contributions=summary.contributions(values.mean(axis=0)) if summary.sampled else {},  # given starts all count
        allowances=_allowances(fitting, max(outside, unlogged)),
        size=fitting.size,
        findings={"logged": [], "estimated": [data_warnings.ESTIMATED], "kernel": [KERNEL]}[ratios.source],
        bound=fixed_bound(fitting.rule),
        critic=HeldOutCritic(critic, log, rng) if fitting.is_cross_fitted else None,
    )
    estimate = summary.completed(estimate.judged(covered, fitting.check_settled()))
    if ratios.source == "kernel":
        return estimate
    tally = Tally(summary.horizon).add(ratios.data, summary.discounts)
    if covered.failure is None:
        estimated = ratios.source == "estimated"
        found = data_warnings.about_the_ratios(tally.statistics, tally.checks, False, estimated, summary.horizon)
        estimate = estimate.finding(*found)
    return data_warnings.allowing_for_missing_ratio(estimate, tally.statistics, summary.horizon)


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
