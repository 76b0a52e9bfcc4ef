"""ETD, HTD, proximal GTD2 and TDRC's beta, against plain loops written from their papers."""

import math

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gbe_agents import ETD, HTD, TD, TDRC, Bounded, Composite, Constant, GBEAgent, GTDb, ProximalGTD2
from gbe_gym import collect
from tests.support import in_pieces

ENV = gym.make("GBECollision-v0")
DATA = collect(ENV, 400, seed=0)
ALPHA, ETA, LAM = 0.01, 0.03, 0.7
STEPS = {"step_size": ALPHA, "x_step_size": ETA}


def transitions():
    """Yield the features, the next features times the discount, the reward, the ratio and the discount."""
    features = ENV.unwrapped.features
    discounts = 0.9 * ~DATA.terminated
    after = discounts[:, None] * features(DATA.next_observations)
    ratios = DATA.target_probs / DATA.behavior_probs
    yield from zip(features(DATA.observations), after, DATA.rewards, ratios, discounts, strict=True)


def plain_etd(beta, bound):
    theta, trace, follow_on, last_rho, last_discount = np.zeros(6), np.zeros(6), 0, 0, 0
    for phi, after, reward, rho, discount in transitions():
        decay = last_discount if beta is None else beta * (last_discount > 0)
        follow_on = min(decay * last_rho * follow_on, bound) + 1
        trace = rho * (last_discount * LAM * trace + (LAM + (1 - LAM) * follow_on) * phi)
        theta += ALPHA * (reward + theta @ (after - phi)) * trace
        last_rho, last_discount = rho, discount
    return theta


def plain_htd():
    (theta, x, trace, on_policy), last_discount = np.zeros((4, 6)), 0
    for phi, after, reward, rho, discount in transitions():
        trace = rho * (last_discount * LAM * trace + phi)
        on_policy = last_discount * LAM * on_policy + phi
        delta = reward + theta @ (after - phi)
        theta = theta + ALPHA * (delta * trace + (phi - after) * ((trace - on_policy) @ x))
        x = x + ETA * (delta * trace - (phi - after) * (on_policy @ x))
        last_discount = discount
    return theta


def plain_proximal():
    (theta, x, trace), last_discount = np.zeros((3, 6)), 0
    for phi, after, reward, rho, discount in transitions():
        trace = rho * (last_discount * LAM * trace + phi)
        half_theta, half_x = theta, x
        for _ in range(2):
            of_theta = (phi - after) * (trace @ half_x)
            of_x = (reward + half_theta @ (after - phi)) * trace - (phi @ half_x) * phi
            half_theta, half_x = theta + ALPHA * of_theta, x + ETA * of_x
        theta, x, last_discount = half_theta, half_x, discount
    return theta


def plain_tdrc(beta):
    (theta, x, trace), last_discount = np.zeros((3, 6)), 0
    for phi, after, reward, rho, discount in transitions():
        trace = rho * (last_discount * LAM * trace + phi)
        delta = reward + theta @ (after - phi)
        theta = theta + ALPHA * (delta * trace - (1 - LAM) * after * (trace @ x))
        x = x + ETA * (delta * trace - (phi @ x) * phi - beta * x)
        last_discount = discount
    return theta


def learned(method, trace=None):
    return in_pieces(GBEAgent(ENV, method=method, trace=trace or Constant(LAM)), DATA, [1, 2, 77]).theta


@pytest.mark.parametrize(("beta", "bound"), [(None, math.inf), (0.4, math.inf), (None, 2)])
def test_etd_equals_its_plain_loop(beta, bound):
    assert_allclose(learned(ETD(step_size=ALPHA, beta=beta, bound=bound)), plain_etd(beta, bound), rtol=1e-8)


def test_htd_and_proximal_gtd2_equal_their_plain_loops():
    assert_allclose(learned(HTD(**STEPS)), plain_htd(), rtol=1e-8)
    assert_allclose(learned(ProximalGTD2(**STEPS)), plain_proximal(), rtol=1e-8)


@pytest.mark.parametrize("beta", [0.3, 1, 5])
def test_tdrc_equals_its_plain_loop(beta):
    assert_allclose(learned(TDRC(beta=beta, **STEPS)), plain_tdrc(beta), rtol=1e-8)


def test_methods_reduce_to_one_another():
    assert_allclose(learned(TDRC(beta=0, **STEPS), Bounded(3)), learned(GTDb(**STEPS), Bounded(3)))
    assert_allclose(learned(ETD(step_size=ALPHA, bound=0), Bounded(3, 0.8)), learned(TD(**STEPS), Bounded(3, 0.8)))


@pytest.mark.parametrize("kind", [ETD, HTD])
def test_a_rule_without_one_lambda_is_refused(kind):
    with pytest.raises(ValueError, match="cannot run Composite"):
        learned(kind(), Composite(lambda states: states % 2, [Constant(0), Constant(1)]))


@pytest.mark.parametrize("method", [ETD(), ETD(beta=0.5, bound=3), HTD(), ProximalGTD2(), TDRC(beta=0.5)], ids=repr)
def test_a_saved_agent_resumes_exactly(method, tmp_path):
    data = collect(ENV, 6000, seed=1)
    agent = GBEAgent(ENV, method=method).update(data[:5003])
    agent.save(tmp_path / "agent.gbe")
    resumed = GBEAgent.load(tmp_path / "agent.gbe", ENV).update(data[5003:])
    assert_allclose(resumed.theta, agent.update(data[5003:]).theta, rtol=1e-9)


@pytest.mark.parametrize("kind", [ETD, TDRC, GTDb])
def test_the_default_steps_learn_nearly_as_fast_as_lstd(kind):
    data = collect(ENV, 5000, seed=2)
    by_lstd = GBEAgent(ENV, trace=Constant(0.9)).update(data).report().error
    assert GBEAgent(ENV, method=kind()).update(data).report().error < by_lstd + 0.05


def test_proximal_gtd2_takes_active_features_in_any_order_and_repeated():
    class Active:
        n_features, table = 6, np.random.default_rng(0).integers(6, size=(8, 3))
        table[::2].sort()

        def active(self, states):
            return self.table[states]

        def __call__(self, states):
            return np.eye(6)[self.active(states)].sum(axis=1)

    settings = {"method": ProximalGTD2(**STEPS), "trace": Constant(LAM)}
    found, expected = (GBEAgent(features=one, **settings).update(DATA).theta for one in (Active(), Active().__call__))
    assert_allclose(found, expected)
