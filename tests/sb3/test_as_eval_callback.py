import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import ClipReward, TimeLimit, TransformReward
from stable_baselines3 import A2C
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gbe_agents.sb3 import OffPolicyEvalCallback


class Alternating(gym.Env):
    """Two states in turn. Action 1 pays 3, and action 0 pays 1."""

    observation_space = action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return 0, {}

    def step(self, action):
        self.state = 1 - self.state
        return self.state, 1.0 + 2 * action, False, False, {}


class Starts(BaseCallback):
    def _on_training_start(self):
        self.count = 0

    def _on_step(self):
        self.count += 1
        return True


def side_by_side(folder, wrap, normalize=False):
    def make():
        env = DummyVecEnv([lambda: wrap(Monitor(TimeLimit(Alternating(), 9)))])
        return VecNormalize(env, norm_obs=False) if normalize else env

    after = Starts()
    ours = OffPolicyEvalCallback("greedy", eval_freq=600, log_path=folder, callback_after_eval=after)
    theirs = EvalCallback(make(), eval_freq=600, n_eval_episodes=1, verbose=0)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        A2C("MlpPolicy", make(), learning_rate=0, seed=0, device="cpu").learn(600, callback=[ours, theirs])
    assert after.count == 1
    return ours, theirs, " ".join(str(one.message) for one in said)


@pytest.mark.parametrize(
    ("wrap", "normalize"),
    [(lambda env: env, False), (lambda env: env, True), (lambda env: TransformReward(env, lambda r: r / 100), False)],
)
def test_the_two_mean_rewards_agree(wrap, normalize, tmp_path):
    ours, theirs, said = side_by_side(tmp_path, wrap, normalize)
    assert ours.last_mean_reward == pytest.approx(theirs.last_mean_reward, rel=1e-3) and "Monitor" not in said
    results = np.load(tmp_path / "evaluations.npz")["results"]
    assert np.squeeze([results, results]).mean(axis=-1) == pytest.approx([ours.last_mean_reward] * 2)


def test_under_clipped_rewards_ours_says_why_they_cannot(tmp_path):
    assert "cannot agree" in side_by_side(tmp_path, lambda env: ClipReward(env, 0, 2))[2]
