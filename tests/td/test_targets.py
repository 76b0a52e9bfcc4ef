import numpy as np
import pytest
import torch
from gymnasium import spaces
from numpy.testing import assert_allclose
from stable_baselines3.common.buffers import RolloutBuffer

from gbe_agents import ABQ, Bounded, Constant, Retrace, TreeBackup, q_targets, td_targets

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


def test_the_bound_acts_on_the_scalar_trace():
    trace, carries = np.ones(B), []
    for link in DISCOUNTS * RATIOS:
        carries.append(0.9 * np.minimum(link, 2 / trace))
        trace = carries[-1] * trace + 1
    deltas, carries = RATIOS * (REWARDS + DISCOUNTS * VALUES[1:] - VALUES[:-1]), np.array(carries)
    expected = [VALUES[s] + sum(carries[s:t].prod(axis=0) * deltas[t] for t in range(s, T)) for s in range(T)]
    assert_allclose(td_targets(*STEPS, RATIOS, trace=Bounded(2, 0.9)), expected)


def test_the_advantages_are_v_traces_and_stop_at_a_cut():
    cuts = np.arange(T * B).reshape(T, B) % 7 == 0
    targets, advantages = td_targets(*STEPS, RATIOS, trace=Retrace(cap=0.7), clip=2, cuts=cuts, advantages=True)
    following = np.where(cuts, VALUES[1:], np.vstack([targets[1:], VALUES[-1:]]))
    assert_allclose(advantages, np.minimum(RATIOS, 2) * (REWARDS + DISCOUNTS * following - VALUES[:-1]))


MEANS, CHANCES = RNG.normal(size=(T, B)), RNG.random((T, B)) * np.minimum(RATIOS, 1)


@pytest.mark.parametrize(
    ("rule", "shares"),
    [
        (Retrace(0.9), 0.9 * np.minimum(RATIOS, 1)),
        (TreeBackup(0.8), 0.8 * CHANCES),
        (ABQ(2.0), np.minimum(np.minimum(2 * CHANCES, 1), RATIOS)),
        (Constant(0.5), 0.5 * RATIOS),
    ],
)
def test_q_targets_equal_the_textbook_recursion(rule, shares):
    expected = REWARDS + DISCOUNTS * MEANS
    for t in reversed(range(T - 1)):
        expected[t] += DISCOUNTS[t] * shares[t + 1] * (expected[t + 1] - VALUES[t + 1])
    found = q_targets(REWARDS, VALUES[:-1], MEANS, DISCOUNTS, RATIOS, trace=rule, target_probs=CHANCES)
    assert_allclose(found, expected)


@pytest.mark.parametrize("shape", [(T, B, 1), (T, 1, B, 1)])
def test_any_trailing_shape_and_any_layout(shape):
    shaped = [np.asfortranarray(one.reshape(shape)) for one in (*STEPS, RATIOS)]
    assert_allclose(td_targets(*shaped), td_targets(*STEPS, RATIOS).reshape(shape))
    assert td_targets(*(one[:0] for one in shaped)).shape == (0, *shape[1:])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_summed_in_single(dtype):
    values = torch.full((128,), 100.0, dtype=dtype)
    targets = td_targets(torch.full((128,), 1.01), values, values, 0.99, 1.0, trace=Constant(1))
    assert targets.dtype == torch.float32
    assert targets[0].item() == pytest.approx(101 - 0.99**128, abs=1e-3)


def test_a_nan_stays_within_its_episode_and_is_not_read_after_a_termination():
    right = td_targets(*STEPS, RATIOS)
    assert_allclose(td_targets(REWARDS, VALUES[:-1], np.where(ENDS, np.nan, VALUES[1:]), DISCOUNTS, RATIOS), right)
    last = np.flatnonzero(ENDS[:-1, 0])[-1]
    rewards = np.where(np.arange(T)[:, None] == T - 1, np.nan, REWARDS)
    assert_allclose(td_targets(rewards, *STEPS[1:], RATIOS)[: last + 1, 0], right[: last + 1, 0])


def test_tensors_on_another_device_stay_there_and_run_the_same_lines(monkeypatch):
    assert q_targets(*(torch.tensor(one, device="meta") for one in (*STEPS, RATIOS))).is_meta
    expected = td_targets(*STEPS, RATIOS, trace=Bounded(2), cuts=ENDS[::-1], advantages=True)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr("gbe_agents.td.targets.compiled_recursion", None)
    found = td_targets(*map(torch.tensor, STEPS), RATIOS, trace=Bounded(2), cuts=ENDS[::-1].copy(), advantages=True)
    assert_allclose(torch.stack(found), expected)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: td_targets(*STEPS[:3], 99, RATIOS), "discounts is 99"),
        (lambda: td_targets(*STEPS, np.log(RATIOS)), "logarithms"),
        (lambda: q_targets(*STEPS, np.log(RATIOS)), "logarithms"),
        (lambda: q_targets(*STEPS, RATIOS, trace=TreeBackup()), "target_probs"),
        (lambda: td_targets(*STEPS, RATIOS, trace=TreeBackup()), "q_targets can"),
        (lambda: td_targets(1.0, 1.0, 1.0, 1.0, 1.0), "first axis"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
