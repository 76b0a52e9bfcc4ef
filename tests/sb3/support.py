"""Small models, fixed targets, and an environment whose steps are easy to check."""

from functools import partial

import gymnasium as gym
import numpy as np
from stable_baselines3 import A2C, DQN, PPO, SAC

from gbe_gym.policies import Fixed, Gaussian

COIN, STILL = Fixed([0.3, 0.7]), Gaussian(lambda x: np.zeros((len(x), 1)), 0.5)


def small(algorithm, env, **settings):
    return algorithm("MlpPolicy", env, **{"policy_kwargs": {"net_arch": [16]}, "seed": 0, "device": "cpu"} | settings)


MODELS = {
    "PPO": partial(small, PPO, n_steps=128, n_epochs=2),
    "A2C": partial(small, A2C, n_steps=32),
    "DQN": partial(small, DQN, learning_starts=301, exploration_fraction=0.5, exploration_final_eps=0.2),
    "SAC": partial(small, SAC, learning_starts=301, train_freq=32, batch_size=32),
}


class Clock(gym.Env):
    """Shows and pays the time. It meets a time limit after 7 steps, unless it terminates first."""

    observation_space, action_space = gym.spaces.Box(0, 10, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.time += 1
        ends = self.time < 7 and self.np_random.random() < 0.1
        return np.full(1, self.time, np.float32), float(self.time), ends, self.time == 7, {}
