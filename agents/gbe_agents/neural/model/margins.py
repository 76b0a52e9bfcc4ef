"""The allowances of a value from the learned model. Each is measured, so a nearly exact model gets small ones."""

import math

import numpy as np

from gbe_agents.inference import allowances
from gbe_agents.inference.allowances import MOST_REPLAY_ERROR, Allowance, Allowances, Reason
from gbe_agents.neural.model.fitting import FittedModel
from gbe_agents.neural.model.trials import Trials
from gbe_agents.neural.summary import Summary


def allowances_of(
    model: FittedModel, trials: Trials, returns: np.ndarray, outside: float, size: float, summary: Summary
) -> Allowances:
    own_error, common_error = _replay_errors(model, trials.steps)
    path = min(min(3 * trials.steps, summary.steps_that_count) / allowances.LONG_PATH, 1)
    lost = 1 - trials.steps / max(summary.steps_that_count, 1) if model.log.terminations else 0.0
    rare = max(allowances.RARE_EVENTS * returns.std(axis=0).mean(), allowances.TIME_OF_ENDINGS * lost * size)
    guessing = allowances.MODEL_OUTSIDE * outside * math.sqrt(max(trials.steps, 25) / 100)
    return _for_unmet_endings(model, returns, size) | {
        Reason.MEMBERS: allowances.for_members(returns.mean(axis=1)),
        Reason.MODEL_NOISE: Allowance(np.array([allowances.MODEL_NOISE * (trials.quiet - trials.noisy).mean()])),
        Reason.REPLAY: Allowance(np.array([common_error]), own_error) * size,
        Reason.RARE_EVENTS: Allowance(own=rare * path),
        Reason.OUTSIDE: Allowance(own=guessing * size),
        Reason.RUNAWAYS: Allowance(own=abs(trials.left_out)),
    }


def _for_unmet_endings(model: FittedModel, returns: np.ndarray, size: float) -> dict[Reason, Allowance]:
    """If all of n rollouts earned the same, up to 3 in n episodes may still end otherwise, and lose half on average."""
    can_end = model.log.terminations or model.simulator.outcomes.walls is not None
    if not can_end or np.ptp(returns):
        return {}
    return {Reason.RARE_OUTCOMES: Allowance(own=3 / returns.shape[1] * size / 2)}


def _replay_errors(model: FittedModel, steps: float) -> tuple[float, float]:
    """What the members get wrong together shows only against the log.

    Returns:
        As shares of the values' size: the part that is each candidate's own, and the part that all have in common.
    """
    (mean, noise), error = model.replayed.bias, model.replayed.error
    # Like the error, a bias that may be due to chance counts up to a limit.
    bias = max(model.replayed.sure_bias, min(math.sqrt(max(mean**2 - noise**2, 0)), MOST_REPLAY_ERROR))
    if not model.is_settled:
        return math.hypot(bias, error), 0.0
    own = min(math.hypot(bias, error), MOST_REPLAY_ERROR)
    over_the_path = min(error * max(steps / model.replayed.picture.steps, 1), MOST_REPLAY_ERROR)
    return own, math.sqrt(max(bias**2 + over_the_path**2 - own**2, 0))
