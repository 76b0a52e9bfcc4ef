"""Whether each row's reward and action belong to its own step, or to a neighbouring row's.

A reward belongs to the step that predicts it. An action belongs to the step whose outcome tells most about it, beyond
what the states before that outcome do. Asking it this way round keeps a policy's reaction to a state from passing for
an effect on it.
"""

from typing import NamedTuple

import numpy as np

from gbe_gym.data import batches, regression
from gbe_gym.data.sampling import sample_of

MOST_ROWS, FEWEST_ROWS = 4000, 100
MOST_COORDINATES, MOST_LEVELS = 32, 16
LEAST_GAIN, TIMES_BETTER = 0.03, 3.0  # of a neighbour: in the share of the variance, and over the row's own share
DEVIATIONS = 4.0


class Misalignment(NamedTuple):
    """A step's `field` seems to stand `lag` rows below its own: 1 if it is late, and -1 if it is early.

    `own` and `neighbour` are the shares of the field's variance that the row's own step and that other one explain.
    """

    field: str
    lag: int
    own: float
    neighbour: float

    @property
    def evidence(self) -> str:
        side = "above" if self.lag > 0 else "below"
        return (
            f"the step of the row {side} explains {self.neighbour:.0%} of the variance of the {self.field}, and a "
            f"row's own step {self.own:.0%}"
        )


def misalignments(
    observations: batches.Batch, actions: np.ndarray, rewards: np.ndarray, goes_on: np.ndarray
) -> list[Misalignment] | None:
    """`goes_on` marks the rows that the next one follows in an episode. None if too few rows have neighbours."""
    rows = 1 + np.flatnonzero(goes_on[:-3] & goes_on[1:-2] & goes_on[2:-1])
    if len(rows) < FEWEST_ROWS:
        return None
    rows = sample_of(rows, MOST_ROWS)
    before, now, after, later = (
        regression.thinned(batches.take(observations, rows + lag), MOST_COORDINATES) for lag in (-1, 0, 1, 2)
    )
    earlier_action, action, next_action = (_as_numbers(actions, rows + lag) for lag in (-1, 0, 1))
    reward = rewards[rows, None]

    def step(*parts: np.ndarray) -> np.ndarray:
        """The errors in the reward, from whichever parts of a step predict it best."""
        return min((_errors(reward, *some) for some in (parts[:2], parts[2:], parts)), key=np.mean)

    found = list[Misalignment | None]()
    unexplained = _errors(reward)
    own = min(step(now, action, after), _errors(reward, now), key=np.mean)
    if own.mean() > LEAST_GAIN:
        steps = {1: (before, earlier_action, now), -1: (after, next_action, later)}
        neighbours = {lag: step(*parts) for lag, parts in steps.items()}
        moved = _judged("rewards", unexplained - own, neighbours, dict.fromkeys(steps, unexplained))
        # A reward that the row's own action still helps to predict does belong there, in part.
        if moved and np.mean(neighbours[moved.lag] - _errors(reward, *steps[moved.lag], action)) < LEAST_GAIN:
            found.append(moved)
    unexplained = _errors(action, now)
    with_outcome = _errors(action, now, after)
    neighbours = {1: _errors(action, now, before), -1: _errors(action, now, after, later)}
    baselines = {1: unexplained, -1: min(unexplained, with_outcome, key=np.mean)}
    found.append(_judged("actions", unexplained - with_outcome, neighbours, baselines))
    return [one for one in found if one is not None]


def _judged(
    field: str, own: np.ndarray, neighbours: dict[int, np.ndarray], baselines: dict[int, np.ndarray]
) -> Misalignment | None:
    """`own` is the gain in each row from its own step. A neighbour's is the fall from its baseline to its errors."""
    lag = max(neighbours, key=lambda lag: np.mean(baselines[lag] - neighbours[lag]))
    gains = baselines[lag] - neighbours[lag]
    share = max(float(own.mean()), 0)
    noise = DEVIATIONS * np.std(gains - own) / np.sqrt(len(own))
    leaves_far_less = field == "rewards" and TIMES_BETTER**2 * (1 - gains.mean()) < 1 - share
    if gains.mean() - share > max(LEAST_GAIN, noise) and (gains.mean() > TIMES_BETTER * share or leaves_far_less):
        return Misalignment(field, lag, share, min(float(gains.mean()), 1))
    return None


def _errors(outputs: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    """Each row's squared error when the others predict it from some `parts`, in units of the outputs' variance."""
    return (regression.unexplained(outputs, *parts) ** 2).sum(axis=1) / (outputs.var(axis=0).sum() or 1.0)


def _as_numbers(actions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Indicators, for a few discrete actions."""
    if isinstance(actions, np.ndarray) and actions.ndim == 1 and len(levels := np.unique(actions)) <= MOST_LEVELS:
        return (actions[rows, None] == levels).astype(np.float64)
    return regression.thinned(batches.take(actions, rows), MOST_COORDINATES)
