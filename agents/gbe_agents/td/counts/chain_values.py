"""A chain's values, with or without a horizon, and how each logged transition sways them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gbe_agents.inference.intervals import Interval
from gbe_agents.td.counts.chain import MarkovChain, Solver, ratio
from gbe_agents.td.tally.limits import Limits
from gbe_gym.data import checks


class EntryTerms(NamedTuple):
    """How the logged rows sway a value. Each array is for one unit of a row's weight.

    Attributes:
        weights: by pair, its share in the value.
        errors: by entry, that times its entry's TD error, and raised for the noise that fitting has taken out of it.
        slopes: by pair, the same for each unit by which its reward exceeds its entry's mean.
        choices: by pair, its share in the value times its advantage, where its chance is its share of the rows.
        variance: of the value, if the rows are independent.
        unshown_variance: more of it, from pairs whose single row shows no spread.
        effective_steps: how many rows the value rests on.
    """

    weights: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray
    choices: np.ndarray
    variance: float
    unshown_variance: float
    effective_steps: float


class StartValue(NamedTuple):
    """The value of a distribution of starts.

    Attributes:
        unseen: the discounted chance of taking an action whose sequel was never logged in its state.
        extremes: the value if what follows such actions is as bad, and as good, as can be believed.
    """

    value: float
    terms: EntryTerms
    unseen: float
    extremes: Interval


class ChainValues:
    """A state that the data never leave is given the mean value of those that they do."""

    def __init__(self, chain: MarkovChain, limits: Limits, horizon: int | None) -> None:
        self.chain, self.limits, self.horizon = chain, limits, horizon
        self.moves = chain.moves(chain.filled)
        self.rewards = chain.by_state(chain.filled * chain.reward)
        visits = chain.visits * ~chain.dead
        self.visits = visits / max(visits.sum(), 1)
        self.solver = Solver(self.moves)

    @cached_property
    def values(self) -> np.ndarray:
        dead = self.chain.dead
        if self.horizon is not None:
            return self.by_steps_left[-1]
        values = self.solver.solve(self.rewards)
        if dead.any():
            reach = self.solver.solve(dead.astype(np.float64))
            fill = self.visits @ values / max(1 - self.visits @ reach, 1e-9)
            values += reach * np.clip(fill, *self.limits.possible())
        return values

    @cached_property
    def by_steps_left(self) -> np.ndarray:
        assert self.horizon is not None
        size = self.chain.size
        checks.fits_in_memory(8.0 * self.horizon * size, f"horizon: {self.horizon:,} steps", "Pass a shorter one.")
        values = np.zeros((self.horizon + 1, size))
        for left in range(1, self.horizon + 1):
            values[left] = self.rewards + self.moves @ values[left - 1]
            values[left, self.chain.dead] = self.visits @ values[left]
        return values

    @property
    def is_determined(self) -> bool:
        return True

    @property
    def start_values(self) -> np.ndarray:
        """What an episode that starts in each state adds to the answer."""
        return self.values

    def read(self, start: np.ndarray) -> StartValue:
        occupancy, onward = self._occupancy(start)
        value = float(start @ self.values)
        is_unseen = occupancy @ self.chain.missing > 0 or self.chain.stranded.any()
        unseen, extremes = self._unseen(start) if is_unseen else (0.0, (value, value))
        return StartValue(value, self._terms(occupancy, onward), unseen, extremes)

    def step_by_step(self, start: np.ndarray, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each step from some starts, the discounted chance of each state, and each state's value."""
        now = start
        for step in range(steps):
            yield now, self.values if self.horizon is None else self.by_steps_left[self.horizon - step]
            now = self.moves.T @ now

    def _terms(self, occupancy: np.ndarray, onward: np.ndarray) -> EntryTerms:
        chain = self.chain
        visits = occupancy[chain.pair_state]
        chances = chain.by_pair(chain.filled)
        weights = chances * visits
        targets = self._targets(visits[chain.pair], onward)
        action_values = chain.by_pair(chain.within * targets)
        residuals = targets - action_values[chain.pair]
        advantages = chain.is_by_shares * (action_values - chain.over_state(chances * action_values))
        leverage = chain.by_pair(chain.leverage)  # one over each pair's effective count
        is_repeated = leverage < 0.999
        raised = chances * np.sqrt(ratio(1.0 * is_repeated, 1 - leverage))
        squared_errors = residuals**2 + (visits**2)[chain.pair] * chain.scatter
        # One row shows no spread of its own, so it is given that of the others.
        if (shown := is_repeated & (weights > 0)).any():
            pooled = ratio(chain.by_pair(chain.within * squared_errors), visits**2)[shown].mean()
        else:
            pooled = np.var(chain.reward[chain.filled > 0].tolist() or 0)
        squared_weights = weights**2 @ leverage
        of_errors = raised**2 @ chain.by_pair(chain.leverage * squared_errors)
        of_choices = (chances * advantages) ** 2 @ leverage
        return EntryTerms(
            weights=ratio(weights, chain.pair_weight),
            errors=ratio(raised, chain.pair_weight)[chain.pair] * residuals,
            slopes=ratio(raised * visits, chain.pair_weight),
            choices=ratio(chances * advantages, chain.pair_weight),
            variance=float(of_errors + of_choices),
            unshown_variance=float(pooled * weights**2 @ ~is_repeated),
            effective_steps=weights.sum() ** 2 / squared_weights if squared_weights else 0.0,
        )

    def _targets(self, visits: np.ndarray, onward: np.ndarray) -> np.ndarray:
        """Return each entry's TD target, times its state's visits.

        The mean of what follows belongs to each row that did not end, and departures from it to those that went on.
        """
        chain = self.chain
        targets = chain.reward * visits + chain.discount * onward
        if chain.own_discount is not chain.discount:
            flows = chain.within * chain.discount
            mean = ratio(chain.by_pair(flows * onward), chain.by_pair(flows))
            targets += (chain.own_discount - chain.discount) * mean[chain.pair]
        return np.asarray(targets)

    def _occupancy(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The discounted visits to each state; and for each entry, its state's visits times the value that follows."""
        chain = self.chain
        if self.horizon is None:
            occupancy = np.maximum(self.solver.solve(start, transposed=True), 0)
            return occupancy, occupancy[chain.state] * self.values[chain.following]
        occupancy = np.zeros(chain.size)
        onward = np.zeros(len(chain.state))
        now = start
        forwards = self.moves.T
        for values in self.by_steps_left[-2::-1]:
            occupancy += now
            onward += now[chain.state] * values[chain.following]
            now = forwards @ now
            if now.sum() < 1e-12:
                break
        return occupancy, onward

    def _unseen(self, start: np.ndarray) -> tuple[float, Interval]:
        chain = self.chain
        moves = chain.moves(chain.known * ~chain.stranded)
        rewards = chain.by_state(chain.known * chain.reward)
        stranded = chain.by_state(chain.known * chain.stranded * chain.discount)
        if self.horizon is None:
            occupancy = Solver(moves).solve(start, transposed=True)
            chance = float(occupancy @ (chain.missing + stranded))
            certain = float(occupancy @ rewards)
            low, high = certain + chance * self._believable(None)
            return chance, (low, high)
        chance, ends, now, forwards, carried = 0.0, np.zeros(2), start, moves.T, 0.0
        for left in range(self.horizon, 0, -1):
            lost = float(now @ chain.missing) + carried
            carried = float(now @ stranded)
            chance = chance + lost
            ends = ends + now @ rewards + lost * self._believable(left)
            now = forwards @ now
            if now.sum() + carried < 1e-12:
                break
        return chance, (ends[0], ends[1])

    def _believable(self, left: int | None) -> np.ndarray:
        values = self.values if left is None else self.by_steps_left[left]
        return np.array(self.limits.believable(values.min(), values.max(), left))
