import json
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gbe_agents import ETD, LSTD, Constant, GBEAgent, Horde, Prediction
from gbe_gym import collect


def test_each_prediction_equals_an_agent_of_its_own():
    env = gym.make("GBEToy-v0")
    target = env.unwrapped.target
    predictions = {"near": Prediction(target, gamma=0.5), "far": Prediction(target, gamma=0.95)}
    data, states = collect(env, 6000, seed=0), np.arange(21)
    values = Horde(env, predictions=predictions).update(data).value(states)
    for name, one in predictions.items():
        assert_allclose(
            values[name],
            GBEAgent(env, gamma=one.gamma, method=ETD()).update(replace(data, discounts=None)).value(states),
        )


def test_a_cumulant_takes_the_rewards_place():
    env = gym.make("GBEToy-v0")
    steps = Prediction(env.unwrapped.target, gamma=0.8, cumulant=lambda data: np.ones(len(data)))
    horde = Horde(env, predictions={"steps": steps}, method=LSTD(), trace=Constant(0), seed=0).learn(5000)
    assert_allclose(horde.value(np.arange(21))["steps"], 1 / (1 - 0.8))


def test_a_saved_horde_resumes_exactly(tmp_path):
    env = gym.make("GBERooms-v0")
    data = collect(env, 6000, seed=0)
    horde = Horde(env).update(data[:5000])
    horde.save(tmp_path / "horde")
    resumed = Horde.load(tmp_path / "horde", env).update(data[5000:])
    assert resumed.errors() == pytest.approx(horde.update(data[5000:]).errors())
    with pytest.raises(ValueError, match="other predictions"):
        Horde.load(tmp_path / "horde", gym.make("GBEToy-v0"))


def test_tensorboard_shows_each_error(tmp_path):
    horde = Horde(gym.make("GBERooms-v0"), seed=0, tensorboard_log=tmp_path).learn(5000)
    board = EventAccumulator(str(next(tmp_path.rglob("events*")).parent)).Reload()
    for name, error in horde.errors().items():
        assert board.Scalars(f"error/{name}")[-1].value == pytest.approx(error, rel=1e-5)


@pytest.mark.parametrize("env_id", ["GBERooms-v0", "GBEHighVarianceRooms-v0"])
def test_a_table_learns_the_rooms_true_values(env_id):
    env = gym.make(env_id)
    states = env.observation_space.n
    horde = Horde(env, features=lambda cells: np.eye(states)[cells], method=LSTD(), trace=Constant(0), seed=0)
    assert max(horde.learn(60_000).errors().values()) < 0.02


def test_a_horde_of_the_first_version_opens_and_resumes():
    folder, env = Path(__file__).parents[1] / "data" / "horde-v1", gym.make("GBECollision-v0")
    horde = Horde.load(folder / "horde.gbeh", env).update(collect(env, 300, seed=0)[200:])
    assert horde.errors() == pytest.approx(json.loads((folder / "expected.json").read_text()))
