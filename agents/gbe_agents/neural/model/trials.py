"""The rollouts of one candidate: by each member of the model, with two amounts of noise."""

from typing import NamedTuple

import numpy as np

from gbe_agents.neural.model.effort import Effort
from gbe_agents.neural.model.fitting import FittedModel
from gbe_agents.neural.model.rollouts import Roller, Rollouts
from gbe_agents.td.traces.tracing import DivergenceError
from gbe_gym.policies.base import Policy

MOST_STEPS = 50_000  # short rollouts get more draws, up to so many steps in all


class Trials(NamedTuple):
    """Returns, with shape (members, starts drawn).

    Attributes:
        quiet: With only the noise that the members agree is the system's own.
        noisy: With all of the model's noise.
        left_out: How far the mean would move if the rollouts that ran away were believed.
        outside: The share of the path that lies away from the data.
        steps: The mean of the discounted number of steps.
        unfinished: The share of the rollouts that never ended.
    """

    quiet: np.ndarray
    noisy: np.ndarray
    left_out: float
    outside: float
    steps: float
    unfinished: float


def run_trials(model: FittedModel, effort: Effort, roller: Roller, starts: np.ndarray, policy: Policy) -> Trials:
    """From encoded starts. More are drawn where the returns scatter."""

    def whole_laps(draws: int) -> int:
        return draws if draws < len(starts) else round(draws / len(starts)) * len(starts)

    def run(first: int, stop: int) -> Rollouts:
        draws = np.tile(np.arange(stop - first), 2)
        lanes = model.simulator.start(
            starts[(first + draws) % len(starts)], np.repeat([True, False], stop - first), draws
        )
        found = roller.roll_out(model.simulator, lanes, policy, part=first)
        if not np.isfinite(found.returns).all():
            raise DivergenceError("The learned model diverged in a rollout. Look for extreme values in the data.")
        return found

    done = whole_laps(effort.first_draws)
    runs = [run(0, done)]
    returns = _by_noise(runs[0].returns)
    scatter = returns.mean(axis=(0, 1)).std() / (np.abs(returns).mean() + 1e-300)
    longest = roller.horizon or roller.steps_that_count()
    wanted = whole_laps(
        int(min((scatter / effort.wanted_noise) ** 2, max(effort.most_draws, MOST_STEPS / longest))) + 1
    )
    if wanted >= 1.5 * done:
        runs.append(run(done, wanted))
    has_walls = model.simulator.outcomes.walls is not None
    as_run = np.concatenate([_by_noise(one.returns) for one in runs], axis=2)
    returns = np.concatenate([_by_noise(_without_runaways(one, has_walls)) for one in runs], axis=2)
    first = runs[0]
    left_out = float((as_run - returns).mean())
    points = np.concatenate([one.points for one in runs])
    weights = np.concatenate([one.weights for one in runs])
    outside = model.coverage.share_outside(points, weights, roller.session)
    return Trials(returns[:, 0], returns[:, 1], left_out, outside, first.steps, first.unfinished)


def _by_noise(returns: np.ndarray) -> np.ndarray:
    """From (members, lanes) to (members, quiet or noisy, draws)."""
    return returns.reshape(len(returns), 2, -1)


def _without_runaways(found: Rollouts, has_walls: bool) -> np.ndarray:
    """The returns, less what was earned far outside the data, where rewards are guesses that could outweigh the rest.

    If episodes end at thresholds, a rollout that runs away has most likely fallen in a way that the log never shows,
    so it ends there. Otherwise it gets the mean return of the members that stayed, if any did.
    """
    if has_walls:
        return np.where(found.ran_away, found.before_limit, found.returns)
    stayed = ~found.ran_away
    others = (found.returns * stayed).sum(axis=0) / np.maximum(stayed.sum(axis=0), 1)
    return np.where(found.ran_away & stayed.any(axis=0), others, found.returns)
