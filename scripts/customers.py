"""The method for tables on worlds that no default was set on, with DoubleML beside it for one step.

python -m scripts.customers [FIRST_SEED [LOGS]]    # needs: pip install doubleml
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from joblib import Parallel, delayed

from gbe_agents import rank
from scripts.worlds import Coupons, Doses, Members, World

Lifts = dict[str, tuple[float, float, float, bool]]  # each with its interval, and whether there was a warning
WORLDS = {
    "Members: 6 steps, words and gaps": Members(3000),
    "Members, only 300": Members(300),
    "Doses: 4 steps, a continuous action": Doses(2000),
    "Coupons: 1 step, skewed revenue": Coupons(10_000),
}


def ours(world: World, log: pl.DataFrame) -> Lifts:
    reports = rank(log, world.candidates, **world.question).reports
    return {name: (one.lift.value, *one.lift.interval, bool(one.warnings)) for name, one in reports.items() if one.lift}


def fitted_doubleml(inputs: np.ndarray, actions: np.ndarray, rewards: np.ndarray) -> Any:
    """Its interactive regression model, on shallow boosted trees."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    trees = {"max_depth": 3, "max_iter": 60}
    learners = HistGradientBoostingRegressor(**trees), HistGradientBoostingClassifier(**trees)
    return DoubleMLIRM(DoubleMLData.from_arrays(inputs, rewards, actions), *learners).fit()


def doubleml(world: World, log: pl.DataFrame) -> Lifts:
    """A lift is the mean of each row's doubly robust outcome under the candidate, less its logged one."""
    inputs, actions, rewards = log[world.observed].to_numpy(), log["action"].to_numpy(), log["reward"].to_numpy()
    predictions, lifts = fitted_doubleml(inputs, actions, rewards).predictions, {}
    untreated, treated, chance = (predictions[name].ravel() for name in ("ml_g0", "ml_g1", "ml_m"))
    for name, rule in world.candidates.items():
        chosen = rule(inputs)
        mean, probability = np.where(chosen, treated, untreated), np.where(chosen, chance, 1 - chance)
        gains = mean + (actions == chosen) / probability * (rewards - mean) - rewards
        margin = 1.96 * gains.std() / np.sqrt(len(gains))
        lifts[name] = gains.mean(), gains.mean() - margin, gains.mean() + margin, False
    return lifts


def one_log(
    world: World, answer: Callable[[World, pl.DataFrame], Lifts], seed: int, truth: dict[str, float]
) -> list[list[float]]:
    log, began, own, rows = world.log(seed), time.process_time(), truth["behavior"], []
    for name, (lift, low, high, warned) in answer(world, log).items():
        true = truth[name] - own
        rows.append([(lift - true) / own, low <= true <= high, (high - low) / own, warned, time.process_time() - began])
    return rows


def main(first: int = 0, logs: int = 40) -> None:
    print("| World | By | Lift's error | Held | Width | Warned | Seconds |")
    with Parallel(n_jobs=-1) as pool:
        for title, world in WORLDS.items():
            truth, answers = world.truth(), {"gbe-gym": ours} | ({"DoubleML": doubleml} if world.horizon == 1 else {})
            for name, answer in answers.items():
                rows = pool(delayed(one_log)(world, answer, seed, truth) for seed in range(first, first + logs))
                errors, held, widths, warned, seconds = np.vstack(rows).T
                shares = f"{np.sqrt(np.mean(errors**2)):.1%} | {held.mean():.0%} | {np.median(widths):.1%}"
                print(f"| {title} | {name} | {shares} | {warned.mean():.0%} | {np.median(seconds):.1f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
