import subprocess
import sys
import tracemalloc

import gymnasium as gym
import pytest

from gbe_gym import logs
from gbe_gym.logs import tape
from tests.support import assert_same_data

CRASH = """
import os, sys
import gymnasium as gym
from gbe_gym import logs
envs = [logs.Recorder(gym.make("CartPole-v1"), path) for path in sys.argv[1:]]
for env in envs:
    env.reset(seed=0)
    for t in range(2500):
        if any(env.step(t % 2, behavior_prob=0.5)[2:4]):
            env.reset()
os._exit(1)
"""
SUFFIXES = ["csv", "jsonl.gz", "parquet", "npz"]


def play(env, count):
    env.reset(seed=0)
    for t in range(count):
        if any(env.step(t % 2, behavior_prob=0.5)[2:4]):
            env.reset()
    return env


@pytest.mark.filterwarnings("ignore:.*never closed")
def test_a_crash_loses_only_the_last_steps(tmp_path):
    paths = [tmp_path / f"run.{suffix}" for suffix in SUFFIXES]
    assert subprocess.run([sys.executable, "-c", CRASH, *paths]).returncode == 1
    expected = play(logs.Recorder(gym.make("CartPole-v1")), 2500).transitions
    for found in map(logs.read, paths):
        assert len(found) > 2500 - tape.ROWS_AT_ONCE
        assert_same_data(found, expected[: len(found)])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_closing_leaves_one_whole_file(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(tape, "ROWS_AT_ONCE", 64)
    with logs.Recorder(gym.make("CartPole-v1"), tmp_path / f"run.{suffix}") as env:
        so_far = play(env, 300).transitions
    expected = play(logs.Recorder(gym.make("CartPole-v1")), 300).transitions
    assert [path.name for path in tmp_path.iterdir()] == [f"run.{suffix}"]
    for found in (so_far, env.transitions, logs.read(tmp_path / f"run.{suffix}")):
        assert_same_data(found, expected)


def test_a_slow_loop_is_written_without_waiting_for_a_full_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(tape, "LONGEST_WAIT", -1)
    play(logs.Recorder(gym.make("CartPole-v1"), tmp_path / "run.csv"), 5)
    assert len(logs.read(tmp_path / "run.csv")) == 5


def test_written_steps_leave_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(tape, "ROWS_AT_ONCE", 100)
    env = play(logs.Recorder(gym.make("CartPole-v1"), tmp_path / "run.csv"), 200)
    tracemalloc.start()
    play(env, 2000)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2000 * 59 / 2  # half of what the rows take as arrays
