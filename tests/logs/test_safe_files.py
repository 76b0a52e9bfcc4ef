"""Writing harms no file, and odd labels and lines are read as they were meant."""

import json
import stat

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

from gbe_agents.reports.plots import saved
from gbe_gym import logs
from gbe_gym.data import text
from gbe_gym.data.files import replacing

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.png"
    path.write_text("old")
    path.chmod(0o640)
    return path


def test_the_mode_stays(old):
    saved(Figure(), old)
    assert stat.S_IMODE(old.stat().st_mode) == 0o640 and old.read_bytes().startswith(b"\x89PNG")


def test_a_picture_that_fails_spares_the_old_one(old, monkeypatch):
    def full(self, file, **settings):
        file.write(b"half")
        raise OSError("The disk is full.")

    monkeypatch.setattr(Figure, "savefig", full)
    with pytest.raises(OSError, match="full"):
        saved(Figure(), old)
    assert old.read_text() == "old" and list(old.parent.iterdir()) == [old]


def test_an_interrupt_is_not_masked_and_polars_errors_name_the_file(old):
    with pytest.raises(KeyboardInterrupt), replacing(old):
        try:
            raise KeyboardInterrupt
        finally:
            raise ValueError("Can't close the ZIP file")
    with pytest.raises(OSError, match=r"old\.png could not be written"), replacing(old):
        raise pl.exceptions.ComputeError("parquet: underlying IO error")


@pytest.mark.parametrize("labels", [["'=a", "-b", "=SUM(A1)"], ["1.1", "1.10", "1.2"], ["0%", "10%", "5%"]])
def test_labels_stay_apart_and_never_become_formulas(labels, tmp_path):
    log = {"state": np.arange(30) % 2, "action": labels * 10, "reward": np.arange(30)}
    logs.write(logs.read(log, ends="step"), tmp_path / "log.csv")
    back = logs.read(tmp_path / "log.csv")
    assert back.source.action_labels[back.actions].tolist() == log["action"]
    assert ",=" not in (tmp_path / "log.csv").read_text()


def test_a_line_just_past_the_limit_is_refused_by_its_name(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 1000)
    monkeypatch.setattr(text, "BLOCK", 500)
    (tmp_path / "log.csv").write_text("state,action,reward\n0,0," + "a" * 1010 + "\n")
    with pytest.raises(ValueError, match="longer than the limit"):
        logs.read(tmp_path / "log.csv", ends="step")


def test_a_success_that_lapses_is_one_episode():
    done = np.tile([0] * 10 + [1, 1, 0, 1, 1, 1, 1], 12)
    log = {"episode": np.arange(204) // 17, "obs": np.tile(np.arange(17) / 9, 12), "action": np.arange(204) % 2}
    assert logs.read(log | {"reward": done, "done": done}).episode_starts.sum() == 12


def test_vowpal_wabbits_other_spellings(tmp_path):
    contexts = [
        {"user": [{"age": 30}, {"city": "Oslo"}], "_text": "hello"},
        {"user": [{"city": ""}], "_text": "bye", "vip": 1},
    ]
    lines = [
        {"_label_cost": -1, "_label_probability": 0.5, "_labelIndex": n % 2, "c": contexts[n % 2]} for n in range(10)
    ]
    path = tmp_path / "log.dsjson"
    path.write_text("\n".join(map(json.dumps, [{"RewardValue": 1, "EventId": "a"}, *lines])))
    data = logs.read(path)
    assert len(data) == 10 and ["bye", "hello"] in [one.tolist() for one in data.source.observation_labels.values()]
    path.write_text((json.dumps({"_label_ca": {"cost": 1, "action": 0.3}, "c": {}}) + "\n") * 2)
    with pytest.raises(ValueError, match="continuous actions"):
        logs.read(path)
