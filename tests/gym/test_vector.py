import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers import vector
from numpy.testing import assert_allclose, assert_array_equal

from gbe_agents import GBEAgent
from gbe_gym import collect
from gbe_gym.envs.vector import OffPolicyVectorEnv
from gbe_gym.logs import Recorder
from gbe_gym.policies import Fixed
from tests.support import assert_same_data

IDS = [name for name in gym.registry if name.startswith("GBE")]
HAS_MODES = pytest.mark.skipif(not hasattr(gym.vector, "AutoresetMode"), reason="Gymnasium 1.0 has one mode.")


@pytest.mark.parametrize("env_id", IDS)
def test_members_take_the_very_steps_of_single_environments(env_id):
    native, singles = (gym.make_vec(env_id, 3, mode, max_episode_steps=50) for mode in (None, "sync"))
    assert isinstance(native, OffPolicyVectorEnv) and len(IDS) == 7
    assert (native.observation_space, native.action_space) == (singles.observation_space, singles.action_space)
    native.action_space.seed(0)
    for seed in (5, None, [9, 2, 4]):
        assert data_equivalence(native.reset(seed=seed), singles.reset(seed=seed), exact=True)
        for _ in range(300):
            actions = native.action_space.sample()
            found = native.step(actions)
            assert data_equivalence(found, singles.step(actions), exact=True)
            assert found[0] in native.observation_space
            for array in (*found[:4], *found[4].values()):
                array[:] = 0  # which must reach nothing that the environment keeps


@HAS_MODES
def test_some_members_can_be_reset_and_all_drawn():
    native, singles = (gym.make_vec("GBEMountainCar-v0", 2, mode, render_mode="rgb_array") for mode in (None, "sync"))
    for env in (native, singles):
        env.reset(seed=0)
        env.step(np.array([3, 0]))
    found, expected = (env.reset(options={"reset_mask": np.array([False, True])})[0] for env in (native, singles))
    assert_array_equal(found, expected)
    assert_array_equal(native.render(), singles.render())


@pytest.mark.parametrize("actions", [[0, 2], [-1, 0], [0.5, 0], [0], 0])
def test_a_wrong_action_is_refused(actions):
    env = gym.make_vec("GBEToy-v0", 2)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0, 0])
    env.reset()
    with pytest.raises(ValueError, match="Discrete"):
        env.step(actions)


@pytest.mark.parametrize("wrap", [lambda env: env, vector.RecordEpisodeStatistics, vector.DictInfoToList])
def test_they_give_the_rows_and_the_truth_of_single_ones(wrap):
    native, singles = (wrap(gym.make_vec("GBECollision-v0", 3, mode)) for mode in (None, "sync"))
    assert_same_data(collect(native, 500, seed=1), collect(singles, 500, seed=1))
    errors = [GBEAgent(env, seed=0).learn(2000).report().error for env in (native, singles)]
    assert errors[0] == errors[1] is not None


def test_a_wrapper_that_changes_the_rewards_is_noticed():
    class Doubled(gym.vector.VectorWrapper):
        def step(self, actions):
            observations, rewards, *rest = self.env.step(actions)
            rewards *= 2
            return observations, rewards, *rest

    plain, doubled = (
        GBEAgent(wrap(gym.make_vec("GBEToy-v0", 4)), seed=0).learn(900) for wrap in (lambda e: e, Doubled)
    )
    assert_allclose(doubled.theta, 2 * plain.theta)
    assert doubled.report().error is None


class Counters(gym.vector.VectorEnv):
    """They count to 3 and reset within that step, with no word of the last observation."""

    num_envs, single_observation_space, single_action_space = 2, gym.spaces.Discrete(3), gym.spaces.Discrete(1)
    observation_space, action_space = batch_space(single_observation_space, 2), batch_space(single_action_space, 2)

    def __init__(self, mode=None, reward=1.0):
        self.metadata, self.reward = {"autoreset_mode": mode} if mode else {}, reward

    def reset(self, *, seed=None, options=None):
        self.count = 0
        return np.zeros(2, int), {}

    def step(self, actions):
        self.count = (self.count + 1) % 3
        return np.full(2, self.count), np.full(2, self.reward), np.zeros(2, bool), np.full(2, self.count == 0), {}


@HAS_MODES
def test_a_lost_last_observation_is_refused():
    with pytest.raises(ValueError, match="final_obs"):
        collect(Counters(gym.vector.AutoresetMode.SAME_STEP), 20, behavior=Fixed([1.0]))
    recorder = Recorder(Counters(gym.vector.AutoresetMode.SAME_STEP))
    recorder.reset()
    with pytest.raises(ValueError, match="final_obs"):
        [recorder.step(np.zeros(2, int), behavior_prob=1.0) for _ in range(3)]


@HAS_MODES
def test_an_undeclared_way_of_resetting_is_warned_of_and_refused_where_it_shows():
    with pytest.warns(UserWarning, match="does not say how it resets"):
        collect(Counters(reward=0.0), 20, behavior=Fixed([1.0]))
        with pytest.raises(ValueError, match="should only reset"):
            collect(Counters(), 20, behavior=Fixed([1.0]))


@pytest.mark.parametrize("mode", [None, "sync"])
def test_steps_of_the_users_own_between_calls_do_not_pass_for_a_wrappers(mode):
    env = vector.RecordEpisodeStatistics(gym.make_vec("GBEToy-v0", 2, mode))
    agent = GBEAgent(env, seed=0).learn(100)
    env.step(np.zeros(2, int))
    assert agent.learn(100).report().error is not None
