"""The importance ratios that carry a critic's trace.

With action values the true Q is a fixed point under any trace, so a rough ratio costs speed, not correctness.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gbe_agents.core.estimated_behavior import SAMPLE_ROWS, EstimatedBehavior
from gbe_agents.inference.findings import note
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.session import Session, Stream
from gbe_gym.data.transitions import Transitions, is_discrete, with_columns
from gbe_gym.policies.base import Policy

ROWS_AT_ONCE = 16_384
EFFECTIVE_SHARE = 0.4  # of the rows, that a kernel's weights amount to
KERNEL = note(
    "kernel", "The target has no importance ratio here, so a kernel on the distance between actions carries the trace."
)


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

    def of(self, target: Policy, acting: Policy) -> Ratios:
        """`acting` is the target as it acts at any observation of the log."""
        data = self.log.data
        if not target.has_ratio or (data.behavior_probs is None and not is_discrete(data.actions)):
            closeness = self._closeness(acting)
            mean = np.full(len(data), closeness.mean())
            return Ratios(with_columns(data, target_probs=closeness, behavior_probs=mean), "kernel")
        probs = np.concatenate([target.logged_probs(part) for part in self.parts])
        if data.behavior_probs is None:
            return Ratios(with_columns(data, target_probs=probs, behavior_probs=self._estimated), "estimated")
        return Ratios(with_columns(data, target_probs=probs), "logged")

    @cached_property
    def _estimated(self) -> np.ndarray:
        log, rows = self.log, self.session.rng(Stream.BEHAVIOR_ROWS).permutation(len(self.log))[:SAMPLE_ROWS]
        behavior = EstimatedBehavior(log.states[rows], log.data.actions[rows], np.asarray, self.session.seed)
        parts = [slice(first, first + ROWS_AT_ONCE) for first in range(0, len(log), ROWS_AT_ONCE)]
        return np.exp(np.concatenate([behavior.log_prob(log.states[p], log.data.actions[p]) for p in parts]))

    def _closeness(self, policy: Policy) -> np.ndarray:
        """A Gaussian kernel between the logged action and the target's, as narrow as leaves enough rows."""
        log, rng = self.log, self.session.rng(Stream.KERNEL_ACTIONS)
        own = np.concatenate([log.encodings.encode_actions(policy.act(part.observations, rng)) for part in self.parts])
        squares = ((own - log.actions) ** 2).sum(axis=1).astype(np.float64)
        squares -= squares.min()
        for width in (squares.mean() + 1e-12) * np.geomspace(0.02, 4, 24):
            weights = np.exp(-squares / width)
            if weights.mean() ** 2 > EFFECTIVE_SHARE * np.mean(weights**2):
                break
        return weights
