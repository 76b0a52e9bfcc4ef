import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from gbe_agents import GBEAgent
from gbe_agents.cli import main
from gbe_agents.sb3 import OffPolicyEvalCallback, SB3Policy, hidden_features
from gbe_gym import collect
from gbe_gym.data.transitions import concatenate
from gbe_gym.policies import Fixed
from tests.sb3.support import COIN, MODELS, STILL, Clock
from tests.support import random_env

pytestmark = pytest.mark.filterwarnings("ignore:Off-policy evaluation")

SETUPS = [
    ("PPO", "CartPole-v1", {}),
    ("A2C", "CartPole-v1", {}),
    ("DQN", "CartPole-v1", {}),
    ("PPO", "Pendulum-v1", {}),
    ("PPO", "Pendulum-v1", {"use_sde": True, "sde_sample_freq": 1}),
    ("SAC", "Pendulum-v1", {}),
    (
        "SAC",
        "Pendulum-v1",
        {"use_sde": True, "sde_sample_freq": 1, "policy_kwargs": {"net_arch": [16], "log_std_init": -1}},
    ),
]


@pytest.mark.parametrize(("name", "env_id", "settings"), SETUPS)
def test_training_is_unchanged_and_the_ratio_averages_one(name, env_id, settings):
    def train(callback):
        model = MODELS[name](VecNormalize(make_vec_env(env_id, 8)), **settings).learn(2048, callback=callback)
        return torch.nn.utils.parameters_to_vector(model.policy.parameters())

    target = COIN if env_id == "CartPole-v1" else STILL
    targets = {"fixed": target} | ({"greedy": "greedy"} if target is COIN else {})
    callback = OffPolicyEvalCallback(targets, eval_freq=1024, keep_transitions=True)
    assert torch.equal(train(callback), train(None))
    assert callback.reports.keys() == targets.keys()
    data = concatenate(callback.transitions)
    if target is COIN:
        ratios = target(data.observations)[np.arange(2048), data.actions] / data.behavior_probs
        inverse = (data.actions == 0) / data.behavior_probs  # averages 1 if frequencies match probabilities
        assert abs(inverse.mean() - 1) < 4 * stats.sem(inverse)
    else:
        ratios = np.exp(target.log_prob(data.observations, data.actions)) / data.behavior_probs
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.2


def test_dqn_action_frequencies_match_through_warm_up_and_the_schedule():
    callback = OffPolicyEvalCallback(COIN, keep_transitions=True)
    model = MODELS["DQN"](make_vec_env("CartPole-v1", 2), learning_rate=0.0).learn(8000, callback=callback)
    for data in callback.transitions:
        greedy = SB3Policy(model)(data.observations).argmax(axis=1) == data.actions
        epsilon = np.maximum(1 - 0.8 * np.arange(0, 8000, 2) / 4000, 0.2)
        epsilon[:151] = 1
        assert_allclose(data.behavior_probs, epsilon / 2 + (1 - epsilon) * greedy)
        for part in np.split(np.arange(4000), [151, 1000, 2000]):
            assert abs(np.mean(greedy[part] - (1 - epsilon[part] / 2))) < 2 / np.sqrt(len(part))


@pytest.mark.parametrize(("name", "env_id", "settings"), [setup for setup in SETUPS if setup[0] != "DQN"])
def test_a_frozen_policy_gives_the_probabilities_that_the_model_acted_on(name, env_id, settings):
    """Nothing is learned here, so the model stays equal to its copy. SAC is driven deep into saturation."""
    model = MODELS[name](gym.make(env_id), learning_rate=0.0, **settings)
    if name == "SAC":
        model.learning_starts = 0
        [*model.actor.mu.parameters()][-1].data += 9
    policy = SB3Policy(model)
    callback = OffPolicyEvalCallback(policy, keep_transitions=True)
    model.learn(256, callback=callback)
    (data,) = callback.transitions
    assert_allclose(np.exp(policy.log_prob(data.observations, data.actions)), data.behavior_probs, rtol=1e-3)


@pytest.mark.parametrize("name", ["PPO", "SAC"])
def test_a_frozen_policy_as_the_behavior_has_a_true_density(name):
    policy = SB3Policy(MODELS[name](gym.make("Pendulum-v1")))
    data = collect(gym.make("Pendulum-v1"), 2000, behavior=policy, target=STILL, seed=0)
    ratios = data.target_probs / data.behavior_probs
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15


@pytest.mark.parametrize("name", ["PPO", "DQN"])
@pytest.mark.parametrize("kind", ["dummy", "normalized", "clipped", "processes"])
def test_no_transition_crosses_an_episodes_end(name, kind):
    env = SubprocVecEnv([Clock] * 2, "fork") if kind == "processes" else DummyVecEnv([Clock] * 2)
    if kind in ("normalized", "clipped"):
        env = VecNormalize(env, clip_obs=10 if kind == "normalized" else 1.5)
    model, callback = MODELS[name](env), OffPolicyEvalCallback(COIN, keep_transitions=True)
    for reset in (True, True, False):
        model.learn(256, callback=callback, reset_num_timesteps=reset)
    env.close()
    for data in callback.transitions:
        assert len(data) < 384 if kind == "clipped" else len(data) == 384
        onward = ~data.terminated
        assert_allclose(data.next_observations[onward], data.observations[onward] + 1, atol=1e-4)
        assert_array_equal(data.rewards, data.observations[:, 0] + 1)
        assert_array_equal(data.truncated, data.rewards == 7)
        assert_array_equal(data.episode_starts, data.rewards == 1)


@pytest.mark.parametrize(("name", "n_envs"), [("PPO", 8), ("DQN", 4)])
def test_a_value_during_training_is_near_the_exact_one(name, n_envs):
    env = random_env(1)
    callback = OffPolicyEvalCallback(env.target, gamma=env.gamma)
    MODELS[name](DummyVecEnv([lambda: random_env(1)] * n_envs)).learn(8192, callback=callback)
    low, high = callback.reports["target"].interval
    assert low < env.true_values(np.arange(6)).mean() < high
    assert not low < callback.reports["target"].baselines["behavior"] < high


def test_every_report_reaches_the_models_logger_and_each_warning_appears_once(tmp_path):
    names = ["a very long name for a candidate, number " + number for number in "12"]
    model = MODELS["PPO"](gym.make("CartPole-v1"))
    model.set_logger(configure(str(tmp_path), ["stdout", "json", "tensorboard"]))
    callback = OffPolicyEvalCallback(dict.fromkeys(names, COIN) | {"g": "greedy"}, eval_freq=32, window=100)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.learn(128, callback=callback)
    rows = [
        row
        for line in (tmp_path / "progress.json").read_text().splitlines()
        if "off_policy/g/value" in (row := json.loads(line))
    ]
    assert [sum(key.endswith(("/value", "/low", "/high", "/bound")) for key in row) for row in rows] == [12] * 4
    assert rows[-1]["off_policy/g/value"] == callback.reports["g"].value
    assert [report.steps for report in callback.reports.values()] == [128, 128, 100]
    assert sum("Too little data" in str(warning.message) for warning in caught) == 3


def test_a_failed_estimate_never_costs_the_run():
    model = MODELS["PPO"](gym.make("CartPole-v1"))
    with pytest.warns(UserWarning, match="training goes on"):
        model.learn(256, callback=OffPolicyEvalCallback(COIN, features=lambda x: 1 / 0, eval_freq=64))
    assert model.num_timesteps == 256


@pytest.mark.parametrize("name", ["PPO", "A2C", "DQN"])
def test_a_saved_model_as_the_target(name, tmp_path, capsys):
    model = MODELS[name](gym.make("CartPole-v1")).learn(400)
    model.save(tmp_path / "model.zip")
    data = collect(gym.make("CartPole-v1"), 1000, behavior=Fixed([0.5, 0.5]), seed=0)
    frozen = SB3Policy(model, deterministic=True)
    assert_array_equal(frozen(data.observations).argmax(1), model.predict(data.observations, deterministic=True)[0])
    line = f"evaluate CartPole-v1 --steps 1000 --gamma 0.5 --behavior uniform --json --target {tmp_path}/model.zip"
    assert main(line.split()) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(
        GBEAgent(gamma=0.5, target=SB3Policy(model), seed=0).update(data).report().value, rel=1e-4
    )


def test_a_frozen_policy_keeps_its_weights_and_its_statistics():
    model = MODELS["PPO"](VecNormalize(make_vec_env("CartPole-v1", 1))).learn(256)
    raw, policy = np.random.default_rng(0).normal(size=(50, 4)).astype(np.float32) / 10, SB3Policy(model, epsilon=0.2)
    expected = model.policy.get_distribution(torch.tensor(model.env.normalize_obs(raw))).distribution.probs.detach()
    model.learn(256)
    assert_allclose(policy(raw), 0.8 * expected + 0.1, rtol=1e-5)


@pytest.mark.parametrize("space", [gym.spaces.MultiDiscrete([2, 3]), gym.spaces.MultiBinary(2)])
def test_actions_with_several_parts(space):
    env = gym.wrappers.TransformAction(Clock(), lambda action: 0, space)
    model = MODELS["PPO"](env, learning_rate=0.0)
    callback = OffPolicyEvalCallback(model, keep_transitions=True)
    model.learn(128, callback=callback)
    (data,) = callback.transitions
    assert_allclose(np.exp(SB3Policy(model).log_prob(data.observations, data.actions)), data.behavior_probs, rtol=1e-5)
    assert len(collect(env, 20, behavior=SB3Policy(model))) == 20


@pytest.mark.parametrize("name", MODELS)
def test_hidden_features_are_the_last_layer(name):
    env = gym.make("Pendulum-v1" if name == "SAC" else "CartPole-v1")
    model, points = MODELS[name](env), np.random.default_rng(0).normal(size=(99, *env.observation_space.shape))
    phi, tensor = hidden_features(model)(points), torch.tensor(points, dtype=torch.float32)
    heads = {"DQN": lambda: model.q_net(tensor), "SAC": lambda: model.actor.get_action_dist_params(tensor)[0]}
    output = heads.get(name, lambda: model.policy.predict_values(tensor))().detach().numpy()
    assert_allclose(phi @ np.linalg.lstsq(phi, output)[0], output, atol=1e-5)


def test_images_go_through_hidden_features():
    def image(time):
        return np.full((36, 36, 3), 30 * time[0], np.uint8)

    env = gym.wrappers.TransformObservation(Clock(), image, gym.spaces.Box(0, 255, (36, 36, 3), np.uint8))
    model = PPO(
        "CnnPolicy",
        env,
        n_steps=256,
        n_epochs=1,
        seed=0,
        policy_kwargs={"features_extractor_kwargs": {"features_dim": 32}},
    )
    callback = OffPolicyEvalCallback(COIN, gamma=0, features=hidden_features(model))
    model.learn(256, callback=callback)
    assert callback.reports["target"].value == pytest.approx(1, abs=0.05)
