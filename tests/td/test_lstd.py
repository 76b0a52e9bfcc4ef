import tracemalloc
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from gbe_agents import (
    LSTD,
    TDRC,
    Bounded,
    Composite,
    Constant,
    Custom,
    DivergenceError,
    GBEAgent,
    Retrace,
    TreeBackup,
    eligibility_traces,
)
from gbe_agents.td.lstd.inverse import Inverse
from gbe_gym import Transitions
from gbe_gym.features import OneHot
from scripts.stock import PROBLEMS, tables
from tests.support import (
    FEATURES,
    PHI,
    RULES,
    TARGET,
    by_state,
    in_pieces,
    own_log,
    plain_lstd,
    plain_steps,
    quick_lake,
    random_log,
    stock_log,
)

seeds = st.integers(0, 10**6)


def fit(data, rule, **more):
    return GBEAgent(trace=rule, **{"features": FEATURES["dense"], "gamma": 0.9} | more).update(data)


@pytest.mark.parametrize("values", ["state", "action"])
@pytest.mark.parametrize("layout", FEATURES)
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_weights_equal_the_plain_loop_however_the_data_are_split(rule, layout, values):
    data = random_log(1)
    expected = plain_lstd(data, rule, by_state, interest=lambda s: s % 4 / 2, of_actions=values == "action")
    for edges in ([], [1, 2, 3, 77, 78, 200, 299]):
        settings = {"gamma": by_state, "interest": lambda s: s % 4 / 2, "target": TARGET, "values": values}
        agent = in_pieces(GBEAgent(trace=rule, features=FEATURES[layout], **settings), data, edges)
        assert_allclose(agent.theta, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("layout", FEATURES)
@pytest.mark.parametrize("rule", ["lambda 0.8", "composite"])
def test_constrained_and_ridge_lstd_equal_the_plain_loop(rule, layout):
    agent = fit(random_log(2), RULES[rule], method=LSTD(clip=0.7, ridge=3), features=FEATURES[layout])
    assert_allclose(agent.theta, plain_lstd(random_log(2), RULES[rule], 0.9, clip=0.7, ridge=3), rtol=1e-8)


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_traces_equal_the_plain_loop(rule):
    expected = [step[0].sum(axis=0) for step in plain_steps(random_log(3), rule, 0.9)]
    assert_allclose(eligibility_traces(random_log(3), rule, FEATURES["sparse"], 0.9), expected, atol=1e-10)


def test_traces_go_on_from_an_initial_one():
    data = own_log("GBEToy-v0", 400)
    whole = eligibility_traces(data, Bounded(5), OneHot(21), None)
    assert_allclose(eligibility_traces(data[100:], Bounded(5), OneHot(21), 0.9, initial=whole[100]), whole[100:])


@given(seeds)
def test_rules_reduce_to_one_another(seed):
    def scaling(step, trace):
        return min(1, 2 / max(step.discount * step.ratio * np.linalg.norm(trace), 1e-300))

    data = random_log(seed, 120)
    for one, other in [
        (Bounded(0), Constant(0)),
        (Bounded(np.inf, 0.7), Constant(0.7)),
        (Retrace(0.8, np.inf, 3), Bounded(3, 0.8)),
        (Composite(lambda s: s % 2, [Constant(0.6), Constant(0.6)]), Constant(0.6)),
        (Custom(scaling), Bounded(2)),
    ]:
        assert_allclose(fit(data, one).theta, fit(data, other).theta, rtol=1e-7)


@given(seeds, st.floats(0, 5))
def test_a_bounded_trace_stays_within_its_bound(seed, bound):
    data = random_log(seed, 120)
    carried = eligibility_traces(data, Bounded(bound), FEATURES["dense"], 1.0) - PHI[data.observations]
    assert np.linalg.norm(carried, axis=1).max() <= bound + 1e-9


def test_separately_built_pieces_continue_the_trace_and_the_episode():
    data, agent = own_log("GBEToy-v0", 6000), GBEAgent(features=OneHot(21))
    for part in (data[first : first + 500] for first in range(0, 6000, 500)):
        agent.update(Transitions(**{k: v for k, v in vars(part).items() if k not in ("source", "episode_starts")}))
    assert_allclose(agent.theta, GBEAgent(features=OneHot(21)).update(data).theta, atol=1e-9)
    assert agent.report().episodes == 1


def test_long_sparse_traces_fill_many_buffers_and_match_dense_ones():
    rng = np.random.default_rng(0)
    states, zeros, ones = rng.integers(300, size=5001), np.zeros(5000), np.ones(5000)
    data = Transitions(states[:-1], zeros.astype(int), rng.normal(size=5000), states[1:], zeros, zeros, ones, ones)
    thetas = [fit(data, Constant(0.9), features=f).theta for f in (OneHot(300), lambda s: np.eye(300)[s])]
    assert_allclose(*thetas, atol=1e-10)


def test_sparse_features_may_repeat_a_column_or_have_empty_rows():
    def repeated(states):
        counts = 2 * (states % 3 > 0)
        columns = np.repeat(states % 4, counts)
        return sparse.csr_array((np.ones(len(columns)), columns, np.append(0, counts.cumsum())), (len(states), 4))

    data = random_log(4)
    dense = fit(data, Bounded(3), features=lambda s: repeated(s).toarray())
    assert_allclose(fit(data, Bounded(3), features=repeated).theta, dense.theta)


def test_the_units_of_a_feature_do_not_change_the_values():
    data, units = random_log(5), np.array([1e-5, 1, 1, 1e6, 1])
    scaled = fit(data, Constant(0.5), features=lambda s: PHI[s] * units)
    assert_allclose(scaled.value(np.arange(9)), fit(data, Constant(0.5)).value(np.arange(9)), rtol=1e-6)


def test_toy_chain_matches_the_paper():
    """The TD(1) weights and Retrace's exact distance are derived in test_theory."""
    limit, distances = 1.013226 * np.array([0, 1, -1, -1, 1]), []
    for seed in range(10):
        agents = [GBEAgent(gym.make("GBEToy-v0"), trace=rule, seed=seed) for rule in (Bounded(50), Retrace())]
        distances.append([np.linalg.norm(agent.learn(300_000).theta - limit) for agent in agents])
    bounded, retrace = np.mean(distances, axis=0) / np.linalg.norm(limit)
    assert bounded <= 0.05
    assert retrace == pytest.approx(0.365, abs=0.02)


def test_mountain_car_ranks_the_rules_as_the_paper_does():
    env, data = gym.make("GBEMountainCar-v0"), own_log("GBEMountainCar-v0", 666_667)
    errors = [
        GBEAgent(env, trace=r).update(data).report().error for r in (Bounded(125), Bounded(5), Retrace(), Bounded(0))
    ]
    assert errors == sorted(errors)
    assert errors[0] < 15
    assert GBEAgent(env, trace=Bounded(25)).update(data[:20_000]).report().error < 40  # zero weights have 63


def test_frozen_lake_is_near_its_exact_value():
    agent = GBEAgent(quick_lake(), trace=Bounded(50), seed=0).learn(1_000_000)
    assert agent.value([0])[0] == pytest.approx(PROBLEMS["FrozenLake"]().true_value(), rel=0.04)


def test_tree_backup_finds_action_values_without_behavior_probabilities():
    target, (moves, rewards, _) = PROBLEMS["FrozenLake"]().target, tables("FrozenLake-v1")
    values = np.linalg.solve(np.eye(16) - 0.99 * np.einsum("sa,sat->st", target, moves), (target * rewards).sum(1))
    data = replace(stock_log("FrozenLake", 60_000), behavior_probs=None, target_probs=None)
    agent = fit(data, TreeBackup(), features=OneHot(16), gamma=0.99, target=target, values="action")
    assert_allclose(agent.action_values([0, 4, 8]), (rewards + 0.99 * moves @ values)[[0, 4, 8]], atol=0.05)
    assert_allclose(agent.value([0, 4]), (agent.action_values([0, 4]) * target[[0, 4]]).sum(axis=1))


@pytest.mark.parametrize("method", [LSTD(), TDRC()])
@pytest.mark.parametrize("rows", [300, 5000])
@pytest.mark.parametrize("fault", ["features", "gamma", "interest", "target"])
def test_a_fault_in_a_late_row_is_named_and_changes_nothing(fault, rows, method):
    def broken(function, bad):
        return lambda s: np.where((s == 9).reshape(-1, *[1] * (function(s % 9).ndim - 1)), bad, function(s % 9))

    good = {"features": FEATURES["dense"], "gamma": by_state, "interest": by_state, "target": lambda s: TARGET[s]}
    bad = {"features": np.nan, "gamma": 1.5, "interest": -1.0, "target": 0.9}
    settings = {name: broken(f, bad[name]) if name == fault else lambda s, f=f: f(s % 9) for name, f in good.items()}
    data = random_log(6, rows)
    states, following = data.observations.copy(), data.next_observations.copy()
    states[rows - 7] = following[rows - 7] = 9
    agent, control = (GBEAgent(method=method, **settings).update(data) for _ in range(2))
    with pytest.raises(ValueError, match=f"row {rows - 7}: .*{fault}"):
        agent.update(replace(data, observations=states, next_observations=following))
    assert agent.num_timesteps == rows
    assert_array_equal(agent.update(data).theta, control.update(data).theta)


def test_too_many_features_are_refused_before_they_are_allocated():
    with pytest.raises(ValueError, match=r"1,000,000 features would need .* GiB"):
        fit(random_log(0), Bounded(5), features=OneHot(10**6))


def test_an_overflowing_trace_is_an_error():
    zeros, ones = np.zeros(500, int), np.ones(500)
    with pytest.raises(DivergenceError, match="overflowed"):
        fit(Transitions(zeros, zeros, ones, zeros, zeros, zeros, ones / 100, ones), Constant(1), features=OneHot(1))


def test_gamma_and_discounts_must_agree():
    with pytest.raises(ValueError, match=r"row 0: discounts is 0.9. That differs from gamma"):
        fit(own_log("GBEToy-v0", 400), Bounded(5), features=OneHot(21), gamma=0.5)


def test_memory_does_not_grow_with_the_steps():
    def peak(steps):
        tracemalloc.start()
        GBEAgent(gym.make("GBEToy-v0"), seed=0).learn(steps).report()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(10_000)
    assert peak(4_500_000) < 1.05 * peak(1_500_000)  # by then the pieces in work have their full size


@pytest.mark.parametrize("fault", ["none", "zero rows", "zero columns", "zero rows and a repeated one"])
def test_the_solver_is_the_pseudo_inverse(fault):
    matrix = np.random.default_rng(0).normal(size=(9, 9))
    if "zero rows" in fault:
        matrix[[2, 5]] = 0
    if "repeated" in fault:
        matrix[0] = matrix[1]
    if fault == "zero columns":
        matrix[:, 3] = 0
    inverse, pseudo, probe = Inverse(matrix), np.linalg.pinv(matrix), np.ones(9)
    assert_allclose(inverse.solve(np.eye(9)).T, pseudo, atol=1e-10)
    assert inverse.undetermined(probe) == pytest.approx(np.linalg.norm(probe - pseudo @ matrix @ probe) / 3)
