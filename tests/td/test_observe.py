import copy

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gbe_agents import ETD, HTD, LSTD, TD, TDRC, Bounded, Constant, DivergenceError, GBEAgent, GTDb, Horde, Retrace
from gbe_gym import collect
from gbe_gym.collection.rows import member
from gbe_gym.policies import Fixed, Gaussian
from tests.support import assert_same_report, own_log

PHI = np.random.default_rng(0).normal(size=(8, 5)) * (np.random.default_rng(1).random((8, 5)) < 0.6)


def observe(learner, data, rows, knows_probs=True):
    for t in rows:
        ends = bool(data.terminated[t]), data.truncated[t]
        now, after = member(data.observations, t), member(data.next_observations, t)
        chance = data.behavior_probs[t] if knows_probs else None
        learner.observe(now, data.actions[t], data.rewards[t], after, *ends, behavior_prob=chance)
    return learner


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("GBEMountainCar-v0", {"method": TD(step_size=0.01), "trace": Bounded(3)}),
        ("GBECollision-v0", {"method": GTDb(step_size=lambda t: 0.1 / t**0.5, average=True), "trace": Retrace()}),
        ("GBECollision-v0", {"method": HTD(step_size=0.01), "trace": Constant(0.5), "features": lambda s: PHI[s]}),
        (
            "GBECollision-v0",
            {"method": TDRC(step_size=0.05), "trace": Bounded(2), "features": lambda s: sparse.csr_array(PHI[s])},
        ),
        ("GBERooms-v0", {"method": ETD(step_size=0.001), "trace": Constant(0.5), "interest": lambda s: s % 2}),
        ("GBEToy-v0", {"method": TD(step_size=0.01), "trace": Constant(0.5), "values": "action"}),
        ("GBEMountainCar-v0", {"method": LSTD(), "trace": Bounded(3)}),
        (
            "GBECollision-v0",
            {"method": LSTD(), "trace": Bounded(3), "features": lambda s: PHI[s] * [1, 1, 1, 1e-6, 1e3]},
        ),
    ],
)
def test_after_each_step_the_values_are_those_of_update(env_id, settings):
    data = collect(gym.make(env_id, max_episode_steps=17), 150, seed=0)
    agent, updated = (GBEAgent(env_id, **settings) for _ in range(2))
    for t in [t for t in range(150) if t % 15 != 11]:  # with jumps that no flag announces
        observe(agent, data, [t], knows_probs=t % 2)
        updated.update(data[t : t + 1])
        for states in (data.next_observations[t : t + 1], data.observations[t : t + 1], data.observations[:1]):
            assert_allclose(agent.value(states), updated.value(states), rtol=1e-5, atol=1e-8)
        if t % 40 == 0:
            assert_allclose(agent.theta, updated.theta, rtol=1e-5, atol=1e-8)
    assert agent.num_timesteps == 140
    assert_allclose(agent.value(data.observations), updated.value(data.observations), atol=1e-8)


@pytest.mark.parametrize("method", [TDRC(), LSTD()])
def test_with_defaults_it_ends_as_update_does_and_can_be_saved_or_copied_meanwhile(method, tmp_path):
    data = own_log("GBECollision-v0", 9000)
    agent, updated = GBEAgent("GBECollision-v0", method=method), GBEAgent("GBECollision-v0", method=method)
    observe(agent, data, range(1000))
    assert_allclose(agent.theta, updated.update(data[:1000]).theta)
    observe(agent, data, range(1000, 8000))
    assert_allclose(agent.value([2]), updated.update(data[1000:8000]).value([2]))
    observe(agent, data, range(8000, 8100)).save(tmp_path / "agent.gbe")
    updated.update(data[8000:])
    for one in (GBEAgent.load(tmp_path / "agent.gbe"), copy.deepcopy(agent), agent):
        observe(one, data, range(8100, 8500)).update(data[8500:])
        assert_allclose(one.theta, updated.theta)
        assert one.report().to_dict()["episodes"] == updated.report().episodes


def test_a_quick_value_stays_near_the_exact_one_while_defaults_are_open():
    data, agent = own_log("GBEToy-v0", 3000), GBEAgent("GBEToy-v0", method=TDRC())
    quick = observe(agent, data, range(3000)).value([3])
    assert quick == pytest.approx(agent.value([3, 3])[0], rel=0.05)


def test_structured_observations_continuous_actions_and_reused_arrays():
    cards = {"target": lambda hand: np.eye(2)[1 * (hand[0] < 17)], "behavior": Fixed([0.5, 0.5]), "gamma": 1}
    swings = {
        "target": Gaussian(lambda x: -x[:, 2:] / 9, 1.0),
        "behavior": Gaussian(lambda x: 0 * x[:, 2:], 1.0),
        "gamma": 0.5,
    }
    for env_id, settings in (("Blackjack-v1", cards), ("Pendulum-v1", swings)):
        data = collect(env_id, 600, behavior=settings["behavior"], seed=0)
        expected = GBEAgent(env_id, seed=0, **settings).update(data).report()
        agent = observe(GBEAgent(env_id, seed=0, **settings), data, range(600), knows_probs=False)
        assert agent._observer.waiting
        assert_same_report(agent.report(), expected)
    agent, now, after = GBEAgent("Pendulum-v1", seed=0, **swings), np.zeros(3, np.float32), np.zeros(3, np.float32)
    for t in range(600):
        now[:], after[:] = data.observations[t], data.next_observations[t]
        agent.observe(now, data.actions[t], data.rewards[t], after, False, data.truncated[t])
    assert_same_report(agent.report(), expected)


@pytest.mark.parametrize("method", [TD(step_size=0.01), LSTD()])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"reward": np.nan}, "row 20: rewards is NaN"),
        ({"action": 7}, "row 20: actions is 7"),
        ({"next_observation": 99}, "observations is 99"),
        ({"next_observation": np.zeros(2)}, "shape"),
        ({"behavior_prob": 0}, "cannot be 0"),
        ({"behavior_prob": -0.7}, "log-probabilities"),
        ({"terminated": 0.5}, "true or false"),
    ],
)
def test_a_bad_step_is_named_at_once_and_changes_nothing(method, change, cause):
    data = own_log("GBEToy-v0", 40)
    agent, updated = (GBEAgent("GBEToy-v0", method=method, trace=Constant(0.5)) for _ in range(2))
    step = {"action": 0, "reward": 5.0, "next_observation": 3, "terminated": False, "truncated": False}
    with pytest.raises(ValueError, match=cause):
        observe(agent, data, range(20)).observe(data.observations[20], **step | change)
    assert_allclose(observe(agent, data, range(20, 40)).theta, updated.update(data).theta)


def test_a_step_that_is_refused_late_is_lost_alone():
    data = own_log("GBEMountainCar-v0", 200)
    agent = GBEAgent(
        "GBEMountainCar-v0", trace=Constant(lambda s: np.where(s[:, 1] == data.next_observations[150, 1], 9, 0.5))
    )
    with pytest.raises(ValueError, match="lam is 9"):
        observe(agent, data, range(200)).report()
    assert agent.report().steps == 199


def test_divergence_is_raised_at_its_step():
    agent = GBEAgent("GBEBaird-v0", method=TD(step_size=0.5, theta0=np.ones(8)), trace=Constant(0))
    with pytest.raises(DivergenceError) as caught:
        observe(agent, own_log("GBEBaird-v0", 3000), range(3000))
    assert f"step {agent.num_timesteps + 1:,}" in str(caught.value) and np.isfinite(agent.theta).all()


def test_tensorboard_follows_the_steps(tmp_path):
    observe(GBEAgent("GBEToy-v0", tensorboard_log=tmp_path), own_log("GBEToy-v0", 5500), range(5500))
    steps = [one.step for one in EventAccumulator(str(tmp_path)).Reload().Scalars("error/value")]
    assert steps == [1, 1000, 2000, 3000, 4000, 5000]


@pytest.mark.filterwarnings("ignore:The prediction")
def test_a_horde_observes_as_it_updates():
    data = own_log("GBERooms-v0", 300)
    observed, updated = observe(Horde("GBERooms-v0"), data, range(300), False), Horde("GBERooms-v0").update(data)
    states = data.observations[:1]
    assert_allclose(list(observed.value(states).values()), list(updated.value(states).values()))
    assert_allclose(list(observed.theta.values()), list(updated.theta.values()), atol=1e-12)
