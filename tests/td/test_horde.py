import json
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gbe_agents import ETD, HTD, LSTD, TD, TDRC, Bounded, Constant, GBEAgent, GTDb, Horde, Prediction
from gbe_gym import collect
from tests.support import BEHAVIOR, FEATURES, RULES, TARGET, by_state, changed, in_pieces, plain_gradient, random_log


def varied_predictions():
    """Eight, which differ in every way that predictions can."""
    cumulants = [None, lambda rows: rows.next_observations % 2]
    return {
        (i, j, k): Prediction(target, gamma, cumulants[k], [None, by_state][(i + k) % 2])
        for i, target in enumerate([TARGET, BEHAVIOR])
        for j, gamma in enumerate([0.6, lambda states: 0.9 * by_state(states)])
        for k in range(2)
    }


STEPS = {"step_size": 0.005, "x_step_size": 0.01}


@pytest.mark.filterwarnings("ignore:The prediction")
@pytest.mark.parametrize(
    ("method", "rule", "layout"),
    [
        (ETD(), None, "sparse"),
        (TD(radius=0.5, average=True, **STEPS), RULES["composite"], "dense"),
        (TDRC(), RULES["retrace varied"], "sparse"),
        (HTD(**STEPS), RULES["abq"], "sparse"),
        (TD(**STEPS), RULES["custom"], "sparse"),
        (LSTD(), None, "dense"),
    ],
)
def test_each_prediction_equals_an_agent_of_its_own(method, rule, layout):
    data = replace(random_log(0, 300 if rule is RULES["custom"] else 4500), target_probs=None)
    predictions, settings = varied_predictions(), {"method": method, "trace": rule, "features": FEATURES[layout]}
    values = in_pieces(Horde(predictions=predictions, **settings), data, [1, 77]).value(np.arange(9))
    for name, one in predictions.items():
        agent = GBEAgent(target=one.target, gamma=one.gamma, interest=one.interest, **settings)
        agent.update(replace(data, rewards=one.cumulant(data)) if one.cumulant else data)
        assert_allclose(values[name], agent.value(np.arange(9)), rtol=1e-7, atol=1e-10)


def test_more_predictions_than_one_block_holds_equal_the_plain_loop():
    data, gammas = changed(random_log(1, 150), "truncated", -1, True), np.linspace(0.3, 0.95, 21)
    predictions = {gamma: Prediction(TARGET, gamma) for gamma in gammas.tolist()}
    horde = Horde(predictions=predictions, method=GTDb(**STEPS), trace=Bounded(2), features=FEATURES["sparse"])
    for gamma, theta in in_pieces(horde, data, [1, 2, 77]).theta.items():
        assert_allclose(theta, plain_gradient("GTDb", data, Bounded(2), gamma, lambda t: 0.005, 0.01)[-1], atol=1e-12)


def test_it_warns_once_where_an_agent_would():
    env = gym.make("GBEMountainCar-v0")
    (expected,) = GBEAgent(env, method=ETD(), seed=0).learn(300_000).report().warnings
    horde = Horde(env, seed=0).learn(300_000)
    assert horde.warnings() == {"target": [expected]}
    with pytest.warns(UserWarning, match="'target' is in doubt") as caught:
        horde.value([[-0.5, 0.0]])
        horde.learn(10).value([[-0.5, 0.0]])
    assert len(caught) == 1
    assert Horde(gym.make("GBECollision-v0"), seed=0).learn(100_000).warnings() == {}


def test_it_warns_of_a_target_that_the_data_do_not_cover():
    env = gym.make("GBECollision-v0")
    predictions = {"forward": Prediction(env.unwrapped.target, 0.9), "turning": Prediction([[0.5, 0.5]] * 8, 0.9)}
    found = Horde(env, predictions=predictions, seed=0).learn(100_000).warnings()
    assert list(found) == ["turning"] and "mean importance ratio" in found["turning"][0]


def test_a_cumulant_cannot_change_the_rows_of_the_others():
    def cents(rows):
        rows.rewards[:] *= 100
        return rows.rewards

    horde = Horde(predictions={"cents": Prediction(TARGET, 0.9, cents)}, features=FEATURES["dense"])
    with pytest.raises(ValueError, match="read-only"):
        horde.update(random_log(0))
    assert horde.num_timesteps == 0


@pytest.mark.parametrize("method", [ETD(), LSTD()], ids=["lanes", "one by one"])
def test_a_file_keeps_any_names_and_knows_its_predictions(method, tmp_path):
    data, predictions, path = random_log(0, 500), varied_predictions(), tmp_path / "horde"
    horde = Horde(predictions=predictions, method=method, features=FEATURES["sparse"]).update(data)
    horde.save(path)
    loaded = Horde.load(path, predictions=dict(reversed(predictions.items())), features=FEATURES["sparse"])
    assert all(np.array_equal(theta, loaded.theta[name]) for name, theta in horde.theta.items())
    for part, other in {"gamma": 0.61, "target": BEHAVIOR, "interest": 2}.items():
        wrong = predictions | {(0, 0, 0): replace(predictions[0, 0, 0], **{part: other})}
        with pytest.raises(ValueError, match=rf"The {part} of \(0, 0, 0\) is not the one"):
            Horde.load(path, predictions=wrong, features=FEATURES["sparse"])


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


@pytest.mark.parametrize(("version", "saved_at", "end"), [(1, 200, 300), (2, 5000, 5300)])
def test_a_horde_of_every_released_version_opens_and_resumes(version, saved_at, end):
    folder, env = Path(__file__).parents[1] / "data" / f"horde-v{version}", gym.make("GBECollision-v0")
    horde = Horde.load(folder / "horde.gbeh", env).update(collect(env, end, seed=0)[saved_at:])
    assert horde.errors() == pytest.approx(json.loads((folder / "expected.json").read_text()))
    with pytest.raises(ValueError, match="The gamma of 'target'"):
        Horde.load(folder / "horde.gbeh", env, {"target": Prediction(env.unwrapped.target, 0.5)})


@pytest.mark.filterwarnings("ignore:The prediction")
@pytest.mark.parametrize(("name", "doubts"), [("lstd", []), ("td", ["The weights are still moving"])])
def test_a_horde_of_version_1_past_its_first_rows_has_its_values_and_only_true_warnings(name, doubts):
    folder, env = Path(__file__).parents[1] / "data" / "horde-v1", gym.make("GBECollision-v0")
    horde = Horde.load(folder / f"{name}.gbeh", env)
    assert [text.partition(":")[0] for text in horde.warnings().get("target", [])] == doubts
    values = horde.update(collect(env, 5300, seed=0)[5000:]).value(range(8))["target"]
    assert_allclose(values, json.loads((folder / "values.json").read_text())[name])
