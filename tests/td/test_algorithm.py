"""A user's own gradient method."""

import math

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gbe_agents import Algorithm, Bounded, Constant, GBEAgent, GTDb, Horde, move, sweep
from tests.support import FEATURES, TARGET, by_state, own_log, plain_steps, random_log

STEPS = {"step_size": 0.01, "x_step_size": 0.02}


def gtdb(step):
    unexplained = (step.next_carry - step.rho * step.discount) * step.e_x
    theta = move(e=step.alpha * step.delta, next_phi=step.alpha * unexplained)
    x = move(e=step.eta * step.delta, phi=-step.eta * step.phi_x)
    return theta, x


def implicit_td(step):
    return move(e=step.alpha * max(-step.beta, min(step.delta, step.beta)) / (1 + step.alpha * abs(step.e_phi)))


def branching(step):
    if step.delta > 0:
        return move(e=step.alpha * math.tanh(step.delta))
    return move(e=step.alpha * step.delta, phi=-0.001)


@pytest.mark.parametrize("values", ["state", "action"])
def test_a_users_gtdb_equals_ours_in_an_agent(values):
    settings = {"gamma": by_state, "interest": by_state, "target": TARGET, "values": values, "trace": Bounded(2)}
    for steps in (STEPS, {}):
        own, ours = (
            GBEAgent(method=method, features=FEATURES["sparse"], **settings).update(random_log(0, 2000)).theta
            for method in (Algorithm(gtdb, **steps), GTDb(**steps))
        )
        assert_allclose(own, ours, rtol=1e-9)


def test_a_users_gtdb_equals_ours_in_a_horde_and_a_sweep():
    env, methods = gym.make("GBERooms-v0"), {"own": Algorithm(gtdb, **STEPS), "ours": GTDb(**STEPS)}
    own, ours = (Horde(env, method=one, trace=Bounded(3), seed=0).learn(1500).errors() for one in methods.values())
    assert own == pytest.approx(ours)
    study = sweep(env, {name: (one, Bounded(3)) for name, one in methods.items()}, steps=3000, points=1, workers=1)
    assert_allclose([study.errors[name][0, 0] for name in methods], np.mean(list(ours.values())), rtol=1e-4)
    assert "gtdb, Bounded" in str(study)


@pytest.mark.parametrize("update", [implicit_td, branching])
def test_other_functions_equal_their_plain_loops_in_an_agent_and_a_sweep(update):
    data, theta = random_log(2, 200), np.zeros(5)
    for traces, _, phi, after, rho, discount, reward in plain_steps(data[:100], Constant(0.8), 0.9):
        e, delta = traces[0], rho * (reward + discount * after @ theta - phi @ theta)
        if update is implicit_td:
            theta += 0.1 * np.clip(delta, -0.5, 0.5) * e / (1 + 0.1 * abs(e @ phi))
        else:
            theta += 0.1 * np.tanh(delta) * e if delta > 0 else 0.1 * delta * e - 0.001 * phi
    method, settings = Algorithm(update, step_size=0.1, beta=0.5), {"features": FEATURES["sparse"], "gamma": 0.9}
    assert_allclose(GBEAgent(method=method, trace=Constant(0.8), **settings).update(data[:100]).theta, theta)
    study = sweep(data, {0: (method, Constant(0.8))}, points=1, keep_weights=True, workers=1, **settings)
    assert_allclose(study.weights[0][0, 0, 0], theta, atol=1e-5)


def test_a_number_from_outside_is_read_when_the_algorithm_is_made():
    def scaled(factor):
        return Algorithm(lambda step: move(e=factor * step.alpha * step.delta), step_size=0.01)

    assert scaled(2)._update is scaled(2)._update
    assert_allclose(scaled(3)._update.fingerprint, 1.5 * scaled(2)._update.fingerprint)


def test_a_saved_agent_asks_for_its_function_and_knows_it(tmp_path):
    data, path = own_log("GBEToy-v0", 1000), tmp_path / "agent.gbe"
    agent = GBEAgent(gym.make("GBEToy-v0"), method=Algorithm(gtdb, **STEPS), trace=Bounded(2)).update(data[:501])
    agent.save(path)
    with pytest.raises(ValueError, match=r"update=\.\.\."):
        GBEAgent.load(path)
    with pytest.raises(ValueError, match="update gives other results"):
        GBEAgent.load(path, update=implicit_td)
    assert_allclose(GBEAgent.load(path, update=gtdb).update(data[501:]).theta, agent.update(data[501:]).theta)


@pytest.mark.parametrize(
    ("update", "cause"),
    [
        (lambda step: step.alpha * step.delta, "must return move"),
        (lambda step: move(e=step.error), "a step has next_carry, delta"),
        (lambda step: move(decay=step.alpha), "for x alone"),
        (3, "plain function"),
    ],
)
def test_a_faulty_function_is_refused_with_the_cause(update, cause):
    with pytest.raises(ValueError, match=cause):
        Algorithm(update)
