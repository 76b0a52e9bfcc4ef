"""The choice of method, the guards, and what a fit leaves alone."""

import random
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gbe_agents import FQE, LSTD, Constant, DivergenceError, ModelBased, answering, choice, evaluate, rank
from gbe_agents.core.method import Method
from gbe_agents.neural.model import fitting
from gbe_agents.neural.model.dynamics import Dynamics
from gbe_agents.seam.estimate import Estimate, Estimates
from scripts.stock import PROBLEMS
from tests.linear_system import GAINS, POLICIES, exact, system_log
from tests.support import codes, stock_log

TINY = [ModelBased(updates=20, width=8), FQE(updates=20, width=8)]
GOOD = {"target": POLICIES["good"], "gamma": 0.5}


@pytest.fixture(autouse=True)
def as_if_episodes_were_long(monkeypatch):
    monkeypatch.setattr(choice, "suits_tables", lambda data, question: False)


class Says(Method):
    """A method of one's own, which needs nothing but the seam."""

    _name = "says"

    def __init__(self, value, half, name="says", shaky=False):
        interval = value - half, value + half
        self.one = Estimate(method=name, value=value, interval=interval, steps=5000, episodes=50, shaky=shaky)

    def _estimate(self, data, question):
        return Estimates(dict.fromkeys(question.targets, self.one), lambda one, other: (-1.0, 1.0))


class SaysToo(Says):
    pass


def choose_among(monkeypatch, **methods):
    monkeypatch.setattr(answering, "Toolbox", lambda: choice.Toolbox(**methods))


def test_the_model_takes_over_where_the_linear_method_refuses():
    data = system_log(60)
    report = evaluate(data, **GOOD)
    assert report.method == "model"
    assert report.value == pytest.approx(exact(data, GAINS["good"], 0.5), rel=0.1)
    with pytest.raises(ValueError, match="no importance ratio"):
        evaluate(data, method=LSTD(), **GOOD)


@pytest.mark.parametrize(("first", "warned"), [((10, 5), False), ((12, 2), False), ((20, 2), True)])
def test_a_second_opinion_is_taken_and_warned_of_if_the_first_disagrees(first, warned, monkeypatch):
    choose_among(monkeypatch, linear=Says(*first, "first", shaky=True), model=SaysToo(10, 1))
    report = evaluate(system_log(), **GOOD)
    assert (report.method, report.baselines["first"], codes(report)) == (
        "says",
        first[0],
        ["methods_disagree"] * warned,
    )
    assert report.interval == pytest.approx((9, 11))


def test_a_method_written_against_the_seam_keeps_its_own_intervals():
    ranking = rank(system_log(), POLICIES, gamma=0.5, method=Says(10, 5))
    assert {gap.interval for gap in ranking.differences.values()} == {(-1.0, 1.0)}
    assert all(report.interval == pytest.approx((5, 15)) for report in ranking.reports.values())


def test_without_torch_the_error_or_the_warning_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r"pip install .*\[neural\]"):
        evaluate(system_log(), **GOOD)
    choose_among(monkeypatch, linear=Says(10, 5, shaky=True))
    assert "[neural]" in evaluate(system_log(), **GOOD).warnings[0]


@pytest.mark.parametrize("method", TINY, ids=type)
def test_a_fit_repeats_and_leaves_the_callers_state_alone(method, tmp_path):
    def state():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, threads = state(), torch.get_num_threads()
    with torch.no_grad():
        report = evaluate(system_log(), method=method, tensorboard_log=tmp_path, **GOOD)
    assert (state(), torch.get_num_threads()) == (before, threads)
    assert rank(system_log(), dict(reversed(POLICIES.items())), gamma=0.5, method=method).reports["good"] == report
    assert evaluate(system_log(), method=method, seed=1, **GOOD).value != report.value
    events = EventAccumulator(str(tmp_path)).Reload()
    assert any(tag.startswith("loss/") for tag in events.Tags()["scalars"])
    assert events.Scalars("estimate/value")[-1].value == pytest.approx(report.value)


@pytest.mark.parametrize("method", TINY, ids=type)
def test_a_candidate_that_leaves_the_data_is_warned_with_its_share(method):
    candidates = {"logger": lambda x: x @ [[-0.2], [-0.5]], "far": lambda x: x[:, :1] + 2}
    reports = rank(
        system_log(exploration=0.05), candidates, gamma=0.5, method=replace(method, updates=200, width=32)
    ).reports
    assert "outside_data" not in codes(reports["logger"])
    assert "outside_data" in codes(reports["far"])


@pytest.mark.parametrize("method", TINY, ids=type)
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": lambda x: x}, "must return actions of shape"),
        ({"target": lambda x: np.full((len(x), 1), np.nan)}, "NaN"),
        ({"target": None}, "the target policy itself"),
        ({"device": "abacus"}, "device='abacus'"),
        ({"gamma": 1}, "does not exist"),
    ],
)
def test_bad_input_gets_an_error_that_names_it(method, settings, message):
    with pytest.raises(ValueError, match=message):
        evaluate(system_log(), method=method, **GOOD | settings)


@pytest.mark.parametrize("method", TINY, ids=type)
def test_too_little_data_is_an_error_or_a_warning(method):
    with pytest.raises(ValueError, match="Too little data"):
        evaluate(system_log()[:10], method=method, **GOOD)
    assert "too_little_data" in codes(evaluate(system_log()[:300], method=method, **GOOD))


def test_a_long_horizon_gets_a_longer_fit_unless_the_updates_are_given(monkeypatch):
    asked = []

    def interrupt(self, steps, updates, *rest):
        asked.append(updates)
        raise InterruptedError

    monkeypatch.setattr(Dynamics, "fit", interrupt)
    monkeypatch.setattr(fitting, "_choose_history", lambda *_: fitting.HistoryTrial(0, 0.0))
    for updates, horizon in [(None, 100), (None, 500), (None, 9000), (20, 1000)]:
        with pytest.raises(InterruptedError):
            ModelBased(updates=updates).fit(system_log(), horizon=horizon)
    assert asked[1:] == [2 * asked[0], 3.5 * asked[0], 20]


def test_a_fit_that_still_improves_trains_on_or_says_so(monkeypatch):
    monkeypatch.setattr(ModelBased, "_effort", ModelBased._effort._replace(updates=8, fewest_updates=8))
    verdicts = iter([True, False, True])
    monkeypatch.setattr(fitting, "_still_improves", lambda *_: next(verdicts))
    assert "updates        16\n" in repr(ModelBased(width=8).fit(system_log()))
    assert "not_settled" in codes(evaluate(system_log(), method=TINY[0], **GOOD))


@pytest.mark.parametrize("kind", [ModelBased, FQE])
def test_a_fit_that_is_cut_short_is_warned(kind):
    report = evaluate(system_log(), method=kind(updates=15), **GOOD)
    assert "not_settled" in codes(report)


def test_a_failure_of_the_model_leaves_the_linear_answer(monkeypatch):
    choose_among(monkeypatch, linear=Says(10, 5, shaky=True))
    report = evaluate(system_log(), device="abacus", **GOOD)
    assert report.value == 10 and "device='abacus'" in report.warnings[0]
    assert codes(report)[0] == "no_second_opinion"


def test_torchs_modes_make_no_difference():
    usual = evaluate(system_log(), method=TINY[0], **GOOD)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            assert evaluate(system_log(), method=TINY[0], **GOOD) == usual
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_critic_that_diverges_or_has_not_settled_gives_no_confident_number():
    data, target = stock_log("CartPole", 5000), PROBLEMS["CartPole"]().target
    wrong = replace(data, behavior_probs=data.behavior_probs / 4)
    with pytest.raises(DivergenceError, match="Keep the trace bounded"):
        evaluate(wrong, target=target, gamma=0.99, method=TINY[1], trace=Constant(1))
    assert "not_settled" in codes(evaluate(data, target=target, gamma=0.99, method=TINY[1], trace=Constant(0)))
