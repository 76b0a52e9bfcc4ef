import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from gbe_agents import rank
from gbe_agents.cli import main

TARGETS = {"good": [[0, 1]] * 2, "bad": [[1, 0]] * 2, "same": [[0.5, 0.5]] * 2}


def calls(count=4000):
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=count)
    reward = 1 + action + rng.normal(size=count)
    return pl.DataFrame({"state": rng.integers(2, size=count), "action": action, "reward": reward, "calls": action})


def rank_arguments(folder, *flags):
    calls().drop("calls").write_csv(folder / "log.csv")
    for name, table in TARGETS.items():
        (folder / f"{name}.json").write_text(json.dumps(table))
    targets = [f"--target={name}={name}.json" for name in TARGETS]
    return ["rank", "log.csv", "--ends=step", "--gamma=1", *targets, *flags]


@pytest.mark.parametrize(
    ("flags", "status"), [("good", 0), ("bad", 3), ("bad --margin 0.52", 4), ("bad --margin 1", 0), ("nobody", 2)]
)
def test_the_exit_status_is_the_gates(flags, status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(rank_arguments(tmp_path, "--gate", *flags.split())) == status


def test_json_and_markdown_hold_the_verdict_and_the_gate(tmp_path):
    arguments = rank_arguments(tmp_path, "--gate=bad", "--json", "--markdown=summary.md")
    command = [Path(sys.executable).with_name("gbe"), *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    result = json.loads(done.stdout)
    assert (result["verdict"]["decision"], result["verdict"]["candidate"]) == ("switch", "good")
    assert result["gate"]["status"] == done.returncode == 3
    summary = (tmp_path / "summary.md").read_text()
    assert "The gate is failed" in summary and '### Switch to "good"' in summary


def test_the_verdict_names_a_side_effect_and_few_of_many_rivals(tmp_path):
    targets = {f"rule {n}": np.array([[n / 1e5, 1 - n / 1e5], [0.01 - n / 1e5, 0.99 + n / 1e5]]) for n in range(30)}
    ranking = rank(calls(), targets, gamma=1, ends="step", outcomes=["calls"])
    assert "change calls by +9" in ranking.verdict.reason and ranking.verdict.reason.count('"rule') <= 5
    ranking.to_html(tmp_path / "page.html")
    assert "18 candidates with lower values" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(("effect", "is_fragile"), [(0.15, True), (3, False)])
def test_a_lift_that_a_weak_hidden_factor_would_undo_is_fragile(effect, is_fragile):
    rng = np.random.default_rng(0)
    age = rng.normal(size=8000)
    action = (age + 2 * rng.normal(size=8000) > 0).astype(int)
    log = {"obs": age, "action": action, "reward": age + effect * action + rng.normal(size=8000)}
    verdict = rank(log, {"always": lambda x: np.ones(len(x), int)}, gamma=1, ends="step").verdict
    assert verdict.decision == "switch" and ("fragile" in verdict.reason) == is_fragile
