import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose

from gbe_gym import collect
from gbe_gym.envs import FiniteEnv
from tests.support import assert_same_data, own_log

IDS = [name for name in gym.registry if name.startswith("GBE")]
KEYS = {"behavior_prob", "target_prob", "rho", "behavior_distribution", "target_distribution", "discount"}


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_has_nothing_to_say(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = gym.make(env_id, render_mode="rgb_array")
        check_env(env.unwrapped)
    env.reset(seed=0)
    assert len({env.render().tobytes() for _ in range(12) if env.step(0)}) > 1


@pytest.mark.parametrize("env_id", IDS)
def test_info_describes_the_action_taken_and_the_state_reached(env_id):
    env, rng = gym.make(env_id), np.random.default_rng(1)
    _, info = env.reset(seed=0)
    assert (set(info), info["rho"]) == (KEYS, 1.0)
    for _ in range(200):
        action, before = rng.choice(env.action_space.n, p=info["behavior_distribution"]), info
        observation, _, terminated, _, info = env.step(action)
        assert set(info) == KEYS
        assert info["rho"] == before["target_distribution"][action] / before["behavior_distribution"][action]
        gamma = env.unwrapped.gamma
        assert info["discount"] == (0 if terminated else gamma([observation])[0] if callable(gamma) else gamma)
        info = env.reset()[1] if terminated else info


@pytest.mark.parametrize("env_id", IDS)
def test_the_compiled_sampler_takes_the_same_steps_as_step(env_id):
    def make():
        return gym.make(env_id, max_episode_steps=150)

    assert_same_data(collect(make(), 2000, seed=1), collect(gym.Wrapper(make()), 2000, seed=1))


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vector_environments_keep_fractional_infos(mode):
    env = gym.make_vec("GBEToy-v0", 2, vectorization_mode=mode)
    env.reset(seed=0)
    assert [env.step(np.zeros(2, int))[4]["rho"].tolist() for _ in range(3)] == [[1, 1], [1, 1], [1.6, 1.6]]
    assert len(collect(env, 51, seed=0)) == 51
    env.close()


def test_toy_chain_visits_match_its_exact_distribution():
    states, weights = gym.make("GBEToy-v0").unwrapped.error_weights()
    assert_allclose(weights[:6], np.array([4, 5, 8, 6, 4, 2]) / 104)
    assert_allclose(np.bincount(own_log("GBEToy-v0", 300_000).observations)[states] / 300_000, weights, atol=0.004)


@pytest.mark.parametrize("state", [(-0.5, 0.0), (-1.2, 0.0), (0.2, -0.03)])
def test_mountain_cars_true_values_match_rollouts_of_step(state):
    env, rng, returns = gym.make("GBEMountainCar-v0").unwrapped, np.random.default_rng(0), []
    env.reset(seed=0)
    for _ in range(40):
        env.state, total, terminated = np.array(state), 0, False
        while not terminated:
            _, reward, terminated, _, _ = env.step(rng.choice(4, p=env.target([env.state])[0]))
            total += reward
        returns.append(total)
    assert env.true_values([state])[0] == pytest.approx(np.mean(sorted(set(returns))))  # one coin toss at most


def test_mountain_car_drives_as_gymnasiums_does():
    data, theirs = own_log("GBEMountainCar-v0", 2000), gym.make("MountainCar-v0").unwrapped
    for t in np.flatnonzero((data.actions < 3) & ~data.terminated):
        theirs.state = data.observations[t]
        assert_allclose(theirs.step(int(data.actions[t]))[0], data.next_observations[t], atol=1e-6)


def test_mountain_cars_error_measure():
    """A prototype written apart from this code measured a norm of 63.7 and a best fit of 10.8.

    Grid points lie on the tiles' cuts, so the side that they are given to moves the best fit by a few percent.
    """
    env = gym.make("GBEMountainCar-v0").unwrapped
    points, weights = env.error_weights()
    root, truth, phi = np.sqrt(weights), env.true_values(points), env.features(points).toarray()
    best = phi @ np.linalg.lstsq(root[:, None] * phi, root * truth)[0]
    assert phi.shape == (171 * 141, 145)
    assert_allclose([np.linalg.norm(root * truth), np.linalg.norm(root * (best - truth))], [63.7, 10.8], rtol=0.05)


def test_a_new_finite_problem_with_a_discount_by_state():
    env = FiniteEnv([[[0, 1]], [[1, 0]]], [1, 0], behavior=[1], target=[1], gamma=[0.5, 0.8])
    assert_allclose(env.true_values([0, 1]), [1 / 0.6, 0.5 / 0.6])
    data = collect(env, 4, seed=0)
    assert_allclose(data.discounts, np.array([0.5, 0.8])[data.next_observations])
    with pytest.raises(ValueError, match=r"row 1: the sum of transitions\[:, 0\]'s probabilities is 0.5"):
        FiniteEnv([[[0, 1]], [[0.5, 0]]], 0, behavior=[1], target=[1], gamma=0.5)


@pytest.mark.parametrize(
    ("package", "heavy"),
    [("gbe_gym", "numba scipy.sparse polars gbe_agents"), ("gbe_agents", "torch polars matplotlib tensorboard")],
)
def test_importing_loads_no_heavy_library(package, heavy):
    code = f"import sys, {package}; print(*[name for name in {heavy.split()} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
