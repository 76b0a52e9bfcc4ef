import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from typer.testing import CliRunner

from gbe_agents import (
    ABQ,
    ETD,
    HTD,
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


def test_a_sweep_equals_a_horde_on_many_predictions():
    env = gym.make("GBEHighVarianceRooms-v0")
    study = sweep(
        env, {label: SETTINGS[label] for label in list(SETTINGS)[::3]}, steps=3000, runs=1, points=1, workers=1
    )
    data = collect(env, 3000, seed=0)[:1500]
    for label, (method, rule) in study.settings.items():
        errors = Horde(env, method=method, trace=rule).update(data).errors()
        assert study.errors[label][0, 0] == pytest.approx(np.mean(list(errors.values())), rel=1e-3)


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
    [({"settings": {"a": TD()}}, "must be \\(method, trace\\)"), ({"runs": 0}, "runs"), ({"steps": 10}, "too few")],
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
