"""The importance ratios that carry a critic's trace.

With action values the true Q is a fixed point under any trace, so a rough ratio costs speed, not correctness.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.session import Session
from gbe_agents.traces.behavior import SAMPLE_ROWS, EstimatedBehavior
from gbe_gym.data import policy_calls
from gbe_gym.data.transitions import Transitions, columns, is_discrete, unchecked

ROWS_AT_ONCE = 16_384
EFFECTIVE_SHARE = 0.4  # of the rows, that a kernel's weights amount to
KERNEL = "The target has no importance ratio here, so a kernel on the distance between actions carries the trace."


class Ratios(NamedTuple):
    """`data` has both policies' probabilities, or stand-ins for them. `source` is "logged", "estimated" or "kernel"."""

    data: Transitions
    source: str

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.data.target_probs) / self.data.behavior_probs


class RatioMaker:
    def __init__(self, log: EncodedLog, session: Session) -> None:
        self.log, self.session = log, session
        self.parts = [log.data[first : first + ROWS_AT_ONCE] for first in range(0, len(log), ROWS_AT_ONCE)]

    def of(self, policy: Any) -> Ratios:
        data = self.log.data
        if policy_calls.has_ratio(policy, data.actions) and (
            data.behavior_probs is not None or is_discrete(data.actions)
        ):
            target = np.concatenate([policy_calls.probabilities(policy, "target", part) for part in self.parts])
            behavior, source = (
                (self._estimated, "estimated") if data.behavior_probs is None else (data.behavior_probs, "logged")
            )
        else:
            target = self._closeness(policy)
            behavior, source = np.full(len(data), target.mean()), "kernel"
        return Ratios(
            unchecked(columns(data) | {"target_probs": target, "behavior_probs": behavior}, data._source), source
        )

    @cached_property
    def _estimated(self) -> np.ndarray:
        log, rows = self.log, self.session.rng(10).permutation(len(self.log))[:SAMPLE_ROWS]
        behavior = EstimatedBehavior(log.states[rows], log.data.actions[rows], np.asarray, self.session.seed)
        parts = [slice(first, first + ROWS_AT_ONCE) for first in range(0, len(log), ROWS_AT_ONCE)]
        return np.exp(np.concatenate([behavior.log_prob(log.states[p], log.data.actions[p]) for p in parts]))

    def _closeness(self, policy: Any) -> np.ndarray:
        """A Gaussian kernel between the logged action and the target's, as narrow as leaves enough rows."""
        log, rng = self.log, self.session.rng(11)
        own = np.concatenate([log.encode_actions(log.act(policy, part.observations, rng)) for part in self.parts])
        squares = ((own - log.actions) ** 2).sum(axis=1).astype(np.float64)
        squares -= squares.min()
        for width in (squares.mean() + 1e-12) * np.geomspace(0.02, 4, 24):
            weights = np.exp(-squares / width)
            if weights.mean() ** 2 > EFFECTIVE_SHARE * np.mean(weights**2):
                break
        return weights
