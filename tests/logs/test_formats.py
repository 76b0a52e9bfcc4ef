import gzip
import json
import warnings
from dataclasses import replace

import gymnasium as gym
import minari
import numpy as np
import polars as pl
import pytest
from minari.data_collector import EpisodeBuffer

from gbe_gym import collect, logs
from gbe_gym.data import text
from gbe_gym.logs import sheet
from gbe_gym.logs.episodes import sorting
from gbe_gym.policies import Fixed
from tests.support import assert_same_data, own_log, stock_log

SUFFIXES = ["csv", "tsv", "csv.gz", "jsonl", "jsonl.gz", "parquet", "npz"]


def nested(data):
    def shape(x):
        return {"Arm angle_1": x.reshape(-1, 2, 2), "rest": (x[:, 0], (x[:, 1] > 0).astype(int))}

    return replace(data, observations=shape(data.observations), next_observations=shape(data.next_observations))


SAMPLES = {
    "discrete": lambda: own_log("GBECollision-v0", 150),
    "box": lambda: stock_log("CartPole", 150),
    "continuous actions": lambda: replace(stock_log("Pendulum", 230), target_probs=None),
    "nested": lambda: nested(stock_log("CartPole", 150)),
}


@pytest.fixture(params=["one chunk", "many chunks"])
def chunking(request, monkeypatch):
    if request.param == "many chunks":
        monkeypatch.setattr(text, "BLOCK", 3000)
        monkeypatch.setattr(sheet, "MOST_ROWS", 37)
        monkeypatch.setattr(sorting, "WINDOW", 40_000)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("sample", SAMPLES)
def test_what_is_written_is_read_back(sample, suffix, tmp_path, chunking):
    logs.write(SAMPLES[sample](), tmp_path / f"run.{suffix}")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_same_data(logs.read(tmp_path / f"run.{suffix}"), SAMPLES[sample]())


def lines(change):
    return lambda csv: "\n".join(change(csv.splitlines())).encode()


VARIANTS = {
    "byte-order mark": lambda csv: csv.encode("utf-8-sig"),
    "UTF-16": lambda csv: csv.encode("utf-16"),
    "UTF-16 without a mark": lambda csv: csv.encode("utf-16-be"),
    "decimal commas": lambda csv: csv.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": lines(lambda rows: ['"' + r.replace(",", '","').replace(".", ",") + '"' for r in rows]),
    "tabs": lambda csv: csv.replace(",", "\t").encode(),
    "spaces after commas": lambda csv: csv.replace(",", ", ").encode(),
    "CRLF": lambda csv: csv.replace("\n", "\r\n").encode(),
    "CR": lambda csv: csv.replace("\n", "\r").encode(),
    "header case and spaces": lines(lambda rows: [rows[0].title().replace("_", " ").replace(",", " , "), *rows[1:]]),
    "title in a code page": lambda csv: ("Résultats, lundi\n\n" + csv).encode("cp1252"),
    "empty rows": lines(lambda rows: [rows[0], "", *rows[1:9], ",,,", " ", *rows[9:], "", ""]),
    "index column": lines(lambda rows: [f"{i - 1 if i else ''},{row}" for i, row in enumerate(rows)]),
    "trailing commas": lines(lambda rows: [row + ",," for row in rows]),
    "True": lambda csv: csv.replace("true", "True").replace("false", "False").encode(),
    "TRUE": lambda csv: csv.replace("true", "TRUE").replace("false", "FALSE").encode(),
    "1": lambda csv: csv.replace("true", "1").replace("false", "0").encode(),
    "1.0": lambda csv: csv.replace(",1,", ",1.0,").replace("true", "1.0").replace("false", "0.0").encode(),
    "gzip without its ending": lambda csv: gzip.compress(csv.encode()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_csv_as_people_save_it(variant, tmp_path, chunking):
    data, path = SAMPLES["box"](), tmp_path / "run.csv"
    logs.write(data, path)
    path.write_bytes(VARIANTS[variant](path.read_text()))
    assert_same_data(logs.read(path), data)


def rllib(data):
    episodes = np.cumsum(data.episode_starts)
    return {
        "obs": data.observations.astype(float).tolist(),
        "new_obs": data.next_observations.astype(float).tolist(),
        "actions": data.actions.tolist(),
        "rewards": data.rewards.tolist(),
        "terminateds": data.terminated.tolist(),
        "truncateds": data.truncated.tolist(),
        "eps_id": (2**62 - episodes).tolist(),  # neighbours that a float cannot tell apart
        "t": (np.arange(len(data)) - np.flatnonzero(data.episode_starts)[episodes - 1]).tolist(),
        "action_prob": data.behavior_probs.tolist(),
        "target_prob": data.target_probs.tolist(),
    }


@pytest.mark.parametrize("implied", [False, True])
@pytest.mark.parametrize("suffix", ["jsonl", "parquet", "csv"])
def test_interleaved_episodes_with_vectors_in_one_cell(suffix, implied, tmp_path, chunking):
    data = stock_log("CartPole", 700)
    data, path = data[: np.flatnonzero(data.terminated)[-1] + 1], tmp_path / f"run.{suffix}"
    frame = pl.DataFrame(rllib(data))
    frame = frame[np.argsort(frame["t"] + 25 * np.cumsum(data.episode_starts), kind="stable")]
    if implied:
        frame = frame.drop("new_obs")
        data = replace(
            data, next_observations=np.where(data.terminated[:, None], data.observations, data.next_observations)
        )
    if suffix == "csv":
        frame.with_columns(pl.Series(c, map(str, frame[c].to_list())) for c in frame.columns if "obs" in c).write_csv(
            path
        )
    else:
        (frame.write_ndjson if suffix == "jsonl" else frame.write_parquet)(path)
    assert_same_data(logs.read(path), data)


def test_rllib_batches_with_log_probabilities_and_dones(tmp_path):
    data, path = SAMPLES["box"](), tmp_path / "output.json"
    columns = rllib(data)
    columns |= {"action_logp": np.log(data.behavior_probs).tolist(), "dones": columns.pop("terminateds")}
    batches = [{"type": "SampleBatch"} | {k: v[t : t + 100] for k, v in columns.items()} for t in range(0, 400, 100)]
    path.write_text("\n".join(map(json.dumps, batches)))
    with pytest.warns(UserWarning, match="not used: type"):
        found = logs.read(path)
    np.testing.assert_allclose(found.behavior_probs, data.behavior_probs)
    assert_same_data(replace(found, behavior_probs=data.behavior_probs), data)


@pytest.mark.parametrize(
    "cell",
    [
        "[1.5, -2.0]",
        "(1.5,-2)",
        "[ 1.5 -2. ]",
        "[1.5\n -2e0]",
        "array([1.5, -2.], dtype=float32)",
        "[np.float32(1.5), np.float32(-2.0)]",
        "[1,5; -2]",
    ],
)
def test_lists_as_programs_print_them(cell, tmp_path):
    (tmp_path / "run.csv").write_text(f'obs,action,reward,terminated,truncated\n"{cell}",0,1,1,0\n')
    assert logs.read(tmp_path / "run.csv").observations.tolist() == [[1.5, -2]]


def test_d4rl_rows_without_a_next_observation_are_kept_and_counted(tmp_path, chunking):
    data = stock_log("Pendulum", 450)
    columns = {"observations": np.asfortranarray(data.observations), "actions": data.actions, "rewards": data.rewards}
    columns |= {"terminals": data.terminated, "timeouts": data.truncated, "infos/action_log_probs": np.zeros((450, 1))}
    np.savez(tmp_path / "run.npz", **columns)
    with pytest.warns(UserWarning, match="row 199: the record breaks off.* like this: 3"):
        found = logs.read(tmp_path / "run.npz")
    assert np.flatnonzero(found.broken_off).tolist() == [199, 399, 449]
    np.testing.assert_array_equal(found.next_observations[~found.broken_off], data.next_observations[~found.broken_off])
    assert np.flatnonzero(found.truncated).tolist() == [199, 399]
    assert np.flatnonzero(found.episode_starts).tolist() == [0, 200, 400]


def test_own_column_names(tmp_path):
    (tmp_path / "run.csv").write_text("x,v,a,r,reward,over,truncated,mu\n1,2,0,5,6,no,0,0.5\n3,4,1,7,8,yes,0,0.25\n")
    names = {"observations": "v,x", "actions": "a", "rewards": "r", "terminated": "over", "behavior_probs": "mu"}
    with pytest.warns(UserWarning, match="not used: reward"):
        data = logs.read(tmp_path / "run.csv", names)
    assert (data.next_observations[0].tolist(), data.rewards.tolist(), data.behavior_probs[1]) == ([4, 3], [5, 7], 0.25)


def test_minari_datasets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env, data = gym.make("GBECollision-v0"), own_log("GBECollision-v0", 400)
    edges, episodes = np.flatnonzero(data.episode_starts), []
    for part in map(lambda first, stop: data[first:stop], edges[:-1], edges[1:]):
        infos = {"behavior_prob": part.behavior_probs, "target_prob": part.target_probs, "discount": part.discounts}
        episodes.append(
            EpisodeBuffer(
                observations=np.append(part.observations, part.next_observations[-1]),
                actions=part.actions,
                rewards=part.rewards,
                terminations=part.terminated,
                truncations=part.truncated,
                infos={key: np.append(1.0, values) for key, values in infos.items()},
            )
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the author and other metadata
        minari.create_dataset_from_buffers("gbe/collision-v0", episodes, env=env)
    for path in (tmp_path / "gbe/collision-v0", "minari:gbe/collision-v0"):
        assert_same_data(logs.read(path), data[: edges[-1]])
    metadata = tmp_path / "gbe/collision-v0/data/metadata.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"total_steps": 9999}))
    with pytest.raises(ValueError, match="claims 9,999"):
        logs.read(tmp_path / "gbe/collision-v0")


def test_the_recorder_logs_a_users_own_loop(tmp_path):
    coin, target = Fixed([0.5, 0.5]), Fixed([0.1, 0.9])
    data = collect(gym.make("CartPole-v1", max_episode_steps=15), 1100, behavior=coin, target=target, seed=0)
    with logs.Recorder(gym.make("CartPole-v1", max_episode_steps=15), tmp_path / "run.csv", target=target) as env:
        env.reset(seed=0)
        for action in data.actions:
            if any(env.step(action, behavior_prob=0.5)[2:4]):
                env.reset()
        with pytest.raises(ValueError, match="row 1100: behavior_probs is 0"):
            env.step(0, behavior_prob=0.0)
        with pytest.raises(ValueError, match="at every step or at none"):
            env.step(0)
    assert_same_data(logs.read(tmp_path / "run.csv"), data)
