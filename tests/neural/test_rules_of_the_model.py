"""What the learned model knows by a rule, and not from a network: timers, thresholds, fixed coordinates and strays."""

from dataclasses import replace

import numpy as np
import pytest

from gbe_agents import ModelBased, evaluate
from gbe_agents.core.question import Question
from gbe_agents.neural.coverage import Coverage
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.model import rollouts
from gbe_agents.neural.model.inputs import Inputs, LoggedSteps
from gbe_agents.neural.model.judging import without_a_stray
from gbe_agents.neural.model.timers import find_timer
from gbe_agents.neural.model.walls import find_walls
from gbe_agents.neural.session import open_session
from gbe_gym import Transitions
from tests.linear_system import system_log
from tests.support import codes

WAIT = 12


def parking_log(steps=6000, wait=WAIT):
    """A driver stops and goes. Standing for `wait` steps ends the episode, and pays 10."""
    rng, rows, position, stood, age, stands = np.random.default_rng(0), [], 0.0, 0, 0, False
    for _ in range(steps):
        stands = rng.random() < (0.78 if stands else 0.2)
        push = 0.0 if stands else rng.choice([-1, 1]) * rng.uniform(0.3, 1)
        stood, age = (stood + 1) * stands, age + 1
        ends, is_cut = stood == wait, age == 100
        rows.append(([position], [push], 10.0 * ends, [position + push], ends, is_cut and not ends))
        position, stood, age, stands = (
            (rng.normal(), 0, 0, False) if ends or is_cut else (position + push, stood, age, stands)
        )
    return Transitions(*map(np.array, zip(*rows, strict=True)), None, None)


def test_a_policy_that_stands_still_is_paid_when_the_timer_runs_out():
    data = parking_log()
    model = ModelBased(updates=300, width=32).fit(data)
    assert model._fitted.simulator.outcomes.timer.steps == WAIT
    report = evaluate(data, target=lambda x: 0 * x, gamma=0.9, method=model)
    assert report.value == pytest.approx(10 * 0.9 ** (WAIT - 1), rel=0.08)


def test_endings_at_random_have_no_timer():
    data = parking_log(wait=-1)
    data = replace(data, terminated=np.random.default_rng(1).random(len(data)) < 0.02)
    assert ModelBased(updates=2, width=2).fit(data)._fitted.simulator.outcomes.timer is None


def test_a_coordinate_that_no_step_moves_stays_where_it_starts():
    plain, goals = system_log(), np.repeat(np.random.default_rng(0).normal(size=(200, 1)), 20, axis=0)
    now, after = (np.hstack([part, goals]) for part in (plain.observations, plain.next_observations))
    env = ModelBased(updates=20, width=8).fit(replace(plain, observations=now, next_observations=after)).make_env()
    first, _ = env.reset(seed=0)
    last = [env.step(np.ones(1))[0] for _ in range(10)][-1]
    assert last[2] == pytest.approx(first[2], abs=1e-5) and abs(last[1] - first[1]) > 0.01


def test_thresholds_stand_through_a_window_with_few_endings_unless_it_contradicts_them():
    def log(edge, episodes):
        path = np.concatenate([np.arange(0, edge + 0.1, 0.1)] * episodes + [np.zeros(40)])
        path = (path + np.random.default_rng(0).uniform(0, 0.01, len(path)))[:, None]
        ends = path[:, 0] + 0.1 > edge + 0.05
        return Transitions(path, 0 * path, 1.0 + 0 * ends, path + 0.1, ends, ends & False, None, None)

    many = EncodedLog(log(2, 20), None)
    with open_session(Question()) as session:
        walls = find_walls(many, session)
        assert walls is not None
        assert find_walls(EncodedLog(log(2, 2), None, many.encodings), session, walls).high == walls.high
        assert find_walls(EncodedLog(log(3, 2), None, many.encodings), session, walls) is None
        never_ending = replace(log(3, 2), terminated=np.zeros(len(log(3, 2)), bool))
        assert find_walls(EncodedLog(never_ending, None, many.encodings), session, walls) is None
        assert find_walls(EncodedLog(never_ending[-40:], None, many.encodings), session, walls) is walls


def test_a_threshold_that_few_episodes_meet_counts_where_others_are_clear():
    rng, rows, position = np.random.default_rng(0), [], 0.0
    while len(rows) < 800 or rows[-1][1] >= -1:
        rows.append((position, position + (rng.uniform(0, 0.1) if len(rows) < 800 else -0.1)))
        position = 0.0 if abs(rows[-1][1]) > 1 else rows[-1][1]
    now, after = np.hsplit(np.array(rows), 2)
    ends = np.abs(after[:, 0]) > 1
    log = EncodedLog(Transitions(now, after - now, 1.0 * ends, after, ends, ends & False, None, None), None)
    with open_session(Question()) as session:
        edges = [log.encodings.states.decode(side[None].numpy()).item() for side in find_walls(log, session)]
    assert np.count_nonzero(after < -1) == 1 and edges == pytest.approx([-1, 1], abs=0.06)


def test_one_stray_member_counts_for_little_however_far_it_is():
    def means(third):
        return without_a_stray(np.array([[99.0, 101], [101, 103], [third - 1, third + 1]]), 100).mean(axis=1).tolist()

    assert means(104) == [100, 102, 104]
    assert means(150) == means(1e6) == [100, 102, 107]


def test_feedback_on_noise_is_not_taken_for_a_poor_replay():
    """The logger undoes each shock. A replay of its actions under other shocks wanders off, even in an exact model."""
    rng = np.random.default_rng(0)
    states = rng.normal(size=(100, 65, 1))
    nudges, limits = 0.5 * rng.normal(size=(6400, 1)), np.arange(6400) % 64 == 63
    states[:, 1:] += nudges.reshape(100, 64, 1)
    now, after = states[:, :-1].reshape(-1, 1), states[:, 1:].reshape(-1, 1)
    data = Transitions(now, nudges - now, -np.abs(now[:, 0]), after, limits & False, limits, None, None)
    model = ModelBased(updates=300, width=32).fit(data)
    report = evaluate(data, target=lambda x: -x, horizon=20, method=model)
    assert model._fitted.replayed.bias[0] < -0.5
    assert report.value == pytest.approx(-20 * np.sqrt(2 / np.pi), rel=0.1)
    assert "poor_replay" not in codes(report)


def test_rollouts_that_never_end_are_warned_under_a_discount_of_one(monkeypatch):
    monkeypatch.setattr(rollouts, "LONGEST", 50)
    data = parking_log(1500)
    report = evaluate(
        data, target=lambda x: np.where(x > 0, -1.0, 1.0), gamma=1, method=ModelBased(updates=60, width=8)
    )
    assert "endless_rollouts" in codes(report)


def test_the_loggers_own_rule_stays_inside_the_data_though_readings_are_noisy_and_often_missing():
    rng, steps = np.random.default_rng(0), 6000
    missing = rng.random((steps + 1, 5)) < 0.5
    states, ends = np.hstack([rng.normal(size=missing.shape) * ~missing, missing]), np.arange(steps) % 20 == 19
    log = Transitions(
        states[:-1], rng.integers(2, size=steps), states[:-1, 0], states[1:], ends & False, ends, None, None
    )
    method = ModelBased(updates=200, width=32)
    report = evaluate(log, target=lambda x: np.full((len(x), 2), 0.5), horizon=20, method=method)
    assert "outside_data" not in codes(report)


def test_a_body_that_keeps_slowing_while_it_waits_is_given_the_whole_wait():
    rng, speeds, ends = np.random.default_rng(0), [], []
    for _ in range(8):
        speeds += [*rng.uniform(0.5, 2, 100), *0.01 * 0.8 ** np.arange(20)]
        ends += [False] * 119 + [True]
    after, ends = np.cumsum(np.reshape(speeds, (8, -1)), axis=1).reshape(-1, 1), np.array(ends)
    now = after - np.array(speeds)[:, None]
    log = EncodedLog(Transitions(now, 0 * now, 1.0 * ends, after, ends, ends & False, None, None), None)
    with open_session(Question()) as session:
        timer, _ = find_timer(LoggedSteps(log, Inputs(log, session), session), session)
    assert timer.steps == 20


def test_a_model_that_cannot_draw_states_like_the_logged_ones_does_not_excuse_itself():
    log = EncodedLog(system_log(), None)
    with open_session(Question()) as session:
        coverage = Coverage(log, session, redrawn=lambda rows: log.states[rows] + 10)
    assert coverage.are_outside(np.hstack([log.states + 10, log.actions])).all()
