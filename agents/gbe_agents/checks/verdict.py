"""Whether the corrections contradict an estimate, under which bound to correct it, and what its interval rests on."""

import math
from dataclasses import replace

import numpy as np

from gbe_agents.checks.correction import BOUNDS, Corrections
from gbe_agents.inference.allowances import Allowance, Reason, Z
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Rung
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.solution import Solution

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


def surprise(found: Corrections, solution: Solution) -> float | None:
    """Return by how many deviations the weighted log is from a solution, at most. None if no bound has the data to say.

    Under a right critic every bound agrees with it. With no critic, only the unbounded weights are free of bias. A
    corrected value inside the solution's own interval is no surprise.
    """
    has_critic = solution.critic is not None
    usable = found.effective_episodes >= FEWEST_TO_TEST
    usable[:-1] &= has_critic
    if not usable.any():
        return None
    value = solution.value
    low, high = solution.estimate.interval() if solution.estimate.has_interval else (value, value)
    noise = np.sqrt(_variances(found)[0, 1:])
    corrected = found.amounts
    if has_critic:
        corrected = value + found.amounts
    else:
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


def resting_on_weights(found: Corrections, solution: Solution) -> Solution:
    """Return the method's value, the more exact if its assumptions hold, in the interval that needs none of them."""
    weighted = under_bound(found, UNBOUNDED)
    gap = Allowance(lean=weighted.value - solution.value)
    return with_noise_of(weighted, solution).allowing({Reason.CORRECTION: gap})


def best_bound(found: Corrections) -> int:
    """That of least variance plus squared bias, where bias is the largest real gap to a higher bound."""
    usable = _answering(found)
    variances = _variances(found)
    amounts = found.amounts
    squared_gaps = (amounts[:, None] - amounts) ** 2 - UNEXPLAINED**2 * variances[1:, 1:]
    squared_bias = np.triu(np.maximum(squared_gaps, 0))[:, usable].max(axis=1)
    return int(usable[np.argmin((variances[0, 1:] + squared_bias)[usable])])


def corrected(found: Corrections, solution: Solution) -> Solution:
    """Return it corrected under the best bound. It allows for a bias that the noise at higher bounds could hide."""
    place = best_bound(found)
    highest = max(int(_answering(found)[-1]), place)
    weighted = under_bound(found, place)
    gap = found.amounts[place] - found.amounts[highest]
    hidden_bias = math.sqrt(Z**2 * _variances(found)[1 + place, 1 + highest] + gap**2)
    allowances = {Reason.HIGHER_BOUNDS: Allowance(own=hidden_bias)}
    if found.unfinished > MOST_UNFINISHED and solution.estimate.has_interval:  # the critic alone completes episodes
        low, high = solution.estimate.interval()
        allowances[Reason.MISFIT] = Allowance(own=min(found.unfinished, 1) * (high - low) / 2)
    moved = with_noise_of(weighted, solution).allowing(allowances).revised(value=weighted.value)
    moved = moved.showing(bound=BOUNDS[place], correction=weighted.value - solution.value, ladder=_rungs(found))
    method = "importance sampling" if solution.critic is None else solution.method
    return replace(moved.beside({"uncorrected": solution.value}), method=method, is_rough=False)


def baselines(found: Corrections, solution: Solution) -> dict[str, float]:
    """Return the forms of importance sampling to show.

    Where episodes are cut off, the sums of one pass stop short, and are replaced by ones that the critic completes.
    """
    names = ["weighted_per_decision_is"]
    if found.unfinished > MOST_UNFINISHED:
        names += [name for name in found.sampling if name in solution.evidence.baselines]
    shown = {name: found.sampling[name] for name in names}
    if solution.critic is not None:
        shown["weighted_doubly_robust"] = found.critic + float(found.amounts[-1])
    return shown


def with_noise_of(weighted: Estimate, solution: Solution) -> Solution:
    """No weights can show what follows an action that is never taken, so that allowance stays."""
    allowances = dict(weighted.allowances)
    if Reason.UNSEEN in solution.estimate.allowances:
        allowances[Reason.UNSEEN] = solution.estimate.allowances[Reason.UNSEEN]
    return solution.revised(contributions=weighted.contributions, allowances=allowances, has_interval=True)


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
