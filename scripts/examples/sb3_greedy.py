"""DQN explores as it trains. What is its greedy policy worth, without pausing for test episodes?"""

import sys

from stable_baselines3 import DQN

from gbe_agents.sb3 import OffPolicyEvalCallback

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
callback = OffPolicyEvalCallback("greedy")
DQN("MlpPolicy", "FrozenLake-v1", exploration_final_eps=0.2, seed=0, device="cpu").learn(steps, callback=callback)
print(callback.reports["target"])
