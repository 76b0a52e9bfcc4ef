import numpy as np
import pytest

from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import positions_of
from gbe_agents.verification import _CrossFitted, _half
from gbe_gym import Transitions
from gbe_gym.data.transitions import concatenate


@pytest.mark.parametrize("size", [7, 60])
def test_no_episode_is_judged_by_a_critic_that_was_fitted_to_it(size):
    episodes, ends = np.arange(60) // 3, np.arange(60) % 3 == 2
    data = Transitions(episodes, 0 * episodes, 1.0 * episodes, episodes, ends, 0 * ends, None, None)
    halves = [concatenate(list(_half([data[n : n + size] for n in range(0, 60, size)], parity))) for parity in (0, 1)]

    def remembering(half):
        return lambda rows, positions: CriticValues(*[1.0 * np.isin(rows.observations, half.observations)] * 3)

    assert sorted(np.concatenate([half.rewards for half in halves])) == data.rewards.tolist()
    assert not np.any(_CrossFitted(*map(remembering, halves))(data, positions_of(data)))
