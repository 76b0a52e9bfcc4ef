"""Findings that other tests know by their words alone. Programs rely on their codes."""

import numpy as np
import pytest

from gbe_agents import evaluate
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
    None: {},
}


@pytest.mark.parametrize("code", FAULTS)
def test_each_fault_has_its_code(code):
    rng = np.random.default_rng(0)
    states = rng.integers(3, size=2001)
    healthy = {"observations": states[:-1], "next_observations": states[1:], "actions": rng.integers(2, size=2000)}
    healthy |= {"rewards": rng.normal(5, 1, 2000), "terminated": ROWS % 5 == 4, "truncated": ROWS < 0}
    healthy |= {"behavior_probs": np.full(2000, 0.5), "target_probs": None}
    found = codes(evaluate(Transitions(**healthy | FAULTS[code]), target=np.tile([0.3, 0.7], (3, 1)), gamma=0.9))
    assert code in found if code else not found
