"""The files that `EvalCallback` writes: the best model, and the history of the estimates."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from gbe_agents.reports.report import Report
from gbe_gym.data.files import PathLike, replacing

# A policy that has learned its task has few episodes in the window, and seldom fails. Neither counts against it.
HARMLESS = frozenset({"few_episodes", "few_terminations"})
WIDENING = frozenset({"outside_data", "wide_interval"})  # the interval already allows for these


def is_undermined(report: Report) -> bool:
    return any(one.severity == "warning" and one.code not in HARMLESS for one in report.findings)


def merit(report: Report) -> float:
    """What an estimate counts for. A warning that only widens the interval cannot undermine its low end."""
    if not is_undermined(report):
        return report.value
    is_allowed_for = all(one.code in HARMLESS | WIDENING for one in report.findings if one.severity == "warning")
    return report.interval[0] if is_allowed_for and report.interval is not None else -np.inf


def save_best(model: BaseAlgorithm, folder: PathLike) -> None:
    file: Any
    with replacing(Path(folder, "best_model.zip")) as file:
        model.save(file)
    if (normalize := model.get_vec_normalize_env()) is not None:
        with replacing(Path(folder, "vecnormalize.pkl")) as file:
            pickle.dump(normalize, file)  # as `VecNormalize.save` does


def save_history(history: list[tuple[int, Report]], folder: PathLike) -> None:
    """Each estimate stands where `EvalCallback` has an episode's return: twice, since RL Zoo squeezes one away."""
    steps, reports = zip(*history, strict=True)
    with replacing(Path(folder, "evaluations.npz")) as file:
        np.savez(
            file,
            timesteps=steps,
            results=[[one.value] * 2 for one in reports],
            ep_lengths=[[one.steps / max(one.episodes, 1)] * 2 for one in reports],
            intervals=[one.interval or (-np.inf, np.inf) for one in reports],
            undermined=[is_undermined(one) for one in reports],
        )
