"""No guess changes a value in silence: spare columns, steps in any unit, labels, lags and wild values."""

import re
import shlex
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbe_agents import ModelBased, evaluate
from gbe_agents.cli import main
from gbe_gym import logs
from tests.clinic import BEST, GAMMA, TARGET, clinic_frame, counted_value
from tests.linear_system import POLICIES, system_log
from tests.support import changed, codes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME = clinic_frame()
ROW = pl.int_range(pl.len())
NOISE = pl.Series(np.random.default_rng(0).integers(30, 42, len(FRAME)))
SPARE = [pl.col("state") // 2, pl.col("action"), pl.col("state").shift(-1, fill_value=0), ROW // 7, ROW % 5, NOISE]
SPARE += [pl.col("episode") % 4, pl.col("episode") * 100 + pl.col("step") // 3, pl.col("step") + 1]


def assert_right(data, target=TARGET, **settings):
    report = evaluate(data, target=target, gamma=GAMMA, **settings)
    assert (report.value, report.steps, report.warnings) == (pytest.approx(counted_value()), len(FRAME), [])
    return report


def cure(warning, number=0):
    """The options that a message offers, as `columns`."""
    option = re.findall(r"--column ('[^']*'|\S+?)[.,]?(?: |$)", warning)[number]
    return dict([shlex.split(option)[0].split("=")])


@given(st.dictionaries(st.sampled_from(["severity", "visit_id", "user", "ward", "t"]), st.sampled_from(range(9))))
def test_spare_columns_change_no_value(spare):
    columns = {name: SPARE[kind] for name, kind in spare.items()}
    assert_right(FRAME.with_columns(**columns).drop("episode", "step"))


def test_a_table_sorted_by_visit_is_regrouped_by_the_column_that_its_endings_close():
    frame = FRAME.sort("step", "episode").with_columns(ward=pl.col("episode") % 4)
    report = assert_right(frame.rename({"episode": "patient", "step": "visit"}))
    assert "id" in codes(report, "note")


@pytest.mark.parametrize("kind", [0, 1, 4, 5])
def test_a_column_that_is_only_named_like_a_step_does_not_sort_the_rows(kind):
    report = assert_right(FRAME.with_columns(t=SPARE[kind]).drop("step"))
    assert "no_step" in codes(report, "note")


@given(st.sampled_from([0.1, 0.25, 4, 3600]), st.sampled_from([0, 1, 17.5]), st.booleans())
def test_rescaling_the_steps_changes_no_value(unit, first, shuffled):
    frame = FRAME.with_columns(step=first + unit * pl.col("step"))
    assert_right(frame.sample(fraction=1, shuffle=True, seed=0) if shuffled else frame.drop("episode"))


@pytest.mark.parametrize("form", ["csv", "parquet", "pandas"])
def test_uneven_timestamps_order_the_rows(form, tmp_path):
    time = pl.datetime(2030, 1, 1) + pl.duration(days="episode", minutes=60 * pl.col("step") + NOISE)
    frame = FRAME.with_columns(seen=time).drop("step").sample(fraction=1, shuffle=True, seed=0)
    if form == "pandas":
        import pandas as pd

        data = pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns})
    else:
        getattr(frame, f"write_{form}")(data := tmp_path / f"log.{form}")
    assert_right(data, columns={"step": "seen"})


@given(st.permutations(range(5)), st.permutations(range(3)), st.sampled_from([0, 1, 10]), st.booleans())
def test_relabelling_states_and_actions_changes_no_value(states, actions, spacing, as_text):
    states = [f"ward {'abcde'[one]}" if as_text else 3 * one + spacing for one in states]
    actions = [["none", "fluids", "pressor"][one] if as_text else spacing * one + one + 1 for one in actions]
    frame = FRAME.with_columns(
        pl.col("state").replace_strict(dict(enumerate(states))),
        pl.col("action").replace_strict(dict(enumerate(actions))),
    )
    choices = {state: actions[best] for state, best in zip(states, BEST, strict=True)}
    assert_right(frame, lambda seen: np.array([choices[state] for state in seen.tolist()]))


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_words_keep_one_code_across_files_and_are_written_back(suffix, tmp_path):
    logs.write(
        logs.read({"obs": ["b", "c"], "action": ["y", "y"], "reward": [1, 2]}, ends="step"), tmp_path / f"1.{suffix}"
    )
    logs.write(
        logs.read({"obs": ["a", "c"], "action": ["x", "y"], "reward": [3, 4]}, ends="step"), tmp_path / f"2.{suffix}"
    )
    data = logs.read(sorted(tmp_path.iterdir()))
    assert (data.observations.tolist(), data.source.action_labels[data.actions].tolist()) == ([1, 2, 0, 2], [*"yyxy"])


def test_words_among_numbers_and_in_several_actions():
    frame = FRAME.with_columns(
        risk=pl.when(pl.col("state") > 2).then(pl.lit("high")).otherwise(pl.lit("low")),
        rest=pl.col("state") % 3,
        drug=pl.when(pl.col("action") == 2).then(pl.lit("B")).otherwise(pl.lit("A")),
        dose=pl.when(pl.col("action") == 1).then(pl.lit("full")).otherwise(pl.lit("half")),
    )
    choices = np.array([["A", "half"], ["A", "full"], ["B", "half"]])[BEST]
    columns = {"observations": "risk,rest", "actions": "drug,dose"}
    assert_right(frame, lambda seen: choices[3 * (seen[:, 0] == "high") + seen[:, 1].astype(int)], columns=columns)


@pytest.mark.parametrize(("field", "lag"), [("reward", 1), ("reward", -1), ("action", 1), ("action", -1)])
def test_a_column_that_is_one_row_out_is_warned_and_the_cure_works(field, lag):
    frame = clinic_frame(stays=600)
    moved = frame.with_columns(pl.col(field).shift(lag, fill_value=1))
    warnings = " ".join(evaluate(moved, target=TARGET, gamma=GAMMA).warnings)
    assert f"{field}s may be logged one row {'late' if lag > 0 else 'early'}" in warnings
    assert "reversed" not in " ".join(
        evaluate(moved.select("state", "action", "reward", "done"), target=TARGET, gamma=GAMMA).warnings
    )
    columns = {f"{field}s": f"[t{lag:+}]"}
    assert f"columns={columns}" in warnings
    cured = evaluate(moved, target=TARGET, gamma=GAMMA, columns=columns)
    assert (cured.value, cured.warnings) == (pytest.approx(counted_value(stays=600), rel=0.002), [])
    kept = evaluate(moved, target=TARGET, gamma=GAMMA, columns={"actions": "[t]", "rewards": "[t]"})
    assert "out_of_step" not in codes(kept)


@pytest.mark.parametrize("episodes", [20, 200])
def test_late_actions_and_a_reversed_order_are_told_apart(episodes):
    data = system_log(episodes, 50)
    columns = {"obs": data.observations, "action": data.actions, "reward": data.rewards, "truncated": data.truncated}
    columns["terminated"] = data.terminated

    def warnings(log):
        return " ".join(
            evaluate(log, target=POLICIES["good"], gamma=0.5, method=ModelBased(updates=2, width=2)).warnings
        )

    late = warnings(columns | {"action": np.roll(data.actions, 1, axis=0)})
    assert "one row late" in late and "reversed" not in late
    assert "reversed" in warnings({name: column[::-1] for name, column in columns.items()})


def test_a_cost_and_an_unused_end_flag_are_doubted_and_the_cures_work():
    costs = FRAME.with_columns(cost=-pl.col("reward"))
    (warning,) = evaluate(costs, target=TARGET, gamma=GAMMA, columns={"rewards": "cost"}).warnings
    assert_right(costs, columns=cure(warning))
    flags = FRAME.with_columns(episode_done="done", done=False)
    assert_right(flags, columns=cure(evaluate(flags, target=TARGET, gamma=GAMMA).warnings[0]))


@pytest.mark.parametrize(
    ("column", "value"), [("obs_1", -999), ("obs_0", 9999), ("obs_0", 3e7), ("reward", -9999), ("reward", -99)]
)
def test_a_wild_value_is_named_with_its_column_and_its_first_row(column, value, tmp_path, capsys):
    data = system_log()
    frame = pl.DataFrame(data.observations, ["obs_0", "obs_1"]).with_columns(
        action=data.actions[:, 0], reward=data.rewards, done=data.truncated
    )
    frame.with_columns(pl.when(ROW % 100 == 41).then(value).otherwise(column).alias(column)).write_csv(
        tmp_path / "a.csv"
    )
    assert main(["inspect", str(tmp_path / "a.csv")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert f"row 43: {column} is {value:.0f}, while" in printed and "rows like this: 40" in printed
    assert "failed: The values are plausible" in printed and "passed: Actions and rewards stand" in printed


def test_wild_values_are_found_in_memory_too_but_heavy_tails_and_prizes_are_not():
    data = logs.read(FRAME)
    assert (
        "row 9: rewards is -999"
        in evaluate(changed(data, "rewards", 9, -999.0), target=TARGET, gamma=GAMMA).warnings[0]
    )
    tails = np.random.default_rng(0).lognormal(0, 2, len(data))
    for rewards in (tails, np.where(data.terminated, 999.0, 0), np.where(data.terminated, -99, data.rewards)):
        assert "wild_value" not in codes(evaluate(replace(data, rewards=rewards), target=TARGET, gamma=GAMMA))


def test_words_that_look_alike_are_doubted():
    log = {"obs": [0, 1, 2], "action": ["fluids", "Fluids.", "none"], "reward": [0, 1, 2]}
    with pytest.warns(UserWarning, match="'Fluids.' and 'fluids' are read as different"):
        logs.read(log, ends="step")
