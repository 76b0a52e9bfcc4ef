"""Self-normalized importance weighting, less the share of a control variate that makes its variance least.

    value = mean(rho r) / mean(rho)  -  share * (mean(rho q) / mean(rho) - mean(v))

q is the predicted reward of the action taken, and v its mean under the target. A share of 1 gives the doubly robust
estimator, and a share of 0 plain self-normalized weighting. So a useless model of the rewards costs nothing.
"""

import math
from typing import NamedTuple

import numpy as np

ONE, RATIO, PAID, PREDICTED, DIRECT, SQUARED_ERROR = range(6)  # the terms of a row
TERMS = 6


def terms(ratios: np.ndarray, rewards: np.ndarray, taken: np.ndarray, direct: np.ndarray) -> np.ndarray:
    return np.column_stack(
        [np.ones(len(ratios)), ratios, ratios * rewards, ratios * taken, direct, (rewards - taken) ** 2]
    )


class Weighted(NamedTuple):
    """A candidate's value. Its noise is that of the mean of `slopes @ terms`."""

    value: float
    slopes: np.ndarray
    share: float
    baselines: dict[str, float]

    @classmethod
    def of(cls, products: np.ndarray) -> "Weighted":
        """From the mean products of the terms."""
        means, unit = products[ONE], np.eye(TERMS)
        ratio, covariance = means[RATIO] or math.inf, products - np.outer(means, means)
        paid, predicted = means[PAID] / ratio, means[PREDICTED] / ratio
        plain = (unit[PAID] - paid * unit[RATIO]) / ratio
        control = (unit[PREDICTED] - predicted * unit[RATIO]) / ratio - unit[DIRECT]
        spread = control @ covariance @ control
        share = float(np.clip(plain @ covariance @ control / spread, 0, 1)) if spread > 1e-12 * paid**2 else 0.0
        share = share if means[RATIO] else 1.0
        baselines = {
            "per_decision_is": means[PAID],
            "weighted_is": paid,
            "direct": means[DIRECT],
            "doubly_robust": means[DIRECT] + means[PAID] - means[PREDICTED],
        }
        value = float(paid - share * (predicted - means[DIRECT]))
        return cls(value, plain - share * control, share, {name: float(one) for name, one in baselines.items()})
