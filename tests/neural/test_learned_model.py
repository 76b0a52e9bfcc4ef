"""A kept model: as a method, in a file, as an environment, and for policies with a memory."""

import json
import pickle
import subprocess
import sys
import zipfile
from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gbe_agents import FQE, LSTD, GBEAgent, LearnedModel, ModelBased, evaluate, rank
from gbe_agents.cli import main
from gbe_agents.d3rlpy import ModelEvaluator
from gbe_agents.neural.model import fitting
from gbe_agents.neural.model.outcomes import Outcomes, Payment
from gbe_gym import Transitions, logs
from tests.linear_system import GAINS, NOISE, POLICIES, A, B, exact, system_log
from tests.support import codes

SAMPLE = Path(__file__).parents[1] / "data" / "model-v1"
METHOD, GOOD = ModelBased(updates=200, width=32), POLICIES["good"]


@cache
def model():
    return METHOD.fit(system_log())


def test_a_kept_model_answers_any_question_as_a_fresh_fit_would(monkeypatch):
    kept, fresh = model(), rank(system_log(), POLICIES, gamma=0.9, method=METHOD)
    monkeypatch.setattr(fitting, "fit", None)
    assert rank(system_log(), POLICIES, gamma=0.9, method=kept) == fresh
    low, high = evaluate(system_log(), target=GOOD, horizon=7, method=kept).interval
    assert low < exact(system_log(), GAINS["good"], horizon=7) < high
    assert "4,000 steps, 200 episodes" in repr(kept) and "Held-out scores" in repr(kept)


def test_one_network_that_runs_away_widens_the_interval_and_does_not_carry_off_the_value():
    broken = deepcopy(model())
    head = broken._fitted.simulator.dynamics.network.layers[-1]
    head.data[0, -1, :2] += 50  # the first network's bias for the change of each coordinate
    sound, report = (evaluate(system_log(), target=GOOD, gamma=0.9, method=kept) for kept in (model(), broken))
    assert report.value == pytest.approx(sound.value, rel=0.1)
    assert np.ptp(report.interval) > 3 * np.ptp(sound.interval)


def test_a_model_that_overpays_does_not_reproduce_the_log(monkeypatch):
    def overpaying(*arguments):
        onward, *rest = predict(*arguments)
        return Payment(onward + 1, *rest)

    predict = Outcomes.predict
    monkeypatch.setattr(Outcomes, "predict", overpaying)
    assert "poor_replay" in codes(evaluate(system_log(), target=GOOD, gamma=0.5, method=METHOD))


def test_other_data_get_a_note_and_other_spaces_an_error():
    data = system_log(seed=1)
    assert "other_data" in codes(evaluate(data, target=GOOD, gamma=0.5, method=model()), "note")
    narrow = replace(data, observations=data.observations[:, :1], next_observations=data.next_observations[:, :1])
    with pytest.raises(ValueError, match=r"fitted on observations of shape \[2\], but these data have .* \[1\]"):
        evaluate(narrow, target=lambda x: x, gamma=0.5, method=model())


def test_a_saved_model_gives_the_same_numbers_in_a_new_process(tmp_path):
    model().save(tmp_path / "model.gbem")
    logs.write(system_log(), tmp_path / "log.npz")
    (tmp_path / "mine.py").write_text(f"good = lambda x: x @ {GAINS['good'].T.tolist()}")
    line = ["evaluate", "log.npz", "--model", "model.gbem", "--target", "mine:good", "--gamma", "0.5", "--json"]
    code = f"from gbe_agents.cli import main; main({line})"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    expected = evaluate(system_log(), target=GOOD, gamma=0.5, method=model()).to_dict()
    assert json.loads(done.stdout) == expected | {"source": "log.npz"}, done.stderr


def test_a_file_of_version_2_keeps_its_timer():
    sample = SAMPLE.with_name("model-v2")
    report = evaluate(
        sample / "log.npz", target=lambda x: 0 * x, horizon=40, method=LearnedModel.load(sample / "model.gbem")
    )
    assert report.value == pytest.approx(json.loads((sample / "expected.json").read_text())["value"], rel=0.02)


def test_a_file_of_version_1_opens_and_answers_as_it_did():
    report = evaluate(SAMPLE / "log.npz", target=GOOD, gamma=0.5, method=LearnedModel.load(SAMPLE / "model.gbem"))
    assert report.value == pytest.approx(json.loads((SAMPLE / "expected.json").read_text())["value"], rel=0.02)
    assert "other_data" not in codes(report, "note")


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    whole = (SAMPLE / "model.gbem").read_bytes()
    (tmp_path / "cut").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "flipped").write_bytes(whole[:9000] + bytes([whole[9000] ^ 255]) + whole[9001:])
    GBEAgent(gym.make("GBEToy-v0")).save(tmp_path / "agent")
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("model.json", json.dumps({"format": "gbe-gym model", "version": 99}))
    causes = {"cut": "is damaged", "flipped": "is damaged", "agent": "is a saved agent", "newer": "Upgrade gbe-gym"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            LearnedModel.load(tmp_path / name)


def test_gbe_fit_saves_a_model_and_its_picture_and_spares_an_old_file(tmp_path, capsys):
    line = f"fit {SAMPLE / 'log.npz'} {tmp_path / 'm'} --updates 5 --logdir {tmp_path / 'runs'}".split()
    assert (main(line), main(line)) == (0, 2)
    assert "--overwrite" in capsys.readouterr().err and "not settled" in repr(LearnedModel.load(tmp_path / "m"))
    assert EventAccumulator(str(tmp_path / "runs")).Reload().Tags()["images"] == ["model/held_out_episodes"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_environment_passes_the_checks_and_pays_what_the_report_says():
    check_env(model().make_env().unwrapped)
    policy = SimpleNamespace(predict=lambda observations, **_: (GOOD(observations), None))
    env = model().make_env()
    env.reset(seed=0)
    returns, lengths = evaluate_policy(policy, env, n_eval_episodes=60, return_episode_rewards=True)
    report = evaluate(system_log(), target=GOOD, horizon=20, method=model())
    assert set(lengths) == {20} and abs(np.mean(returns) - report.value) < 3 * np.std(returns) / np.sqrt(60)


def test_the_environment_repeats_runs_in_a_vector_and_says_when_it_leaves_the_data():
    def run(action):
        envs = gym.vector.SyncVectorEnv([model().make_env] * 2)
        envs.reset(seed=3)
        steps = [envs.step(np.full((2, 1), action)) for _ in range(15)]
        return steps[-1][0], np.mean([step[4]["outside_data"] for step in steps])

    np.testing.assert_array_equal(run(0.0)[0], run(0.0)[0])
    assert run(0.0)[1] < 0.3 and run(2.5)[1] > 0.7


def test_the_environment_has_the_logs_limit_and_actions_and_can_go_to_another_process():
    env, data = pickle.loads(pickle.dumps(model().make_env())), system_log()
    assert env.spec.max_episode_steps == 20
    assert (env.action_space.low[0], env.action_space.high[0]) == pytest.approx(
        (data.actions.min(), data.actions.max())
    )
    np.testing.assert_array_equal(env.reset(seed=1)[0], model().make_env().reset(seed=1)[0])


class Hesitant:
    """Acts on the observation before the last."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        before = observation if state is None else np.where(episode_start[:, None], observation, state)
        return GOOD(before), observation


def test_a_policy_with_a_memory_gets_its_exact_value_and_other_methods_say_that_they_cannot_serve_it():
    data, late = system_log(), GAINS["good"]
    starts = np.tile(data.observations[data.episode_starts], 2)
    gain, moment, truth = np.hstack([0 * late, late]), starts.T @ starts / len(starts), 0.0
    closed = np.block([[A, B @ late], [np.eye(2), np.zeros((2, 2))]])
    for _ in range(10):
        truth -= np.trace(moment @ (np.diag([1, 1, 0, 0]) + 0.1 * gain.T @ gain))
        moment = closed @ moment @ closed.T + NOISE**2 * np.diag([1, 1, 0, 0])
    assert evaluate(data, target=Hesitant(), horizon=10, method=model()).value == pytest.approx(truth, rel=0.04)
    assert exact(data, GAINS["good"], horizon=10) != pytest.approx(truth, rel=0.04)
    for method in (LSTD(), FQE()):
        with pytest.raises(ValueError, match="it has a memory"):
            evaluate(data, target=Hesitant(), gamma=0.9, method=method)


def test_the_d3rlpy_evaluator_makes_one_estimate_for_each_epoch():
    evaluator, epochs = ModelEvaluator(system_log(), model(), gamma=0.9), []
    for name in ("weak", "good", "weak"):
        algo = SimpleNamespace(predict=POLICIES[name])
        epochs.append({key: one(algo, None) for key, one in evaluator.evaluators().items()})
    assert (len(evaluator.reports), evaluator.best_epoch) == (3, 2)
    assert epochs[1]["ope_low"] < exact(system_log(), GAINS["good"], 0.9) < epochs[1]["ope_high"]


def test_the_model_reads_history_under_a_delay_and_not_without_one():
    rng, states = np.random.default_rng(0), np.zeros((150, 21))
    actions = np.hstack([np.zeros((150, 1)), rng.uniform(-1, 1, (150, 20))])
    for t in range(20):
        states[:, t + 1] = 0.8 * states[:, t] + actions[:, t]  # that of the step before
    now, after, limits = states[:, :-1].reshape(-1, 1), states[:, 1:].reshape(-1, 1), np.arange(3000) % 20 == 19
    data = Transitions(now, actions[:, 1:].reshape(-1, 1), after[:, 0], after, limits & False, limits, None, None)
    report = evaluate(data, target=lambda x: 0.6 - 0.4 * x, horizon=4, method=ModelBased(updates=400, width=32))
    state = waiting = truth = 0.0
    for _ in range(4):
        state, waiting = 0.8 * state + waiting, 0.6 - 0.4 * state
        truth += state
    assert report.value == pytest.approx(truth, rel=0.05)
    assert "history_added" in codes(report, "note") and "not needed" in repr(model())
    assert "out_of_step" in codes(report, "note")
