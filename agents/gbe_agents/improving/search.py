"""Finding a policy from some rows: the best that the log covers, that is allowed, and that keeps to a budget."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.core.segments import kept
from gbe_agents.improving.growing import Grower
from gbe_agents.improving.policy import TreePolicy
from gbe_agents.improving.tree import Allowed, Node, permissions
from gbe_agents.improving.values import Planner, options_of
from gbe_agents.inference.groups import Rows
from gbe_agents.nuisance.propensity import propensity_of
from gbe_agents.tables.suitability import suits_tables
from gbe_gym.data.transitions import is_discrete, weights_of
from gbe_gym.policies.calling import Caller

HALVINGS, MOST_DOUBLINGS = 8, 12  # in the search for an outcome's price


class Found(NamedTuple):
    """`path` has, for each price that was tried, the fit's own value and its sum of the first budget's outcome."""

    policy: TreePolicy
    changed: float
    path: list[tuple[float, float]]


@dataclass(frozen=True)
class Search:
    question: Question
    depth: int | None
    allowed: Allowed | None
    budget: Mapping[str, float]

    def __call__(self, data: Dataset, rows: Rows) -> Found:
        source = data.first.source
        options = options_of(data.whole().actions)
        actions = (options if source.action_labels is None else source.action_labels[options]).tolist()
        costs = [np.nan_to_num(kept(rows.data, "outcomes", name)) for name in self.budget]
        signals = np.array([rows.data.rewards, *costs], np.float64)
        is_counted = data.is_tabular and is_discrete(options) and not suits_tables(data, self.question)
        propensity = None if is_counted else partial(propensity_of, data)
        planner = Planner(rows, self.question, options, signals, data.grouping, propensity)
        pricing = _Pricing(
            planner, Grower(planner.states, source), signals, self._permitted(data, planner, actions), self.depth
        )
        for _ in range(min(len(self.budget), 2)):  # one price moves what another outcome spends
            for number, (name, limit) in enumerate(self.budget.items()):
                pricing.settle(number, name, limit)

        tree, chosen = pricing.policy()
        taken = np.abs(np.ravel(rows.data.actions)[:, None] - options).argmin(axis=1)
        changed = float(np.average(chosen[: len(taken)] != taken, weights=weights_of(rows.data)))
        policy = TreePolicy(tree, pricing.grower.names, pricing.grower.kinds, actions, self.allowed)
        return Found(policy, changed, sorted(pricing.path))

    def _permitted(self, data: Dataset, planner: Planner, actions: list[Any]) -> np.ndarray:
        count = len(planner.regression.habits)
        if self.allowed is None:
            return permissions(None, actions, count)
        if not is_discrete(data.first.actions):
            raise ValueError(
                'allowed is for actions that are labels. For a few whole amounts, pass actions="discrete".'
            )
        result = Caller(self._for_every_row, data.first.source, "allowed", data.table)(planner.states)
        if result.labels is None:
            raise ValueError("allowed must return a dict from actions to a boolean for each row.")
        return permissions(dict(zip(result.labels, result.values.T, strict=True)), actions, count)

    def _for_every_row(self, observations: Any) -> object:
        assert self.allowed is not None
        marks = self.allowed(observations)
        if not isinstance(marks, Mapping):
            return marks
        return {action: np.full(len(observations), one) if np.isscalar(one) else one for action, one in marks.items()}


class _Pricing:
    """A budget is kept by charging a price for its outcome, the least at which the policy keeps to it."""

    def __init__(
        self, planner: Planner, grower: Grower, signals: np.ndarray, permitted: np.ndarray, depth: int | None
    ) -> None:
        self.planner = planner
        self.grower = grower
        self.rewards = signals[0]
        self.costs = signals[1:]
        self.permitted = permitted
        self.depth = depth
        self.prices = np.zeros(len(self.costs))
        self.path: list[tuple[float, float]] = []

    def policy(self) -> tuple[Node, np.ndarray]:
        """Return the tree at the current prices, and its option in each state."""
        scores = self.planner.scores(self.rewards - self.prices @ self.costs, self.permitted)
        weights = weights_of(self.planner.rows.data)
        scores[: len(weights)] *= weights[:, None]
        tree = self.grower.tree(scores, self.permitted, self.depth)
        return tree, self.grower.choices(tree, self.permitted)

    def settle(self, number: int, name: str, limit: float) -> None:
        if self._spent(number, 0.0) <= limit:
            return
        low, high = 0.0, 0.25 * float(self.rewards.std() or 1) / float(self.costs[number].std() or 1)
        for _ in range(MOST_DOUBLINGS):
            if (spent := self._spent(number, high)) <= limit + 1e-9:
                break
            low, high = high, 2 * high
        else:
            raise ValueError(
                f"No policy that the log covers keeps {name} to {limit:g}. The least is about {spent:.3g}."
            )
        for factor in (2, 4, 8):  # so that the picture shows tighter budgets too
            self._spent(number, factor * high)
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if self._spent(number, middle) <= limit + 1e-9 else (middle, high)
        self.prices[number] = high

    def _spent(self, number: int, price: float) -> float:
        self.prices[number] = price
        _, chosen = self.policy()
        spent = self.planner.value(self.costs[number], chosen)
        if number == 0:
            self.path.append((spent, self.planner.value(self.rewards, chosen)))
        return spent
