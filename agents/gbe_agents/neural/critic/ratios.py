"""The importance ratios that carry a critic's trace.

With action values the true Q is a fixed point under any trace, so a rough ratio costs speed, not correctness.
"""

from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gbe_agents.core.dataset import Dataset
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


class RatioSource(Enum):
    LOGGED = auto()
    ESTIMATED = auto()
    KERNEL = auto()


class Ratios(NamedTuple):
    """`data` has both policies' probabilities, or stand-ins for them."""

    data: Transitions
    source: RatioSource

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.data.target_probs) / self.data.behavior_probs


class RatioMaker:
    def __init__(self, log: EncodedLog) -> None:
        self.log = log
        self.parts = [log.data[first : first + ROWS_AT_ONCE] for first in range(0, len(log), ROWS_AT_ONCE)]

    def of(self, target: Policy, acting: Policy, session: Session) -> Ratios:
        """`acting` is the target as it acts at any observation of the log."""
        data = self.log.data
        if not target.has_ratio or (data.behavior_probs is None and not is_discrete(data.actions)):
            closeness = self._closeness(acting, session.rng(Stream.KERNEL_ACTIONS))
            mean = np.full(len(data), closeness.mean())
            return Ratios(with_columns(data, target_probs=closeness, behavior_probs=mean), RatioSource.KERNEL)
        probs = np.concatenate([target.logged_probs(part) for part in self.parts])
        if data.behavior_probs is None:
            return Ratios(with_columns(data, target_probs=probs, behavior_probs=self._estimated), RatioSource.ESTIMATED)
        return Ratios(with_columns(data, target_probs=probs), RatioSource.LOGGED)

    @cached_property
    def _estimated(self) -> np.ndarray:
        from gbe_agents.nuisance.propensity import estimated_behavior  # scikit-learn is slow to import

        behavior = estimated_behavior(Dataset(self.log.data), self.log.encodings.features)
        return np.concatenate([behavior.logged_probs(part) for part in self.parts])

    def _closeness(self, policy: Policy, rng: np.random.Generator) -> np.ndarray:
        """A Gaussian kernel between the logged action and the target's, as narrow as leaves enough rows."""
        log = self.log
        own = np.concatenate([log.encodings.encode_actions(policy.act(part.observations, rng)) for part in self.parts])
        squares = ((own - log.actions) ** 2).sum(axis=1).astype(np.float64)
        squares -= squares.min()
        for width in (squares.mean() + 1e-12) * np.geomspace(0.02, 4, 24):
            weights = np.exp(-squares / width)
            if weights.mean() ** 2 > EFFECTIVE_SHARE * np.mean(weights**2):
                break
        return weights
