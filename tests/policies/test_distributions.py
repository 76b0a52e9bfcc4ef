import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sb3_contrib import MaskablePPO
from scipy.stats import norm

from gbe_gym import Transitions
from gbe_gym.policies import as_policy

STATES = np.array([[0.0], [1.0], [2.0]])


def log_of(observations, actions):
    return Transitions(observations, actions, np.zeros(3), observations, [True] * 3, [False] * 3, None, None)


def test_a_normal_has_its_density_and_a_pair_of_tensors_is_doubted():
    data = log_of(STATES, STATES + 0.5)
    policy = as_policy(lambda x: torch.distributions.Normal(torch.as_tensor(x), 2.0), data)
    assert_allclose(policy.logged_probs(data), norm.pdf(0.5, scale=2))
    assert "log_std" in as_policy(lambda x: (torch.as_tensor(x), torch.zeros(len(x), 1)), data).doubts[0]


def test_probabilities_for_each_coordinate_multiply():
    data = log_of(STATES, [[0, 2], [1, 0], [1, 1]])
    policy = as_policy(lambda x: [np.tile([0.2, 0.8], (len(x), 1)), np.tile([0.5, 0.4, 0.1], (len(x), 1))], data)
    assert_allclose(policy.logged_probs(data), [0.02, 0.4, 0.32])


def test_a_maskable_model_reads_its_mask_from_the_observation():
    env = gym.Env()
    env.action_space = gym.spaces.Discrete(3)
    env.observation_space = gym.spaces.Dict(x=gym.spaces.Box(0, 2, (1,)), action_mask=gym.spaces.MultiBinary(3))
    observations = {"x": STATES, "action_mask": np.eye(3, dtype=int)}
    policy = as_policy(MaskablePPO("MultiInputPolicy", env, device="cpu"), log_of(observations, [0, 1, 2]))
    assert policy.distribution(observations) == pytest.approx(np.eye(3), abs=1e-6)
