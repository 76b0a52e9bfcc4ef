"""Evidence about episodes that conflicts, or that only the data themselves hold."""

from functools import partial

import numpy as np
import pytest

from gbe_agents import evaluate, evaluate_logs
from gbe_gym import Transitions
from gbe_gym.data.remarks import worded
from gbe_gym.data.transitions import concatenate
from gbe_gym.logs.reader import Log
from tests import layouts
from tests.layouts import TARGET, corridor, plain, save, steps, transitions, without
from tests.support import codes, stock_log


def doubts(path):
    return " ".join(worded(concatenate(list(Log([path]))).source.remarks, doubts=True))


def test_patients_interleaved_by_time_with_an_id_under_an_unknown_name(tmp_path):
    episodes = corridor(0, 300)
    rows = [{"patient": f"p{row['episode']}"} | row for row in layouts.interleaved(episodes)]
    report = evaluate_logs(
        save(without(rows, "episode", "t", "next_obs"), tmp_path / "a.csv"), gamma=0.9, target=TARGET
    )
    assert report.interval[0] < layouts.corridor_value() < report.interval[1]
    assert report.episodes == 300
    assert "id" in codes(report, "note")


def test_rows_at_time_limits_that_were_dropped(tmp_path):
    episodes = corridor(0, 200)
    rows = without([row for row in plain(episodes) if not row["truncated"]], "truncated")
    found = evaluate_logs(save(rows, tmp_path / "a.csv"), gamma=0.9, target=TARGET)
    whole = evaluate(transitions(episodes), gamma=0.9, target=TARGET)
    assert found.episodes == 200
    assert found.baselines["behavior"] == pytest.approx(whole.baselines["behavior"], abs=0.2)


def shuffled(rows):
    return [rows[number] for number in np.random.default_rng(0).permutation(len(rows))]


@pytest.mark.parametrize("vectors", [False, True])
@pytest.mark.parametrize("disorder", [shuffled, lambda rows: rows[::-1], partial(sorted, key=lambda row: row["obs"])])
def test_rows_out_of_order_with_no_next_observation_id_or_step(disorder, vectors, tmp_path):
    rows = disorder(without(plain(corridor(0, 200, vectors)), "next_obs"))
    assert "time order" in doubts(save(rows, tmp_path / "a.parquet"))


def test_flags_that_conflict_with_other_columns_are_named_with_the_cure(tmp_path):
    rows, path = steps(corridor(0)), tmp_path / "a.csv"
    swapped = [row | {"terminated": row["truncated"], "truncated": row["terminated"]} for row in rows]
    assert "--column terminated=truncated" in doubts(save(swapped, path))
    early = [row | {"terminated": row["terminated"] or row["t"] == 2} for row in rows]
    assert "terminated ends 60 episodes that by episode and t go on" in doubts(save(early, path))


def independent(seed, bandit):
    rng, ends = np.random.default_rng(seed), np.arange(2000) % 50 == 49
    states = rng.normal(size=(2001, 3)) if seed % 2 else rng.integers(8, size=2001)
    flags = (ends | True, ends & False) if bandit else (ends & False, ends)
    return Transitions(states[:-1], rng.integers(2, size=2000), rng.random(2000), states[1:], *flags, None, None)


HEALTHY = {name: partial(stock_log, name, 2000) for name in ("FrozenLake", "Taxi", "CartPole", "Pendulum")}
HEALTHY |= {"bandit": partial(independent, bandit=True), "independent": partial(independent, bandit=False)}


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_log_raises_no_doubt_whatever_it_leaves_out(name, tmp_path):
    for seed in range(4):
        data, path = HEALTHY[name](seed), tmp_path / "run.npz"
        bare = {
            field: getattr(data, field) for field in ("observations", "actions", "rewards", "terminated", "truncated")
        }
        for more in ({}, {"next_observations": data.next_observations}, {"episode": data.episode_starts.cumsum()}):
            np.savez(path, **bare, **more)
            assert doubts(path) == ""


@pytest.mark.parametrize("lost", [0, 0.3])
def test_endings_that_lost_their_flags_are_doubted_and_a_repair_that_resets_the_machine_is_not(lost, tmp_path):
    rng, rows, wear = np.random.default_rng(0), [], 0.0
    for _ in range(4000):
        repairs, breaks = rng.random() < (0 if lost else 0.1), rng.random() < 0.03
        rows.append(
            {"obs": wear, "action": int(repairs), "reward": -wear, "done": bool(breaks and rng.random() >= lost)}
        )
        wear = 0.05 * rng.random() if repairs or breaks else wear + 0.2 * rng.random()
    assert ("jumps to where episodes start" in doubts(save(rows, tmp_path / "a.csv"))) == bool(lost)
