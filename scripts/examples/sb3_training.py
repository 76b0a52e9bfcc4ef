"""While PPO learns CartPole, watch what two other policies are worth. Then: tensorboard --logdir runs"""

import sys

import numpy as np
from stable_baselines3 import PPO

from gbe_agents.sb3 import OffPolicyEvalCallback
from gbe_gym.policies import EpsilonGreedy


def balance(observations: np.ndarray) -> np.ndarray:
    return observations[:, 2] + 0.3 * observations[:, 3] > 0


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
candidates = {"shaky": EpsilonGreedy(balance, 2, epsilon=0.6), "steady": EpsilonGreedy(balance, 2, epsilon=0.4)}
callback = OffPolicyEvalCallback(candidates, eval_freq=4096)
PPO("MlpPolicy", "CartPole-v1", seed=0, device="cpu", tensorboard_log="runs").learn(steps, callback=callback)
for name, report in callback.reports.items():
    print(f"{name}\n{report}\n")
