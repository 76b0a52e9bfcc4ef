"""Algorithms with no probabilities, those of sb3-contrib, and the episode return."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sb3_contrib import QRDQN, TQC, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import EvalCallback, EveryNTimesteps
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv

from gbe_agents import LSTD, ModelBased
from gbe_agents.sb3 import OffPolicyEvalCallback, from_replay_buffer
from gbe_gym.policies import Fixed
from scripts.stock import PROBLEMS, exact_return
from tests.sb3.support import COIN, MODELS, STILL, Clock, small

pytestmark = pytest.mark.filterwarnings("ignore:Off-policy evaluation")

TINY, NOISE = ModelBased(updates=6, width=8), NormalActionNoise(np.zeros(1), np.full(1, 0.3))
OFF_POLICY = {"learning_starts": 64, "train_freq": 16, "batch_size": 16}
ALGORITHMS = {
    "TD3": partial(small, TD3, action_noise=NOISE, **OFF_POLICY),
    "DDPG": partial(small, DDPG, **OFF_POLICY),
    "SAC with noise": partial(small, SAC, action_noise=NOISE, **OFF_POLICY),
    "SAC with gSDE": partial(small, SAC, use_sde=True, **OFF_POLICY),
    "PPO with gSDE": partial(MODELS["PPO"], use_sde=True),
    "TQC": partial(small, TQC, **OFF_POLICY),
    "TRPO": partial(small, TRPO, n_steps=128),
    "QRDQN": partial(small, QRDQN, **OFF_POLICY),
}


class Drift(gym.Env):
    """A point that the action pushes, at the cost of its distance from 0."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (1,)), gym.spaces.Box(-2, 2, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.time = self.np_random.uniform(0.9, 1.1, 1).astype(np.float32), 0
        return self.place, {}

    def step(self, action):
        self.place, self.time = 0.9 * self.place + 0.1 * action, self.time + 1
        return self.place, -abs(float(self.place[0])), False, self.time == 10, {}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_training_is_unchanged_and_the_greedy_return_is_reported(name):
    def train(callback):
        model = ALGORITHMS[name](make_vec_env("CartPole-v1" if name == "QRDQN" else "Pendulum-v1", 2))
        return torch.nn.utils.parameters_to_vector(model.learn(256, callback=callback).policy.parameters())

    callback = OffPolicyEvalCallback("greedy", horizon=5, eval_freq=128, method=TINY, keep_transitions=True)
    assert torch.equal(train(callback), train(None))
    assert (callback.reports["target"].method, callback.reports["target"].steps) == ("model", 256)
    assert (callback.transitions[0].behavior_probs is not None) == (name in ("TQC", "TRPO", "QRDQN"))


def test_the_actors_return_equals_its_rollouts_and_the_fit_goes_on_between_reports():
    fits, method = [], ModelBased(updates=150, width=32)
    callback = OffPolicyEvalCallback("greedy", horizon=15, eval_freq=600, method=method)
    callback._record = lambda name, report: fits.append(
        callback._evaluators[0].answerer.fits[ModelBased].model.simulator.dynamics
    )
    model = small(TD3, Drift(), learning_starts=1100).learn(1200, callback=callback)
    places, total = np.linspace(0.9, 1.1, 50)[:, None], 0
    for _ in range(15):
        places = 0.9 * places + 0.1 * model.predict(places, deterministic=True)[0]
        total -= np.abs(places).mean()
    report = callback.reports["target"]
    assert report.value == pytest.approx(total, rel=0.1)
    assert report.interval[0] < total < report.interval[1]
    assert fits[0] is fits[1]


def test_the_return_on_discrete_states_comes_from_counts():
    lake, callback = PROBLEMS["FrozenLake"](), OffPolicyEvalCallback(Fixed([0.1, 0.4, 0.4, 0.1]), horizon=20)
    MODELS["PPO"](make_vec_env(lake.env_id, 16), learning_rate=0.0, n_epochs=1, batch_size=2048).learn(30_000, callback)
    report = callback.reports["target"]
    assert report.method == "counts"
    assert (
        report.interval[0] < exact_return(lake.env_id, np.tile([0.1, 0.4, 0.4, 0.1], (16, 1)), 20) < report.interval[1]
    )


@pytest.mark.parametrize(
    ("make", "callback", "message"),
    [
        (partial(RecurrentPPO, "MlpLstmPolicy", "CartPole-v1"), OffPolicyEvalCallback(COIN), "recurrent"),
        (partial(MaskablePPO, "MlpPolicy", "CartPole-v1"), OffPolicyEvalCallback(COIN), "masks"),
        (partial(PPO, "MlpPolicy", "CartPole-v1"), EveryNTimesteps(4, OffPolicyEvalCallback(COIN)), "every step"),
        (partial(small, TD3, "Pendulum-v1"), OffPolicyEvalCallback("greedy", method=LSTD()), "no importance ratio"),
        (partial(small, TD3, "Pendulum-v1"), OffPolicyEvalCallback(lambda x: x), "actions of shape"),
    ],
)
def test_what_cannot_work_is_refused_when_training_starts(make, callback, message):
    model = make()
    with pytest.raises(ValueError, match=message):
        model.learn(100, callback=callback)
    assert model.num_timesteps == 0


@pytest.mark.parametrize("n_envs", [1, 4])
def test_an_evaluation_before_ours_changes_nothing(n_envs):
    def record(*others):
        ours = OffPolicyEvalCallback(STILL, keep_transitions=True)
        small(SAC, make_vec_env(Drift, n_envs, seed=0), **OFF_POLICY).learn(256, callback=[*others, ours])
        return ours.transitions

    for alone, after in zip(record(), record(EvalCallback(Monitor(Drift()), None, None, 1, 8, verbose=0)), strict=True):
        assert len(after) == 256 // n_envs
        assert_allclose(after.actions, alone.actions, atol=1e-5)
        assert_allclose(after.behavior_probs, alone.behavior_probs, rtol=1e-3)


@pytest.mark.parametrize("size", [100, 1000], ids=["wrapped round", "not yet full"])
@pytest.mark.parametrize(("algorithm", "env"), [(DQN, Clock), (SAC, Drift)])
def test_a_replay_buffer_holds_the_last_recorded_steps(algorithm, env, size):
    callback = OffPolicyEvalCallback(COIN if env is Clock else STILL, keep_transitions=True)
    model = small(algorithm, DummyVecEnv([env] * 2), buffer_size=size, **OFF_POLICY).learn(256, callback=callback)
    data, each = from_replay_buffer(model), min(size, 256) // 2
    assert len(data) == 2 * each == len(from_replay_buffer(model.replay_buffer))
    assert data.truncated.any()
    for lane, recorded in enumerate(callback.transitions):
        found, expected = data[lane * each : (lane + 1) * each], recorded[-each:]
        for name in ("observations", "actions", "rewards", "next_observations", "terminated", "truncated"):
            assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-5, err_msg=name)
        assert_array_equal(found.episode_starts[1:], expected.episode_starts[1:])
