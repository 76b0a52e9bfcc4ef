"""Findings that other tests know by their words alone. Programs rely on their codes."""

import numpy as np
import pytest

from gbe_agents import LSTD, Bounded, evaluate
from gbe_agents.td.tally import data_warnings
from gbe_agents.td.tally.log_checks import LogChecks
from gbe_agents.td.tally.statistics import EpisodeStatistics
from gbe_gym import Transitions
from tests.support import codes

ROWS = np.arange(2000)
FAULTS = {
    "behavior_not_random": {"behavior_probs": np.ones(2000)},
    "ratio_above_one": {"behavior_probs": np.full(2000, 0.25)},
    "ratio_below_one": {"behavior_probs": np.full(2000, 0.9)},
    "few_clusters": {"clusters": ROWS // 500},
    "no_starts": {"episode_starts": ROWS < 0, "terminated": ROWS < 0},
    "few_rewards": {"rewards": 1.0 * (ROWS % 400 == 0)},
    "reset_as_next_observation": {"terminated": ROWS < 0, "truncated": ROWS % 5 == 4},
    None: {},
}


def found_codes(changes, target=(0.3, 0.7), **question):
    rng = np.random.default_rng(0)
    states = rng.integers(3, size=2001)
    healthy = {"observations": states[:-1], "next_observations": states[1:], "actions": rng.integers(2, size=2000)}
    healthy |= {"rewards": rng.normal(5, 1, 2000), "terminated": ROWS % 5 == 4, "truncated": ROWS < 0}
    healthy |= {"behavior_probs": np.full(2000, 0.5), "target_probs": None}
    return codes(evaluate(Transitions(**healthy | changes), target=np.tile(target, (3, 1)), gamma=0.9, **question))


@pytest.mark.parametrize("code", FAULTS)
def test_each_fault_has_its_code(code):
    found = found_codes(FAULTS[code])
    assert code in found if code else not found


def test_a_start_in_a_state_that_the_log_seldom_shows_rests_on_few_rows():
    states = np.where(np.arange(2001) % 101 == 0, 2, np.random.default_rng(1).integers(2, size=2001))
    changes = {"observations": states[:-1], "next_observations": states[1:], "terminated": ROWS >= 0}
    assert "rare_states" in found_codes(changes, start=np.array([2]), method=LSTD())
    assert "rare_states" not in found_codes(changes, start=np.array([1]), method=LSTD())


def test_values_that_are_all_noise_are_unstable_under_a_fixed_rule():
    noise = np.random.default_rng(1).normal(size=2000)
    assert "unstable" in found_codes({"rewards": noise - noise.mean()}, trace=Bounded(50))
    assert "unstable" not in found_codes({}, trace=Bounded(50))


def test_ratios_above_one_are_put_down_to_the_model_of_the_behavior_if_there_is_one():
    statistics = EpisodeStatistics(np.zeros((4, 1)), with_ratios=1000, ratio_sum=1500, ratio_squares=2500)
    found = data_warnings.about_the_ratios(statistics, LogChecks(counts={"random": 1}), estimated=True)
    assert [finding.code for finding in found] == ["poor_behavior_model"]
