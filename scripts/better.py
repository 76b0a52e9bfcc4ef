"""`improve` beside EconML's policy tree and boosted fitted Q iteration, by each policy's true lift in a simulation.

python -m scripts.better [FIRST_SEED [RUNS]]
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from gbe_agents import improve

NAMES = ["risk", "spend", "age", "other"]
Rule = Callable[[pd.DataFrame], np.ndarray]


def run(rule: Rule | None, count: int, steps: int, rng: np.random.Generator) -> pd.DataFrame:
    """Members pay each month until they leave. A call costs 1, and keeps some of those at risk."""
    members = pd.DataFrame(rng.normal(size=(count, 4)), columns=NAMES)
    months = []
    for step in range(steps):
        calls = rng.random(len(members)) < expit(members["risk"] - 0.5) if rule is None else rule(members)
        calls = np.asarray(calls, int)
        leaves = rng.random(len(members)) < expit(members["risk"] - 1.5 - 2 * calls * (members["age"] > -0.5))
        paid = (6 + 2 * np.tanh(members["spend"])) * ~leaves - calls + rng.normal(size=len(members))
        ended = leaves | (steps == 1)
        months.append(members.assign(episode=members.index, step=step, action=calls, reward=paid, terminated=ended))
        members = members[~leaves].assign(risk=lambda x: 0.7 * x["risk"] + 0.7 * rng.normal(size=len(x)))
    return pd.concat(months).sort_values(["episode", "step"]).reset_index(drop=True)


def ours(log: pd.DataFrame, steps: int, depth: int | None = None) -> Rule:
    return improve(log, depth=depth, horizon=steps, columns={"observations": NAMES}).policy


def fitted_q(log: pd.DataFrame, steps: int) -> Rule:
    def values(model: Any, states: pd.DataFrame) -> np.ndarray:
        return np.column_stack([model.predict(states[NAMES].assign(action=action)) for action in (0, 1)])

    goes_on = log["episode"].shift(-1) == log["episode"]
    known = goes_on | log["terminated"]
    ahead = np.zeros(len(log))
    for _ in range(steps):
        model = HistGradientBoostingRegressor(early_stopping=True, random_state=0)
        model.fit(log.loc[known, [*NAMES, "action"]], (log["reward"] + ahead)[known])
        ahead = goes_on * np.roll(values(model, log).max(axis=1), -1)
    return lambda states: values(model, states).argmax(axis=1)


def policy_tree(log: pd.DataFrame, steps: int) -> Rule:
    from econml.policy import DRPolicyTree

    tree = DRPolicyTree(
        model_regression=HistGradientBoostingRegressor(early_stopping=True, random_state=0),
        model_propensity=HistGradientBoostingClassifier(early_stopping=True, random_state=0),
        max_depth=3,
        min_propensity=0.02,
        random_state=0,
    ).fit(log["reward"].to_numpy(), log["action"].to_numpy(), X=log[NAMES].to_numpy())
    return lambda states: tree.predict(states[NAMES].to_numpy())


def main(first: int = 1000, runs: int = 5) -> None:
    for steps in (1, 5):
        learners: dict[str, Callable[[pd.DataFrame, int], Rule]] = {
            "improve": ours,
            "improve, depth 3": lambda log, steps: ours(log, steps, 3),
            "boosted fitted Q iteration": fitted_q,
        }
        if steps == 1:
            learners["EconML's policy tree, depth 3"] = policy_tree
        own = run(None, 100_000, steps, np.random.default_rng(0))["reward"].sum()
        logs = [run(None, 3000, steps, np.random.default_rng(seed)) for seed in range(first, first + runs)]
        for name, learner in learners.items():
            earned = [
                run(learner(log, steps), 100_000, steps, np.random.default_rng(0))["reward"].sum() for log in logs
            ]
            print(f"{steps} steps, {name}: a true lift of {np.mean(earned) / own - 1:.1%}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
