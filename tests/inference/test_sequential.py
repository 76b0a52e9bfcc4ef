import numpy as np
import pytest
from scipy.special import ndtri

from gbe_agents import rank
from gbe_agents.inference.sequential import level_at_each_look


@pytest.mark.parametrize("per_look", [30, 500, 20_000])
def test_a_mean_of_zero_is_seldom_ever_left_out(per_look):
    counts = per_look * np.arange(1, 201)
    scores = np.random.default_rng(0).normal(size=(2000, 200)).cumsum(axis=1) / np.sqrt(counts / per_look)
    limits = ndtri([(1 + level_at_each_look(0.95, count)) / 2 for count in counts])
    assert (abs(scores) > limits).any(axis=1).mean() < 0.055 < 0.3 < (abs(scores) > 1.96).any(axis=1).mean()


def test_every_interval_of_a_ranking_widens():
    rng = np.random.default_rng(0)
    log = {"state": rng.integers(2, size=4000), "action": rng.integers(2, size=4000), "reward": rng.normal(size=4000)}
    targets = {"copy": lambda states: states, "flip": lambda states: 1 - states}
    plain, wide = (rank(log, targets, gamma=1, ends="step", sequential=flag) for flag in (False, True))
    for interval_of in (
        lambda ranking: ranking.reports["copy"].interval,
        lambda ranking: ranking.reports["copy"].lift.interval,
        lambda ranking: ranking.differences["copy", "flip"].interval,
    ):
        assert 1.5 < np.ptp(interval_of(wide)) / np.ptp(interval_of(plain)) < 1.7
    assert wide.reports["copy"].level == 0.95 and "95% sequential interval" in repr(wide)
