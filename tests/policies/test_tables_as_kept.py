"""Tables with words, gaps and dates, and policies that take their columns by name."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier

from gbe_agents import evaluate
from gbe_gym import logs
from tests.support import codes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = ["band", "score", "joined"]


def table(count=1500):
    """An offer pays 2 where the score is missing, and costs 1 elsewhere."""
    rng = np.random.default_rng(0)
    missing, offer = rng.random(count) < 0.3, rng.integers(2, size=count)
    columns = {
        "band": rng.choice(["18-29", "30-44", "45+"], count),
        "score": np.where(missing, np.nan, rng.normal(size=count).round(3)),
        "joined": np.datetime64("2020-01-01") + rng.integers(900, size=count),
        "action": offer,
        "revenue": rng.normal(5 + 3 * offer * missing, 0.1).round(3),
        "cost": 1.0 * offer,
    }
    return pl.DataFrame(columns).fill_nan(None)


def ask(log, target, **more):
    columns = {"observations": NAMES, "rewards": "revenue-cost"}
    return evaluate(log, target=target, gamma=1, ends="step", columns=columns, **more)


def as_pandas(log):
    return pd.DataFrame({name: log[name].to_numpy() for name in log.columns})


def saved(log, path):
    {".csv": log.write_csv, ".parquet": log.write_parquet, ".jsonl": log.write_ndjson}[path.suffix](path)
    return path


@pytest.mark.parametrize("form", ["polars", "pandas", "csv", "parquet", "jsonl"])
def test_a_gap_is_information_in_every_form(form, tmp_path):
    log = table()
    given = {"polars": log, "pandas": as_pandas(log)}.get(form)
    report = ask(saved(log, tmp_path / f"t.{form}") if given is None else given, lambda x: x["score"].isna())
    assert report.steps == len(log) and not codes(report)
    assert report.value == pytest.approx(5 + 2 * log["score"].is_null().mean(), abs=0.02)


def test_a_rule_sees_words_and_dates():
    log, since = table(), datetime.datetime(2021, 1, 1)
    chosen = ((log["band"] == "18-29") & (log["joined"] > since.date())).to_numpy()
    truth = 5 + np.mean(chosen * (3 * log["score"].is_null().to_numpy() - 1))
    assert ask(log, lambda x: (x["band"] == "18-29") & (x["joined"] > since)).value == pytest.approx(truth, abs=0.01)


def test_fitted_models_get_their_own_columns_in_their_own_order():
    log = table()
    frame, wanted = as_pandas(log), (log["band"] == "45+").to_numpy()
    pipeline = make_pipeline(make_column_transformer((OneHotEncoder(), ["band"])), DecisionTreeClassifier())
    pipeline.fit(frame[["score", "band"]], 1 * wanted)
    assert ask(log, pipeline).value == pytest.approx(ask(log, lambda x: x["band"] == "45+").value, abs=1e-4)


def test_start_takes_what_the_log_takes():
    log = table()
    starts = log.filter(pl.col("score").is_null()).select(NAMES)
    assert ask(log, lambda x: np.ones(len(x), int), start=starts).value == pytest.approx(7, abs=0.03)
    with pytest.raises(ValueError, match="'teen' in band"):
        ask(log, lambda x: np.ones(len(x), int), start=starts.with_columns(band=pl.lit("teen")))


def test_a_trial_needs_no_observations():
    log = table().select("action", reward="revenue")
    report = evaluate(log, target=lambda x: np.ones(len(x), int), gamma=1, ends="step")
    assert report.value == pytest.approx(log.filter(action=1)["reward"].mean())


def test_a_propensity_is_read_as_the_chance_of_treatment_where_the_data_show_that():
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.1, 0.5, 3000)
    treated = 1 * (rng.random(3000) < chance)
    log = {"context": chance, "action": treated, "reward": rng.normal(size=3000), "propensity": chance}
    assert np.allclose(logs.read(log, ends="step").behavior_probs, np.where(treated, chance, 1 - chance))


def test_an_outcome_copied_to_every_row_gets_a_cure_that_works():
    rng = np.random.default_rng(0)
    log = {"episode": np.repeat(np.arange(500), 3), "state": np.tile([0, 1, 2], 500)}
    log |= {"action": rng.integers(2, size=1500), "reward": np.repeat(rng.normal(4, 1, 500), 3)}
    question = {"target": np.eye(2)[[1, 1, 1]], "gamma": 1, "ends": "terminal"}
    assert any("[last]" in text for text in evaluate(log, **question).warnings)
    assert evaluate(log, columns={"rewards": "[last]"}, **question).value == pytest.approx(4, abs=0.4)
