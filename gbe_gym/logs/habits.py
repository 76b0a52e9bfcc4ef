"""Habits of trials and causal inference: a propensity that is the chance of treatment, and an outcome on every row."""

import numpy as np

from gbe_gym.data import batches, regression
from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.fields import Fields
from gbe_gym.logs.names import Names

MISCALIBRATED = 12.0  # chi-squared with two degrees of freedom, which right probabilities exceed in 1 log of 400
LEAST_CHANCE = 1e-6  # below which the probabilities are of whole sequences, and no chances of treatment
FEWEST_EPISODES = 20
MOST_EXPLAINED = 0.9  # of a constant reward's variance, by the observation, beyond which it is a fee and no outcome


def settle_propensity(head: Fields, found: Conventions) -> None:
    """The right reading is the one under which the action is taken as often as its chance says."""
    probs = head.get("behavior_probs")
    actions = head["actions"]
    if (
        probs is None
        or not isinstance(actions, np.ndarray)
        or actions.ndim > 1
        or not 0 <= probs.min() <= probs.max() <= 1
        or probs.max() < LEAST_CHANCE
    ):
        return
    if len(both := np.unique(actions)) != 2:
        return
    second = actions == both[1]
    as_logged = _miscalibration(second, np.where(second, probs, 1 - probs))
    others = [_miscalibration(actions == action, probs) for action in both]
    if as_logged > MISCALIBRATED and min(others) < as_logged / 4:
        found.chance_of = both[int(others[1] <= others[0])].item()
        name = found.columns.get("behavior_probs") or found.columns["behavior_logp"]
        found.note(
            "propensity",
            f"{name} is read as the chance of treatment on every row, and not as that of the logged action, since "
            "only so does it match how often each action is taken.",
        )


def with_habits_undone(fields: Fields, conventions: Conventions) -> Fields:
    """`fields` have been marked."""
    if conventions.chance_of is not None:
        probs = fields["behavior_probs"]
        fields["behavior_probs"] = np.where(fields["actions"] == conventions.chance_of, probs, 1 - probs)
    if conventions.last_reward_only:
        is_last = fields["terminated"] | fields["truncated"]
        fields |= {name: fields[name] * is_last for name in fields.keys() & {"rewards", "missing_rewards"}}
    return fields


def doubt_copied_outcome(rows: Fields, names: Names, found: Conventions) -> None:
    """`rows` have been marked.

    A fee that each customer pays each month is constant too, but the observation tells it.
    """
    goes_on = ~(rows["terminated"] | rows["truncated"] | rows["broken_off"])[:-1]
    rewards = rows["rewards"]
    firsts = np.flatnonzero(goes_on & np.append(True, ~goes_on[:-1])[: len(goes_on)])
    if "rewards" in names.lags or found.last_reward_only or len(firsts) < FEWEST_EPISODES:
        return
    if (np.diff(rewards)[goes_on] != 0).any() or np.ptp(rewards[firsts]) == 0:
        return
    left = regression.unexplained(rewards[firsts, None], regression.thinned(batches.take(rows["observations"], firsts)))
    if left.var() > (1 - MOST_EXPLAINED) * rewards[firsts].var():
        name = found.columns["rewards"]
        found.doubt(
            "copied outcome",
            f"{name} is the same on every row of an episode, and the copies are added up. If it is one final outcome, "
            f"pass --column 'rewards={name}[last]', or columns={{'rewards': '{name}[last]'}}; if each row does pay it, "
            f"'{name}[t]'.",
        )


def _miscalibration(taken: np.ndarray, chances: np.ndarray) -> float:
    inputs = np.column_stack([np.ones(len(chances)), chances])
    errors = taken - chances
    score = inputs.T @ errors
    variance = (inputs.T * np.maximum(chances * (1 - chances), 1e-3)) @ inputs
    return float(score @ np.linalg.pinv(variance, 1e-9) @ score)
