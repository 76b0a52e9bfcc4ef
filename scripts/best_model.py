"""Which checkpoint the callback keeps, beside `EvalCallback`'s choice, the last one and the truly best; and its cost.

python -m scripts.best_model PROBLEM [SEED...]

The problems are cartpole, acrobot, pendulum, lander (which needs Box2D) and images (which needs minigrid).
"""

import importlib
import sys
import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecEnv

from gbe_agents.sb3 import OffPolicyEvalCallback
from gbe_agents.sb3.best import merit
from gbe_gym.data.randomness import random_state_kept

LANDER = {"learning_rate": 6.3e-4, "batch_size": 128, "target_update_interval": 250, "exploration_final_eps": 0.1}
GRID = "MiniGrid-Empty-Random-6x6-v0"
PROBLEMS: dict[str, tuple[Any, str, int, int, int, dict[str, Any]]] = {  # with the horizon, the steps and eval_freq
    "cartpole": (PPO, "CartPole-v1", 500, 50_000, 10_000, {}),
    "acrobot": (PPO, "Acrobot-v1", 500, 80_000, 10_000, {}),
    "images": (PPO, GRID, 100, 12_000, 2048, {"n_steps": 512, "n_epochs": 4}),
    "lander": (DQN, "LunarLander-v3", 1000, 80_000, 10_000, LANDER),
    "pendulum": (SAC, "Pendulum-v1", 200, 10_000, 2000, {}),
}
TRUE_EPISODES, EVAL_EPISODES = 100, 5
FEWER_EPISODES = {"LunarLander-v3": 30, GRID: 30}  # which are slow to step


def environments(name: str, count: int, seed: int) -> VecEnv:
    def as_images(env: gym.Env) -> gym.Env:
        return wrappers.ImgObsWrapper(wrappers.RGBImgPartialObsWrapper(env, tile_size=6))

    if name != GRID:
        return make_vec_env(name, count, seed=seed)
    wrappers = importlib.import_module("minigrid.wrappers")
    return make_vec_env(name, count, seed=seed, env_kwargs={"max_steps": 100}, wrapper_class=as_images)


class Measuring(BaseCallback):
    """Runs each checkpoint in the real environment."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.rows, self.seconds = name, list[list[float]](), 0.0

    def _on_step(self) -> bool:
        began, parent = time.perf_counter(), self.parent
        assert isinstance(parent, OffPolicyEvalCallback)
        report = parent.reports["target"]
        with random_state_kept():  # the truth has the same starts at every checkpoint, and `EvalCallback` new ones
            true, seen = (
                evaluate_policy(self.model, environments(self.name, count, seed), count)[0]
                for count, seed in (
                    (FEWER_EPISODES.get(self.name, TRUE_EPISODES), 0),
                    (EVAL_EPISODES, self.num_timesteps),
                )
            )
        self.rows.append(
            [
                float(np.mean(true)),
                float(np.mean(seen)),
                report.value,
                *(report.interval or ()),
                parent.best_mean_reward == merit(report) > -np.inf,
            ]
        )
        print(
            np.round(self.rows[-1], 2),
            report.method,
            [one.code for one in report.findings if one.severity == "warning"],
            file=sys.stderr,
        )
        self.seconds += time.perf_counter() - began
        return True


def main(problem: str, *seeds: str) -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    kind, name, horizon, steps, freq, settings = PROBLEMS[problem]
    print("| Run | Best | Ours | `EvalCallback`'s | Last | Worst | Held | Width | Added time |")
    for seed in map(int, seeds or ["0"]):
        measuring, began = Measuring(name), time.perf_counter()
        callback = OffPolicyEvalCallback("greedy", horizon=horizon, eval_freq=freq, callback_after_eval=measuring)
        policy = "CnnPolicy" if name == GRID else "MlpPolicy"
        kind(policy, environments(name, 1, seed), seed=seed, device="cpu", **settings).learn(steps, callback=callback)
        training = time.perf_counter() - began - measuring.seconds - callback._seconds
        true, measured, _, low, high, kept = np.array(measuring.rows).T
        ours = f"{true[kept > 0][-1]:.4g}" if kept.any() else "none"
        cells = [f"{true.max():.4g}", ours, *(f"{one:.4g}" for one in (true[measured.argmax()], true[-1], true.min()))]
        cells += [f"{np.sum((low <= true) & (true <= high))} of {len(true)}", f"{np.median(high - low):.4g}"]
        print(
            f"| {kind.__name__}, {name}, seed {seed} | {' | '.join(cells)} | {callback._seconds / training:.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
