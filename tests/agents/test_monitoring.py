from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gbe_agents import TDRC, GBEAgent, evaluate
from gbe_agents.reports.events import TensorBoardWriter
from gbe_agents.theory import Problem
from gbe_gym import collect
from tests.support import codes, in_pieces


def test_daily_reports_make_one_series(tmp_path):
    env = gym.make("GBECollision-v0")
    data = collect(env, 3000, seed=0)
    settings = {"target": env.unwrapped.target, "tensorboard_log": tmp_path}
    reports = [evaluate(data[: 1000 * day], tensorboard_step=day, **settings) for day in (1, 2, 3)]
    lifts = EventAccumulator(str(tmp_path)).Reload().Scalars("estimate/lift")
    assert [(one.step, one.value) for one in lifts] == [
        (day, pytest.approx(report.lift.value)) for day, report in enumerate(reports, 1)
    ]
    with pytest.raises(ValueError, match="needs a folder"):
        evaluate(data, tensorboard_step=1)


def test_a_series_written_in_quick_succession_is_read_in_order(tmp_path):
    for day in range(120):
        writer = TensorBoardWriter(tmp_path, continues=True)
        writer.scalars({"lift": 1.0}, day)
        writer.close()
    lifts = EventAccumulator(str(tmp_path)).Reload().Scalars("lift")
    assert [one.step for one in lifts] == list(range(120))


@pytest.mark.parametrize("start", ["episodes", "visited"])
@pytest.mark.parametrize("env_id", ["GBEToy-v0", "GBECollision-v0"])
def test_an_agent_knows_the_behaviors_value(env_id, start):
    env = gym.make(env_id)
    data = collect(env, 30_000, seed=0)
    values = Problem(env, target=env.unwrapped.behavior).true_values
    truth = values[data.observations[data.episode_starts | (start == "visited")]].mean()
    report = in_pieces(GBEAgent(env), data, [1, 5000, 20_001]).report(start)
    assert report.behavior.interval[0] < truth < report.behavior.interval[1] < truth + 0.2
    assert report.lift.value == pytest.approx(report.value - report.behavior.value)
    assert report.behavior.value == pytest.approx(GBEAgent(env).update(data).report(start).behavior.value)


@pytest.mark.parametrize("method", [None, TDRC()])
def test_an_agent_warns_when_its_stream_has_changed(method, tmp_path):
    env = gym.make("GBECollision-v0")
    data = collect(env, 40_000, seed=0)
    assert "world_changed" not in codes(GBEAgent(env, method=method).update(data).report())
    GBEAgent(env, method=method).update(data[:25_000]).save(tmp_path / "agent")
    later = replace(data, rewards=np.asarray(data.rewards) * 3)[25_000:]
    assert "world_changed" in codes(GBEAgent.load(tmp_path / "agent", env).update(later).report())
