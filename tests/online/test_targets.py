import numpy as np
import pytest
import torch
from gymnasium import spaces
from numpy.testing import assert_allclose
from stable_baselines3.common.buffers import RolloutBuffer

from gbe_agents import Bounded, Constant, Retrace, td_targets

T, B = 30, 3
RNG = np.random.default_rng(0)
REWARDS, VALUES = RNG.normal(size=(T, B)), RNG.normal(size=(T + 1, B))
RATIOS, ENDS = RNG.lognormal(size=(T, B)), RNG.random((T, B)) < 0.1
DISCOUNTS = 0.9 * ~ENDS
STEPS = REWARDS, VALUES[:-1], VALUES[1:], DISCOUNTS


def test_it_equals_v_trace():
    clipped = np.minimum(RATIOS, 1)
    deltas = clipped * (REWARDS + DISCOUNTS * VALUES[1:] - VALUES[:-1])
    links = DISCOUNTS * clipped
    expected = [VALUES[s] + sum(links[s:t].prod(axis=0) * deltas[t] for t in range(s, T)) for s in range(T)]
    assert_allclose(td_targets(*STEPS, RATIOS, trace=Retrace(), clip=1), expected)


def test_on_policy_it_equals_sb3s_gae():
    buffer = RolloutBuffer(T, spaces.Discrete(1), spaces.Discrete(1), "cpu", gae_lambda=0.8, gamma=0.9, n_envs=B)
    buffer.rewards[:], buffer.values[:], buffer.episode_starts[1:] = REWARDS, VALUES[:-1], ENDS[:-1]
    buffer.compute_returns_and_advantage(torch.tensor(VALUES[-1]), ENDS[-1])
    assert_allclose(td_targets(*STEPS, 1.0, trace=Constant(0.8)), buffer.returns, atol=1e-5)


def test_a_bound_lies_between_no_trace_and_the_whole_one():
    assert_allclose(td_targets(*STEPS, RATIOS, trace=Bounded(0)), td_targets(*STEPS, RATIOS, trace=Constant(0)))
    assert_allclose(td_targets(*STEPS, RATIOS, trace=Bounded(1e12)), td_targets(*STEPS, RATIOS, trace=Constant(1)))


def test_tensors_keep_their_type_and_carry_no_gradient():
    tensors = [torch.tensor(one, dtype=torch.float32, requires_grad=True) for one in (*STEPS, RATIOS)]
    targets = td_targets(*tensors, trace=Bounded(3), cuts=torch.tensor(ENDS[::-1].copy()))
    assert targets.dtype == torch.float32 and not targets.requires_grad
    assert_allclose(targets, td_targets(*STEPS, RATIOS, trace=Bounded(3), cuts=ENDS[::-1]), atol=1e-4)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match="ratios"):
        td_targets(*STEPS, RATIOS[1:])
