"""Reasons not to believe an estimate or its interval. Each says what to do about it."""

import math
from collections.abc import Iterator

import numpy as np

from gbe_agents.inference.audit import Audit
from gbe_agents.inference.choice import TABULAR_MARGIN
from gbe_agents.inference.fit import Fit
from gbe_agents.inference.tally import RATIOS, VISITS, Tally
from gbe_gym import _batches as batches
from gbe_gym.features import RadialBasis

FEWEST_STEPS = 200
STEPS_PER_FEATURE = 10
FEWEST_EPISODES = 20
FEWEST_HORIZONS = 100  # in a task that never ends
FEWEST_REWARDS = 30
FEWEST_EFFECTIVE_STEPS = 50
MOST_UNDETERMINED = 0.01
MOST_BROKEN = 0.1  # of the rows
FARTHEST_WIDTHS = 4
MOST_UNRESOLVED = 0.25  # of the data, further than that from every bump


def about_the_amount(tally: Tally, audit: Audit, over_starts: bool) -> Iterator[str]:
    used = int(np.count_nonzero(tally.vectors[VISITS]))
    endless = not tally.terminations and not audit.counts.get("truncated")
    if endless:
        enough = tally.steps * (1 - tally.highs[1]) >= FEWEST_HORIZONS or tally.highs[1] == 1
    else:
        episodes = tally.starts if over_starts else tally.terminations + audit.counts.get("truncated", 0)
        enough = episodes >= FEWEST_EPISODES
    if tally.steps < max(FEWEST_STEPS, STEPS_PER_FEATURE * used):
        yield (
            f"Too little data: {tally.steps:,} steps for {used:,} features. Neither the value nor its interval "
            "can be believed. Collect more steps."
        )
    elif not enough:
        yield (
            f"Too few episodes: {tally.starts:,} start in these {tally.steps:,} steps, which is not enough to "
            f"measure the noise. Collect at least {FEWEST_EPISODES} episodes, or a far longer one."
        )
    elif tally.rewarded < FEWEST_REWARDS:
        yield (
            f"Too few rewards: {tally.rewarded} of the steps that the target could take pay other than 0, so what "
            "it would earn may be missing from the data. Collect more, or with a better behavior."
        )
    elif tally.lows[0] == tally.highs[0] and tally.lows[1] == tally.highs[1] and tally.terminations < FEWEST_REWARDS:
        yield (
            f"Too few terminations: {tally.terminations} in the data. Every reward is {tally.lows[0]:g}, so the value "
            "rests on them alone, and those that the target would meet may be missing. Collect more, or with a "
            "behavior closer to the target."
        )


def about_the_order(tally: Tally, audit: Audit) -> Iterator[str]:
    broken = audit.counts.get("broken", 0)
    if broken > max(MOST_BROKEN * tally.steps, 2):
        yield (
            f"{audit.places['broken']}: observations is not the row before's next_observations, and no episode "
            f"starts. That is so on {broken / tally.steps:.0%} of the rows, so traces are cut short and the episode "
            "starts may be wrong. Put the rows in time order, one environment after another, or log an episode "
            "id and a step."
        )


def about_the_ratios(tally: Tally, audit: Audit, by_feature: bool) -> Iterator[str]:
    """The ratio averages 1 in every state, unless actions are missing or the probabilities are wrong."""
    mean = tally.ratio_sum / tally.with_ratios if tally.with_ratios else None
    yield from audit.warnings(mean)
    if mean is None or "uncovered" in audit.findings:
        return
    deviation = math.sqrt(max(tally.ratio_squares / tally.with_ratios - mean**2, 0))
    margin = max(0.005, 4 * deviation / math.sqrt(tally.with_ratios))
    cure = "Check the logged probabilities, or collect data with a behavior that explores more."
    if mean < 1 - margin:
        yield (
            f"The mean importance ratio is {mean:.3g}, not 1: the target favours actions that the behavior "
            f"never or hardly ever takes, and the estimate leaves them out. {cure}"
        )
    elif mean > 1 + margin:
        yield (
            f"{audit.places['raised']}: target_probs / behavior_probs is above 1, and the mean ratio over all "
            f"rows is {mean:.3g}, not 1. Both columns must hold the probability of the logged action, not of a "
            "policy's own favourite one."
        )
    elif by_feature and tally.with_ratios == tally.steps:
        visits, ratios = tally.vectors[VISITS], tally.vectors[RATIOS]
        short = visits - ratios > np.maximum(5 * deviation * np.sqrt(visits), 0.25 * visits)
        if short.any():
            yield (
                f"In some states the mean importance ratio is only {ratios[short].sum() / visits[short].sum():.2g}: "
                f"there the target favours actions that the behavior never or hardly ever takes. {cure}"
            )


def about_the_fit(fit: Fit, features: np.ndarray) -> Iterator[str]:
    cure = "Collect more data, with a behavior closer to the target."
    if fit.inverses[fit.rung].undetermined(features) > MOST_UNDETERMINED:
        yield (
            "The data do not determine the value: the target reaches states, or takes actions, that the data "
            f"never cover, or it never terminates under a discount of 1. {cure}"
        )
    elif fit.gram is not None and (steps := fit.effective_steps(features)) < FEWEST_EFFECTIVE_STEPS:
        yield f"The target spends its time in states that the data rarely reach, about {steps:.0f} steps' worth. {cure}"
    if fit.has_ladder and fit.gaps.real(TABULAR_MARGIN)[-2, -1] > fit.gaps.variance[-1]:
        yield (
            "The estimate is still drifting at the largest bound, so bias may remain beyond the interval. "
            "Pass richer features, or observations that tell more of the state."
        )


def about_the_range(tally: Tally, value: float) -> Iterator[str]:
    horizons = [1 / (1 - discount) if discount < 1 else math.inf for discount in (tally.lows[1], tally.highs[1])]
    totals = [reward * steps if reward else 0.0 for reward in (tally.lows[0], tally.highs[0]) for steps in horizons]
    slack = 0.01 * max(abs(total) for total in totals if math.isfinite(total)) + 1e-12
    if not min(totals) - slack <= value <= max(totals) + slack:
        yield (
            f"The value lies outside [{min(totals):.4g}, {max(totals):.4g}], which is all that the rewards and "
            "the discount allow. Collect more data, or pass better features or a smaller bound."
        )


def about_the_features(features: RadialBasis, sample: batches.Batch) -> Iterator[str]:
    share = np.mean(features._distances(sample) > FARTHEST_WIDTHS)
    if share > MOST_UNRESOLVED:
        yield (
            f"The features were fitted to the first rows, and {share:.0%} of the data lie far from those. Fit them "
            "to rows from throughout the data: features=gbe_gym.features.default_features(some_observations)."
        )


def about_the_start(start: batches.Batch, sample: batches.Batch) -> Iterator[str]:
    points, seen = batches.flatten(start), batches.flatten(sample)
    reach = 0.25 * np.ptp(seen, axis=0)
    outside = ((points < seen.min(axis=0) - reach) | (points > seen.max(axis=0) + reach)).any(axis=1)
    if outside.any():
        yield (
            f"{outside.sum()} of the start observations lie well outside the data, so their values are "
            "extrapolated. Collect data that reach them."
        )
