"""Testing estimates against the log: the correction, hidden state, one-step logs, and the choice for each candidate."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gbe_agents import Bounded, evaluate, rank
from gbe_agents.checks.correction import BOUNDS, corrections
from gbe_agents.checks.hidden_state import HiddenStateTest
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference.evidence import AGREES, WHOLE_STATE, CriticValues
from gbe_gym import Transitions
from scripts.hidden_state import GAMMA, WARDS, target
from tests.clinic import TARGET, clinic_frame
from tests.support import codes, random_log, stock_log

MOSTLY_ONE = np.array([[0.1, 0.9]])


def outcome(report, assumption):
    return next(check.outcome for check in report.checks if check.assumption == assumption)


@cache
def momentum(episodes=1500, seed=0):
    """One observation, and three steps. A step pays 1 if its action and the one before it are both 1."""
    actions = (np.random.default_rng(seed).random((episodes, 3)) < 0.4).astype(int)
    rewards = np.pad(actions[:, 1:] * actions[:, :-1], ((0, 0), (1, 0))).ravel()
    zeros, ends, actions = np.zeros(3 * episodes, int), np.arange(3 * episodes) % 3 == 2, actions.ravel()
    return Transitions(zeros, actions, rewards, zeros, ends, ends & False, np.where(actions, 0.4, 0.6), None)


@pytest.mark.parametrize("pieces", [1, 7])
def test_the_correction_equals_a_plain_loop_however_the_log_is_split(pieces):
    data, values = random_log(1), np.random.default_rng(0).normal(size=9)
    ends = data.terminated | data.truncated
    data = replace(data, next_observations=np.where(ends, data.next_observations, np.roll(data.observations, -1)))
    data = data[: np.flatnonzero(ends)[-1] + 1]
    deltas = data.rewards + 0.9 * ~data.terminated * values[data.next_observations] - values[data.observations]
    episodes = np.split(np.arange(len(data)), np.flatnonzero(data.episode_starts)[1:])
    expected = []
    for bound in BOUNDS:
        weights, total = np.ones(len(episodes)), 0.0
        for t in range(max(map(len, episodes))):
            errors = np.zeros(len(episodes))
            for number, rows in enumerate(episodes):
                if t < len(rows):
                    ratio = data.target_probs[rows[t]] / data.behavior_probs[rows[t]]
                    weights[number], errors[number] = min(weights[number], bound) * ratio, deltas[rows[t]]
            total += 0.9**t * weights @ errors / weights.sum()
        expected.append(total)

    def critic(chunk, positions):
        return CriticValues(values[chunk.observations], values[chunk.observations], values[chunk.next_observations])

    chunks = [data[part[0] : part[-1] + 1] for part in np.array_split(np.arange(len(data)), pieces)]
    assert_allclose(corrections(Dataset(chunks), Question(gamma=0.9), critic).amounts, expected, atol=1e-10)


@pytest.mark.parametrize("question", [{"gamma": 1}, {"horizon": 3}], ids=str)
@pytest.mark.parametrize("probabilities", [True, False])
def test_hidden_state_is_found_and_used_with_or_without_probabilities(probabilities, question):
    data = momentum() if probabilities else replace(momentum(), behavior_probs=None)
    report = evaluate(data, target=MOSTLY_ONE, **question)
    assert report.value == pytest.approx(2 * 0.9**2, rel=0.03)
    assert report.baselines["observation_alone"] < 1.2 and outcome(report, WHOLE_STATE) == "failed"
    assert outcome(report, AGREES) == ("passed" if probabilities else "untested")


def test_a_stream_gets_the_same_checks():
    whole = evaluate(momentum(), target=MOSTLY_ONE, gamma=1)
    streamed = evaluate((momentum()[t : t + 700] for t in range(0, 4500, 700)), target=MOSTLY_ONE, gamma=1)
    assert (streamed.value, streamed.checks) == (pytest.approx(whole.value), whole.checks)


def test_features_that_cannot_fit_are_corrected_unless_the_rule_is_fixed():
    settings = {"target": MOSTLY_ONE, "gamma": 1, "features": lambda states: np.ones((len(states), 1))}
    report = evaluate(momentum(), **settings)
    assert report.correction is not None and report.interval[0] < 2 * 0.9**2 < report.interval[1]
    assert report.value == pytest.approx(report.baselines["uncorrected"] + report.correction)
    fixed = evaluate(momentum(), trace=Bounded(0), **settings)
    assert fixed.correction is None and "contradicted" in codes(fixed)


def test_a_behavior_that_looks_at_what_the_log_hides_is_corrected_or_warned():
    ward = WARDS["The behavior looks at it"]
    data, truth = ward.stays(2000, seed=0)[0], ward.stays(100_000, seed=1, under_target=True)[1]
    report = evaluate(data, target=target, gamma=GAMMA)
    assert report.interval[0] < truth < report.interval[1] and report.correction is not None and not report.warnings
    blind = evaluate(replace(data, behavior_probs=None)[:1900], target=target, gamma=GAMMA)
    assert "hidden_state" in codes(blind)


@pytest.mark.parametrize("seed", range(4))
def test_healthy_logs_pass(seed):
    clinic = evaluate(clinic_frame(seed=seed), target=TARGET, gamma=0.9)
    for report in (clinic, evaluate(stock_log("FrozenLake", 8000, seed), gamma=0.99)):
        assert "failed" not in [check.outcome for check in report.checks]
        assert (report.correction, report.method) == (None, "counts")


def bandit_log(rows, chance, seed=0):
    """Action 1 pays with `chance` where the first of 20 numbers is positive, and action 0 where it is not."""
    rng = np.random.default_rng(seed)
    contexts, actions = rng.normal(size=(rows, 20)), rng.integers(3, size=rows)
    rewards = (actions == (contexts[:, 0] > 0)) * (rng.random(rows) < chance)
    return {"context": contexts, "action": actions, "reward": rewards, "pscore": np.full(rows, 1 / 3)}


def test_a_one_step_log_gets_the_doubly_robust_answer():
    candidates = {"right": lambda x: (x[:, 0] > 0).astype(int), "half": lambda x: np.ones(len(x), int)}
    ranking = rank(bandit_log(3000, 0.8, seed=2), candidates, gamma=1, ends="step")
    for name, truth in {"right": 0.8, "half": 0.4}.items():
        report = ranking.reports[name]
        assert (report.method, report.warnings) == ("bandit", []) and report.interval[0] < truth < report.interval[1]
    assert ranking.differences["right", "half"].interval[0] < 0.4 < ranking.differences["right", "half"].interval[1]


def test_rare_rewards_get_an_interval_within_what_is_possible():
    low, high = evaluate(bandit_log(1500, 0.004), target=lambda x: (x[:, 0] > 0) * 1, gamma=1, ends="step").interval
    assert 0 <= low < 0.004 < high < 0.05


def test_a_candidate_that_fails_late_is_named_and_the_others_are_answered():
    calls = []

    def tiring(states):
        calls.append(len(states))
        if len(states) > 300:
            raise RuntimeError("out of patience")
        return np.full((len(states), 3), 1 / 3)

    ranking = rank(clinic_frame(), {"tiring": tiring, "table": TARGET}, gamma=0.9)
    assert ranking.order == ["table"] and "out of patience" in ranking.failures["tiring"]
    assert "Failed (tiring)" in repr(ranking) and len(calls) > 1


def test_episodes_of_one_length_are_warned_only_where_the_answer_depends_on_it():
    frame = clinic_frame(stays=60, limit=20)
    log = {name: frame[name].to_numpy() for name in ("state", "action", "reward")}
    log["terminated"] = frame["step"].to_numpy() == 19

    def is_warned(log, target=TARGET, **question):
        return "same_length" in codes(evaluate(log, target=target, **question))

    timed = log | {"state": log["state"] + 5 * log["terminated"]}
    assert is_warned(log, gamma=0.95)
    assert not (is_warned(log, gamma=0.5) or is_warned(log, horizon=20))
    assert not is_warned(timed, np.tile(TARGET, (2, 1)), gamma=0.95)
    for last, severity in ((5, "note"), (0, "warning")):  # a final state, and a filler
        ending = log | {"next_state": np.where(log["terminated"], last, np.roll(log["state"], -1))}
        assert "same_length" in codes(evaluate(ending, target=np.tile(TARGET, (2, 1)), gamma=0.95), severity)


@pytest.mark.parametrize(("stop", "expected"), [(100, "passed"), (3000, "failed")])
def test_one_odd_stretch_of_a_log_is_no_sign_of_hidden_state(stop, expected):
    rng, never = np.random.default_rng(5), np.zeros(3000, bool)
    states, actions, rewards = rng.normal(size=(3001, 2)), rng.integers(2, size=3000), 0.3 * rng.normal(size=3000)
    rewards[1:stop] += 4 * (2 * actions[: stop - 1] - 1)
    log = Transitions(states[:-1], actions, rewards, states[1:], never, never, None, None)
    assert HiddenStateTest(log).check.outcome == expected
