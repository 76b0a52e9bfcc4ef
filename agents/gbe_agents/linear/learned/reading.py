"""Reading estimates off a fit: one policy's value of each outcome, over each set of starts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gbe_agents.inference.allowances import for_rare_outcomes
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Grouping, Positions
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.ledger import Ledger
from gbe_agents.linear.learned.bellman import ActionValues
from gbe_agents.linear.learned.fit import Fit
from gbe_agents.linear.learned.matrices import Matrix
from gbe_gym.data.transitions import Transitions


class Reading(NamedTuple):
    """`weights` has each row's share in the value, summed over the steps."""

    estimate: Estimate
    ledger: Ledger
    weights: np.ndarray

    @property
    def effective_rows(self) -> float:
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights or 1))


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


def read(
    fit: Fit, values: ActionValues, starts: np.ndarray, pairs: Sequence[tuple[int, int]], given: Matrix | None = None
) -> list[Reading]:
    """For each pair of a column of `starts` and an outcome.

    `starts` has each logged row's weight among the starts. Starts that are `given` replace the first column.
    """
    count, theta = len(fit.data), values.stage().theta
    shares = np.pad(starts / np.maximum(starts.sum(axis=0), 1e-300), ((0, values.policy.rows - count), (0, 0)))
    features, at_rows = values.policy.sums(shares), values.policy.times(theta)[:count].astype(np.float64)
    if given is not None:
        features[:, :1], starts = given.sums(np.full((given.rows, 1), 1 / given.rows)), 0 * starts
    sway, found = values.sway({None: features}, pairs), []
    grouping = Grouping(count, int(np.count_nonzero(fit.positions.steps == 0)))
    for (column, outcome), terms in zip(pairs, sway.terms.T, strict=True):
        weights, mean = sway.weights[:, column].astype(np.float64), float(features[:, column] @ theta[:, outcome])
        ledger = Ledger(grouping).add(fit.data, fit.positions, terms, weights, starts[:, column], at_rows[:, outcome])
        critic = RowCritic(values, fit.positions.steps, outcome)
        estimate = Estimate(
            value=mean, contributions=ledger.contributions(), has_interval=values.is_solved, critic=critic
        )
        reading = Reading(estimate, ledger, weights)
        if values.horizon == 1:
            pooled = np.mean((values.outcomes[:, outcome] - values.fitted[:, outcome]) ** 2) * (weights @ weights)
            rare = for_rare_outcomes(pooled, estimate.contributions[GROUPS], reading.effective_rows)
            reading = reading._replace(estimate=replace(estimate, allowances=rare))
        found.append(reading)
    return found
