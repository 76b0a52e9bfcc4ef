"""Learn from four environments at once, with one trace for each."""

import sys

import gymnasium as gym

from gbe_agents import GBEAgent

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
print(GBEAgent(gym.make_vec("GBECollision-v0", num_envs=4), seed=0).learn(steps).report())
