"""Choosing a rung of the ladder without the truth, after Goldenshluger and Lepski."""

from typing import NamedTuple

import numpy as np

NOISE_DEVIATIONS = 3
TABULAR_MARGIN = 8.0  # one-hot features of a Markov state have no bias to remove, so ask for strong evidence
LINGERING = 0.08  # of a rung's squared bias is taken to remain at the next, where noise may hide it


class Gaps(NamedTuple):
    """Each rung's variance; and for each two, their squared distance and the part of it expected from noise.

    All are in the norm that weights states as the data do.
    """

    variance: np.ndarray
    squares: np.ndarray
    noise: np.ndarray

    def real(self, margin: float) -> np.ndarray:
        """The squared distances that noise does not explain."""
        return np.maximum(self.squares - margin * self.noise, 0)


def choose_rung(gaps: Gaps, tabular: bool, width: int) -> int:
    """The rung of least variance plus squared bias, where bias is the largest real gap to any higher rung.

    All higher rungs count, because the lowest few can agree on the same wrong answer. A squared gap
    is a sum over up to `width` directions, so the fewer the features, the more its noise can exceed its mean.
    """
    margin = TABULAR_MARGIN if tabular else 1 + NOISE_DEVIATIONS * np.sqrt(2 / width)
    bias = np.triu(gaps.real(margin)).max(axis=1)
    for rung in range(1, len(bias)):
        bias[rung] = max(bias[rung], LINGERING * bias[rung - 1])
    risk = gaps.variance + bias
    return int(np.argmax(risk <= risk.min() * (1 + 1e-6)))  # rungs that never bite tie, up to rounding
