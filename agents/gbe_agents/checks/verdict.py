"""Whether the corrections contradict an estimate, under which bound to correct it, and what its interval rests on."""

import math
from dataclasses import replace

import numpy as np

from gbe_agents.checks.correction import BOUNDS, Corrections
from gbe_agents.inference.allowances import Allowance, Reason, Z
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.evidence import Rung
from gbe_agents.inference.intervals import GROUPS

FEWEST_TO_TEST, FEWEST_EPISODES = 50, 10  # effective ones: to contradict an estimate, and to give one
# Weights are usable if they amount to this share of the episodes. Four stages of two arms each leave 1 in 16.
LEAST_USABLE = 0.04
MOST_UNFINISHED = 0.02  # of the discount, left where the episodes are cut off, for the weighted log to be complete
CONTRADICTION = 3.3  # deviations of a correction; a right critic is this far off in about one log of 300
UNEXPLAINED = 1.0  # deviations of a gap between two bounds, beyond which it counts as bias
UNBOUNDED = len(BOUNDS) - 1


def is_usable(found: Corrections) -> bool:
    """Whether the weighted log can answer by itself, whatever the observations hide."""
    enough = max(FEWEST_EPISODES, LEAST_USABLE * found.episodes)
    return bool(
        min(found.effective_episodes[-1], found.effective_returns) >= enough and found.unfinished <= MOST_UNFINISHED
    )


def surprise(found: Corrections, estimate: Estimate) -> float | None:
    """By how many deviations the weighted log is from an estimate, at most. None if no bound has the data to say.

    Under a right critic every bound agrees with it. With no critic, only the unbounded weights are free of bias. A
    corrected value inside the estimate's own interval is no surprise.
    """
    usable = found.effective_episodes >= FEWEST_TO_TEST
    has_critic = estimate.critic is not None
    usable[:-1] &= has_critic
    if not usable.any():
        return None
    value, (low, high) = estimate.value, estimate.interval() if estimate.has_interval else (estimate.value,) * 2
    noise = np.sqrt(_variances(found)[0, 1:])
    corrected = (value if has_critic else 0.0) + found.amounts
    if not has_critic:
        noise = np.hypot(noise, (high - low) / 4)
    gaps = np.abs(corrected - value) * ((corrected < low) | (corrected > high))
    return float((gaps / (noise + 1e-9 * abs(value) + 1e-300))[usable].max())


def lies_outside(found: Corrections, estimate: Estimate) -> bool:
    """Whether an estimate's value is outside the interval that assumes nothing of the observations."""
    low, high = under_bound(found, UNBOUNDED).interval()
    return not low - 1e-6 * abs(low) <= estimate.value <= high + 1e-6 * abs(high)


def under_bound(found: Corrections, place: int) -> Estimate:
    """The corrected value, with its noise: the jackknife's, and what that misses of the pooled variance."""
    parts = found.contributions[1 + place]
    missed = max(found.covariance[place, place] - float(np.sum((parts - found.contributions[0]) ** 2)), 0)
    missed *= min(100 / max(found.effective_episodes[place], 1), 1)
    return Estimate(
        value=found.critic + float(found.amounts[place]),
        contributions={GROUPS: parts},
        allowances={Reason.RARE_OUTCOMES: Allowance(own=Z * math.sqrt(missed))},
    )


def resting_on_weights(found: Corrections, estimate: Estimate) -> Estimate:
    """The method's value, which is the more exact if its assumptions hold, in the interval that needs none of them."""
    weighted = under_bound(found, UNBOUNDED)
    return with_noise_of(weighted, estimate).allowing(
        {Reason.CORRECTION: Allowance(lean=weighted.value - estimate.value)}
    )


def best_bound(found: Corrections) -> int:
    """That of least variance plus squared bias, where bias is the largest real gap to a higher bound."""
    usable = _answering(found)
    variances = _variances(found)
    amounts = found.amounts
    squared_gaps = (amounts[:, None] - amounts) ** 2 - UNEXPLAINED**2 * variances[1:, 1:]
    squared_bias = np.triu(np.maximum(squared_gaps, 0))[:, usable].max(axis=1)
    return int(usable[np.argmin((variances[0, 1:] + squared_bias)[usable])])


def corrected(found: Corrections, estimate: Estimate, place: int | None = None) -> Estimate:
    """Under the bound at some place, or the best. It allows for a bias that the noise at higher bounds could hide."""
    place = best_bound(found) if place is None else place
    highest = max(int(_answering(found)[-1]), place)
    weighted = under_bound(found, place)
    hidden = Z**2 * _variances(found)[1 + place, 1 + highest] + (found.amounts[place] - found.amounts[highest]) ** 2
    low, high = estimate.interval() if found.unfinished > MOST_UNFINISHED and estimate.has_interval else (0, 0)
    allowances = {
        Reason.HIGHER_BOUNDS: Allowance(own=math.sqrt(hidden)),
        Reason.MISFIT: Allowance(
            own=min(found.unfinished, 1) * (high - low) / 2
        ),  # the critic alone completes episodes
    }
    return replace(
        with_noise_of(weighted, estimate).allowing(allowances),
        method="importance sampling" if estimate.critic is None else estimate.method,
        value=weighted.value,
        bound=BOUNDS[place],
        correction=weighted.value - estimate.value,
        baselines=estimate.baselines | {"uncorrected": estimate.value},
        ladder=_rungs(found),
        shaky=False,
    )


def unexplained(found: Corrections) -> float:
    """The largest correction under any bound that has the data, less what could be noise."""
    squares = (found.amounts**2 - 2 * _variances(found)[0, 1:])[found.effective_episodes >= FEWEST_TO_TEST]
    return math.sqrt(squares.max(initial=0))


def baselines(found: Corrections, estimate: Estimate) -> dict[str, float]:
    """Where episodes are cut off, the sums of one pass stop short, and are replaced by ones that the critic
    completes."""
    replaced = [name for name in found.sampling if name in estimate.baselines and found.unfinished > MOST_UNFINISHED]
    found_here = {name: found.sampling[name] for name in [*replaced, "weighted_per_decision_is"]}
    if estimate.critic is not None:
        found_here["weighted_doubly_robust"] = found.critic + float(found.amounts[-1])
    return found_here


def with_noise_of(weighted: Estimate, estimate: Estimate) -> Estimate:
    """No weights can show what follows an action that is never taken, so that allowance stays."""
    unseen: dict[Reason, Allowance] = {
        reason: one for reason, one in estimate.allowances.items() if reason is Reason.UNSEEN
    }
    allowances = {**weighted.allowances, **unseen}
    return replace(estimate, contributions=weighted.contributions, allowances=allowances, has_interval=True)


def _answering(found: Corrections) -> np.ndarray:
    return np.flatnonzero(found.effective_episodes >= min(FEWEST_EPISODES, found.effective_episodes[0]))


def _rungs(found: Corrections) -> list[Rung]:
    """The critic's value, as bound 0, and the corrected one under each bound, with intervals for their noise."""
    estimates = [Estimate(value=found.critic, contributions={GROUPS: found.contributions[0]})]
    estimates += [under_bound(found, place) for place in range(len(BOUNDS))]
    return [Rung(bound, one.value, *one.interval()) for bound, one in zip([0.0, *BOUNDS], estimates, strict=True)]


def _variances(found: Corrections) -> np.ndarray:
    """Of the gap between each two of the critic and its corrections: pooled, or by the jackknife if that is more."""
    covariance = np.pad(found.covariance, (1, 0))
    pooled = np.diag(covariance)[:, None] + np.diag(covariance) - 2 * covariance
    return np.maximum(pooled, ((found.contributions[:, None] - found.contributions) ** 2).sum(axis=-1))
