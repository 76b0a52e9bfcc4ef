"""A model of the behavior, learned from the log, by which a candidate's overlap with it is judged."""

from typing import Protocol

import numpy as np
from scipy.special import softmax

from gbe_agents.linear.learned.actions import Labels
from gbe_agents.linear.learned.features import Sample
from gbe_agents.linear.learned.selection import Selection
from gbe_agents.linear.learned.terms import Table
from gbe_gym.data import batches, regression
from gbe_gym.data.sampling import sample_rows
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.policies.base import Policy

MOST_TARGETS, MOST_BASIS, FITTED_ROWS = 8, 150, 10_000
ROUNDS = 25
RARE, RARE_AMONG_MANY = 0.01, 0.1  # an action's chance; or its share of an even chance, where that is less
USUAL = 0.998  # of the logged amounts, that lie within the reach of the data


class Logger(Protocol):
    def unsupported(self, policy: Policy) -> np.ndarray:
        """For each row, the chance that the policy does there what the behavior all but never does."""

    def probabilities(self) -> np.ndarray | None:
        """Of each logged action."""


def logger_of(data: Transitions, sample: Sample, seed: int) -> Logger:
    return (_Chances if is_discrete(data.actions) else _Spread)(data, sample, seed)


def _basis(data: Transitions, sample: Sample, targets: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The functions of the state that predict some targets of the sample's rows, at every row; and their penalties."""
    some = sample_rows(len(sample.rows), FITTED_ROWS)
    table = Table(sample.table.values[some], sample.columns)
    selection = Selection(
        table, np.ones((len(table), 1), np.float32), np.zeros(1, int), targets[some], sample.weights[some]
    )
    design = selection.learn(np.random.default_rng(seed), min(MOST_BASIS, sample.most_basis // 3)).design(relaxed=False)
    basis = design.basis(data.observations, sample.columns)
    return basis, design.matrix(basis, basis[:, :1]).penalties


class _Chances:
    """Multinomial logistic regression."""

    def __init__(self, data: Transitions, sample: Sample, seed: int) -> None:
        self.data, self.coding = data, Labels(data.actions)
        self.taken = self.coding.places(data.actions)
        count = len(self.coding.known)
        basis, penalties = _basis(data, sample, regression.coded(sample.actions, True)[:, :MOST_TARGETS], seed)
        inputs = basis[sample.rows]
        taken = np.eye(count, dtype=np.float32)[self.taken[sample.rows]]
        shares = np.maximum(taken.mean(axis=0), 0.5 / len(taken))
        # Each step is Newton's with one curvature for all rows, and with momentum, so that it costs two products.
        curvature = np.minimum(2 * shares, 0.5)
        gram = (inputs.T @ inputs).astype(np.float64)
        penalties = penalties * np.mean(shares * (1 - shares))
        inverse = np.linalg.inv(gram + np.diag(penalties / curvature.mean() + 1e-6 * np.diag(gram) + 1e-9))
        weights, change = np.zeros((2, basis.shape[1], count))
        weights[0] = np.log(shares)
        for _ in range(ROUNDS if basis.shape[1] > 1 else 0):
            ahead = weights + 0.7 * change
            slope = inputs.T @ (taken - softmax(inputs @ ahead.astype(np.float32), axis=1)) - penalties[:, None] * ahead
            change = ahead + inverse @ slope / curvature - weights
            weights = weights + change
        self.table = softmax(basis @ weights.astype(np.float32), axis=1)

    def probabilities(self) -> np.ndarray:
        least = min(RARE, RARE_AMONG_MANY / self.table.shape[1])
        return np.maximum(self.table[np.arange(len(self.taken)), self.taken], least).astype(np.float64)

    def unsupported(self, policy: Policy) -> np.ndarray:
        """A model's smallest chances are rough, so those actions count only if the log shows them as seldom."""
        count = self.table.shape[1]
        wanted = np.zeros((len(self.taken), count + 1), np.float32)
        if policy.actions is None:
            chosen = policy.act(self.data.observations, np.random.default_rng(0))
            wanted[np.arange(len(wanted)), self.coding.places(chosen)] = 1
        else:
            for place, column in zip(
                self.coding.places(policy.actions), policy.logged_distribution(self.data).T, strict=True
            ):
                wanted[:, place] += column
        rare = min(RARE, RARE_AMONG_MANY / count)
        rows = np.arange(len(wanted))
        for limit in rare * np.array([10, 3, 1, 0.3, 0.1]):
            doubtful = wanted[:, :count] * (self.table < limit)
            if doubtful[rows, self.taken].sum() <= rare / 2 * doubtful.sum():
                return np.asarray(doubtful.sum(axis=1) + wanted[:, count])
        return wanted[:, count]


class _Spread:
    """The mean action in each state, and how far the logged ones stray from it."""

    def __init__(self, data: Transitions, sample: Sample, seed: int) -> None:
        self.data, amounts = data, batches.as_matrix(data.actions).astype(np.float64)
        basis, penalties = _basis(data, sample, amounts[sample.rows], seed)
        inputs = basis[sample.rows].astype(np.float64)
        gram = inputs.T @ inputs + np.diag(penalties + 1e-9)
        self.means = basis @ np.linalg.solve(gram, inputs.T @ amounts[sample.rows])
        low, high = np.quantile(amounts - self.means, [(1 - USUAL) / 2, (1 + USUAL) / 2], axis=0)
        self.low = low - 1e-6 * np.abs(amounts).max()
        self.high = high + 1e-6 * np.abs(amounts).max()

    def probabilities(self) -> None:
        return None

    def unsupported(self, policy: Policy) -> np.ndarray:
        chosen = policy.on_log(self.data).act(self.data.observations, np.random.default_rng(0))
        departures = batches.as_matrix(chosen) - self.means
        return np.asarray(((departures < self.low) | (departures > self.high)).any(axis=1), np.float32)
