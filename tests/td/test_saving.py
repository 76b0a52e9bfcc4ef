import io
import json
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gbe_agents import LSTD, TDRC, Bounded, GBEAgent, GTDb
from gbe_agents.td.saving import schema
from gbe_agents.td.tally.sample import GOLDEN
from gbe_gym import logs
from gbe_gym.features import RandomFourier
from tests.support import (
    FEATURES,
    PHI,
    RULES,
    TARGET,
    assert_same_data,
    assert_same_report,
    codes,
    own_log,
    random_log,
    stock_log,
)

DATA = Path(__file__).parents[1] / "data"


SETTINGS = [{}, {"trace": Bounded(9), "method": LSTD(clip=5)}, {"method": GTDb(radius=50)}]


def numbers_in(path):
    with zipfile.ZipFile(path) as file:
        arrays = [np.load(io.BytesIO(file.read(name))).ravel() for name in file.namelist() if name.endswith(".npy")]
    return np.concatenate([array.astype(np.float32) for array in arrays if array.dtype.kind == "f"])


def numbers_of(report):
    """A message may quote a figure from the sample of observations, which a file does not hold as it was."""
    return report.to_dict() | {"findings": codes(report), "warnings": len(report.warnings)}


@pytest.mark.parametrize("steps", [1, 5, 40, 1000, 6000])
@pytest.mark.parametrize("settings", SETTINGS[1:])
def test_a_file_holds_no_row_at_any_age_and_opens_with_the_same_values(settings, steps, tmp_path):
    data = stock_log("CartPole", 7000)[:steps]
    features = RandomFourier.fit(data.observations[:1] + np.eye(4), n=20)
    agent = GBEAgent(gamma=0.99, features=features, **settings).update(data)
    agent.save(tmp_path / "agent.gbe")
    seen = np.vstack([data.observations, data.next_observations])
    assert not np.isin(seen, numbers_in(tmp_path / "agent.gbe")).all(axis=1).any()
    loaded = GBEAgent.load(tmp_path / "agent.gbe")
    assert_allclose(loaded.value(seen), agent.value(seen))
    assert (loaded.num_timesteps, loaded.report().value) == (steps, pytest.approx(agent.report().value))


def test_a_file_does_not_give_away_the_order_of_discrete_states(tmp_path):
    data = own_log("GBEToy-v0", 2000)
    GBEAgent(gym.make("GBEToy-v0")).update(data).save(tmp_path / "agent.gbe")
    sample = GBEAgent.load(tmp_path / "agent.gbe")._estimator.run.sample
    by_time = sample.observations[np.argsort(sample.keys * np.uint64(pow(int(GOLDEN), -1, 2**64)))]
    assert_array_equal(np.sort(by_time), np.sort(data.observations))
    assert np.mean(by_time == data.observations) < 0.1


@pytest.mark.parametrize("name", ["CartPole", "Taxi"])
def test_an_early_save_leaves_the_agent_alone_and_the_copy_learns_on(name, tmp_path):
    data = stock_log(name, 7000)
    settings = {"gamma": 0.99, "trace": Bounded(9)}
    agent, unsaved = (GBEAgent(**settings).update(data[:1000]) for _ in range(2))
    agent.save(tmp_path / "agent.gbe")
    loaded = GBEAgent.load(tmp_path / "agent.gbe").update(data[1000:]).report()
    assert_array_equal(agent.update(data[1000:]).theta, unsaved.update(data[1000:]).theta)
    low, high = agent.report().interval
    assert low < loaded.value < high and "stale_features" not in codes(loaded)


def test_features_that_were_fitted_to_a_few_rows_are_warned_of(tmp_path):
    data = stock_log("CartPole", 7000)
    GBEAgent(gamma=0.99).update(data[:50]).save(tmp_path / "agent.gbe")
    assert "first 50 rows" in " ".join(GBEAgent.load(tmp_path / "agent.gbe").update(data[50:]).report().warnings)


@pytest.mark.parametrize("name", ["CartPole", "Taxi"])
@pytest.mark.parametrize("settings", SETTINGS)
def test_saved_halfway_and_continued_equals_uninterrupted(settings, name, tmp_path):
    half = 5000
    data = stock_log(name, 7000)
    agent = GBEAgent(gamma=0.99, **settings).update(data[:half])
    agent.save(tmp_path / "agent.gbe")
    loaded = GBEAgent.load(tmp_path / "agent.gbe")
    assert_array_equal(loaded.update(data[half:]).theta, agent.update(data[half:]).theta)
    assert numbers_of(loaded.report()) == numbers_of(agent.report())


def test_functions_are_asked_for_by_name(tmp_path):
    rule, data, path = RULES["custom"], random_log(0), tmp_path / "agent.gbe"
    agent = GBEAgent(features=FEATURES["sparse"], trace=rule, gamma=0.9, target=TARGET, values="action")
    agent.update(data[:123]).save(path)
    with pytest.raises(ValueError, match=r"features=\.\.\., lam=\.\.\., memory=\.\.\."):
        GBEAgent.load(path)
    with pytest.raises(ValueError, match="features gives other results"):
        GBEAgent.load(path, features=lambda s: 2 * PHI[s], lam=rule.lam, memory=rule.memory)
    loaded = GBEAgent.load(path, features=FEATURES["sparse"], lam=rule.lam, memory=rule.memory)
    assert_array_equal(loaded.update(data[123:]).theta, agent.update(data[123:]).theta)


@pytest.mark.parametrize("env_id", ["GBEToy-v0", "GBEMountainCar-v0", "GBEBaird-v0"])
def test_a_loaded_agent_learns_on_from_fresh_steps(env_id, tmp_path):
    agent = GBEAgent(gym.make(env_id), seed=0).learn(5000)
    agent.save(tmp_path / "agent.gbe")
    loaded = GBEAgent.load(tmp_path / "agent.gbe", gym.make(env_id))
    assert loaded.report().to_dict() == agent.report().to_dict()
    assert GBEAgent.load(tmp_path / "agent.gbe").report().value == agent.report().value
    loaded.learn(5000)
    visits = [one._estimator.run.statistics.vectors[1] for one in (loaded, agent)]
    assert not np.allclose(visits[0], 2 * visits[1])  # as a replay of the seed would give


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    agent, path = GBEAgent(gym.make("GBEToy-v0"), seed=0).learn(5000), tmp_path / "agent.gbe"
    agent.save(path)
    before = path.read_bytes()

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        agent.learn(10).save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_damage_is_noticed_or_harmless(tmp_path):
    agent, path, noticed = GBEAgent(gym.make("GBEToy-v0"), method=TDRC(), seed=0).learn(5000), tmp_path / "a.gbe", 0
    agent.save(path)
    whole = path.read_bytes()
    for place in range(0, len(whole), len(whole) // 150):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            try:
                theta = GBEAgent.load(path).theta
            except ValueError as error:
                noticed += "damaged" in str(error)
            else:
                assert_array_equal(theta, agent.theta)
    assert noticed > 280


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "agent.gbe", "w") as archive:
        archive.writestr("agent.json", json.dumps({"format": "gbe-gym agent", "version": schema.VERSION + 1}))
    with pytest.raises(ValueError, match="newer gbe-gym"):
        GBEAgent.load(tmp_path / "agent.gbe")


@pytest.mark.parametrize("version", range(1, schema.VERSION + 1))
def test_files_of_every_released_version_open_and_resume(version):
    """tests/data/README.md says how these were made."""
    folder = DATA / f"v{version}"
    data = logs.read(folder / "toy.parquet")
    for path in folder.glob("short.*"):
        assert_same_data(logs.read(path), data[:40])
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        functions = {"partition": lambda s: s % 2} if name == "composite" else {}
        agent = GBEAgent.load(folder / f"{name}.gbe", **functions)
        rest = logs.read(folder / "car.parquet") if name in ("bumps", "fourier", "tiles") else data
        assert_allclose(agent.update(rest).value(rest.observations[:8]), expected, rtol=1e-6, atol=1e-9)
    resumed = GBEAgent.load(folder / "auto.gbe").update(data)
    fresh = GBEAgent(features=gym.make("GBEToy-v0").unwrapped.features).update(own_log("GBEToy-v0", 5300))
    assert_same_report(resumed.report(), fresh.report())
