"""A replay buffer as transitions."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from gbe_agents.sb3.images import as_raw
from gbe_gym.collection.rows import source_of
from gbe_gym.data import batches
from gbe_gym.data.remarks import Remark
from gbe_gym.data.transitions import Transitions

NO_TIMEOUTS = (
    "This replay buffer does not record time limits, so they count as terminations, which cuts the value short. Train "
    "with handle_timeout_termination=True and without optimize_memory_usage. It is harmless with no time limit."
)


def from_replay_buffer(buffer: ReplayBuffer | OffPolicyAlgorithm) -> Transitions:
    """A copy of the steps in a replay buffer, or in a model's: oldest first, and one environment after another.

    Observations and rewards are raw, and actions are in the environment's units. There are no probabilities.

    Args:
        buffer: A replay buffer, or a model that has one.

    Examples:
        >>> from stable_baselines3 import DQN
        >>> len(from_replay_buffer(DQN("MlpPolicy", "CartPole-v1", buffer_size=500, device="cpu").learn(80)))
        80
    """
    held: Any = getattr(buffer, "replay_buffer", buffer)
    if not isinstance(held, ReplayBuffer):
        raise ValueError(f"Expected a ReplayBuffer, or a model that has one; got {type(buffer).__name__}.")
    return _transitions(held, getattr(buffer, "env", None) if held is not buffer else None)


def _transitions(buffer: Any, env: Any) -> Transitions:
    shared, size = buffer.optimize_memory_usage, buffer.buffer_size  # then the oldest observation is overwritten
    rows = (buffer.pos + np.arange(shared, size)) % size if buffer.full else np.arange(buffer.pos)
    if not len(rows):
        raise ValueError("The replay buffer is empty. A saved model has none until load_replay_buffer is called.")

    def column(values: Any, at: np.ndarray = rows, space: Any = None) -> Any:
        if isinstance(values, dict):
            return {key: column(part, at, space[key]) for key, part in values.items()}
        return values[at].swapaxes(0, 1).reshape(-1, *(() if space is None else space.shape))

    states, space = buffer.observation_space, buffer.action_space
    now = column(buffer.observations, rows, states)
    after = (
        column(buffer.observations, (rows + 1) % size, states)
        if shared
        else column(buffer.next_observations, rows, states)
    )
    actions = column(buffer.actions, rows, space)
    if isinstance(space, spaces.Box):
        actions = space.low + (actions + 1.0) / 2 * (space.high - space.low)
    else:
        actions = actions.astype(np.int64)
    done = column(buffer.dones) > 0
    truncated = column(buffer.timeouts) > 0
    # A second learn() resets the environments with no `done`, which shows as observations that do not join up.
    starts = np.append(
        True, done[:-1] | ~batches.rows_equal(batches.take(after, slice(-1)), batches.take(now, slice(1, None)))
    )
    starts[:: len(rows)] = not buffer.full
    remarks: tuple[Remark, ...] = ()
    if done.any() and not buffer.handle_timeout_termination:
        remarks = (Remark("no timeouts", NO_TIMEOUTS, doubt=True),)
    return Transitions(
        as_raw(now, env),
        actions,
        column(buffer.rewards),
        as_raw(after, env),
        done & ~truncated,
        done & truncated,
        behavior_probs=None,
        target_probs=None,
        episode_starts=starts,
        source=replace(source_of(states, space), remarks=remarks),
    )
