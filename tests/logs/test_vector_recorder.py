import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose

from gbe_gym import logs
from gbe_gym.policies import Fixed


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_each_row_is_a_true_step_and_episodes_are_whole(mode, tmp_path):
    vector = gym.make_vec("CartPole-v1", 3, "sync", vector_kwargs={"autoreset_mode": mode})
    rng, paid = np.random.default_rng(0), 0
    with logs.Recorder(vector, tmp_path / "run.parquet", target=Fixed([0.2, 0.8])) as env:
        env.reset(seed=0)
        for _ in range(100):
            _, rewards, terminated, _, _ = env.step(rng.integers(2, size=3), behavior_prob=[0.5] * 3)
            paid += rewards.sum()
            if mode is AutoresetMode.DISABLED and terminated.any():
                env.reset(options={"reset_mask": terminated})
        assert len(env.transitions) == paid

    data = logs.read(tmp_path / "run.parquet")
    goes_on = ~data.episode_starts[1:]
    assert len(data) == paid and data.terminated.sum() > 6
    assert_allclose(data.observations[1:][goes_on], data.next_observations[:-1][goes_on])
    assert_allclose(data.target_probs, np.where(data.actions, 0.8, 0.2))
    single = gym.make("CartPole-v1").unwrapped
    for state, action, reached in zip(data.observations, data.actions, data.next_observations, strict=True):
        single.reset()
        single.state = state
        assert_allclose(single.step(action)[0], reached, atol=1e-5)
