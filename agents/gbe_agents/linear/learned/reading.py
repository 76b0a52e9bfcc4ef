"""Reading estimates off a fit: one policy's value of each outcome."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import for_rare_outcomes
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Positions, effective_rows
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.ledger import Ledger
from gbe_agents.linear.learned.bellman import ActionValues
from gbe_agents.linear.learned.fit import Fit
from gbe_agents.linear.learned.matrices import Matrix
from gbe_gym.data.transitions import Transitions


class Reading(NamedTuple):
    """For each row: its share in the value, summed over the steps; that times its TD error; and its state's value."""

    estimate: Estimate
    ledger: Ledger
    values: ActionValues
    weights: np.ndarray
    terms: np.ndarray
    at_rows: np.ndarray


class RowCritic:
    """The values at the fit's own rows, each as the other rows would predict it."""

    parameters = 0

    def __init__(self, values: ActionValues, steps: np.ndarray, outcome: int) -> None:
        self.values, self.steps, self.outcome = values, steps, outcome
        self._found: CriticValues | None = None

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        self._found = self._found or self.values.critic(self.steps, self.outcome)
        return CriticValues(*(part[positions.rows] for part in self._found))


class ConstantCritic(NamedTuple):
    value: float
    parameters: int = 0

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        return CriticValues(*np.full((3, len(data)), self.value))


def reading_of(fit: Fit, question: Question, name: str | None) -> Reading:
    """Of a target's rewards, or with None of the behavior's. It is worked out once."""
    if name not in fit.readings:
        policy = None if name is None else question.policies[name]
        matrix = fit.behavior if policy is None else fit.under(policy)
        (fit.readings[name],) = read(
            fit, fit.values(matrix, fit.data.rewards[:, None]), given_starts(fit, question, name)
        )
    reading: Reading = fit.readings[name]
    return reading


def given_starts(fit: Fit, question: Question, name: str | None) -> Matrix | None:
    if isinstance(question.start, str):
        return None
    return fit.at(question.start, None if name is None else question.policies[name].on_log(fit.data))


def read(fit: Fit, values: ActionValues, given: Matrix | None = None) -> list[Reading]:
    """For each outcome: from the log's own starts, unless others are `given`."""
    count = len(fit.data)
    theta = values.stage().theta
    starts = fit.starts * (given is None)
    if given is None:
        features = values.policy.sums(np.pad(starts / starts.sum(), (0, values.policy.rows - count))[:, None])
    else:
        features = given.sums(np.full((given.rows, 1), 1 / given.rows))
    sway = values.sway({None: features})
    found = []
    weights = sway.weights[:, 0]
    at_rows = values.policy.times(theta)[:count].astype(np.float64)
    for outcome, (terms, own) in enumerate(zip(sway.terms.T, at_rows.T, strict=True)):
        ledger = Ledger(fit.grouping).add(fit.data, fit.positions, terms, weights, starts, own)
        estimate = Estimate(
            value=float(features[:, 0] @ theta[:, outcome]),
            contributions=ledger.contributions(),
            has_interval=values.is_solved,
            critic=RowCritic(values, fit.positions.steps, outcome),
        )
        if values.horizon == 1:
            pooled = np.mean((values.outcomes[:, outcome] - values.fitted[:, outcome]) ** 2) * (weights @ weights)
            estimate = replace(
                estimate, allowances=for_rare_outcomes(pooled, estimate.contributions[GROUPS], effective_rows(weights))
            )
        found.append(Reading(estimate, ledger, values, weights, terms, own))
    return found
