"""A candidate sees the user's own table."""

from datetime import date
from decimal import Decimal
from uuid import UUID

import duckdb
import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gbe_agents import evaluate, rank
from gbe_gym.logs import own_columns
from gbe_gym.policies import FromColumn
from tests.support import codes

N = 600
ONE_STEP = {"gamma": 1, "ends": "step"}
LEVELS = ["low", "medium", "high"]
TIMES = pd.date_range("2024-01-01", periods=48, freq="h", tz="America/Los_Angeles")
# The values, their types in pandas and in polars, and a rule for each library.
KINDS = {
    "single": ([0.1, 0.2, 0.05], "float32", pl.Float32, lambda c: c <= 0.1, None),
    "whole": ([1, 2, 3], "Int64", pl.Int16, lambda c: c == 3, None),
    "flag": ([True, False], "boolean", pl.Boolean, lambda c: ~c, None),
    "spaced": ([" Private", "Private", "State"], "str", pl.String, lambda c: c != " Private", None),
    "digits": (["02134", "10001"], "str", pl.String, lambda c: c == "02134", None),
    "ordered": (LEVELS, pd.CategoricalDtype(LEVELS, True), pl.Enum(LEVELS), lambda c: c >= "medium", None),
    "date": ([date(2024, 1, n) for n in (1, 2, 3)], object, pl.Date, lambda c: c == date(2024, 1, 2), None),
    "money": ([Decimal("0.10"), Decimal("0.30")], object, pl.Decimal(5, 2), lambda c: c == Decimal("0.10"), None),
    "zoned": (
        list(TIMES.to_pydatetime()),
        TIMES.dtype,
        pl.Datetime("us", "America/Los_Angeles"),
        lambda c: c.dt.hour < 9,
        lambda c: c.dt.hour() < 9,
    ),
}


def as_actions(marks):
    return 1 * np.array(marks.fill_null(False) if isinstance(marks, pl.Series) else marks.fillna(False), bool)


def paid_for_agreeing(frame, rule, rng):
    """A rule's value is exactly 1 if it decides inside as it does on this frame."""
    action = rng.integers(2, size=len(frame))
    more = {"action": action, "reward": 1.0 * (action == np.asarray(rule(frame))), "pscore": np.full(len(frame), 0.5)}
    return frame.with_columns(**more) if isinstance(frame, pl.DataFrame) else frame.assign(**more)


def weighted_value(log, rule, **columns):
    report = evaluate(log, target=rule, columns={"observations": ["c"]} | columns, **ONE_STEP)
    return round(report.baselines["weighted_is"], 9)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_rule_decides_as_on_the_users_own_frame(kind, library, gaps):
    values, in_pandas, in_polars, test, polars_test = KINDS[kind]
    rng = np.random.default_rng(0)
    cells = [None if rng.random() < gaps else values[n] for n in rng.integers(len(values), size=N)]
    if library == "pandas":
        frame = pd.DataFrame({"c": pd.Series(cells, dtype=in_pandas)})
    else:
        frame, test = pl.DataFrame({"c": pl.Series(cells, dtype=in_polars)}), polars_test or test

    def rule(x):
        return as_actions(test(x["c"]))

    assert weighted_value(paid_for_agreeing(frame, rule, rng), rule) == 1


def test_a_state_that_the_log_lacks_has_the_same_schema():
    rng, seen = np.random.default_rng(0), []
    frame = pd.DataFrame({"c": pd.Categorical(rng.choice(LEVELS, N), LEVELS, True), "x": rng.random(N, "float32")})
    frame["when"] = TIMES[rng.integers(48, size=N)]

    def rule(x):
        seen.append(x[["c", "x", "when"]])
        return as_actions(x["c"] >= "medium")

    start = {"c": ["high"], "x": [0.123], "when": [np.datetime64("2024-03-01T20:00")]}
    log = paid_for_agreeing(frame, rule, rng)
    seen.clear()
    evaluate(log, target=rule, start=start, columns={"observations": list(frame)}, **ONE_STEP)
    assert seen[-1].dtypes.equals(frame.dtypes) and set(seen[-1]["when"].dt.hour) == {12}


@pytest.mark.parametrize("column", [lambda x: x["c"], lambda x: np.ravel(x)], ids=["by name", "bare"])
def test_the_top_tenth_is_of_all_rows_or_a_warning_says_not(column, monkeypatch, tmp_path):
    rng = np.random.default_rng(0)

    def rule(x):
        return 1 * (np.array(column(x)) >= np.quantile(column(x), 0.9))

    log = paid_for_agreeing(pl.DataFrame({"c": np.sort(rng.random(40_000))}), rule, rng)
    assert weighted_value(log, rule) == 1
    monkeypatch.setattr(own_columns, "MOST_ROWS", 1000)
    for number, part in enumerate(log.iter_slices(20_000)):
        part.write_parquet(tmp_path / f"{number}.parquet")
    report = evaluate(tmp_path, target=rule, columns={"observations": ["c"]}, workers=1, **ONE_STEP)
    assert "too large to show" in " ".join(report.warnings)


def test_a_rule_in_pandas_words_runs_on_a_polars_log():
    rng = np.random.default_rng(0)
    log = paid_for_agreeing(pl.DataFrame({"c": rng.choice(LEVELS, N)}), lambda x: as_actions(x["c"] == "low"), rng)
    assert weighted_value(log, lambda x: x["c"].isin(["low"]).astype(int)) == 1


def test_lightgbm_keeps_its_categories():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"c": pd.Categorical(rng.choice([7, 3, 20, 11], N))})
    model = lightgbm.LGBMClassifier(verbose=-1, n_jobs=1).fit(frame, 1 * frame["c"].isin([3, 11]))
    assert weighted_value(paid_for_agreeing(frame, model.predict, rng), model.predict) == 1


@pytest.mark.parametrize("kind", ["arrow", "duckdb", "dask"])
def test_other_kinds_of_table(kind):
    rng = np.random.default_rng(0)

    def rule(x):
        return 1 * (np.array(x["c"]) > 0)

    log = paid_for_agreeing(pd.DataFrame({"c": rng.normal(size=N)}), rule, rng)
    if kind == "dask":
        log = pytest.importorskip("dask.dataframe").from_pandas(log, npartitions=3)
    assert weighted_value({"arrow": pa.table, "duckdb": duckdb.from_df}.get(kind, lambda one: one)(log), rule) == 1


@pytest.mark.parametrize("suffix", [None, "csv", "parquet"])
def test_shown_columns_and_candidates_from_columns(suffix, tmp_path):
    rng, count = np.random.default_rng(0), 12_000
    is_long = rng.random(count) < 0.5
    prompts = pl.Series([f"prompt {n}" + " and more" * int(long) for n, long in enumerate(is_long)])
    frame = pl.DataFrame({"c": rng.normal(size=count), "prompt": prompts, "mine": 1 * is_long})
    log = paid_for_agreeing(frame, lambda x: x["mine"], rng).with_columns(chance=0.1 + 0.8 * pl.col("reward"))
    if suffix:
        getattr(log, f"write_{suffix}")(log := tmp_path / f"log.{suffix}")
    targets = {
        "rule": lambda x: 1 * np.array(x["prompt"].str.contains("more")),
        "column": FromColumn(actions="mine"),
        "chances": FromColumn(probs="chance"),
    }
    ranking = rank(log, targets, baseline="chances", columns={"observations": "c", "shown": ["prompt"]}, **ONE_STEP)
    values = {name: report.value for name, report in ranking.reports.items()}
    assert values == pytest.approx({"rule": 1, "column": 1, "chances": 0.9}, abs=0.01)
    assert ranking.reports["rule"].lift.value == pytest.approx(0.1, abs=0.01) and ranking.verdict.decision == "switch"
    assert ranking.reports["chances"].lift.value == 0
    with pytest.raises(ValueError, match="only after the decision"):
        rank(log, targets, columns={"observations": "c", "shown": ["reward"]}, **ONE_STEP)


@pytest.mark.parametrize("make", [pl.DataFrame, pd.DataFrame])
def test_sequences_whose_probabilities_underflow(make):
    rng = np.random.default_rng(0)
    good = rng.integers(2, size=2000)
    tokens = [[-30.0] * n for n in rng.integers(1, 60, size=2000)]
    log = {
        "reward": 1.0 * good,
        "logprobs": [[np.log(0.5), *rest] for rest in tokens],
        "new": [[np.log(0.8 if one else 0.2), *rest] for one, rest in zip(good, tokens, strict=True)],
    }
    by_column = evaluate(make(log), target=FromColumn(logp="new"), **ONE_STEP)
    by_name = evaluate(make(log), columns={"target_logp": "new"}, **ONE_STEP)
    assert [by_column.value, by_name.value] == pytest.approx([0.8, 0.8], abs=0.02)
    assert not by_column.warnings + by_name.warnings


def test_a_candidates_column_may_be_spelled_in_any_way_that_the_reader_takes():
    log = {"action": [0, 0, 1, 1] * 100, "reward": [0, 0, 1, 1] * 100, "New Behaviour": [1] * 400}
    assert evaluate(log, target=FromColumn(actions="new_behavior"), **ONE_STEP).value == pytest.approx(1)


def test_sequences_with_a_column_of_actions_are_weighed_and_not_counted():
    action = np.arange(2000) % 2
    logps = {"behavior_logp": np.full(2000, np.log(0.5) - 800), "target_logp": np.log(0.2 + 0.6 * action) - 800}
    report = evaluate({"action": action, "reward": 1.0 * action} | logps, **ONE_STEP)
    assert report.value == pytest.approx(0.8) and not report.warnings


@pytest.mark.parametrize("make", [pd.DataFrame, pa.table, duckdb.from_df], ids=["pandas", "arrow", "duckdb"])
def test_uuids_as_clusters_and_durations_as_steps(make):
    rng, rows = np.random.default_rng(0), np.arange(N)
    log = pd.DataFrame({"episode": rows // 3, "step": rows % 3, "state": rows % 3, "terminated": rows % 3 == 2})
    log = log.assign(action=rng.integers(2, size=N), reward=rng.normal(size=N), user=rows // 12)
    other = log.assign(step=pd.to_timedelta(log["step"], "h"), user=[UUID(int=n) for n in log["user"]])
    plain, found = (
        evaluate(one, target=lambda x: 1, gamma=1, columns={"cluster": "user"}) for one in (log, make(other))
    )
    assert found.value == pytest.approx(plain.value) and found.episodes == N // 3


def test_a_change_of_logger_is_warned_unless_there_is_a_baseline():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    log = {"obs": x, "reward": rng.normal(size=4000)}
    steady = log | {"action": 1 * (x + rng.normal(size=4000) * 2 > 0)}
    flipped = log | {"action": np.where(np.arange(4000) < 2500, steady["action"], 1 - steady["action"])}
    assert "logger_changed" not in codes(evaluate(steady, target=lambda x: 1, **ONE_STEP))
    assert "logger_changed" in codes(evaluate(flipped, target=lambda x: 1, **ONE_STEP))
    ranking = rank(flipped, {"all": lambda x: 1, "none": lambda x: 0}, baseline="none", **ONE_STEP)
    assert "logger_changed" not in codes(ranking.reports["all"])


@pytest.mark.parametrize(
    ("rule", "error", "text"),
    [
        (lambda x: x["c"].lower_case(), AttributeError, "lower_case"),
        (lambda x: x["c"][:5] > 0, ValueError, r"got shape \(5,\)"),
    ],
)
def test_a_rules_own_mistake_is_named(rule, error, text):
    log = {"c": np.arange(N) / 7, "action": np.arange(N) % 2, "reward": np.ones(N)}
    with pytest.raises(error, match=text):
        evaluate(log, target=rule, columns={"observations": "c"}, **ONE_STEP)


def test_a_folder_of_parquet_keeps_the_keys_in_its_paths(tmp_path):
    rng = np.random.default_rng(0)
    log = paid_for_agreeing(pl.DataFrame({"c": rng.choice(LEVELS, N)}), lambda x: as_actions(x["c"] == "low"), rng)
    for (level,), part in log.partition_by("c", as_dict=True, include_key=False).items():
        (tmp_path / f"c={level}").mkdir()
        part.write_parquet(tmp_path / f"c={level}" / "part-0.parquet")
    (tmp_path / "_temporary").mkdir()
    log.write_parquet(tmp_path / "_temporary" / "part-0.parquet")
    report = evaluate(tmp_path, target=lambda x: x["c"] == "low", columns={"observations": "c"}, workers=1, **ONE_STEP)
    assert (report.value, report.steps) == (pytest.approx(1), N)
