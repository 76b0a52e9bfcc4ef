"""Every form of a policy, and of the data, goes through one door."""

import warnings
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier
from stable_baselines3 import DQN

from gbe_agents import FQE, GBEAgent, ModelBased, evaluate, rank
from gbe_agents.cli import main
from gbe_gym import collect, logs
from gbe_gym.policies import EpsilonGreedy, Greedy, Softmax, as_policy
from tests.clinic import BEST, GAMMA, TARGET, clinic_frame, counted_value
from tests.linear_system import GAINS, POLICIES, exact, system_log
from tests.support import codes, random_env

STATES = len(BEST)


@cache
def vector_log():
    frame = clinic_frame()
    states = np.eye(STATES, dtype=np.float32)[frame["state"].to_numpy()]
    return {"obs": states, **{name: frame[name].to_numpy() for name in ("action", "reward", "done")}}


def scores():
    layer = torch.nn.Linear(STATES, 3, bias=False)
    layer.weight.data = 60 * torch.tensor(TARGET.T, dtype=torch.float32)
    return layer


def module():
    return torch.nn.Sequential(scores(), torch.nn.Dropout(0.5), torch.nn.Softmax(-1))


def dqn():
    env = gym.Env()
    env.observation_space, env.action_space = gym.spaces.Box(0, 1, (STATES,)), gym.spaces.Discrete(3)
    model = DQN("MlpPolicy", env, policy_kwargs={"net_arch": []}, buffer_size=1)
    model.q_net.q_net[0].load_state_dict({"weight": scores().weight, "bias": torch.zeros(3)})
    return model


def exported(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.suffix == ".pt":
            torch.jit.script(module()).save(path)
        else:
            torch.onnx.export(
                module().eval(), (torch.zeros(1, STATES),), path, input_names=["x"], dynamo=False, **options
            )
    return path


def chosen(rows):
    return BEST[rows.argmax(axis=1)]


def tree(labels=BEST):
    return DecisionTreeClassifier().fit(np.eye(STATES), labels)


FORMS = {
    "probabilities": lambda folder: lambda rows: rows @ TARGET,
    "booleans": lambda folder: lambda rows: rows @ TARGET > 0,
    "integers": lambda folder: chosen,
    "whole floats": lambda folder: tree(1.0 * BEST).predict,
    "a column": lambda folder: lambda rows: chosen(rows)[:, None],
    "actions and state": lambda folder: lambda rows: (chosen(rows), None),
    "a dict by action": lambda folder: lambda rows: {action: chosen(rows) == action for action in (2, 0, 1)},
    "a module": lambda folder: module(),
    "log-probabilities": lambda folder: torch.nn.Sequential(scores(), torch.nn.LogSoftmax(-1)),
    "a tensor with gradients": lambda folder: lambda rows: scores()(torch.tensor(rows)).softmax(-1),
    "a function of tensors": lambda folder: lambda rows: scores()(rows).argmax(1),
    "greedy scores": lambda folder: Greedy(scores()),
    "softmax of scores": lambda folder: Softmax(scores()),
    "predict_proba": lambda folder: tree(),
    "predict": lambda folder: SimpleNamespace(predict=chosen),
    "an SB3 model": lambda folder: dqn(),
    "its predict": lambda folder: dqn().predict,
    "TorchScript": lambda folder: exported(folder / "policy.pt"),
    "ONNX": lambda folder: exported(folder / "policy.onnx", dynamic_axes={"x": [0]}),
    "ONNX for one row": lambda folder: exported(folder / "policy.onnx"),
    "a table by row": lambda folder: vector_log()["obs"] @ TARGET,
}


@pytest.mark.parametrize("form", FORMS)
def test_one_policy_in_every_form_has_one_value(form, tmp_path):
    report = evaluate(vector_log(), target=FORMS[form](tmp_path), gamma=GAMMA)
    assert (report.value, report.warnings) == (pytest.approx(counted_value()), [])


@pytest.mark.parametrize(
    "make",
    [
        lambda: TARGET,
        lambda: dict(enumerate(BEST)),
        lambda: pd.DataFrame(TARGET[::-1], index=range(STATES)[::-1]),
        lambda: TARGET[clinic_frame()["state"].to_numpy()],
        lambda: torch.nn.Embedding.from_pretrained(torch.tensor(TARGET)),
        lambda: DecisionTreeClassifier().fit(np.arange(STATES)[:, None], BEST),
    ],
)
def test_the_forms_of_a_policy_over_numbered_states(make):
    assert evaluate(clinic_frame(), target=make(), gamma=GAMMA).value == pytest.approx(counted_value())


def test_a_table_by_row_follows_the_files_order():
    shuffled = clinic_frame().sample(fraction=1, shuffle=True, seed=0)
    report = evaluate(shuffled, target=TARGET[shuffled["state"].to_numpy()], gamma=GAMMA)
    assert report.value == pytest.approx(counted_value())
    nearly = evaluate(clinic_frame(), target=TARGET[shuffled["state"].to_numpy()][:-2], gamma=GAMMA)
    assert codes(nearly)[0] == "policy_in_doubt"


def test_a_module_is_left_as_it_was():
    network = module()
    network[2].eval()
    evaluate(vector_log(), target=network, gamma=GAMMA)
    assert [part.training for part in network.modules()] == [True, True, True, False]
    assert network[0].weight.grad is None


def test_a_classifier_that_lacks_an_action_gives_it_no_probability():
    labels = np.where(BEST == 1, 2, BEST)
    expected = evaluate(vector_log(), target=lambda rows: labels[rows.argmax(axis=1)], gamma=GAMMA)
    assert evaluate(vector_log(), target=tree(labels), gamma=GAMMA).value == expected.value
    soft = evaluate(vector_log(), target=LogisticRegression().fit(np.eye(STATES), BEST), gamma=GAMMA)
    assert "policy_read_as" in codes(soft, "note")


def test_a_function_that_draws_its_own_actions_is_averaged():
    expected = evaluate(clinic_frame(), target=np.full((STATES, 3), 1 / 3), gamma=GAMMA).value
    report = evaluate(clinic_frame(), target=lambda states: np.random.randint(3, size=len(states)), gamma=GAMMA)
    assert report.value == pytest.approx(expected, rel=0.02)
    assert "policy_read_as" in codes(report, "note")


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (scores, "Softmax.*Greedy"),
        (lambda: lambda rows: rows[:, 0] / 3, 'column for each action.*actions="continuous"'),
    ],
)
def test_an_ambiguous_result_says_how_to_settle_it(target, message):
    with pytest.raises(ValueError, match=message):
        evaluate(vector_log(), target=target(), gamma=GAMMA)


@pytest.mark.parametrize("broken", [lambda states: states.missing, lambda states: np.full((len(states), 3), np.nan)])
def test_a_candidate_that_fails_is_named_before_any_fit(broken):
    asked = []

    def sound(states):
        asked.append(len(states))
        return TARGET[states]

    with pytest.raises(ValueError, match="candidate 'new'"):
        rank(clinic_frame(), {"old": sound, "new": broken}, gamma=GAMMA)
    assert max(asked) <= 256


def test_every_form_of_data_takes_columns_and_ends(tmp_path):
    frame = clinic_frame().drop("done").rename({"reward": "profit"})
    halves = frame.filter(pl.col("episode") < 100), frame.filter(pl.col("episode") >= 100)
    frame.write_csv(tmp_path / "all.csv")
    for number, half in enumerate(halves):
        half.write_parquet(tmp_path / f"{number}.parquet")
    arrays = {name: frame[name].to_numpy() for name in frame.columns}
    settings = {"gamma": GAMMA, "columns": {"rewards": "profit"}, "ends": "terminal", "workers": 1}
    paths = sorted(tmp_path.glob("*.parquet"))
    for data in (frame, pd.DataFrame(arrays), arrays, list(halves), str(tmp_path / "all.csv"), paths, iter(paths)):
        assert rank(data, {"a": TARGET}, **settings).reports["a"].value == pytest.approx(counted_value())
    steps = replace(logs.read(clinic_frame()), terminated=np.zeros(len(frame), bool), episode_starts=None)
    assert evaluate(steps, target=TARGET, gamma=GAMMA, ends="step").episodes == len(frame)


def test_a_column_of_decisions_needs_no_target(tmp_path, capsys):
    frame = clinic_frame().with_columns(advice=BEST[clinic_frame()["state"].to_numpy()])
    settings = {"gamma": GAMMA, "columns": {"target_actions": "advice"}}
    assert evaluate(frame, **settings).value == pytest.approx(counted_value())
    assert rank(frame, {"advice": None, "table": TARGET}, **settings).differences["advice", "table"].value == 0
    with pytest.raises(ValueError, match="logged states alone"):
        evaluate(frame, method=ModelBased(), **settings)
    frame.write_csv(tmp_path / "log.csv")
    assert (
        main(["evaluate", str(tmp_path / "log.csv"), "--gamma", str(GAMMA), "--column", "target_actions=advice"]) == 0
    )
    assert f"{counted_value():.5g}" in capsys.readouterr().out


def test_continuous_decisions_are_judged_by_a_critic():
    data = replace(system_log(), target_actions=POLICIES["good"](system_log().observations))
    assert evaluate(data, gamma=0.9, method=FQE(updates=400, width=32)).value == pytest.approx(
        exact(data, GAINS["good"], 0.9), rel=0.2
    )


def test_several_whole_numbers_in_a_short_log_without_probabilities_are_a_table():
    frame = clinic_frame().with_columns(obs_0=pl.col("state") // 2, obs_1=pl.col("state") % 2).drop("state")
    assert len(frame) < 4096
    report = evaluate(frame, target=lambda rows: BEST[2 * rows[:, 0] + rows[:, 1]], gamma=GAMMA)
    assert report.value == pytest.approx(counted_value())


def test_the_agent_and_collect_take_the_same_forms(tmp_path):
    env, choices = random_env(0), np.array([0, 1, 1, 0, 1, 0])
    agents = [
        GBEAgent(env, target=target, values="action", seed=0).learn(500)
        for target in (EpsilonGreedy(choices, 2, 0), choices.take)
    ]
    np.testing.assert_array_equal(agents[0].theta, agents[1].theta)
    agents[1].save(tmp_path / "agent.gbe")
    assert GBEAgent.load(tmp_path / "agent.gbe", env, target=choices.take).report().value == agents[0].report().value
    data = collect(env, 50, behavior=torch.nn.Embedding.from_pretrained(torch.tensor(env.behavior)), seed=0)
    np.testing.assert_array_equal(data.behavior_probs, as_policy(env.behavior, data).logged_probs(data))
