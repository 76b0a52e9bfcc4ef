import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gbe_agents import Bounded, GBEAgent
from gbe_gym import collect
from gbe_gym.envs import FiniteEnv
from gbe_gym.policies import Fixed, Gaussian
from tests.support import assert_same_data

COIN = Fixed([0.5, 0.5])
SAME_STEP = {"autoreset_mode": "SameStep"}


def test_an_id_and_total_timesteps_need_no_torch():
    job = "import sys; from gbe_agents import GBEAgent\n"
    job += "GBEAgent('GBEToy-v0', seed=0, verbose=1).learn(total_timesteps=2000).predict(3)\n"
    job += "assert 'torch' not in sys.modules"
    lines = subprocess.run([sys.executable, "-c", job], capture_output=True, text=True, check=True).stdout.splitlines()
    value = GBEAgent(gym.make("GBEToy-v0"), seed=0).learn(2000).report().value
    assert len(lines) == 2 and lines[1].startswith(f"steps 2,000, value {value:.5g}, low")


@pytest.mark.skipif(not hasattr(gym.vector, "AutoresetMode"), reason="Gymnasium 1.0 has one mode.")
@pytest.mark.parametrize("env_id", ["GBECollision-v0", "GBEToy-v0", "CartPole-v1"])
def test_a_vec_env_gives_the_rows_of_gymnasiums(env_id):
    theirs = make_vec_env(env_id, 3, env_kwargs={"max_episode_steps": 15})
    ours = gym.make_vec(env_id, 3, "sync", SAME_STEP, max_episode_steps=15)
    found, expected = (collect(env, 600, behavior=COIN, seed=2) for env in (theirs, ours))
    assert_array_equal(found.truncated, expected.truncated & ~expected.terminated)
    assert found.truncated.any() or env_id == "GBECollision-v0"
    expected.truncated[:] = found.truncated
    assert_same_data(found, expected)


def test_a_vec_env_of_our_problems_brings_their_settings_even_from_other_processes():
    theirs = make_vec_env(
        "gbe_gym:GBECollision-v0", 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}
    )
    agent = GBEAgent(theirs, seed=0).learn(500)
    theirs.close()
    assert agent.get_env() is theirs
    assert agent.report().error == GBEAgent(make_vec_env("GBECollision-v0", 2), seed=0).learn(500).report().error > 0


def test_under_vec_normalize_the_rewards_are_the_real_ones_and_moving_observations_are_refused():
    env = VecNormalize(make_vec_env("CartPole-v1", 2))
    with pytest.raises(ValueError, match="still training"):
        collect(env, 100, behavior=COIN)
    env.norm_obs = False
    assert (collect(env, 100, behavior=COIN).rewards == 1).all()


def test_predict_gives_the_targets_actions_and_changes_no_learning():
    agent = GBEAgent("GBEToy-v0", seed=0).learn(500)
    actions, state = agent.predict(np.full(4000, 3))
    assert state is None and actions.mean() == pytest.approx(0.2, abs=0.03)
    assert (
        agent.predict(3, deterministic=True)[0].shape == () and not agent.predict([3] * 50, deterministic=True)[0].any()
    )
    assert_array_equal(agent.learn(500).theta, GBEAgent("GBEToy-v0", seed=0).learn(500).learn(500).theta)
    pushing = GBEAgent("Pendulum-v1", target=Gaussian(lambda x: 3 * x[:, :1], 0.1))
    assert pushing.predict(np.array([0.5, 0, 0]), deterministic=True)[0].tolist() == [1.5]
    assert pushing.predict(np.ones((5, 3)))[0].tolist() == [[2.0]] * 5
    cards = GBEAgent("Blackjack-v1", target=lambda hand: np.eye(2)[1 * (hand[0] < 17)])
    assert (cards.predict((12, 3, 0))[0], cards.predict([(12, 3, 0), (20, 3, 0)])[0].tolist()) == (1, [1, 0])


def test_set_env_keeps_what_was_learned_and_only_the_truth_that_holds():
    def chain(gamma):
        return FiniteEnv([[[1, 0], [0, 1]]] * 2, 1.0, behavior=[0.5, 0.5], target=[0.2, 0.8], gamma=gamma)

    agent = GBEAgent(seed=0)
    agent.set_env(chain(0.5))
    assert agent.learn(200).report().true_value == pytest.approx(2)
    agent.set_env(chain(0.9))
    report = agent.learn(200).report()
    assert (report.steps, report.value, report.true_value) == (400, pytest.approx(2), None)
    with pytest.raises(ValueError, match="observation_space"):
        agent.set_env("GBEToy-v0")


@pytest.mark.parametrize("make", [lambda: "GBEToy-v0", lambda: make_vec_env("GBEToy-v0", 4)])
def test_checkpoints_hold_the_agent_as_it_was_then(make, tmp_path):
    def agent():
        return GBEAgent(make(), trace=Bounded(5), seed=0)

    learned = agent().learn(2400, callbacks.CheckpointCallback(300, str(tmp_path)))
    every = 300 * getattr(learned.get_env(), "num_envs", 1)
    assert {path.name for path in tmp_path.iterdir()} == {f"rl_model_{n}_steps.zip" for n in range(every, 2401, every)}
    assert_allclose(GBEAgent.load(tmp_path / "rl_model_1200_steps.zip").theta, agent().learn(1200).theta, atol=1e-9)
    assert_allclose(learned.theta, agent().learn(2400).theta, atol=1e-9)


@pytest.mark.parametrize("make", [lambda: "GBECollision-v0", lambda: gym.make_vec("GBECollision-v0", 1)])
def test_their_callbacks_see_each_step_and_can_stop(make):
    agent = GBEAgent(make(), seed=0).learn(10_000, callbacks.StopTrainingOnMaxEpisodes(7))
    ends = np.flatnonzero(collect(make(), 200, seed=0).terminated)
    assert agent.num_timesteps == ends[6] + 1


def test_their_evaluations_go_to_the_agents_tensorboard(tmp_path):
    evaluation = callbacks.EvalCallback(make_vec_env("GBECollision-v0"), eval_freq=700, best_model_save_path=tmp_path)
    GBEAgent("GBECollision-v0", seed=0, tensorboard_log=tmp_path / "runs").learn(2000, evaluation)
    log = EventAccumulator(str(tmp_path / "runs")).Reload()
    assert [(one.step, one.value) for one in log.Scalars("eval/mean_reward")] == [(700, 1), (1400, 1)]
    assert [one.step for one in log.Scalars("error/value")] == [1000, 2000]
    assert GBEAgent.load(tmp_path / "best_model").num_timesteps == 700
