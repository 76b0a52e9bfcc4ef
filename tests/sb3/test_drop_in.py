"""In the place of `EvalCallback`."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
import torch
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.callbacks import StopTrainingOnNoModelImprovement, StopTrainingOnRewardThreshold
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import FakeImageEnv
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize

from gbe_agents.inference.findings import warning
from gbe_agents.sb3 import OffPolicyEvalCallback, best, stand_in
from tests.support import codes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def trusting(monkeypatch):
    for module in (stand_in, best):
        monkeypatch.setattr(module, "is_undermined", lambda report: False)


def learner(env="CartPole-v1"):
    return A2C("MlpPolicy", env, n_steps=50, seed=0, device="cpu")


def test_the_best_model_is_saved_with_its_statistics_and_training_is_untouched(tmp_path, trusting):
    models = [learner(VecNormalize(make_vec_env("CartPole-v1", seed=0))).learn(900)]
    models.append(learner(VecNormalize(make_vec_env("CartPole-v1", seed=0))))
    ours = OffPolicyEvalCallback("greedy", gamma=0.99, eval_freq=300, best_model_save_path=tmp_path, log_path=tmp_path)
    models[1].set_logger(configure(str(tmp_path), ["csv"]))
    models[1].learn(900, callback=ours)
    assert all(map(torch.equal, *(model.policy.parameters() for model in models)))
    history = np.load(tmp_path / "evaluations.npz")
    assert history["timesteps"].tolist() == [300, 600, 900] and ours.best_mean_reward == history["results"].max()
    best_step = history["timesteps"][history["results"][:, 0].argmax()]
    assert A2C.load(tmp_path / "best_model.zip").num_timesteps == best_step
    statistics = VecNormalize.load(tmp_path / "vecnormalize.pkl", make_vec_env("CartPole-v1")).obs_rms
    assert statistics.count == pytest.approx(best_step + 1, abs=0.01)
    logged = pl.read_csv(tmp_path / "progress.csv")
    assert logged["eval/mean_reward"].drop_nulls().to_list() == pytest.approx(history["results"][:, 0])
    assert {f"off_policy/target/{key}" for key in ("lift", "warnings", "gamma")} <= set(logged.columns)


@pytest.mark.parametrize(
    "stopper",
    [
        lambda: {"callback_on_new_best": StopTrainingOnRewardThreshold(-1e9)},
        lambda: {"callback_after_eval": StopTrainingOnNoModelImprovement(0)},
    ],
)
@pytest.mark.parametrize("undermined", [False, True])
def test_sb3s_own_callbacks_stop_training_unless_a_warning_undermines_the_estimate(
    stopper, undermined, monkeypatch, tmp_path
):
    for module in (stand_in, best):
        monkeypatch.setattr(module, "is_undermined", lambda report: undermined)
    monkeypatch.setattr(best, "WIDENING", frozenset())
    ours = OffPolicyEvalCallback("greedy", gamma=0.99, eval_freq=100, best_model_save_path=tmp_path, **stopper())
    assert (learner().learn(800, callback=ours).num_timesteps == 800) == undermined
    assert (tmp_path / "best_model.zip").exists() != undermined


def test_too_little_data_never_makes_a_best_model():
    ours = OffPolicyEvalCallback("greedy")
    learner().learn(100, callback=ours)
    assert (
        "too_little_data" in codes(ours.reports["target"]) and ours.best_mean_reward == ours.last_mean_reward == -np.inf
    )


def test_a_pruning_subclass_that_steps_only_at_reports_loses_no_data(trusting):
    class Pruning(OffPolicyEvalCallback):
        def _on_step(self):
            if self.eval_freq > 0 and self.n_calls % self.eval_freq == 0:
                super()._on_step()
                seen.append((self.reports["target"].steps, self.last_mean_reward == self.reports["target"].value))
            return True

    seen = []
    learner().learn(400, callback=Pruning("greedy", eval_freq=200))
    assert seen == [(200, True), (400, True)]


def test_images_are_read_by_the_models_own_encoder():
    env = gym.wrappers.TransformReward(FakeImageEnv(screen_height=36, screen_width=36), lambda reward: 1.0)
    ours = OffPolicyEvalCallback(lambda x: np.full((len(x), 6), 1 / 6), gamma=0.5)
    PPO(
        "CnnPolicy",
        env,
        n_steps=300,
        batch_size=300,
        n_epochs=1,
        policy_kwargs={"features_extractor_kwargs": {"features_dim": 8}},
    ).learn(300, callback=ours)
    report = ours.reports["target"]
    assert "own_encoder" in codes(report, "note") and report.value == pytest.approx(1.8, abs=0.2)


@pytest.mark.parametrize(("code", "merit"), [("few_episodes", 10), ("outside_data", 8), ("hidden_state", -np.inf)])
def test_a_widened_estimate_counts_by_its_low_end(code, merit):
    assert best.merit(SimpleNamespace(value=10, interval=(8, 12), findings=[warning(code, "", "")])) == merit
