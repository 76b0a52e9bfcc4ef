"""The behavior's value where the log's returns do not give it, and policies that are known only by their rows."""

import numpy as np
import pytest

from gbe_agents import LSTD, evaluate
from gbe_gym import Transitions
from gbe_gym.policies import Fixed, Gaussian

COIN = Fixed([0.5, 0.5])


def coin_flips(episodes, length, vectors=False, seed=0, has_probs=True):
    """The action is all of the reward's noise, and the state does not matter. Nothing terminates."""
    rng, count = np.random.default_rng(seed), episodes * length
    actions = rng.integers(2, size=count)
    states = rng.normal(size=(count + 1, 1)) if vectors else np.zeros(count + 1, int)
    is_last = np.arange(count) % length == length - 1
    probs = np.full(count, 0.5) if has_probs else None
    return Transitions(states[:-1], actions, 1.0 * actions, states[1:], np.zeros(count, bool), is_last, probs, None)


@pytest.mark.parametrize(
    ("episodes", "length", "question", "steps"),
    [(1, 8000, {"gamma": 0.9}, 10), (400, 20, {"gamma": 0.9, "start": [0]}, 10), (4000, 2, {"horizon": 50}, 50)],
    ids=["one stream", "a given start", "episodes that are cut off"],
)
def test_the_luck_of_the_logged_actions_is_in_the_behaviors_interval_and_the_lifts(episodes, length, question, steps):
    data = coin_flips(episodes, length)
    report = evaluate(data, target=COIN, **question)
    width = 2 * 1.96 * steps * data.rewards.std() / np.sqrt(len(data))
    assert report.method == "counts" and report.behavior.value == pytest.approx(steps * data.rewards.mean())
    assert np.ptp(report.behavior.interval) == pytest.approx(width, rel=0.25)
    assert np.ptp(report.lift.interval) == pytest.approx(width, rel=0.25)


def test_a_target_that_looks_beyond_the_state_has_the_noise_of_its_rows_and_its_own_segments():
    rng = np.random.default_rng(0)
    actions, wanted = rng.integers(2, size=(2, 8000))
    log = {"state": 0 * actions, "action": actions, "reward": 1.0 * actions, "pscore": np.full(8000, 0.5)}
    log |= {"target_prob": 1.0 * (actions == wanted), "wanted": wanted}
    report = evaluate(log, gamma=1, ends="step", method=LSTD(), by="wanted")
    assert report.method == "counts"
    assert np.ptp(report.interval) == pytest.approx(2 * 1.96 * 0.5 / np.sqrt(4000), rel=0.25)
    assert [report.segments[key].value for key in sorted(report.segments)] == pytest.approx([0, 1], abs=0.05)


@pytest.mark.parametrize(
    ("episodes", "length", "question"), [(1, 2000, {}), (200, 10, {"start": [[0.0]]})], ids=["one stream", "given"]
)
def test_a_single_start_is_valued_under_all_of_the_behaviors_actions(episodes, length, question):
    data = coin_flips(episodes, length, vectors=True)
    report = evaluate(data, target=COIN, gamma=0.5, **question)
    assert report.behavior.value == pytest.approx(2 * data.rewards.mean(), abs=0.02)


def test_a_single_start_is_valued_under_many_draws_of_an_amount():
    rng = np.random.default_rng(0)
    amounts = rng.normal(size=2000)
    log = {"context": rng.normal(size=(2000, 2)), "action": amounts, "reward": amounts}
    target = Gaussian(lambda x: 0 * x[:, 0], 1.0)
    report = evaluate(log, target=target, gamma=1, ends="step", start=[[0.0, 0.0]])
    assert [report.value, report.behavior.value] == pytest.approx([0, amounts.mean()], abs=0.04)


def test_estimated_probabilities_do_not_turn_lucky_actions_into_a_lift():
    data = coin_flips(20, 200, vectors=True, has_probs=False)
    report = evaluate(data, target=COIN, gamma=0.9, method=LSTD(), features=lambda x: np.ones((len(x), 1)))
    assert report.lift.interval[0] < 0 < report.lift.interval[1]
    assert np.ptp(report.lift.interval) > 2 * 1.96 * 10 * 0.5 / np.sqrt(len(data))


def test_no_given_start_is_an_error():
    with pytest.raises(ValueError, match="start holds no observations"):
        evaluate(coin_flips(200, 10, vectors=True), target=COIN, gamma=0.5, start=np.zeros((0, 1)))
