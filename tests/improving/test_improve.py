import json
import sqlite3
from pathlib import Path

import duckdb
import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.neighbors import KNeighborsClassifier

from gbe_agents import Learner, TreePolicy, evaluate, improve
from gbe_agents.cli import main
from gbe_gym import collect
from gbe_gym.envs import FiniteEnv
from tests.support import codes

AGE, PLAN = 'age "now"', "plan"
ONE_STEP = {"gamma": 1, "ends": "step"}
CALLS = ONE_STEP | {"columns": {"observations": [AGE, PLAN]}}


def gains(members):
    age = members[AGE].fillna(90)
    return np.where(members[PLAN] == "o'neil", (age - 40) / 20, -1)


def calls(seed, count=4000):
    rng = np.random.default_rng(seed)
    age = np.where(rng.random(count) < 0.1, np.nan, rng.uniform(20, 80, count))
    log = pd.DataFrame({AGE: age, PLAN: rng.choice(["basic", "o'neil", None], count)})
    called = rng.random(count) < 0.5
    reward = called * gains(log) + rng.normal(0, 0.5, count)
    return log.assign(action=np.where(called, "call", "wait"), reward=reward, calls=1 * called)


@pytest.fixture(scope="module")
def found():
    return improve(calls(0), depth=3, by=PLAN, **CALLS)


def test_the_lift_is_nearly_the_best_and_is_not_overstated(found, tmp_path):
    new = calls(1, 50_000)
    lift = np.mean(((found.policy(new) == "call") - 0.5) * gains(new))
    assert lift > 0.95 * np.mean(((gains(new) > 0) - 0.5) * gains(new))
    assert found.report.lift.interval[0] < lift < found.report.lift.interval[1] + 0.02
    assert found.verdict.decision == "switch" and found.changed == pytest.approx(0.5, abs=0.03)
    assert found.report.segments["basic"].lift.value == pytest.approx(0.5, abs=0.1)
    assert "or missing): call" in repr(found.policy)
    found.to_html(tmp_path / "page.html")
    assert "The rules" in (tmp_path / "page.html").read_text()


def test_sql_a_saved_file_and_polars_give_the_same_decisions(found, tmp_path):
    new = calls(2)
    expected, query = found.policy(new).tolist(), f"SELECT {found.policy.to_sql()} FROM new"
    database = sqlite3.connect(":memory:")
    new.to_sql("new", database)
    assert [row[0] for row in database.execute(query)] == [row[0] for row in duckdb.sql(query).fetchall()] == expected
    found.policy.save(tmp_path / "rule.policy")
    assert TreePolicy.load(tmp_path / "rule.policy")(pl.from_pandas(new)).tolist() == expected
    (tmp_path / "rule.policy").write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        TreePolicy.load(tmp_path / "rule.policy")


def test_a_policy_of_the_first_version_opens():
    policy = TreePolicy.load(Path(__file__).parents[1] / "data" / "policy-v1.policy")
    members = {"age": [30, 70, None, 70], "plan": ["full", "full", "full", "basic"]}
    assert policy(members).tolist() == ["wait", "call", "call", "wait"]


def test_a_budget_and_what_is_allowed_are_kept(tmp_path):
    def allowed(x):
        return {"call": ~(x[AGE] > 70)}

    found = improve(calls(0), allowed=allowed, budget={"calls": 0.1}, **CALLS)
    new = calls(1, 50_000)
    is_called = found.policy(new) == "call"
    assert is_called.mean() == pytest.approx(0.1, rel=0.1) and not is_called[new[AGE] > 70].any()
    assert gains(new)[is_called].mean() > 1
    assert len(found.plot(tmp_path / "budget.png").axes[0].lines[0].get_xdata()) > 5
    with pytest.raises(ValueError, match="keeps calls to -1"):
        improve(calls(0, 500), budget={"calls": -1}, **CALLS)


def test_on_a_small_table_it_equals_dynamic_programming():
    rng = np.random.default_rng(3)
    steps, rewards = rng.dirichlet(np.full(6, 0.3), (6, 3)), rng.normal(size=(6, 3))
    values = np.zeros((6, 3))
    for _ in range(200):
        values = rewards + 0.9 * steps @ values.max(axis=1)
    env = FiniteEnv(steps, rewards, behavior=[1 / 3] * 3, target=[1 / 3] * 3, gamma=0.9)
    policy = improve(collect(gym.wrappers.TimeLimit(env, 100), 20_000, seed=0)).policy
    assert policy(np.arange(6)).tolist() == values.argmax(axis=1).tolist() != rewards.argmax(axis=1).tolist()


def test_an_amount_stays_near_the_logged_ones():
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, 3000)
    dose = x + rng.normal(0, 0.3, 3000)
    policy = improve({"obs": x, "action": dose, "reward": dose + rng.normal(0, 0.1, 3000)}, **ONE_STEP).policy
    above = policy({"obs": x}) - x
    assert above.mean() > 0.5 and above.max() < 1.1


def noise(seed):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(rng.normal(size=(3000, 5)), columns=[f"obs_{n}" for n in range(5)])
    return log.assign(action=rng.integers(2, size=3000), reward=rng.normal(size=3000), pscore=0.5)


def boosted(log):
    names = list(log.columns[:5])
    models = [
        HistGradientBoostingRegressor(max_iter=40).fit(own[names], own["reward"]) for _, own in log.groupby("action")
    ]
    return lambda x: 1 * (models[1].predict(x[names]) > models[0].predict(x[names]))


def test_noise_gives_no_gain_and_a_model_fitted_on_it_is_warned():
    log = noise(0)
    assert improve(log, **ONE_STEP).verdict.decision == "keep"
    assert "fitted_on_this_log" in codes(evaluate(log, target=boosted(log), **ONE_STEP))
    assert not evaluate(log, target=boosted(noise(1)), **ONE_STEP).warnings
    low, high = evaluate(log, target=Learner(boosted), **ONE_STEP).lift.interval
    assert low < 0 < high


@pytest.mark.parametrize(("columns", "actions"), [(210, 2), (5, 24)])
def test_a_memorized_log_is_warned_with_many_columns_or_many_actions(columns, actions):
    rng = np.random.default_rng(0)
    x, action, reward = rng.normal(size=(2000, columns)), rng.integers(actions, size=2000), rng.normal(size=2000)
    log = {"obs": x, "action": action, "reward": reward, "pscore": np.full(2000, 1 / actions)}
    repeats_luck = KNeighborsClassifier(1).fit(x, np.where(reward > 0, action, (action + 1) % actions))
    assert "fitted_on_this_log" in codes(evaluate(log, target=repeats_luck.predict, **ONE_STEP))


@pytest.mark.parametrize("effect", [lambda x: 2 * np.sign(x[0] - x[1]), lambda x: 2 * np.sin(2 * x[0]) * x[1]])
def test_a_candidate_that_knows_more_than_the_log_is_not_accused_and_its_luck_is_allowed_for(effect):
    def effect_in(rows):
        return effect([rows["obs_0"], rows["obs_1"]])

    log = noise(0)
    log["reward"] += (log["action"] - 0.5) * effect_in(log)
    report = evaluate(log, target=lambda x: 1 * (effect_in(x) > 0), **ONE_STEP)
    assert report.lift.interval[0] > 0 and not report.warnings
    fitted, fresh = boosted(log), noise(1)
    low, high = evaluate(log, target=fitted, **ONE_STEP).lift.interval
    assert low < np.mean((fitted(fresh) - 0.5) * effect_in(fresh)) < high


def test_the_command_saves_a_policy_that_is_a_candidate(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls(0, 1500).rename(columns={AGE: "age"}).to_csv("log.csv", index=False)
    question = ["log.csv", "--gamma=1", "--ends=step", "--column=observations=age,plan", "--json"]
    assert main(["improve", *question, "--depth=2", "--save=rule.policy", "--sql=rule.sql"]) == 0
    assert json.loads(capsys.readouterr().out)["verdict"]["decision"] == "switch"
    assert main(["rank", *question, "--target=new=rule.policy", "--gate=new"]) == 0


@pytest.mark.parametrize("rare", ["basic", "full"])
@pytest.mark.parametrize("depth", [1, None])
def test_of_two_labels_a_rule_names_the_rarer_so_a_new_one_goes_with_the_commoner(rare, depth):
    rng = np.random.default_rng(0)
    common = "full" if rare == "basic" else "basic"
    plan = rng.choice([rare, common], 1000, p=[0.3, 0.7])
    action = rng.choice(["call", "wait"], 1000)
    reward = (action == "call") * np.where(plan == rare, 1, -1) + rng.normal(0, 0.3, 1000)
    log = pd.DataFrame({PLAN: plan, "action": action, "reward": reward})
    policy = improve(log, depth=depth, columns={"observations": [PLAN]}, **ONE_STEP).policy
    assert policy.to_sql() == f"""CASE WHEN "plan" = '{rare}' THEN 'call' ELSE 'wait' END"""
    assert policy(pd.DataFrame({PLAN: [rare, common, "student"]})).tolist() == ["call", "wait", "wait"]
