"""From a candidate's rollouts to its estimate: the interval, the checks and the warnings."""

import numpy as np

from gbe_agents.inference.allowances import Allowance, Reason, for_unseen
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import REPLAYS, SETTLED, Evidence, Verdict
from gbe_agents.inference.findings import note, warning
from gbe_agents.inference.solution import Solution
from gbe_agents.neural.coverage import MOST_UNLOGGED, check_coverage
from gbe_agents.neural.model.fitting import FittedModel
from gbe_agents.neural.model.margins import allowances_of
from gbe_agents.neural.model.trials import Trials
from gbe_agents.neural.summary import Summary

MOST_FROM_ENDINGS = 0.1  # of the values' size, where there are few terminations
MOST_UNFINISHED = 0.05
# A member may lie so many times as far from the middle one as the third does, or this share of the values' size. That
# narrows the intervals on LunarLander by about a tenth, and no fewer hold on nine other control problems.
STRAY_GAPS, STRAY_SHARE = 2.0, 0.05
# Where the logger undoes each shock, an exact model's replay is biased by 1.2 to 2.7 times the gap between two replays.
CHANCE_BIAS = 2.0
MOST_REPLAY_BIAS, REPLAY_DEVIATIONS = 0.1, 3.0


def judged(model: FittedModel, trials: Trials, unlogged: float, summary: Summary) -> Solution:
    """`unlogged` is the share of the candidate's discrete actions that the log never shows."""
    own_return = abs(summary.statistics.baselines().get("behavior", 0))
    size = max(float(np.abs([trials.quiet, trials.noisy]).mean()), own_return / 2)
    returns = without_a_stray(trials.quiet + model.noisy_share * (trials.noisy - trials.quiet), size)
    estimate = Estimate(
        value=float(returns.mean()),
        contributions=summary.contributions(returns.mean(axis=0)),
        allowances=allowances_of(model, trials, returns, max(trials.outside, unlogged), size, summary),
        size=size,
    )
    evidence = Evidence(replay=model.replayed.picture)
    solution = Solution(estimate=estimate, method="model", evidence=evidence, reads_history=model.history.steps > 0)
    solution = solution.judged(
        check_coverage(trials.outside, unlogged, "its path"), _check_settled(model), _check_replay(model)
    )
    if unlogged > MOST_UNLOGGED:
        believable = summary.statistics.limits.believable(estimate.value, estimate.value, summary.horizon)
        solution = solution.allowing(for_unseen(1 - (1 - unlogged) ** trials.steps, estimate.value, believable))
    if (stake := _stake_of_rare_endings(model, summary)) > MOST_FROM_ENDINGS * size:
        message = (
            f"Too few terminations: {model.log.terminations} in the data, and they pay enough to move the value by "
            f"about {stake:.3g}. The model cannot learn from so few when the target would meet one."
        )
        solution = solution.allowing({Reason.RARE_EVENTS: Allowance(own=stake)})
        solution = solution.finding(warning("few_terminations", message, "Collect more."))
    if trials.unfinished > MOST_UNFINISHED:
        message = f"{trials.unfinished:.0%} of the rollouts never end in the learned model, so the value may not exist."
        solution = solution.finding(warning("endless_rollouts", message, "Use a discount below 1, or a horizon."))
    if model.history.steps:
        message = (
            f"The last {model.history.steps} steps cut the model's held-out error by {model.history.gain:.0%}, as "
            "under a delay or a noisy sensor. So the model reads them. The target does not see them."
        )
        solution = solution.finding(note("history_added", message))
    return summary.completed(solution)


def without_a_stray(returns: np.ndarray, size: float) -> np.ndarray:
    """Winsorize the members' means: one that lies far from the others is moved in, and then still counts."""
    means = returns.mean(axis=1)
    gaps = means - np.median(means)
    reach = max(STRAY_GAPS * np.median(np.abs(gaps)), STRAY_SHARE * size)
    return returns + (np.clip(gaps, -reach, reach) - gaps)[:, None]


def _check_settled(model: FittedModel) -> Verdict:
    before, now = model.halfway_error, model.replayed.error
    evidence = f"its error on held-out episodes went from {before:.1%} to {now:.1%} in the second half of its updates."
    if model.is_settled:
        return Verdict.passed(SETTLED, f"After {model.updates:,} updates: {evidence}")
    cure = "Pass more updates, or leave them out to let the fit decide."
    message = f"The fit has not settled: it was still improving when it stopped, after {model.updates:,} updates."
    return Verdict.failed(SETTLED, "not_settled", message, cure)


def _check_replay(model: FittedModel) -> Verdict:
    replayed = model.replayed
    bias, noise = replayed.bias
    evidence = (
        f"Fed the actions of {len(replayed.logged):,} runs of rows that it was not fitted to, the model pays "
        f"{abs(bias):.1%} "
        f"{'more' if bias > 0 else 'less'} than the log over {replayed.picture.steps} steps."
    )
    excused = CHANCE_BIAS * replayed.chance / replayed.size + REPLAY_DEVIATIONS * noise
    if abs(bias) > MOST_REPLAY_BIAS + excused:
        cure = "Look at the report's plot. Collect more data, or add what is missing to the observations."
        return Verdict.failed(REPLAYS, "poor_replay", f"The model does not reproduce the log. {evidence}", cure)
    return Verdict.passed(REPLAYS, evidence)


def _stake_of_rare_endings(model: FittedModel, summary: Summary) -> float:
    """The mean size of what a few terminations paid beyond the usual, discounted from their episodes' starts."""
    if model.log.rare_endings is None:
        return 0.0
    steps, paid = model.log.rare_endings
    weights = max(summary.statistics.limits.max_discount, 0) ** steps * (steps < (summary.horizon or np.inf))
    return float(np.mean(paid * weights))
