"""While TD3 learns Pendulum, watch its actor's episode return beside SB3's own two. Then: tensorboard --logdir runs"""

import sys

import gymnasium as gym
import numpy as np
from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.noise import NormalActionNoise

from gbe_agents.sb3 import OffPolicyEvalCallback

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
estimated = OffPolicyEvalCallback("greedy", horizon=200, eval_freq=1000)
measured = EvalCallback(Monitor(gym.make("Pendulum-v1")), n_eval_episodes=50, eval_freq=1000, verbose=0)
noise = NormalActionNoise(np.zeros(1), np.full(1, 0.1))
model = TD3("MlpPolicy", "Pendulum-v1", action_noise=noise, seed=0, device="cpu", tensorboard_log="runs")
model.learn(steps, callback=[measured, estimated])
print(estimated.reports["target"])
