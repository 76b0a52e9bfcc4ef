"""The behavior's own returns, summed as a stream goes by, so that an agent can give a lift and notice a change.

The returns from a set of rows sum to that of z_t R_t, where z_t = g z_{t-1} + 1 on those rows, and g z_{t-1} on others.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numba import njit

from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.findings import Finding, warning
from gbe_agents.td.traces.steps import Steps
from gbe_gym.data import batches

# The sets of rows. A stream that never ends has one start, and so the returns to its first state stand in.
STARTS, LIKE_THE_FIRST, ALL = range(3)
COUNT, RETURNS, CUT_OFF, REWARDS = range(4)  # what is summed for each. CUT_OFF is the weight of what was never seen.
MOST_BLOCKS, FIRST_SIZE = 64, 16
FEWEST_BLOCKS, FEWEST_RETURNS = 16, 20
# Of the gap in the mean reward, at the best of the places to cut. No steady stream went beyond it in 200 runs of the
# toy chain, Collision, Rooms and Mountain Car.
DEVIATIONS, LEAST_CHANGE, SHORTEST_BLOCK = 5.0, 0.05, 128


@dataclass
class BehaviorReturns:
    """`sums` are by block of `size` rows, set of rows and kind. `traces` and `firsts` are by environment."""

    sums: np.ndarray = field(default_factory=lambda: np.zeros((MOST_BLOCKS, 3, 4)))
    size: int = FIRST_SIZE
    traces: dict[int, np.ndarray] = field(default_factory=dict)
    firsts: dict[int, np.ndarray | None] = field(default_factory=dict)

    def add(self, steps: Steps, stream: int, position: int) -> None:
        while position + len(steps) > MOST_BLOCKS * self.size:
            self.sums = np.concatenate([self.sums[::2] + self.sums[1::2], 0 * self.sums[::2]])
            self.size *= 2
        marks = steps.boundaries
        columns = marks.starts, self._like_the_first(steps, stream), marks.cuts, steps.data.rewards, steps.discounts
        _add(columns, position, self.size, self.traces.setdefault(stream, np.zeros(3)), self.sums)

    def estimate(self, start: object) -> Estimate | None:
        """Return None for given states, or if there are too few returns."""
        if not isinstance(start, str):
            return None
        totals = self.sums.sum(axis=0)
        totals[:, CUT_OFF] += sum(self.traces.values())
        has_episodes = totals[STARTS, COUNT] > len(self.traces)
        starts = STARTS if has_episodes else LIKE_THE_FIRST
        rows = ALL if start == "visited" else starts
        count, returns, cut_off, _ = totals[rows]
        seen = totals[ALL, COUNT] - totals[ALL, CUT_OFF]
        if count < FEWEST_RETURNS or cut_off > count / 2 or seen <= 0:
            return None
        typical = totals[ALL, RETURNS] / seen  # stands in for what followed a cut
        value = float((returns + cut_off * typical) / count)
        blocks = self.sums[:, rows]
        gaps = blocks[:, RETURNS] + blocks[:, CUT_OFF] * typical - value * blocks[:, COUNT]
        unseen = Allowance(own=float(abs(typical) * cut_off / count))
        return Estimate(value=value, contributions={"returns": gaps / count}, allowances={Reason.MISFIT: unseen})

    def about_change(self) -> list[Finding]:
        """Compare the mean reward before and after each place, against the scatter of the blocks on either side."""
        means = self.sums[self.sums[:, ALL, COUNT] == self.size, ALL, REWARDS] / self.size
        if len(means) < FEWEST_BLOCKS or self.size < SHORTEST_BLOCK:
            return []
        surprises = {}
        for cut in range(4, len(means) - 3):
            early = means[:cut]
            late = means[cut:]
            variance = (cut * early.var() + len(late) * late.var()) / (len(means) - 2)
            noise = np.sqrt(variance * (1 / cut + 1 / len(late)))
            surprises[cut] = abs(late.mean() - early.mean()) / (noise + 1e-300)
        cut = max(surprises, key=surprises.__getitem__)
        before = means[:cut].mean()
        after = means[cut:].mean()
        if surprises[cut] < DEVIATIONS or abs(after - before) <= LEAST_CHANGE * max(abs(before), abs(after)):
            return []
        message = (
            f"The stream has changed: the mean reward was {before:.3g} up to about step {cut * self.size:,}, and "
            f"{after:.3g} since. If the world changed, the value mixes the two; if the behavior did, the lift does."
        )
        return [warning("world_changed", message, "Start a new agent on the recent steps.")]

    def _like_the_first(self, steps: Steps, stream: int) -> np.ndarray:
        """Mark the rows whose observation is the stream's first, until it shows a second episode."""
        observations = steps.data.observations
        is_new = stream not in self.firsts
        if is_new:
            self.firsts[stream] = batches.flatten(batches.take(observations, slice(1))).copy()
        if steps.boundaries.starts[int(is_new) :].any():
            self.firsts[stream] = None
        if self.firsts[stream] is None:
            return np.zeros(len(steps), bool)
        return np.asarray((batches.flatten(observations) == self.firsts[stream]).all(axis=1))


@njit(cache=True)
def _add(columns: Any, position: int, size: int, traces: np.ndarray, sums: np.ndarray) -> None:
    starts, like_the_first, cuts, rewards, discounts = columns
    block = position // size
    for t in range(len(rewards)):
        if position + t == (block + 1) * size:
            block += 1
        sums[block, ALL, REWARDS] += rewards[t]
        for rows, is_member in enumerate((starts[t], like_the_first[t], True)):
            trace = traces[rows]
            if cuts[t]:
                sums[block, rows, CUT_OFF] += trace
                trace = 0.0
            trace += is_member
            sums[block, rows, COUNT] += is_member
            sums[block, rows, RETURNS] += trace * rewards[t]
            traces[rows] = trace * discounts[t] if trace > 1e-100 else 0.0
