"""The Markov chain that the counts give the target, and sparse solves on it."""

from functools import cached_property
from typing import Any

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse import csgraph, linalg

from gbe_agents.td.counts.sums import ACTION_BITS, STATE_BITS, UNKNOWN, Sums, TransitionCounts
from gbe_gym.data.lookup import SortedKeys

ROUNDING = 0.02  # logged probabilities that sum to 1 within this are taken to cover every action
DIRECT_UP_TO = 1500  # states; the factors of a larger chain can fill in


class MarkovChain:
    """One step of the target. Each entry is a distinct (state, action, next state), and a pair a (state, action).

    Attributes:
        is_by_shares: the pairs whose chance is their share of their state's weight. So it is for the behavior, and
            for a target that looks beyond the state.
        known: each entry's probability, given its state, by the logged actions alone.
        missing: for each state, the target's probability of the actions that were never logged there.
        filled: as `known`, with the missing probability spread over the state's other logged actions.
        scatter, leverage: the variance of each entry's rewards, and its part in one over its pair's effective count.
        discount: each entry's mean discount. Those that went on also carry that of their pair's that broke off.
        own_discount: the same, before that.
        stranded: entries that broke off, where none of their pair went on. They are taken to stay in their state.
        dead: states that the data never leave, or from which nothing ends the sum of rewards.
    """

    def __init__(self, counts: TransitionCounts, size: int, finite: bool, follows_log: bool = False) -> None:
        """`finite` says that the objective needs no ending. With `follows_log` the target is the behavior."""
        keys, sums = counts.merged()
        self.size = size
        self.state = (keys >> (ACTION_BITS + STATE_BITS)).astype(np.int32)
        after, self.keys = keys & UNKNOWN, keys
        self.following = np.where(after == UNKNOWN, self.state, np.maximum(after - 1, 0)).astype(np.int32)
        new = np.append(True, np.diff(keys >> STATE_BITS) != 0)
        self.pair = (np.cumsum(new) - 1).astype(np.int32)
        self.pair_state = self.state[new]
        self.pair_weight = self.by_pair(sums.weight)
        self.reward = ratio(sums.reward, sums.weight)
        self.discount = ratio(sums.discount, sums.weight)
        self.within = ratio(sums.weight, self.pair_weight[self.pair])
        self._share_out(after == UNKNOWN)
        self.scatter = np.maximum(ratio(sums.reward_square, sums.weight) - self.reward**2, 0)
        self.leverage = ratio(sums.square, self.pair_weight[self.pair] ** 2)
        self.visits = self.by_state(sums.count)
        self.pair_keys = keys[new] >> STATE_BITS
        self.is_by_shares = np.full(len(self.pair_keys), True)
        self.chances = self._shares()
        if not follows_log:
            stated = ratio(self.pair_weight, self.by_pair(sums.inverse))
            self.is_by_shares = self._varies(sums, stated)
            self.chances = np.where(self.is_by_shares, self.chances, self._without_rounding(stated))
        del after, sums  # the largest arrays of all
        self.known = self.chances[self.pair] * self.within
        total = self.by_state(self.known)
        self.missing = np.where(total > 1 - 1e-9, 0.0, 1 - total)
        self.filled = ratio(self.known, total[self.state])
        self.dead = total == 0
        if not finite:
            self.dead |= self._endless()
            self.missing[self.dead] = 1
            self.known[self.dead[self.state]] = self.filled[self.dead[self.state]] = 0

    @cached_property
    def entries(self) -> SortedKeys:
        return SortedKeys(self.keys)

    @cached_property
    def pairs(self) -> SortedKeys:
        return SortedKeys(self.pair_keys)

    def by_pair(self, values: np.ndarray) -> np.ndarray:
        return _sums_by(self.pair, values, len(self.pair_state))

    def by_state(self, values: np.ndarray) -> np.ndarray:
        return _sums_by(self.state, values, self.size)

    def moves(self, chances: np.ndarray) -> Any:
        """The discounted transition matrix."""
        starts = np.searchsorted(self.state, np.arange(self.size + 1)).astype(np.int32)
        return sparse.csr_array((chances * self.discount, self.following, starts), shape=(self.size, self.size))

    def _share_out(self, broken: np.ndarray) -> None:
        """What follows a row that broke off is like what followed the other rows of its state and action."""
        self.own_discount, self.stranded = self.discount, broken
        if broken.any():
            flows = self.within * self.discount
            went_on = self.by_pair(flows * ~broken)[self.pair]
            whole = self.by_pair(flows)[self.pair]
            self.stranded = broken & (went_on == 0)
            self.discount = np.where(self.stranded, self.discount, self.discount * ~broken * ratio(whole, went_on))

    def over_state(self, values: np.ndarray) -> np.ndarray:
        """Return, for each pair, the sum of some values of the pairs of its state."""
        return np.bincount(self.pair_state, values, self.size)[self.pair_state]

    def _shares(self) -> np.ndarray:
        """Return each pair's share of its state's weight."""
        return ratio(self.pair_weight, self.over_state(self.pair_weight))

    def _varies(self, sums: Sums, stated: np.ndarray) -> np.ndarray:
        """Return the pairs of the states in which the target's probability of an action differs between rows."""
        varies = ratio(self.by_pair(sums.target), self.pair_weight) > stated + 1e-6
        varies &= not np.array_equal(sums.inverse, sums.count)  # with no behavior's probabilities, that is the mean
        return self.over_state(varies) > 0

    def _without_rounding(self, chances: np.ndarray) -> np.ndarray:
        """Return the target's probability of each pair, scaled to a sum of 1 where only rounding keeps it from that."""
        actions = np.count_nonzero(np.bincount(self.pair_keys & (2**ACTION_BITS - 1)))
        total = self.over_state(chances)
        complete = self.over_state(np.ones(len(chances))) == actions
        covered = total > np.where(complete, 1 - ROUNDING, 1 - 1e-4)
        return np.where(covered, ratio(chances, total), chances)

    def _endless(self) -> np.ndarray:
        """Under a discount of 1, the states from which no logged path leads to a termination."""
        leaking = self.dead | (self.by_state(self.filled * (1 - self.discount)) > 1e-12)
        if leaking.all():
            return ~leaking
        backwards = self.moves(self.filled).T.tocsr()
        backwards.eliminate_zeros()
        if not leaking.any():
            return ~leaking
        return np.isinf(csgraph.dijkstra(backwards, indices=np.flatnonzero(leaking), min_only=True, unweighted=True))


class Solver:
    """Solves (I - moves) x = b. Iterating suits chains that mix well, and factoring those that do not."""

    def __init__(self, moves: Any) -> None:
        self.matrix = sparse.identity(moves.shape[0], format="csr") - moves

    @cached_property
    def _factors(self) -> Any:
        return linalg.splu(sparse.csc_matrix(self.matrix))

    def solve(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        if len(vector) > DIRECT_UP_TO and "_factors" not in vars(self):
            matrix = self.matrix.T if transposed else self.matrix
            solution, failed = linalg.lgmres(matrix, vector, rtol=1e-11, atol=0.0, maxiter=100)
            if not failed:
                return solution
        return self._factors.solve(vector, "T" if transposed else "N")


@njit(cache=True)
def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Return the quotients, with 0 where the bottom is 0."""
    quotients = np.empty(len(top))
    for place in range(len(top)):
        quotients[place] = top[place] / bottom[place] if bottom[place] != 0 else 0.0
    return quotients


@njit(cache=True)
def _sums_by(places: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """NumPy's `bincount` would first copy the places to a wider type, which takes as long as the sums."""
    sums = np.zeros(count)
    for entry in range(len(places)):
        sums[places[entry]] += values[entry]
    return sums
