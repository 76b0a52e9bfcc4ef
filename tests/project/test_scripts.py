import importlib
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from scripts import demo
from scripts.paper import EXPERIMENTS
from scripts.paper.common import Study, overtakes


def test_the_demos_estimates_hold_the_exact_returns_and_it_ends_with_its_page(tmp_path, capsys):
    demo.main(tmp_path, scale=0.1)
    printed = capsys.readouterr().out
    rows = re.findall(r"random\W+([\d.]+)\W+([\d.]+) to ([\d.]+)\W+([\d.]+)", printed)
    value, low, high, exact = np.array(rows, float).T
    assert exact.tolist() == [0.74, 0.406, 0.15, 0.014] and np.abs(value - exact).max() < 0.1
    assert ((low <= exact) & (exact <= high)).all()
    errors = dict(re.findall(r"(bound 125|lambda 0)[^\w.]+([\d.]+)", printed))
    assert float(errors["bound 125"]) < float(errors["lambda 0"])
    assert "Switch to" in Path(printed.rpartition("browser: ")[2].strip()).read_text(encoding="utf-8")
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("ranking.png", "mountain_car.png"))
    assert len(list(tmp_path.glob("runs/*/events.out.*"))) == 4


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_of_the_papers_experiments_at_a_small_size(name, tmp_path):
    study = Study(tmp_path, scale=0.01)
    importlib.import_module(f"scripts.paper.{name}").run(study)
    assert list(tmp_path.glob("*.png"))
    assert study.results
    assert not any(np.isnan(figure).any() for figure in study.results.values())


def test_overtaking_counts_from_the_last_crossing():
    assert overtakes(np.array([3, 1, 3, 1, 1]), np.full(5, 2)) == 8000


@pytest.mark.filterwarnings("ignore:Off-policy evaluation")
@pytest.mark.parametrize("name", ["sb3_training", "sb3_greedy", "vector_environments"])
def test_the_examples_print_a_report(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "500"])
    runpy.run_module(f"scripts.examples.{name}", run_name="__main__")
    assert "95% interval" in capsys.readouterr().out
