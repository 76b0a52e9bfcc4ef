"""Logs as other libraries lay them out."""

import itertools
import json
from dataclasses import replace
from functools import partial

import gymnasium as gym
import h5py
import minari
import numpy as np
import pandas as pd
import polars as pl
import pytest
from minari.data_collector import EpisodeBuffer
from numpy.testing import assert_allclose, assert_array_equal

from gbe_agents import evaluate, evaluate_logs
from gbe_gym import logs
from tests import layouts
from tests.layouts import TARGET, as_arrays, corridor, plain, save, steps, transitions, without
from tests.support import assert_same_report

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FLAT = [".csv", ".jsonl", ".json", ".parquet", ".npz", ".hdf5", ".xlsx"]
LAYOUTS = {
    "plain": (plain, FLAT),
    "ids and steps": (steps, FLAT),
    "interleaved": (layouts.interleaved, FLAT),
    "d3rlpy's flags": (layouts.d3rlpy_flags, FLAT),
    "SCOPE-RL's flags": (layouts.scope_rl_flags, FLAT),
    "reset rows": (layouts.reset_rows, FLAT),
    "flags a row early": (partial(layouts.shifted, by=-1), FLAT),
    "flags a row late": (partial(layouts.shifted, by=1), FLAT),
    "RLDS": (layouts.rlds, FLAT),
    "an episode a record": (layouts.whole_episodes, [".jsonl", ".json", ".parquet", ".h5"]),
    "RLlib's batches": (layouts.rllib_batches, [".jsonl"]),
}


def assert_reads_as(found, expected):
    """What follows a termination does not count."""
    assert len(found) == len(expected)
    for name in ("actions", "rewards", "terminated", "truncated", "episode_starts"):
        assert_array_equal(getattr(found, name), getattr(expected, name), name)
    assert_allclose(found.observations, expected.observations, atol=1e-12)
    onward = ~expected.terminated
    assert_allclose(found.next_observations[onward], expected.next_observations[onward], atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_random_log_split_over_files_at_random_reads_back_the_same(name, seed, tmp_path):
    (layout, suffixes), rng, episodes = LAYOUTS[name], np.random.default_rng(seed), corridor(seed, 40, seed % 2)
    rows, expected = layout(episodes), transitions(episodes)
    suffix = suffixes[(seed + list(LAYOUTS).index(name)) % len(suffixes)]
    edges = [0, *np.unique(rng.integers(1, len(rows), rng.integers(6))), len(rows)]
    paths = [save(rows[a:b], tmp_path / f"{a}{suffix}") for a, b in itertools.pairwise(edges)]
    last = -1 if "late" in name else None  # the last flag has no row to sit on
    assert_reads_as(logs.read(paths)[:last], expected[:last])


@pytest.mark.parametrize("workers", [1, 2])
def test_episodes_that_run_across_files_give_the_report_of_one_pass_and_each_note_once(workers, tmp_path):
    rows = [row | {"comment": "none"} for row in without(plain(corridor(0)), "next_obs")]
    paths = [save(rows[first : first + 97], tmp_path / f"{first}.csv") for first in range(0, len(rows), 97)]
    whole = evaluate_logs(save(rows, tmp_path / "whole.csv"), gamma=0.9, target=TARGET)
    parts = evaluate_logs(paths, gamma=0.9, target=TARGET, workers=workers)
    assert_same_report(parts, whole)
    assert len(parts.notes) == len(whole.notes) > 1


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("layout", [plain, layouts.whole_episodes])
@pytest.mark.parametrize("vectors", [False, True])
def test_a_frame_reads_as_the_file_does(library, layout, vectors):
    episodes = corridor(0, vectors=vectors)
    frame = library.DataFrame(layout(episodes))
    assert_reads_as(logs.read(frame), transitions(episodes))
    if not vectors:
        assert_same_report(*(evaluate(data, gamma=0.9, target=TARGET) for data in (frame, transitions(episodes))))


def in_lanes(vectors, *left_out):
    """Three environments' arrays side by side, shape (T, 3, ...), and their transitions one after another."""
    runs = [corridor(seed, vectors=vectors) for seed in range(3)]
    lanes = [as_arrays(without(plain(run), *left_out)[:400]) for run in runs]
    arrays = {name: np.stack([lane[name] for lane in lanes], axis=1) for name in lanes[0]}
    return arrays, [transitions(run)[:400] for run in runs]


@pytest.mark.parametrize("vectors", [False, True])
@pytest.mark.parametrize("form", ["time first", "environments first", "flat"])
def test_several_environments_side_by_side(form, vectors, tmp_path):
    arrays, lanes = in_lanes(vectors)
    forms = {"time first": lambda a: a, "environments first": lambda a: a.swapaxes(0, 1), "flat": np.concatenate}
    np.savez(tmp_path / "run.npz", **{name: forms[form](array) for name, array in arrays.items()})
    found = logs.read(tmp_path / "run.npz")
    for number, lane in enumerate(lanes):
        assert_reads_as(found[400 * number : 400 * number + 399], lane[:399])


@pytest.mark.parametrize("vectors", [False, True])
def test_environments_in_turn_with_no_id_step_or_next_observation_are_found_and_doubted(vectors, tmp_path):
    arrays, lanes = in_lanes(vectors, "next_obs")
    np.savez(tmp_path / "run.npz", **{name: np.concatenate(array) for name, array in arrays.items()})
    with pytest.warns(UserWarning, match="3 environments in turn"):
        assert_reads_as(logs.read(tmp_path / "run.npz")[:5], lanes[0][:5])


def test_sb3s_buffer_with_its_unused_tail(tmp_path):
    arrays, lanes = in_lanes(False)
    theirs = {"observations": arrays["obs"][..., None], "next_observations": arrays["next_obs"][..., None]}
    theirs |= {"actions": arrays["action"][..., None], "rewards": arrays["reward"], "timeouts": arrays["truncated"]}
    theirs["dones"] = arrays["terminated"] | arrays["truncated"]
    np.savez(tmp_path / "run.npz", **{n: np.concatenate([a, 0 * a]).astype(np.float32) for n, a in theirs.items()})
    with pytest.warns(UserWarning, match="1,200 rows of zeros"):
        found = logs.read(tmp_path / "run.npz")
    assert len(found) == 1200
    assert_reads_as(found[400:799], lanes[1][:399])


@pytest.mark.parametrize("vectors", [False, True])
def test_episodes_padded_to_one_length(vectors, tmp_path):
    episodes = corridor(0, vectors=vectors)
    arrays = [as_arrays(plain([one])) for one in episodes]

    def padded(array):
        return np.concatenate([array, np.zeros((layouts.LIMIT - len(array), *array.shape[1:]), array.dtype)])

    np.savez(tmp_path / "run.npz", **{name: [padded(one[name]) for one in arrays] for name in arrays[0]})
    assert_reads_as(logs.read(tmp_path / "run.npz"), transitions(episodes))


def test_d3rlpys_own_file_has_no_last_observations(tmp_path):
    episodes = corridor(0, vectors=True)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.update(columns=["observations", "actions", "rewards", "terminated"], num_episodes=60, version="2.1")
        for n, one in enumerate(episodes):
            file[f"observations_{n}"], file[f"terminated_{n}"] = one["obs"][:-1], one["terminated"]
            file[f"actions_{n}"], file[f"rewards_{n}"] = np.c_[one["actions"]], np.c_[one["rewards"]]
    found, whole = logs.read(tmp_path / "data.h5"), transitions(episodes)
    assert found.broken_off.tolist() == (whole.truncated & ~whole.terminated).tolist()
    known = np.where(found.broken_off[:, None], whole.next_observations, found.next_observations)
    assert_reads_as(replace(found, next_observations=known, broken_off=None), whole)


def test_a_tensor_column(tmp_path):
    if not hasattr(pl, "Extension"):
        pytest.skip("This polars reads an extension type as the lists that store it, and cannot write one.")
    episodes, tensor = corridor(0, vectors=True), pl.Extension("ray.data.arrow_tensor", pl.List(pl.Float64), "[2]")
    pl.DataFrame(plain(episodes)).with_columns(pl.col("obs", "next_obs").ext.to(tensor)).write_parquet(
        tmp_path / "a.pq"
    )
    assert_reads_as(logs.read(tmp_path / "a.pq"), transitions(episodes))


def test_json_lines_in_a_legacy_encoding(tmp_path):
    lines = (json.dumps(row | {"ward": "Hôtel-Dieu"}, ensure_ascii=False) for row in plain(corridor(0)))
    (tmp_path / "run.jsonl").write_text("\n".join(lines), encoding="cp1252")
    assert_reads_as(logs.read(tmp_path / "run.jsonl"), transitions(corridor(0)))


def test_batches_of_several_policies_get_a_message(tmp_path):
    batches = layouts.rllib_batches(corridor(0))
    batches[1]["policy_batches"]["rival"] = batches[1]["policy_batches"]["default_policy"]
    with pytest.raises(ValueError, match=r"row 2: .* several policies \(default_policy, rival\)"):
        logs.read(save(batches, tmp_path / "run.jsonl"))


def test_a_log_with_no_end_flags_is_offered_the_choices(tmp_path):
    episodes = [one for one in corridor(0) if one["terminated"]]
    path, data = save(without(steps(episodes), "terminated", "truncated"), tmp_path / "a.csv"), transitions(episodes)
    with pytest.raises(ValueError, match=r"--ends .* step, .* terminal, .* limit"):
        logs.read(path)
    assert_reads_as(logs.read(path, ends="terminal"), data)
    assert_reads_as(logs.read(path, ends="limit"), replace(data, terminated=data.truncated, truncated=data.terminated))
    with pytest.raises(ValueError, match="for a log with no end flags"):
        logs.read(save(steps(episodes), path), ends="step")


def test_a_bandit_log(tmp_path):
    rng = np.random.default_rng(0)
    context, action = rng.integers(5, size=4000), rng.integers(2, size=4000)
    reward = rng.random(4000) < 0.2 + 0.1 * context * action
    pl.DataFrame({"context": context, "action": action, "reward": 1 * reward, "pscore": 0.5}).write_csv(
        tmp_path / "a.csv"
    )
    report = evaluate_logs(tmp_path / "a.csv", ends="step", target=TARGET, gamma=0.9)
    assert report.interval[0] < 0.2 + 0.2 * 0.9 < report.interval[1] < report.interval[0] + 0.06
    assert (report.episodes, report.warnings) == (4000, [])


def test_a_minari_dataset_with_text_and_one_with_an_incomplete_episode(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    episodes, space = corridor(0, 5), gym.spaces.Dict(place=gym.spaces.Discrete(5), mission=gym.spaces.Text(9))
    buffers = [
        EpisodeBuffer(
            observations={"place": one["obs"], "mission": ["goal"] * len(one["obs"])},
            actions=one["actions"],
            rewards=one["rewards"],
            terminations=[row["terminated"] for row in steps([one])],
            truncations=[row["truncated"] for row in steps([one])],
        )
        for one in episodes
    ]
    minari.create_dataset_from_buffers("maze-v0", buffers, observation_space=space, action_space=gym.spaces.Discrete(2))
    with pytest.warns(UserWarning, match=r"observations\{mission\} is text"):
        assert_array_equal(logs.read("minari:maze-v0").observations["place"], transitions(episodes).observations)
    question = {"gamma": 0.9, "target": TARGET}
    assert evaluate_logs("minari:maze-v0", **question).value == evaluate(transitions(episodes), **question).value
    with h5py.File(tmp_path / "maze-v0/data/main_data.hdf5", "r+") as file:
        del file["episode_0/observations/place"]
        file["episode_0/observations/place"] = episodes[0]["obs"][:-1]
    with pytest.raises(ValueError, match="maze-v0, episode 0"):
        logs.read(tmp_path / "maze-v0")
