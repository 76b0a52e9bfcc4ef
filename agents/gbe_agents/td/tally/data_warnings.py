"""Reasons, in the data themselves, not to believe any method's estimate. Each says what to do about it."""

import math
from collections.abc import Iterator

import numpy as np

from gbe_agents.inference import allowances
from gbe_agents.inference.findings import Finding, note, warning
from gbe_agents.inference.solution import Solution
from gbe_agents.inference.task import Task
from gbe_agents.td.tally.log_checks import LogChecks
from gbe_agents.td.tally.statistics import RATIOS, VISITS, EpisodeStatistics
from gbe_gym.data import batches

FEWEST_STEPS = 200
FEWEST_EPISODES = 20
FEWEST_HORIZONS = 100  # in a task that never ends
FEWEST_REWARDS = 30
MOST_BROKEN = 0.1  # of the rows
ESTIMATED_MARGIN = 0.1  # by which the mean of estimated ratios may miss 1
NO_STARTS = warning(
    "no_starts",
    "No episode starts in the data, so the value is the mean over the visited states.",
    'Pass start="visited" if that is what you want, or the start observations.',
)
ESTIMATED = note(
    "no_probabilities",
    "The data have no behavior probabilities, so they were estimated from the observations. If anything hidden "
    "swayed both the actions and their outcomes, the value is biased.",
)
NO_STARTS_FOR_HORIZON = "horizon counts from an episode's start, and none is in the data. Pass observations as start=."
NO_VALUE = (
    "The value does not exist, or cannot be told from these data: the discount is 1 and no episode "
    "terminates. Use a discount below 1, such as 0.99, or a horizon."
)


def about_the_log(
    statistics: EpisodeStatistics, checks: LogChecks, task: Task, needed: int, what: str
) -> list[Finding]:
    """Return what every method says of a log's amount and order. Refuse a question that the log cannot answer.

    `needed` is the number of steps that the method needs for `what`.
    """
    if task.reward_steps is None and not statistics.has_value:
        raise ValueError(NO_VALUE)
    lacks_starts = task.is_return_from_starts and not statistics.starts
    if lacks_starts and task.horizon is not None:
        raise ValueError(NO_STARTS_FOR_HORIZON)
    findings = []
    if statistics.steps < max(FEWEST_STEPS, needed):
        message = (
            f"Too little data: {statistics.steps:,} steps for {what}. Neither the value nor its interval can be "
            "believed."
        )
        findings.append(warning("too_little_data", message, "Collect more steps."))
    elif not task.average:
        findings += _about_the_episodes(statistics, checks, task.is_about_episode_starts and not lacks_starts)
    findings += about_the_order(statistics, checks)
    findings += checks.warnings(None, statistics.limits.max_discount, task.reward_steps)
    if lacks_starts:
        findings.append(NO_STARTS)
    return findings


def _about_the_episodes(statistics: EpisodeStatistics, checks: LogChecks, over_starts: bool) -> Iterator[Finding]:
    limits, time_limits = statistics.limits, checks.counts.get("truncated", 0)
    if statistics.terminations or time_limits:
        enough = (statistics.starts if over_starts else statistics.terminations + time_limits) >= FEWEST_EPISODES
    else:
        enough = statistics.steps * (1 - limits.max_discount) >= FEWEST_HORIZONS or limits.max_discount == 1
    constant = limits.min_reward == limits.max_reward and limits.min_discount == limits.max_discount
    if not enough:
        yield warning(
            "few_episodes",
            f"Too few episodes: {statistics.starts:,} start in these {statistics.steps:,} steps, which is not enough "
            "to measure the noise.",
            f"Collect at least {FEWEST_EPISODES} episodes, or a far longer one.",
        )
    elif statistics.rewarded < FEWEST_REWARDS:
        yield warning(
            "few_rewards",
            f"Too few rewards: {statistics.rewarded} of the steps that the target could take pay other than 0, so "
            "what it would earn may be missing from the data.",
            "Collect more, or with a better behavior.",
        )
    elif constant and statistics.terminations < FEWEST_REWARDS:
        yield warning(
            "few_terminations",
            f"Too few terminations: {statistics.terminations} in the data. Every reward is {limits.min_reward:g}, so "
            "the value rests on them alone, and those that the target would meet may be missing.",
            "Collect more, or with a behavior closer to the target.",
        )


def about_the_order(statistics: EpisodeStatistics, checks: LogChecks) -> Iterator[Finding]:
    broken = checks.counts.get("broken", 0)
    if broken > max(MOST_BROKEN * statistics.steps, 2):
        yield warning(
            "not_in_time_order",
            f"{checks.places['broken']}: observations is not the row before's next_observations, and no episode "
            f"starts. That is so on {broken / statistics.steps:.0%} of the rows, so traces are cut short and the "
            "episode starts may be wrong.",
            "Put the rows in time order, one environment after another, or log an episode id and a step.",
        )


def about_the_ratios(
    statistics: EpisodeStatistics,
    checks: LogChecks,
    by_feature: bool = False,
    estimated: bool = False,
    horizon: int | None = None,
) -> Iterator[Finding]:
    """The ratio averages 1 in every state, unless actions are missing or the probabilities are wrong."""
    count, mean = statistics.with_ratios, statistics.mean_ratio
    yield from checks.warnings(mean, statistics.limits.max_discount, horizon)
    if mean is None or "uncovered" in checks.findings:
        return
    deviation = math.sqrt(max(statistics.ratio_squares / count - mean**2, 0))
    margin = max(ESTIMATED_MARGIN if estimated else 0.005, 4 * deviation / math.sqrt(count))
    cure = "Check the logged probabilities, or collect data with a behavior that explores more."
    if mean < 1 - margin:
        yield warning(
            "ratio_below_one",
            f"The mean importance ratio is {mean:.3g}, not 1: the target favours actions that the behavior "
            "never or hardly ever takes, and the data cannot show what follows them.",
            cure,
        )
    elif mean > 1 + margin and estimated:
        message = f"The mean importance ratio is {mean:.3g}, not 1, so the estimated behavior is poor."
        yield warning("poor_behavior_model", message, "Log behavior_probs.")
    elif mean > 1 + margin:
        yield warning(
            "ratio_above_one",
            f"{checks.places['raised']}: target_probs / behavior_probs is above 1, and the mean ratio over all "
            f"rows is {mean:.3g}, not 1.",
            "Both columns must hold the probability of the logged action, not of a policy's own favourite one.",
        )
    elif by_feature and count == statistics.steps:
        visits = statistics.vectors[VISITS]
        ratios = statistics.vectors[RATIOS]
        short = visits - ratios > np.maximum(5 * deviation * np.sqrt(visits), 0.25 * visits)
        if short.any():
            yield warning(
                "ratio_low_in_some_states",
                f"In some states the mean importance ratio is only {ratios[short].sum() / visits[short].sum():.2g}: "
                "there the target favours actions that the behavior never or hardly ever takes.",
                cure,
            )


def allowing_for_missing_ratio(solution: Solution, statistics: EpisodeStatistics, horizon: int | None) -> Solution:
    """What the mean ratio lacks of 1 is the chance, at each step, of an action that the log never shows."""
    if solution.is_covered or statistics.mean_ratio is None:
        return solution
    ending = 1 - max(statistics.limits.max_discount, 0) * (1 - statistics.terminations / statistics.steps)
    steps = min(horizon or math.inf, 1 / max(ending, 1e-9))
    chance = 1 - min(statistics.mean_ratio, 1) ** steps
    believable = statistics.limits.believable(solution.value, solution.value, horizon)
    return solution.allowing(allowances.for_unseen(chance, solution.value, believable))


def about_the_start(start: batches.Batch, sample: batches.Batch) -> Iterator[Finding]:
    points = batches.flatten(start)
    seen = batches.flatten(sample)
    reach = 0.25 * np.ptp(seen, axis=0)
    outside = ((points < seen.min(axis=0) - reach) | (points > seen.max(axis=0) + reach)).any(axis=1)
    if outside.any():
        yield warning(
            "starts_outside_data",
            f"{outside.sum()} of the start observations lie well outside the data, so their values are extrapolated.",
            "Collect data that reach them.",
        )
