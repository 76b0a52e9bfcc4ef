"""The mean reward for a step on a chain. After a termination the next episode begins."""

from functools import cached_property

import numpy as np

from gbe_agents.td.counts.chain import MarkovChain, Solver
from gbe_agents.td.counts.chain_values import ChainValues, StartValue
from gbe_agents.td.tally.limits import Limits

# The chance, at each step, of a jump to a random logged state. It gives every chain one steady state, and moves the
# average by about this much times the number of steps that the chain takes to mix.
JUMP = 1e-9
MOST_SPREAD = 1e-3  # of the rewards' range: how far the average may depend on the start


class AverageValues(ChainValues):
    """Its `values` are relative: what a state earns beyond the average, less what an episode's start does."""

    def __init__(self, chain: MarkovChain, limits: Limits, starts: np.ndarray) -> None:
        super().__init__(chain, limits, None)
        self.starts = starts
        self.moves = (1 - JUMP) * chain.moves(chain.filled * ~chain.stranded)
        self.solver = Solver(self.moves)
        self.endings = np.maximum(1 - JUMP - self.moves.sum(axis=1), 0)

    @cached_property
    def steady(self) -> np.ndarray:
        """The long-run share of each state."""
        after_jump = self.solver.solve(self.visits, transposed=True)
        after_start = self.solver.solve(self.starts, transposed=True)
        starts_per_jump = (after_jump @ self.endings) / (JUMP * after_start.sum())
        shares = np.maximum(after_jump + starts_per_jump * after_start, 0)
        return np.asarray(shares / shares.sum())

    @cached_property
    def gain(self) -> float:
        """The average, over the states that the data leave."""
        return float(self.steady @ self.rewards / (self.steady @ ~self.chain.dead or 1))

    @cached_property
    def values(self) -> np.ndarray:
        until_ending = self.solver.solve((self.rewards - self.gain) * ~self.chain.dead)
        if self.endings.max() < JUMP:
            return np.asarray(until_ending - self.starts @ until_ending)
        never_ending = JUMP * self.solver.solve(np.ones(self.chain.size))
        of_start = (self.starts @ until_ending) / (self.starts @ never_ending)
        return np.asarray(until_ending - of_start * never_ending)

    @property
    def is_determined(self) -> bool:
        spread = JUMP * np.ptp(self.values[self.steady > JUMP**0.5])
        return bool(spread <= MOST_SPREAD * (self.limits.max_reward - self.limits.min_reward))

    def read(self, start: np.ndarray) -> StartValue:
        chain = self.chain
        terms = self._terms(self.steady, self.steady[chain.state] * self.values[chain.following])
        unseen = float(self.steady @ chain.missing)
        low = self.gain + unseen * (self.limits.min_reward - self.gain)
        high = self.gain + unseen * (self.limits.max_reward - self.gain)
        return StartValue(self.gain, terms, unseen, (low, high))

    @property
    def start_values(self) -> np.ndarray:
        return np.asarray(self.values * (self.steady @ self.endings))
