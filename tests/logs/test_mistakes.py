"""Each mistake gets the right answer, or a message with the file, the row, the column and the cure."""

import base64
import pickle
import re
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

from gbe_agents import TreeBackup, evaluate, evaluate_logs
from gbe_gym import collect, logs
from gbe_gym.policies.table_files import read_table
from scripts.stock import PROBLEMS
from tests.support import assert_same_report, stock_log

HEADER = "obs,action,reward,next_obs,terminated,truncated,action_prob,target_prob"
GOOD = "0,1,0.5,1,False,False,0.5,0.8"
PICKLED = base64.b64encode(pickle.dumps(np.zeros(4))).decode()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [HEADER, GOOD, "", "1,1,0,2,0,0,-0.69,0.8"],
            "row 4: action_prob (behavior_probs) is -0.69. If the column holds log",
        ),
        ([HEADER, GOOD, "1,1,0,2,0,0,0,0.8"], "row 3: action_prob (behavior_probs) is 0. The behavior took"),
        (
            [HEADER + ",action_logp", GOOD + ",-0.6931", GOOD + ",-0.2"],
            "row 3: action_prob is 0.5. That disagrees with action_logp",
        ),
        ([HEADER.replace("action_prob", "action_logp"), GOOD], "row 2: action_logp is 0.5. That is too high"),
        (["A title", HEADER, "1,1,2,2,0,0,,0.8"], "row 3: action_prob is empty"),
        ([HEADER, GOOD, "1,1,inf,2,0,0,0.5,0.8"], "row 3: reward is inf"),
        ([HEADER, GOOD, "1,left,0,2,0,0,0.5,0.8"], "row 3: action is 'left'. It must be a number"),
        ([HEADER, GOOD, "1,1,0,2,maybe,0,0.5,0.8"], "row 3: terminated is 'maybe'"),
        ([HEADER, GOOD, "1,1,0,5,2,0,0,0,5,0,8"], "row 3: there are more cells"),
        ([HEADER, GOOD, "1,1,0"], "row 3: terminated is empty"),
        ([HEADER, GOOD, '1,1,"1,234",2,0,0,0.5,0.8'], "row 3: reward is '1,234'. The comma is ambiguous"),
        (
            [HEADER.replace(",", ";"), "1;1;1.234.56;2;0;0;0,5;0,8"],
            "row 2: reward is '1.234.56'. Other numbers here have decimal commas",
        ),
        (
            [HEADER, *['"[1,2]",1,0,"[1,2]",0,0,1,1'] * 2, '"[1]",1,0,"[1,2]",0,0,1,1'],
            "row 4: obs is ['1']. The other rows hold 2",
        ),
        ([HEADER, f"{PICKLED},1,0,2,0,0,0.5,0.8"], "looks pickled"),
        ([HEADER + ",eps_id", GOOD + ",1.23457E+17"], "row 2: eps_id is '1.23457E+17'. A long id was saved as a float"),
        ([HEADER + ",eps_id,t", GOOD + ",a,0", GOOD + ",a,0"], "row 3: step 0 of this episode is also at row 2"),
        ([HEADER + ",Rewards", GOOD + ",1"], "columns 'reward' and 'Rewards' could both be rewards"),
        ([HEADER.replace("reward", "r"), GOOD], "--column rewards=NAME"),
        (["obs_0,obs_2,action,reward,done", "0,0,0,0,1"], "a number is missing among the columns"),
        ([HEADER, GOOD, "1,1,(2.5),2,0,0,0.5,0.8"], "row 3: reward is '(2.5)'. Brackets could mean"),
        ([GOOD, GOOD], "Add a header"),
        ([HEADER], "holds no complete transition"),
        ([], "is empty"),
        (["," * 100_001], "the limit is 100,000"),
    ],
)
def test_a_bad_csv_file(rows, message, tmp_path):
    (tmp_path / "run.csv").write_text("\n".join(rows))
    with pytest.raises(ValueError, match=r"run\.csv.*" + re.escape(message)):
        logs.read(tmp_path / "run.csv")


@pytest.mark.parametrize("suffix", ["parquet", "npz", "csv.gz", "jsonl"])
def test_a_file_that_is_cut_short(suffix, tmp_path):
    path = tmp_path / f"run.{suffix}"
    logs.write(stock_log("CartPole", 400), path)
    path.write_bytes(path.read_bytes()[:-77])
    with pytest.raises(ValueError, match=r"run\..*(damaged|row 400: this is not JSON)"):
        logs.read(path)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "run.npz", obs=np.array([Trap()]), actions=[0], rewards=[0], dones=[1])
    (tmp_path / "run.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("run.npz", "run.pkl"):
        with pytest.raises(ValueError, match="never read"):
            logs.read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b\nn/a,0.5\n0.5,0.5", "row 2: 'n/a,0.5' must hold"), ("0,1\n0.5,0.5", "could be a header")],
)
def test_a_policy_table_never_loses_or_gains_a_row(text, message, tmp_path):
    (tmp_path / "target.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "target.csv")


@cache
def limited():
    cartpole = PROBLEMS["CartPole"]()
    env = gym.make("CartPole-v1", max_episode_steps=40)
    return collect(env, 3000, target=cartpole.target, behavior=cartpole.behavior, seed=0)


def crossing(data):
    following = np.roll(data.observations, -1, axis=0)
    return replace(
        data, next_observations=np.where(np.roll(data.episode_starts, -1)[:, None], following, data.next_observations)
    )[:-1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: replace(d, behavior_probs=np.ones(len(d))), "behavior_probs is 1 here and on every row"),
        (
            lambda d: replace(d, target_probs=np.full(len(d), 0.8)),
            "target_probs / behavior_probs is above 1.*favourite",
        ),
        (
            lambda d: replace(d, terminated=d.terminated | d.truncated, truncated=d.truncated & False),
            "terminated is true after exactly 40 steps.*truncated",
        ),
        (crossing, "next_observations holds the first observation of the following episode"),
    ],
)
def test_mistakes_that_only_the_whole_log_shows(spoil, message, tmp_path):
    logs.write(spoil(limited()), tmp_path / "run.csv")
    found = evaluate_logs(tmp_path / "run.csv", gamma=0.9).warnings
    assert re.search(r"run\.csv, row \d+: " + message, "\n".join(found))
    assert not evaluate(limited(), gamma=0.9).warnings


def test_a_wrong_or_missing_next_observation_after_a_termination_does_no_harm(tmp_path):
    data = stock_log("CartPole", 1500)
    logs.write(crossing(data), tmp_path / "run.csv")
    assert_same_report(evaluate_logs(tmp_path / "run.csv", gamma=0.9), evaluate(data[:-1], gamma=0.9))
    (tmp_path / "run.csv").write_text("\n".join([HEADER, GOOD, "1,1,0,,1,0,0.5,0.8"]))
    assert logs.read(tmp_path / "run.csv").terminated.tolist() == [False, True]


def test_a_log_without_behavior_probabilities(tmp_path):
    lake, path = PROBLEMS["FrozenLake"](), tmp_path / "run.parquet"
    logs.write(replace(stock_log("FrozenLake"), behavior_probs=None), path)
    for settings in ({}, {"target": lake.target}, {"target": lake.target, "trace": TreeBackup()}):
        report = evaluate_logs(path, gamma=0.99, **settings)
        assert report.interval[0] < lake.true_value() < report.interval[1]
        assert not report.warnings
        assert ("estimated by counting" in report.notes[0]) == ("trace" not in settings)
    logs.write(replace(stock_log("Pendulum", 450), behavior_probs=None), path)
    with pytest.raises(ValueError, match=r"run\.parquet: there are no behavior_probs.*--target"):
        evaluate_logs(path, gamma=0.99)
