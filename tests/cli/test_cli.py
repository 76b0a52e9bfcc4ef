import json

import gymnasium as gym
import numpy as np
import pytest

from gbe_agents import Bounded, GBEAgent, evaluate, rank
from gbe_agents.cli import main
from gbe_gym import logs
from scripts.stock import PROBLEMS
from tests import layouts
from tests.support import stock_log


@pytest.fixture
def gbe(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out) if "--json" in line else out

    return run


def test_evaluate_gives_the_agents_report(gbe, tmp_path):
    report = gbe("evaluate GBEToy-v0 --steps 5000 --bound 20 --seed 4 --json --logdir runs --plot out/a.png")
    expected = GBEAgent(gym.make("GBEToy-v0"), trace=Bounded(20), seed=4).learn(5000).report().to_dict()
    for name in ("value", "interval", "error", "bound"):
        assert report[name] == pytest.approx(expected[name])
    assert list(tmp_path.glob("runs/events.*")) and (tmp_path / "out/a.png").stat().st_size > 5000
    assert "still moving" in gbe("evaluate GBEToy-v0 --steps 5000 --method TDRC")


@pytest.mark.parametrize("target", ["target.csv", "european.csv", "target.npy", "target.json", "lake_policies:target"])
def test_a_collected_file_gives_the_report_of_the_python_api(gbe, tmp_path, target):
    lake = PROBLEMS["FrozenLake"]()
    np.savetxt("target.csv", lake.target, delimiter=",")
    np.save("target.npy", lake.target)
    np.save("behavior.npy", lake.behavior)
    (tmp_path / "target.json").write_text(json.dumps(lake.target.tolist()))
    (tmp_path / "lake_policies.py").write_text(f"print('chatter')\ntarget = {lake.target.tolist()}")
    rows = [";".join(map(str, [state, *row])).replace(".", ",") for state, row in enumerate(lake.target.tolist())]
    (tmp_path / "european.csv").write_text("\r\n".join([";0;1;2;3", *rows]), encoding="utf-16")
    gbe("collect FrozenLake-v1 run.csv --steps 3000 --behavior behavior.npy")
    report = gbe(f"evaluate run.csv --gamma 0.99 --target {target} --json --logdir runs")
    assert report == evaluate(stock_log("FrozenLake", 3000), gamma=0.99).to_dict() | {"source": "run.csv"}


def test_compare_runs_each_rule_on_one_trajectory(gbe, tmp_path):
    reports = gbe("compare GBEToy-v0 --steps 20000 --rule bound:0 --rule lambda:0 --rule bound:50 --json")
    assert reports["bound:0"]["error"] == reports["lambda:0"]["error"] > reports["bound:50"]["error"]
    assert "retrace" in gbe("compare GBEMountainCar-v0 --steps 5000 --plot car.png")
    assert {"car.png", "compare.png"} <= {path.name for path in tmp_path.iterdir()}


def test_rank_gives_the_table_the_json_and_the_plot_of_the_python_api(gbe, tmp_path):
    data, lake = stock_log("FrozenLake"), PROBLEMS["FrozenLake"]()
    logs.write(data, "run.parquet")
    np.save("target.npy", lake.target)
    line = "rank run.parquet --target uniform --target best=target.npy --horizon 100"
    expected = rank("run.parquet", {"uniform": np.full((16, 4), 0.25), "best": lake.target}, horizon=100)
    assert gbe(f"{line} --json --plot ranking.png") == expected.to_dict()
    assert gbe(line).strip() == str(expected)
    assert (tmp_path / "ranking.png").stat().st_size > 5000


def test_inspect_needs_no_target_and_no_discount(gbe, tmp_path):
    episodes = layouts.corridor(0)
    layouts.save([row | {"ward": 3} for row in layouts.d3rlpy_flags(episodes)], tmp_path / "run.csv")
    found, reached = gbe("inspect run.csv --json"), sum(one["terminated"] for one in episodes)
    counts = [sum(len(one["actions"]) for one in episodes), 60, reached, 60 - reached]
    assert [found[name] for name in ("steps", "episodes", "terminations", "time_limits")] == counts
    assert (found["columns"]["dones"], found["unused"], found["warnings"]) == (["episode_terminals"], ["ward"], [])
    assert "episode_terminals" in gbe("inspect run.csv")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate Nothing-v0", "doesn't exist"),
        ("evaluate missing.csv", "no such file"),
        ("evaluate run.csv", "no discount"),
        ("evaluate run.csv --gamma 2", "--gamma"),
        ("evaluate run.csv --gamma 0.9 --steps 5", "environments only"),
        ("evaluate run.csv --gamma 0.9 --column reward=x", "There is no field 'reward'"),
        ("evaluate run.csv --gamma 0.9 --target nowhere:policy", "No module named"),
        ("evaluate CartPole-v1 --behavior uniform", "--target"),
        ("evaluate GBEToy-v0 --method magic", "--method"),
        ("evaluate GBEToy-v0 --gamma 1 --steps 100", "does not exist"),
        ("compare GBEToy-v0 --rule bound", "wrong number"),
        ("collect GBEToy-v0 run.xlsx", "must end in"),
        ("evaluate run.csv --horizon 0", "--horizon"),
        ("evaluate run.csv --horizon 9 --ends step", "no end flags"),
        ("evaluate run.csv --horizon 9 --deterministic", "SB3 model.zip"),
        ("rank run.csv --gamma 0.9 --target uniform --target uniform", "same name"),
        ("frobnicate", "No such command"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(line, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logs.write(stock_log("FrozenLake", 3000), "run.csv")
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
