from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gbe_agents import GBEAgent, evaluate
from gbe_gym import collect
from gbe_gym.features import Aggregation, OneHot, RadialBasis, RandomFourier, TileCoding
from gbe_gym.policies import Fixed, Gaussian
from tests.support import AUTORESETS, changed, random_log

COIN = Fixed([0.5, 0.5])


class Counter(gym.Env):
    """Counts from 0 in an array that it reuses. Action 1 may end the episode."""

    observation_space, action_space = spaces.Box(0, 100, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count = np.zeros(1, np.float32)
        return self.count, {}

    def step(self, action):
        self.count += 1
        return self.count, 1.0, bool(action and self.np_random.random() < 0.3), bool(self.count[0] == 6), {}


class Noise(gym.Env):
    """Observations are drawn from a space. The reward is the action, and a fifth of the steps end the episode."""

    def __init__(self, observation_space, action_space=None):
        self.observation_space, self.action_space = observation_space, action_space or spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.observation_space.seed(seed + 1)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), float(np.sum(action)), self.np_random.random() < 0.2, False, {}


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("rewards", np.nan, "row 7: rewards is NaN"),
        ("observations", np.inf, "row 7: observations is inf"),
        ("behavior_probs", 0.0, "row 7: behavior_probs is 0. The behavior took this action"),
        ("behavior_probs", -0.69, "row 7: behavior_probs is -0.69. If the column holds log-probabilities"),
        ("target_probs", 1.5, "row 7: target_probs is 1.5"),
        ("terminated", 2, "row 7: terminated is 2"),
        ("discounts", 1.01, r"row 7: discounts is 1.01. It must lie in \[0, 1\]"),
    ],
)
def test_a_bad_value_is_named_with_its_row_and_cause(field, value, message):
    with pytest.raises(ValueError, match=message):
        changed(replace(random_log(0, 20), discounts=np.ones(20)), field, 7, value)


def test_columns_must_be_numbers_of_equal_length():
    data = random_log(0, 20)
    with pytest.raises(ValueError, match="actions has 19 rows but rewards has 20"):
        replace(data, actions=data.actions[:-1])
    with pytest.raises(ValueError, match="terminated must hold numbers"):
        replace(data, terminated=["False"] * 20)


def test_episode_starts_survive_slicing():
    data = random_log(0)
    assert_array_equal(data.episode_starts, np.append(True, (data.terminated | data.truncated)[:-1]))
    assert_array_equal(data[3:50][2:].episode_starts, data.episode_starts[5:50])
    with pytest.raises(TypeError, match="slices"):
        data[::2]


@pytest.mark.parametrize("mode", [None, *AUTORESETS])
def test_no_transition_crosses_an_episodes_end(mode):
    env = Counter() if mode is None else gym.vector.SyncVectorEnv([Counter] * 3, copy=False, **mode)
    data = collect(env, 500, behavior=COIN, seed=0)
    assert len(data) == 500
    assert_array_equal(data.next_observations, data.observations + 1)
    assert_array_equal(data.episode_starts, data.observations[:, 0] == 0)
    assert_array_equal(data.truncated, data.next_observations[:, 0] == 6)


def test_actions_are_independent_of_the_environments_noise():
    data = collect(Noise(spaces.Discrete(1)), 4000, behavior=COIN, seed=0)
    assert stats.binomtest(int(data.actions[data.terminated].sum()), int(data.terminated.sum())).pvalue > 0.001


def test_discrete_spaces_may_start_anywhere():
    def make():
        return Noise(spaces.Discrete(3, start=5), spaces.Discrete(2, start=-1))

    policies = {"target": np.tile([0.9, 0.1], (3, 1)), "behavior": COIN}
    agent = GBEAgent(make(), gamma=0, seed=0, **policies).learn(3000)
    assert_allclose(agent.value([5, 6, 7]), -0.9, atol=0.03)
    data = collect(make(), 3000, behavior=COIN, seed=0)
    assert evaluate(data[10:], gamma=0, target=policies["target"]).value == pytest.approx(-0.9, abs=0.03)


def test_continuous_actions_are_clipped_for_the_environment_and_logged_as_drawn():
    behavior = Gaussian(lambda x: np.zeros((len(x), 2)), [1.0, 2.0])
    data = collect(Noise(spaces.Discrete(1), spaces.Box(-1, 1, (2,))), 200, behavior=behavior, seed=0)
    assert_allclose(data.rewards, np.clip(data.actions, -1, 1).sum(axis=1), atol=1e-6)
    assert_allclose(data.behavior_probs, stats.norm.pdf(data.actions, scale=[1, 2]).prod(axis=1))


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(4),
        spaces.MultiDiscrete([3, 4]),
        spaces.MultiDiscrete([9] * 6),
        spaces.MultiBinary(3),
        spaces.MultiBinary(30),
        spaces.Box(-np.inf, np.inf, (2, 2)),
        spaces.Box(2, 2, (2,)),
        spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 1, (2,))]),
        spaces.Dict({"a": spaces.MultiBinary(2), "b": spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, ())])}),
    ],
    ids=str,
)
def test_default_features_serve_every_kind_of_space(space):
    agent = GBEAgent(Noise(space), target=Fixed([0.2, 0.8]), behavior=COIN, gamma=1, seed=0).learn(2500)
    low, high = agent.report().interval
    assert 2 < low < 0.8 / 0.2 < high < 6
    assert agent.value([space.sample(), space.sample()]).shape == (2,)


@given(st.integers(0, 10**6))
def test_tile_coding_equals_a_search_in_each_coordinate(seed):
    rng = np.random.default_rng(seed)
    cuts = [[np.unique(rng.integers(10, size=rng.integers(4))) for _ in range(3)] for _ in range(2)]
    points, blocks = rng.integers(-1, 11, size=(600, 3)), []
    for tiling in cuts:
        cells = [np.searchsorted(axis, points[:, d], side="right") for d, axis in enumerate(tiling)]
        shape = [len(axis) + 1 for axis in tiling]
        blocks.append(np.eye(np.prod(shape))[np.ravel_multi_index(cells, shape)])
    assert_array_equal(TileCoding(cuts)(points).toarray(), np.hstack(blocks))


def test_even_tilings_are_shifted_against_each_other():
    tiles = TileCoding.even([0], [1], tiles=5, tilings=4)
    assert tiles.n_features == 20
    assert len(np.unique(tiles.active(np.linspace(0, 1, 999)[:, None]), axis=0)) == 4 * 4 + 1


def test_one_hot_and_aggregation():
    assert_array_equal(OneHot(3, start=1)([3, 1]).toarray(), [[0, 0, 1], [1, 0, 0]])
    assert_array_equal(Aggregation([1, 0, 1])([0, 1, 2]).toarray(), [[0, 1], [1, 0], [0, 1]])


@pytest.mark.parametrize("kind", [RadialBasis, RandomFourier])
def test_smooth_features_fit_a_smooth_function(kind):
    points = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    phi, wanted = kind.fit(points * [1e-6, 1e6])(points * [1e-6, 1e6]), np.sin(3 * points[:, 0]) * points[:, 1]
    assert np.std(phi @ np.linalg.lstsq(phi, wanted)[0] - wanted) < 0.03 * np.std(wanted)
