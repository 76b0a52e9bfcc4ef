import numpy as np
import pytest
from gymnasium import Wrapper, spaces
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv
from numpy.testing import assert_allclose
from scipy.stats import norm

from gbe_agents import TD, Constant, GBEAgent, sweep
from gbe_gym.envs import OffPolicyEnv
from gbe_gym.policies import Gaussian


class Level(OffPolicyEnv):
    """The level keeps half of itself and gains the action. It is the reward."""

    observation_space, action_space = spaces.Box(-20, 20, (1,)), spaces.Box(-4, 4, (1,))
    behavior, target = Gaussian(np.zeros_like, 1.0), Gaussian(lambda x: np.full_like(x, 0.3), 0.8)
    gamma = 0.8

    def features(self, levels):
        return np.column_stack([levels, np.ones(len(levels))])

    def true_values(self, levels):
        return (np.ravel(levels) + 0.3 * 0.8 / 0.2) / (1 - 0.4)

    def error_weights(self):
        return np.linspace(-2, 2, 9)[:, None], np.full(9, 1 / 9)

    def _start(self):
        return self.np_random.normal()

    def _move(self, action):
        return 0.5 * self.state + action[0], self.state, False


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
def test_continuous_actions_have_densities_and_are_clipped():
    env = Level()
    check_env(env, skip_render_check=True)
    first, _ = env.reset(seed=0)
    following, _, _, _, info = env.step([4.5])
    assert_allclose(following, 0.5 * first + 4)
    assert_allclose([info["behavior_prob"], info["target_prob"]], [norm.pdf(4.5), norm.pdf(4.5, 0.3, 0.8)])
    with pytest.raises(ValueError, match="not in Box"):
        env.step([np.nan])


@pytest.mark.parametrize("make", [Level, lambda: Wrapper(Level()), lambda: SyncVectorEnv([Level] * 2)])
def test_an_agent_learns_its_values(make):
    assert GBEAgent(make(), seed=0).learn(4000).report().error < 0.2


def test_a_sweep_runs_on_it():
    settings = {step: (TD(step_size=step), Constant(0)) for step in (1e-5, 0.02)}
    assert sweep(Level(), settings, steps=3000, workers=1).best() == 0.02


def test_a_policy_without_a_density_is_named():
    env = Level()
    env.target = np.negative
    env.reset()
    with pytest.raises(ValueError, match="sample and log_prob"):
        env.step([0.0])
