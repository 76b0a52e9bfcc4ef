"""Discrete states from counts, episode returns, and estimates that must not go wrong in silence."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gbe_agents import LSTD, TDRC, Bounded, GBEAgent, evaluate, evaluate_logs
from gbe_gym import Transitions, collect, logs
from gbe_gym.features import OneHot
from gbe_gym.policies import EpsilonGreedy, Fixed, Gaussian
from scripts.stock import PROBLEMS, exact_return, swing_up
from scripts.tables import rare_log, wandering
from tests.support import ACTIONS, STATES, TARGET, assert_same_report, codes, own_log, random_log, stock_log


def counted_chain(data):
    moves, rewards, counts = (
        np.zeros((STATES, ACTIONS, STATES)),
        np.zeros((STATES, ACTIONS)),
        np.zeros((STATES, ACTIONS)),
    )
    for t, pair in enumerate(zip(data.observations, data.actions, strict=True)):
        moves[pair][data.next_observations[t]] += not data.terminated[t]
        rewards[pair] += data.rewards[t]
        counts[pair] += 1
    return np.einsum("sa,sat->st", TARGET / counts, moves), (TARGET / counts * rewards).sum(axis=1)


@pytest.mark.parametrize("probabilities", [True, False])
def test_values_and_returns_equal_those_of_the_counted_chain(probabilities):
    data = random_log(0, 3000)
    (moves, rewards), starts = counted_chain(data), data.observations[data.episode_starts]
    data = data if probabilities else replace(data, behavior_probs=None)
    value = np.linalg.solve(np.eye(STATES) - 0.9 * moves, rewards)
    assert evaluate(data, gamma=0.9).value == pytest.approx(value[starts].mean())
    for gamma, horizon in ((None, 1), (None, 500), (0.5, 3)):
        total = sum(np.linalg.matrix_power((gamma or 1) * moves, t) @ rewards for t in range(horizon))
        assert evaluate(data, gamma=gamma, horizon=horizon).value == pytest.approx(total[starts].mean())


def test_frozen_lakes_return_lies_in_its_interval_beside_the_behaviors_own():
    lake = PROBLEMS["FrozenLake"]()
    reports = [evaluate(stock_log("FrozenLake", seed=seed), horizon=100) for seed in range(4)]
    truth, own = (exact_return(lake.env_id, policy, 100) for policy in (lake.target, lake.behavior))
    assert all(report.interval[0] < truth < report.interval[1] and not report.warnings for report in reports)
    assert np.mean([report.baselines["behavior"] for report in reports]) == pytest.approx(own, rel=0.2)


@pytest.mark.parametrize(
    "settings",
    [{"horizon": h} for h in (0, -1, 2.5, True, "9", np.inf)]
    + [{"horizon": 9, "start": "visited"}, {"horizon": 9, "method": TDRC()}, {"horizon": 9, "trace": Bounded(5)}],
    ids=str,
)
def test_a_bad_or_conflicting_horizon_is_named(settings):
    with pytest.raises(ValueError, match="horizon"):
        evaluate(stock_log("FrozenLake", 3000), **settings)


def test_states_where_the_targets_action_was_never_logged():
    data, target = rare_log(0), np.tile([1, 0], (360, 1))
    report = evaluate(data, gamma=0.99, target=target)
    assert report.interval[0] < 50 < report.interval[1]
    assert "unseen" in codes(report, "note")
    values = GBEAgent(gamma=0.99, target=target).update(data).value(np.arange(360))
    assert 45 < values.min() < values.max() < 55


def test_a_large_table_without_probabilities_streams_and_sums_over_shards(tmp_path):
    rng, question = np.random.default_rng(0), {"gamma": 0.9, "target": Fixed([0.7, 0.3])}
    parts = [replace(wandering(rng.integers(3000, size=30_001), 2, rng), behavior_probs=None) for _ in range(3)]
    for number, part in enumerate(parts):
        logs.write(part, tmp_path / f"{number}.npz")
    report = evaluate(iter(parts), **question)
    assert report.interval[0] < 5 < report.interval[1] < report.interval[0] + 0.5
    assert_same_report(evaluate_logs(sorted(tmp_path.iterdir()), workers=1, **question), report)


def test_state_ids_too_large_to_tell_apart_get_a_message():
    data = stock_log("FrozenLake", 3000)
    large = replace(data, observations=data.observations + 2**60, next_observations=data.next_observations + 2**60)
    with pytest.raises(ValueError, match="Number the states from 0"):
        evaluate(large, gamma=0.99)


def test_the_behavior_is_estimated_for_vectors():
    data = stock_log("CartPole", 12_000)
    report = evaluate(replace(data, behavior_probs=None), gamma=0.95, method=LSTD())
    assert report.value == pytest.approx(evaluate(data, gamma=0.95, method=LSTD()).value, rel=0.05)
    assert report.ladder
    assert "no_probabilities" in codes(report, "note")


def test_a_log_sorted_by_site_is_refitted_and_as_a_stream_is_warned():
    rng, ends = np.random.default_rng(0), np.arange(30_000) % 10 == 9
    site = np.repeat([0.0] * 8 + [1.0, 2.0], 3000)
    now, after = (np.column_stack([site, (np.arange(30_000) % 10 + k) / 10]) for k in (0, 1))
    noise = rng.normal(size=30_001)
    now, after, ones = np.c_[now, noise[:-1]], np.c_[after, noise[1:]], np.ones(30_000)
    data = Transitions(now, ones.astype(int), 1 + site, after, ends, ends & False, ones, ones)
    question = {"gamma": 1, "start": [[2.0, 0.0, 0.0]], "method": LSTD()}
    assert evaluate(data, **question).value == pytest.approx(30, rel=0.05)
    assert "stale_features" in codes(evaluate(iter([data]), **question))


def test_an_interval_is_cut_to_what_is_possible_and_warned_if_it_says_little():
    pole = PROBLEMS["CartPole"]()
    data = collect(gym.make(pole.env_id), 2000, behavior=Fixed([0.9, 0.1]), target=pole.target, seed=0)
    report = evaluate(data, gamma=0.99, method=LSTD())
    assert 0 <= report.interval[0] <= report.value <= report.interval[1] <= 100
    assert "wide_interval" in codes(report)


def test_a_fixed_bound_with_nearly_singular_equations_is_warned():
    env = gym.make("GBEMountainCar-v0")
    reports = [GBEAgent(env, trace=Bounded(125)).update(own_log(env.spec.id, 20_000, s)).report() for s in range(12)]
    poor = [report for report in reports if report.error > 40]
    assert poor and all(report.warnings for report in poor)


def test_the_memory_check_allows_for_sums_that_fill_in(monkeypatch):
    """Half of this memory holds the working matrices, and blocks only while they stay sparse."""
    monkeypatch.setattr("os.sysconf", {"SC_PAGE_SIZE": 1, "SC_PHYS_PAGES": 2 * 8 * 300**2 * 25}.get)
    data = wandering(np.random.default_rng(0).integers(300, size=20_001), 1, np.random.default_rng(0))
    settings = {"features": OneHot(300), "gamma": 0.999, "target": Fixed([1.0])}
    assert GBEAgent(trace=Bounded(0), **settings).update(data).num_timesteps == 20_000
    with pytest.raises(ValueError, match="LSTD with 300 features"):
        GBEAgent(trace=Bounded(1000, beta=0.99), **settings).update(data)


def test_epsilon_greedy_on_states_that_start_below_zero():
    lake = gym.wrappers.TransformObservation(
        gym.make("FrozenLake-v1"), lambda s: s - 1, gym.spaces.Discrete(16, start=-1)
    )
    table = PROBLEMS["FrozenLake"]().target
    data = collect(lake, 500, behavior=Fixed([0.25] * 4), target=EpsilonGreedy(table.argmax(axis=1), 4, 0.1), seed=0)
    assert_allclose(data.target_probs, table[data.observations + 1, data.actions])


def test_a_saved_agent_refuses_another_continuous_target(tmp_path):
    GBEAgent(gamma=0.9, target=Gaussian(swing_up, 0.7)).update(stock_log("Pendulum", 450)).save(tmp_path / "a.gbe")
    with pytest.raises(ValueError, match="target gives other results"):
        GBEAgent.load(tmp_path / "a.gbe", target=Gaussian(swing_up, 0.8))


def test_a_vector_environment_in_one_learn_or_four():
    pole = PROBLEMS["CartPole"]()
    one, four = (
        GBEAgent(gym.make_vec(pole.env_id, 4), behavior=pole.behavior, target=pole.target, gamma=0.9, seed=0)
        for _ in "ab"
    )
    for _ in range(4):
        four.learn(1500)
    assert_same_report(one.learn(6000).report(), four.report())


def test_structured_actions_get_a_message_and_infos_as_a_list_are_read():
    space = gym.spaces.Dict({"push": gym.spaces.Discrete(2)})
    with pytest.raises(ValueError, match="Tuple and Dict actions"):
        collect(
            gym.wrappers.TransformAction(gym.make("CartPole-v1"), lambda a: a["push"], space),
            9,
            behavior=Fixed([0.5, 0.5]),
        )

    def run(wrap):
        envs = gym.make_vec("CartPole-v1", 2, "sync", {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP})
        return collect(wrap(envs), 200, behavior=Fixed([0.5, 0.5]), seed=0).next_observations

    if hasattr(gym.vector, "AutoresetMode"):
        assert_allclose(run(gym.wrappers.vector.DictInfoToList), run(lambda envs: envs))
