import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gbe_agents import LSTD, Bounded, Constant, GBEAgent, evaluate, rank
from gbe_gym import Transitions, collect
from gbe_gym.features import OneHot
from gbe_gym.policies import EpsilonGreedy, Fixed, Gaussian
from scripts.stock import PROBLEMS, exact_value, softened_optimum, stick_on_17, swing_up
from tests.support import assert_same_report, codes, in_pieces, own_log, quick_lake, stock_log, wide_log


def warned(report, code):
    return code in codes(report)


def test_frozen_lake_intervals_hold_the_truth():
    truth = PROBLEMS["FrozenLake"]().true_value()
    reports = [evaluate(collect(quick_lake(), 20_000, seed=seed)) for seed in range(60)]
    assert (
        sum(r.interval[0] <= truth <= r.interval[1] for r in reports) >= 52
    )  # fewer has a chance of 1% if each holds with 95%
    assert np.median([np.ptp(r.interval) for r in reports]) < 0.45 * truth
    assert sum(bool(r.warnings) for r in reports) <= 3


@pytest.mark.parametrize(("name", "truth"), [("CartPole", 85.7), ("Pendulum", -139)])
def test_continuous_observations_and_actions(name, truth):
    """The true values are means of rollouts, from `Stock.true_value`."""
    report = evaluate(wide_log(name, 20_000), gamma=0.99)
    assert report.value == pytest.approx(truth, rel=0.1)
    assert report.interval[0] < truth < report.interval[1]
    assert not report.warnings


@pytest.mark.parametrize("name", ["Taxi", "CartPole"])
def test_the_report_does_not_depend_on_how_the_data_arrive(name):
    data, agent = stock_log(name, 12_000), GBEAgent(gamma=0.99, seed=0)
    agent.update(data[:300]).report()  # a look before the defaults are fixed leaves no mark
    in_pieces(agent, data[300:], [1, 2000, 3795, 3796, 9000])
    own, whole = agent.report(), evaluate(data, gamma=0.99)
    assert_same_report(own, GBEAgent(gamma=0.99, seed=0).update(data).report())
    assert_same_report(evaluate((data[t : t + 5000] for t in range(0, 12_000, 5000)), gamma=0.99), whole)
    assert own.value == pytest.approx(whole.value)
    assert np.ptp(own.interval) == pytest.approx(np.ptp(whole.interval), rel=0.1)  # counts group their rows if they can


def test_auto_gives_the_weights_of_the_bound_that_it_reports():
    env, data = gym.make("GBEToy-v0"), own_log("GBEToy-v0", 300_000)
    agent = GBEAgent(env).update(data)
    assert agent.report().bound >= 25  # lower bounds are visibly biased here
    assert_allclose(agent.theta, GBEAgent(env, trace=Bounded(agent.report().bound)).update(data).theta, atol=1e-10)


def test_a_fixed_rules_interval_is_the_jackknifes():
    """20,480 rows make 20 equal blocks. With lambda 0, leaving one out is a plain refit."""
    data = own_log("GBEToy-v0", 20_480)

    def refit(block):
        agent = GBEAgent(trace=Constant(0), features=OneHot(21))
        return agent.update(data[: block * 1024]).update(data[(block + 1) * 1024 :]).value([3])[0]

    report = evaluate(data, trace=Constant(0), start=[3])
    half = stats.t.ppf(0.975, 19) * np.sqrt(19 * np.var([refit(block) for block in range(20)]))
    assert np.ptp(report.interval) / 2 == pytest.approx(half, rel=0.02)
    assert "noise alone" in str(report)


def test_baselines_equal_plain_loops():
    data = stock_log("FrozenLake")
    data = data[: np.flatnonzero(data.terminated)[-1] + 1]
    agent = GBEAgent(gamma=0.99, features=OneHot(16)).update(data)
    values, rows = agent.value(np.arange(16)), []
    for episode in np.split(np.arange(len(data)), np.flatnonzero(data.episode_starts)[1:]):
        weights = np.cumprod(data.target_probs[episode] / data.behavior_probs[episode])
        decay, rewards = 0.99 ** np.arange(len(episode)), data.rewards[episode]
        onward = 0.99 * values[data.next_observations[episode]] * ~data.terminated[episode]
        deltas = rewards + onward - values[data.observations[episode]]
        rows.append((decay @ rewards, weights * decay @ rewards, values[0] + weights * decay @ deltas, weights[-1]))
    returns, per_decision, robust, weights = np.array(rows).T
    assert agent.report().baselines == pytest.approx(
        {
            "behavior": returns.mean(),
            "per_decision_is": per_decision.mean(),
            "weighted_is": np.average(returns, weights=weights),
            "doubly_robust": robust.mean(),
            "lstd0": evaluate(data, gamma=0.99, trace=Constant(0)).value,
        }
    )


def test_the_value_is_a_mean_over_the_chosen_start():
    data = own_log("GBECollision-v0", 20_000)
    truth = 0.9 ** np.arange(7, -1, -1)
    assert evaluate(data).value == pytest.approx(truth[data.observations[data.episode_starts]].mean())
    assert evaluate(data, start="visited").value == pytest.approx(truth[data.observations].mean())
    assert evaluate(data, start=[6, 7]).value == pytest.approx(0.95)
    with pytest.raises(ValueError, match="never occurs"):
        evaluate(data, start=[55])


def test_tuple_observations():
    env, target = gym.make("Blackjack-v1"), EpsilonGreedy(stick_on_17, 2, 0.1)
    report = evaluate(collect(env, 6000, target=target, behavior=Fixed([0.5, 0.5]), seed=0), gamma=1)
    own = collect(env, 12_000, behavior=target, seed=1)
    assert report.interval[0] < own.rewards.sum() / own.terminated.sum() < report.interval[1]


def test_badly_scaled_constant_and_dict_coordinates_change_little():
    data = stock_log("CartPole", 12_000)

    def odd(x):
        return {"a": x[:, :2].astype(float) * [1e9, 1e-9] + [1e10, 0], "b": (x[:, 2:], np.full(len(x), 7.0))}

    strange = replace(data, observations=odd(data.observations), next_observations=odd(data.next_observations))
    assert evaluate(strange, gamma=0.99).value == pytest.approx(evaluate(data, gamma=0.99).value, rel=0.01)


def test_images_ask_for_a_feature_function():
    data, images = stock_log("FrozenLake")[:50], np.zeros((50, 32, 32, 3), np.uint8)
    with pytest.raises(ValueError, match="feature function"):
        evaluate(replace(data, observations=images, next_observations=images), gamma=0.9)


def test_a_deterministic_target_over_continuous_actions_is_told_how_to_smooth():
    with pytest.raises(ValueError, match="Gaussian"):
        evaluate(stock_log("Pendulum", 450), gamma=0.99, target=swing_up, method=LSTD())
    with pytest.raises(ValueError, match="Gaussian"):
        collect(gym.make("Pendulum-v1"), 10, target=swing_up, behavior=Gaussian(swing_up, 1))


@pytest.mark.parametrize("states", [slice(None), [13]])
def test_an_action_that_the_behavior_never_takes(states):
    target, behavior = softened_optimum("FrozenLake-v1", 0.1), softened_optimum("FrozenLake-v1", 0.6).copy()
    behavior[states] *= target[states] < 0.5
    policies = {"target": target, "behavior": behavior / behavior.sum(axis=1, keepdims=True)}
    agent = GBEAgent(gym.make("FrozenLake-v1"), gamma=0.99, seed=0, **policies)
    assert warned(agent.learn(3000).report(), "action_never_taken")
    with pytest.warns(UserWarning, match="never takes"):
        data = collect(gym.make("FrozenLake-v1"), 10_000, seed=0, **policies)
    assert {"ratio_below_one", "ratio_low_in_some_states"} & set(codes(evaluate(data, gamma=0.99)))


def test_a_state_that_the_data_never_leave():
    data = stock_log("FrozenLake")
    kept = {
        name: column[data.observations != 13] for name, column in vars(data).items() if isinstance(column, np.ndarray)
    }
    assert warned(evaluate(Transitions(**kept), gamma=0.99), "undetermined")


def test_a_start_far_outside_the_data():
    assert warned(evaluate(stock_log("CartPole", 5000), gamma=0.99, start=[[0, 40, 0, 0]]), "starts_outside_data")


def test_data_that_move_away_from_the_first_rows():
    data = stock_log("CartPole", 12_000)
    shift = 50.0 * (np.cumsum(data.episode_starts) > 150)[:, None]
    moved = replace(data, observations=data.observations + shift, next_observations=data.next_observations + shift)
    assert warned(evaluate(iter([moved]), gamma=0.99), "stale_features")
    assert not warned(evaluate(moved, gamma=0.99), "stale_features")


def test_a_value_that_the_rewards_do_not_allow():
    data = stock_log("CartPole", 5000)
    report = evaluate(data, gamma=0.99, features=lambda x: 1 + x[:, :1], start=[[-2, 0, 0, 0]])
    assert warned(report, "impossible")


def test_a_ladder_that_still_drifts():
    """One feature for a corridor of 3000 steps: every bound, up to the largest, changes the answer."""
    states = np.tile(np.arange(3000), 30)
    zeros, ends = np.zeros(len(states), int), states == 2999
    data = Transitions(states, zeros, zeros + 1, states + 1, ends, zeros, zeros + 1, zeros + 1)
    assert warned(evaluate(data, gamma=1, features=lambda s: np.ones((len(s), 1))), "still_drifting")


@pytest.mark.parametrize("name", ["FrozenLake", "CartPole", "Pendulum"])
def test_too_little_data_is_never_confident(name):
    data = stock_log(name, 450)
    with pytest.raises(ValueError, match="no transitions"):
        evaluate(data[:0], gamma=0.99)
    for rows in (1, 10, np.flatnonzero(data.episode_starts)[1]):
        report = evaluate(data[:rows], gamma=0.99)
        assert {"too_little_data", "few_episodes"} & set(codes(report))
        json.dumps(report.to_dict(), allow_nan=False)
        report.plot()


def test_few_episodes_and_few_rewards():
    assert warned(evaluate(stock_log("Pendulum", 3000), gamma=0.99), "few_episodes")
    data = stock_log("FrozenLake")
    assert warned(evaluate(replace(data, rewards=0 * data.rewards), gamma=0.99), "few_rewards")


def test_a_goal_that_the_behavior_never_reaches():
    """Every step costs 1, so without a termination the data say -100 with no noise at all. The truth is -76."""
    policies = {"target": EpsilonGreedy(lambda x: 2 * (x[:, 1] > 0), 3, 0.1), "behavior": Fixed(np.ones(3) / 3)}
    data = collect(gym.make("MountainCar-v0"), 6000, seed=0, **policies)
    assert warned(evaluate(data, gamma=0.99), "few_terminations")


@pytest.mark.parametrize("order", ["shuffled", "two environments in turn", "reversed"])
def test_rows_out_of_time_order(order):
    data, rows = stock_log("FrozenLake"), np.arange(20_000)
    rows = {"shuffled": np.random.default_rng(0).permutation(rows), "reversed": rows[::-1]}.get(
        order, rows.reshape(2, -1).T.ravel()
    )
    kept = {name: column[rows] for name, column in vars(data).items() if isinstance(column, np.ndarray)}
    assert warned(evaluate(Transitions(**kept | {"episode_starts": None}), gamma=0.99), "not_in_time_order")


def test_a_value_that_does_not_exist():
    with pytest.raises(ValueError, match="does not exist"):
        GBEAgent(gym.make("GBEToy-v0"), gamma=1, seed=0).learn(5000).report()


def test_candidates_are_ranked_with_intervals_on_their_differences():
    targets = {str(epsilon): softened_optimum("FrozenLake-v1", epsilon) for epsilon in (0.5, 0.1, 0.15)}
    ranking = rank(stock_log("FrozenLake"), targets, gamma=0.99)
    truth = {name: exact_value("FrozenLake-v1", table) for name, table in targets.items()}
    assert ranking.order == ["0.1", "0.15", "0.5"]
    for (one, other), (_, (low, high)) in ranking.differences.items():
        assert low < truth[one] - truth[other] < high
    assert ranking.reports["0.1"].interval[0] < ranking.reports["0.15"].interval[1]
    assert ranking.differences["0.1", "0.15"].interval[0] > 0
    assert json.loads(json.dumps(ranking.to_dict()))["order"] == ranking.order
    assert str(ranking).splitlines()[1].startswith("0.1 ")
