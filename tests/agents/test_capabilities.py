"""Every method with every capability: a known answer, or a refusal before any fit, as the manual's table says."""

import re

import numpy as np
import polars as pl
import pytest

from gbe_agents import LSTD, evaluate
from gbe_agents.linear.method import as_method
from scripts.manual import ROOT
from tests import shop
from tests.shop import BEHAVIOR, GAMMA, TARGET, WAYS, shop_log, values

LIFT = values(TARGET).mean() - values(BEHAVIOR).mean()


def manuals_table():
    section = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8").partition("## What each method offers")[2]
    head, _, *rows = (
        re.split(r"\s*\|\s*", line)[1:-1] for line in re.search(r"(^\|.*\n)+", section, re.M)[0].splitlines()
    )
    ways = [name.strip("`") for name in head[1:]]
    return {(way, row[0].lower()): cell for row in rows for way, cell in zip(ways, row[1:], strict=True)}


def ask(way, log=None, columns=None, **question):
    question = {"gamma": GAMMA} | question
    columns = {"observations": "state"} | (columns or {})
    return evaluate(shop_log() if log is None else log, target=TARGET, columns=columns, **WAYS[way], **question)


def lift(way):
    return ask(way).lift.value, LIFT


def clusters(way):
    return ask(way, shop_log().with_columns(site=pl.col("episode") // 25), {"cluster": "site"}).lift.value, LIFT


def weights(way):
    report = ask(way, shop_log().with_columns(w=1.0 + 3 * (pl.col("first") == 2)), {"weights": "w"})
    return report.value, np.average(values(TARGET), weights=[1, 1, 4])


def gaps(way):
    """Rewards go missing where they are large, so that leaving their rows out would bias the value."""
    log = shop_log()
    is_lost = (log["state"].to_numpy() == 2) & (np.random.default_rng(1).random(len(log)) < 0.6)
    log = log.with_columns(reward=pl.when(~pl.Series(is_lost)).then("reward"))
    return ask(way, log).value, values(TARGET).mean()


def outcomes(way):
    return ask(way, outcomes=["cost"]).outcomes["cost"].value, values(TARGET, shop.COST).mean()


def segments(way):
    return [one.value for one in ask(way, by="first").segments.values()], values(TARGET)


def quantiles(way):
    returns = (
        shop_log(40_000, policy="target").group_by("episode").agg((pl.col("reward") * GAMMA ** pl.col("step")).sum())
    )
    return ask(way, quantiles=[0.75]).quantiles[0.75].value, returns["reward"].quantile(0.75)


def average(way):
    return ask(way, gamma=None, average=True).value, shop.average(TARGET)


@pytest.mark.parametrize("capability", [lift, clusters, weights, gaps, outcomes, segments, quantiles, average])
@pytest.mark.parametrize("way", WAYS)
def test_each_cell_of_the_manuals_table(way, capability, monkeypatch):
    if manuals_table()[way, capability.__name__] == "yes":
        found, exact = capability(way)
        assert found == pytest.approx(exact, rel=0.06, abs=0.3 if capability in (lift, clusters) else 0)
    else:
        monkeypatch.setattr(type(as_method(WAYS[way]["method"])), "_fit", lambda *_: pytest.fail("It was fitted."))
        with pytest.raises(ValueError, match=r"(?i)leave out|is for|use LSTD"):
            capability(way)


def test_lstds_lift_is_paired():
    nearly = BEHAVIOR + np.array([-0.01, 0.01])
    report = evaluate(shop_log(), target=nearly, gamma=GAMMA, columns={"observations": "state"}, **WAYS["lstd"])
    low, high = report.lift.interval
    assert low < values(nearly).mean() - values(BEHAVIOR).mean() < high < low + np.ptp(report.interval) / 10


@pytest.mark.parametrize("settings", [{"ridge": 1.0}, {"clip": 5.0}])
def test_an_average_refuses_the_settings_that_it_would_ignore(settings):
    with pytest.raises(ValueError, match="ridge or clip"):
        evaluate(shop_log(), target=TARGET, average=True, columns={"observations": "state"}, method=LSTD(**settings))


def test_the_choice_gives_its_reason():
    report = evaluate(shop_log(), target=TARGET, gamma=GAMMA, columns={"observations": "state"})
    assert "counted" in report.reason and report.reason in repr(report) and report.to_dict()["reason"] == report.reason
