"""Beyond the paper: gradient TD over a range of step sizes, with a bounded trace and without."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy.integrate import trapezoid

from gbe_agents import TD, TDRC, Bounded, Constant, DivergenceError, GBEAgent, GTDa, GTDb
from gbe_agents.theory import Problem
from gbe_gym import Transitions, collect
from scripts.paper.common import TOY, Study, panels, toy_distance

STEP_SIZES = np.array([1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2])


def distance(data: Transitions, method: Any, rule: Any) -> float:
    try:
        return toy_distance(GBEAgent(TOY, method=method, trace=rule).update(data).theta)
    except DivergenceError:
        return np.inf


def collision_error(lam: float, step_size: float, steps: int, seed: int) -> float:
    """Plain TD's error averaged over a run, the measure of Ghiassian and Sutton (2021)."""
    env = gym.make("GBECollision-v0", feature_seed=seed)
    problem, data = Problem(env), collect(env, steps, seed=seed)
    agent = GBEAgent(env, method=TD(step_size=step_size), trace=Constant(lam))
    errors = [problem.error(agent.update(data[t : t + 200]).theta) for t in range(0, steps, 200)]
    return float(trapezoid([problem.error(np.zeros(6)), *errors]) / len(errors))


def run(study: Study) -> None:
    runs = [collect(TOY, study.steps(300_000), seed=seed) for seed in study.seeds("gradient_steps")]
    figure, axes_list = panels(1, 3, sharey=True)
    for axes, kind in zip(axes_list, (GTDa, GTDb, TDRC), strict=True):
        for label, rule in {"bound 50": Bounded(50), "lambda 1": Constant(1)}.items():
            found = np.array([[distance(d, kind(step_size=a, average=True), rule) for a in STEP_SIZES] for d in runs])
            (line,) = axes.loglog(STEP_SIZES, found.mean(axis=0), "o-", label=label)
            failed = STEP_SIZES[~(found.mean(axis=0) < 2)]
            axes.plot(failed, np.full(len(failed), 1.7 if label == "lambda 1" else 1.4), "x", color=line.get_color())
            study.record(f"{kind.__name__}, {label}: distance by step size", found.mean(axis=0))
        study.record(f"{kind.__name__}, bound 50, defaults", np.mean([distance(d, kind(), Bounded(50)) for d in runs]))
        axes.set(title=kind.__name__, xlabel="step size (x: a run blew up)", ylim=(0.02, 2))
    axes_list[0].set_ylabel("distance to TD(1)'s weights")
    axes_list[0].legend()
    study.save(figure, "gradient_steps")

    for lam, step_size in ((0, 2**-5), (1, 2**-9)):
        errors = [collision_error(lam, step_size, study.steps(20_000), seed) for seed in study.seeds("Collision", 50)]
        study.record(
            f"Collision, TD({lam}): mean error, its standard error",
            (np.mean(errors), np.std(errors) / len(errors) ** 0.5),
        )


if __name__ == "__main__":
    run(Study())
