import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gbe_agents
from gbe_agents import TD, TDRC, Auto, Bounded, Constant, DivergenceError, GBEAgent, GTDa, GTDb
from gbe_agents.theory import Problem
from gbe_gym import Transitions, collect
from gbe_gym.features import OneHot
from tests.support import (
    FEATURES,
    RULES,
    TARGET,
    by_state,
    changed,
    codes,
    in_pieces,
    own_log,
    plain_gradient,
    random_env,
    random_log,
)

NAMES = ["GTDa", "GTDb", "TDRC", "TD"]
BAIRD_START = np.array([1, 1, 1, 1, 1, 1, 10, 1.0])
ALTERNATING = Constant(lambda states: states)


@pytest.mark.parametrize("values", ["state", "action"])
@pytest.mark.parametrize("layout", FEATURES)
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_weights_equal_the_plain_loop(rule, layout, values):
    data = changed(random_log(1, 150), "truncated", -1, True)
    for name in NAMES:
        method = getattr(gbe_agents, name)(step_size=lambda t: 0.02 / (1 + t / 100), x_step_size=0.03)
        settings = {"gamma": by_state, "interest": by_state, "target": TARGET, "values": values}
        agent = in_pieces(GBEAgent(method=method, trace=rule, features=FEATURES[layout], **settings), data, [1, 2, 77])
        history = plain_gradient(
            name, data, rule, by_state, method.step_size, 0.03, np.inf, by_state, values == "action"
        )
        assert_allclose(agent.theta, history[-1], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("layout", FEATURES)
@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("kind", [GTDa, TDRC])
def test_projection_and_averaging_equal_the_plain_loop(kind, average, layout):
    """Every row here goes on from the one before, or follows an ending, so each next carry is as expected."""
    data = collect(random_env(0, states=9), 600, seed=0)
    data = changed(data, "truncated", -1, True)
    method = kind(step_size=lambda t: min(0.2, 100 / t), x_step_size=0.05, radius=0.1, average=average)
    agent = in_pieces(GBEAgent(method=method, trace=Bounded(2), features=FEATURES[layout]), data, [5, 300])
    history = plain_gradient(kind.__name__, data, Bounded(2), 0.85, method.step_size, 0.05, radius=0.1)
    assert np.linalg.norm(history, axis=1).max() == pytest.approx(0.1)
    assert_allclose(agent.theta, np.average(history, 0, np.arange(1, 601) ** 2) if average else history[-1], atol=1e-9)


@pytest.mark.parametrize("kind", [GTDa, GTDb])
def test_the_mean_update_is_the_negative_gradient_of_the_projected_error(kind):
    """With a tiny step for theta, x settles, and theta's drift over the run is its mean update."""
    env, rule, theta, steps = random_env(3), Constant(by_state), np.array([2.0, -1.0, 1.5]), 3_000_000
    operator = Problem(env).operator(rule)
    halved = [[operator.projected_error(theta + sign * 1e-5 * axis) ** 2 / 2 for sign in (1, -1)] for axis in np.eye(3)]
    gradient = np.subtract(*np.transpose(halved)) / 2e-5
    method = kind(step_size=lambda t: 1e-11 * (t > 500_000), x_step_size=1e-4, theta0=theta)
    drift = (GBEAgent(env, method=method, trace=rule, seed=0).learn(steps).theta - theta) / 1e-11 / (steps - 500_000)
    assert np.linalg.norm(drift + gradient) < 0.02 * np.linalg.norm(gradient)


@pytest.mark.parametrize("kind", [GTDa, GTDb])
def test_the_defaults_solve_the_toy_chain(kind):
    env = gym.make("GBEToy-v0")
    limit = Problem(env).operator(Constant(1)).lstd_limit()
    thetas = [GBEAgent(env, method=kind(), trace=Bounded(50), seed=s).learn(300_000).theta for s in range(10)]
    assert np.linalg.norm(thetas - limit, axis=1).mean() <= 0.08 * np.linalg.norm(limit)


def test_mountain_car_comes_near_lstd():
    env = gym.make("GBEMountainCar-v0")
    data, methods = collect(env, 6_000_000, seed=0), (None, TDRC(), GTDb(), GTDa(), GTDb(step_size=1e-3, average=True))
    lstd, tdrc, gtdb, gtda, stalled = (
        GBEAgent(env, method=m, trace=Bounded(25)).update(data).report() for m in methods
    )
    assert max(tdrc.error, gtdb.error) < 1.15 * lstd.error
    assert gtda.error < 1.5 * lstd.error < stalled.error
    assert not tdrc.warnings + gtdb.warnings
    assert stalled.warnings and stalled.interval is None


@pytest.mark.parametrize(
    ("method", "steps", "code"),
    [
        (TDRC(), 2000, "not_converged"),
        (TDRC(step_size=1e-5), 200_000, "weights_moving"),
        (TD(step_size=0.0, theta0=[3, 3, 3]), 20_000, "far_from_fixed_point"),
        (TD(step_size=0.003), 200_000, "weights_scatter"),
    ],
)
def test_weights_that_have_not_converged_get_a_warning_and_no_interval(method, steps, code):
    report = GBEAgent(random_env(0), method=method, seed=0).learn(steps).report()
    assert codes(report)[-1] == code
    assert report.interval is None


@pytest.mark.parametrize("kind", [GTDa, GTDb, TDRC, TD])
def test_converged_weights_get_an_interval_around_the_fixed_point(kind):
    env, rule = gym.make("GBECollision-v0"), Constant(0.5)
    report = GBEAgent(env, method=kind(), trace=rule, seed=0).learn(200_000).report()
    limit = (env.unwrapped.features(np.arange(4)) @ Problem(env).operator(rule).lstd_limit()).mean()
    assert report.interval[0] < limit < report.interval[1] < report.interval[0] + 0.05
    assert not report.warnings


@pytest.mark.parametrize(
    ("env_id", "rule", "theta"), [("GBEBaird-v0", Constant(0), BAIRD_START), ("GBETwoState-v0", ALTERNATING, [1, 1])]
)
def test_plain_td_diverges_where_the_gradient_methods_do_not(env_id, rule, theta):
    env = gym.make(env_id)
    agent = GBEAgent(env, method=TD(theta0=theta), trace=rule, seed=0)
    with pytest.raises(DivergenceError, match="step_size"):
        agent.learn(300_000)
    assert np.isfinite(agent.theta).all()
    operator = Problem(env).operator(rule)
    for kind in (GTDa, GTDb, TDRC):
        agent = GBEAgent(env, method=kind(theta0=theta), trace=rule, seed=0)
        early, late = (operator.projected_error(agent.learn(steps).theta) for steps in (10_000, 1_000_000))
        assert late < min(early, 0.01 * operator.projected_error(theta))


def test_too_large_a_step_is_an_error_that_names_the_setting():
    with pytest.raises(DivergenceError, match=r"Lower step_size \(now 0.5\)"):
        GBEAgent(gym.make("GBEToy-v0"), method=GTDa(step_size=0.5), seed=0).learn(50_000)


def test_default_step_sizes_and_bounds_follow_the_scale_of_the_features():
    data, values = own_log("GBEToy-v0", 20_000), []
    for scale in (1, 1000):
        agent = GBEAgent(method=GTDb(), features=lambda s, scale=scale: scale * np.eye(21)[s]).update(data)
        values.append(agent.value(np.arange(21)))
    assert_allclose(*values, rtol=1e-6)


def test_many_sparse_features_need_no_square_array():
    rng, zeros = np.random.default_rng(0), np.zeros(20_000, int)
    states = rng.integers(100_000, size=20_001)
    data = Transitions(states[:-1], zeros, zeros + 1, states[1:], zeros, zeros, zeros + 1, zeros + 1)
    GBEAgent(method=TDRC(), features=OneHot(100_000), gamma=0.9).update(data[:5000])
    tracemalloc.start()
    theta = GBEAgent(method=TDRC(radius=5), features=OneHot(100_000), gamma=0.9).update(data).theta
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert theta[states[:-1]].min() > 0
    assert peak < 50e6


def test_auto_is_for_lstd_only():
    with pytest.raises(ValueError, match="LSTD only"):
        GBEAgent(method=TDRC(), trace=Auto())
