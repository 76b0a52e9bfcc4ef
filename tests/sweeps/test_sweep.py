import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import joblib
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from typer.testing import CliRunner

from gbe_agents import (
    ABQ,
    ETD,
    HTD,
    LSTD,
    TD,
    TDRC,
    Bounded,
    Constant,
    GBEAgent,
    GTDa,
    GTDb,
    Horde,
    ProximalGTD2,
    Retrace,
    TreeBackup,
    sweep,
)
from gbe_agents.cli import app
from gbe_gym import collect
from gbe_gym.policies import Fixed
from tests.support import FEATURES, by_state, plain_gradient, random_log

STEPS = {"step_size": 2**-8, "x_step_size": 2**-7}
METHODS = [kind(**STEPS) for kind in (TD, ETD, GTDa, GTDb, HTD, ProximalGTD2)]
METHODS += [ETD(beta=0.5, bound=2, **STEPS), TDRC(beta=0.5, **STEPS)]
RULES = [Constant(0.7), Bounded(3, 0.95), Retrace(0.9, 1.5, 4), TreeBackup(0.9), ABQ(2.0)]
SETTINGS = {(i, j): (method, rule) for i, method in enumerate(METHODS) for j, rule in enumerate(RULES)}
BY_STEP_SIZE = {size: (TD(step_size=size), Constant(0.9)) for size in (0.001, 0.01, 10)}


def test_a_sweep_equals_the_agent_on_the_same_stream():
    env = gym.make("GBECollision-v0")
    study = sweep(env, SETTINGS | {"default": (ETD(), None)}, steps=2000, runs=2, points=2, seed=5, workers=1)
    data = collect(env, 2000, seed=6)[: study.steps[-1]]
    states, weights = env.unwrapped.error_weights()
    for label, (method, rule) in study.settings.items():
        gaps = GBEAgent(env, method=method, trace=rule).update(data).value(states) - env.unwrapped.true_values(states)
        assert study.errors[label][1, -1] == pytest.approx(np.sqrt(np.average(gaps**2, weights=weights)), rel=1e-3)


def falling(step):
    return 0.02 / (1 + step / 100)


def test_a_sweep_equals_a_horde_on_many_predictions():
    """Here most steps are left out, as they move nothing."""
    env = gym.make("GBEHighVarianceRooms-v0")
    settings = SETTINGS | {"scheduled": (TDRC(step_size=falling), Bounded(3)), "default rule": (GTDb(**STEPS), None)}
    study = sweep(env, settings, steps=3000, runs=1, points=1, workers=1)
    data = collect(env, 3000, seed=0)[:1500]
    for label in [*list(SETTINGS)[::3], "scheduled", "default rule"]:
        errors = Horde(env, method=settings[label][0], trace=settings[label][1]).update(data).errors()
        assert study.errors[label][0, 0] == pytest.approx(np.mean(list(errors.values())), rel=1e-3)


def test_kept_weights_of_a_recorded_stream_equal_the_plain_loop(monkeypatch):
    """The schedule is called in several pieces, and two runs share it."""
    monkeypatch.setattr("gbe_agents.sweeps.runs.SCHEDULED_AT_ONCE", 70)
    data, steps = random_log(3, 400), {"step_size": falling, "x_step_size": 0.03}
    settings = {
        "TDRC": (TDRC(**steps), Bounded(2)),
        "GTDa": (GTDa(radius=0.1, average=True, **steps), Bounded(2)),
        "GTDb": (GTDb(**steps), Constant(by_state)),
    }
    study = sweep(
        data, settings, runs=2, points=2, features=FEATURES["sparse"], gamma=0.9, keep_weights=True, workers=1
    )
    for name, (method, rule) in settings.items():
        history = plain_gradient(name, data[200:], rule, 0.9, falling, 0.03, method.radius or np.inf)[:150]
        expected = np.average(history, 0, np.arange(1, 151) ** 2) if method.average else history[-1]
        assert study.weights[name].shape == (2, 2, 1, 5)
        assert_allclose(study.weights[name][1, 1, 0], expected, atol=1e-6)
    with pytest.raises(ValueError, match="no true values"):
        study.best()


def test_any_environment_is_swept_against_given_true_values():
    env, truth = gym.make("CartPole-v1"), lambda x: 9 - 10 * abs(x[:, 2])
    asked = {"behavior": Fixed([0.5, 0.5]), "target": Fixed([0.4, 0.6]), "gamma": 0.9, "true_values": truth}
    asked["features"] = lambda x: np.column_stack([x, np.ones(len(x))])
    settings = {"td": (TD(step_size=0.01, theta0=np.ones(5)), Constant(0.5)), "lstd": (LSTD(), Bounded(5))}
    study = sweep(env, settings, steps=1000, points=1, workers=1, **asked)
    data = collect(env, 1000, behavior=asked["behavior"], seed=0)
    for label, (method, rule) in settings.items():
        values = GBEAgent(method=method, trace=rule, **asked).update(data[:500]).value(data.observations)
        assert study.errors[label][0, 0] == pytest.approx(
            np.sqrt(np.mean((values - truth(data.observations)) ** 2)), 1e-4
        )


def test_runs_that_are_threads_can_share_an_environment():
    def errors(workers):
        return sweep(gym.Wrapper(gym.make("GBECollision-v0")), BY_STEP_SIZE, steps=2000, runs=4, workers=workers).errors

    with joblib.parallel_config(backend="threading"):
        assert_allclose(errors(2)[0.01], errors(1)[0.01])


def test_each_sweep_has_rows_of_its_own_in_tensorboard_and_numpy_settings_count(tmp_path):
    settings = {"a": (TD(step_size=np.float32(0.25)), Bounded(np.int64(3)))}
    for _ in range(2):
        study = sweep(gym.make("GBECollision-v0"), settings, steps=200, workers=1, tensorboard_log=tmp_path)
    assert study.to_frame().select("step_size", "trace_bound").row(0) == (0.25, 3)
    boards = [EventAccumulator(str(file.parent)).Reload() for file in tmp_path.rglob("events*")]
    contents = [content for board in boards for content in board.PluginTagToContent("hparams").values()]
    assert len({parse_session_start_info_plugin_data(content).group_name for content in contents}) == 2


def test_no_setting_is_best_if_all_diverge():
    study = sweep(gym.make("GBECollision-v0"), {10: BY_STEP_SIZE[10]}, steps=2000, workers=1)
    assert "all diverged" in str(study)
    with pytest.raises(ValueError, match="Every setting diverged"):
        study.best()


def test_a_path_that_cannot_be_written_is_refused_before_any_run(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="cannot be written"):
        sweep(lambda run: pytest.fail("It ran."), BY_STEP_SIZE, steps=500, tensorboard_log=tmp_path / "file" / "runs")
    result = CliRunner().invoke(app, ["sweep", "GBERooms-v0", "--csv", str(tmp_path / "file" / "errors.csv")])
    assert "--csv" in f"{result.output}{result.exception}" and "mean error" not in result.output


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_workers_end_with_a_parent_that_is_killed():
    job = "import os, time; from gbe_gym.data.workers import open_mapper\n"
    job += "def work(): os.write(1, b'%d\\n' % os.getpid()); time.sleep(60)\n"
    job += "with open_mapper(2, None) as mapper: list(mapper(work, [(), ()]))"
    with subprocess.Popen([sys.executable, "-c", job], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        workers = [Path(f"/proc/{int(parent.stdout.readline())}/cmdline") for _ in range(2)]
        parent.terminate()
    deadline = time.monotonic() + 30
    while any(worker.exists() and worker.read_bytes() for worker in workers):
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_setting_that_diverges_is_marked_and_stops_no_other(tmp_path):
    env = gym.make("GBECollision-v0")
    study = sweep(env, BY_STEP_SIZE, steps=2000, runs=2, workers=2, tensorboard_log=tmp_path)
    alone = sweep(env, {0.01: BY_STEP_SIZE[0.01]}, steps=2000, runs=2, workers=1)
    assert study.diverged == [10] and study.to_frame()["diverged"].to_list() == [False, False, True]
    assert_allclose(study.errors[0.01], alone.errors[0.01])
    boards = [EventAccumulator(str(folder)).Reload() for folder in tmp_path.iterdir()]
    assert len(boards) == 3 and sum(bool(board.Tags()["scalars"]) for board in boards) >= 2
    assert len(study.plot(tmp_path / "study.png").axes) == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"settings": {"a": TD()}}, "must be \\(method, trace\\)"),
        ({"runs": 0}, "runs"),
        ({"steps": 10}, "too few"),
        ({"gamma": 0.5}, "needs true values"),
    ],
)
def test_bad_arguments_are_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        sweep(gym.make("GBECollision-v0"), **{"settings": BY_STEP_SIZE, "steps": 500, "runs": 1} | changes)


def test_the_command_runs_the_fields_grid(tmp_path):
    plot, csv = tmp_path / "sweep.png", tmp_path / "sweep.csv"
    flags = ["--steps", "400", "--runs", "1", "--workers", "1", "--plot", str(plot), "--csv", str(csv)]
    result = CliRunner().invoke(app, ["sweep", "GBECollision-v0", *flags])
    assert result.exit_code == 0 and "Proximal GTD2" in result.stdout
    assert plot.exists() and len(csv.read_text().splitlines()) > 10_000


def test_the_command_takes_a_problem_that_brings_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "import numpy as np\ndef one(x): return np.ones((len(x), 1))\ndef truth(x): return np.ones(len(x))"
    (tmp_path / "pole_sweep.py").write_text(code)
    line = (
        "sweep CartPole-v1 --steps 300 --runs 1 --workers 1 --gamma 0 --target uniform --behavior uniform --csv e.csv"
    )
    result = CliRunner().invoke(
        app, [*line.split(), "--features", "pole_sweep:one", "--true-values", "pole_sweep:truth"]
    )
    assert result.exit_code == 0, result.exception
    assert pl.read_csv("e.csv")["error"].min() < 0.01
