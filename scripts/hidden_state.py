"""Logs whose observations hide something, beside weighted importance sampling: python -m scripts.hidden_state [RUNS]

A patient has two measured signs, and a frailty that the log leaves out. Treatment helps the frail and harms the
others, and stays vary in length. The true values come from 400,000 simulated stays.
"""

import sys
from dataclasses import dataclass

import numpy as np

from gbe_agents import evaluate
from gbe_agents.inference.evidence import WHOLE_STATE
from gbe_gym import Transitions

GAMMA, FIRST_SEED = 0.9, 1000


def target(signs: np.ndarray) -> np.ndarray:
    """Treats mostly where the first sign is high."""
    treats = np.where(signs[:, 0] > 0, 0.8, 0.3)
    return np.column_stack([1 - treats, treats])


@dataclass(frozen=True)
class Ward:
    """`frailty` scales its effect, `looks` says how far the behavior follows it, and `lasting` how much of a
    treatment's effect comes a step late."""

    frailty: float = 1.0
    looks: float = 0.0
    lasting: float = 0.0
    has_probabilities: bool = True

    def stays(self, count: int, seed: int, under_target: bool = False) -> tuple[Transitions, float]:
        """The log, and its mean discounted return."""
        rng, steps = np.random.default_rng(seed), list[tuple[np.ndarray, ...]]()
        stay, signs, frail = np.arange(count), rng.normal(size=(count, 2)), rng.choice([-1.0, 1.0], count)
        last, total = np.zeros(count), 0.0
        while len(stay):
            treats = target(signs)[:, 1] if under_target else 0.5 + self.looks * frail
            action = (rng.random(len(stay)) < treats).astype(np.int64)
            effect = self.frailty * frail * (2 * action - 1) + 0.5 * action * signs[:, 0] + self.lasting * last
            reward = 1 + effect + 0.3 * rng.normal(size=len(stay))
            following = 0.7 * signs + np.outer(action - 0.5, [-0.5, 0.3]) + 0.5 * rng.normal(size=signs.shape)
            ends = rng.random(len(stay)) < 0.3 + 0.1 * np.tanh(signs[:, 1])
            total += GAMMA ** len(steps) * reward.sum() / count
            steps.append((stay, signs, action, reward, following, ends, np.where(action, treats, 1 - treats)))
            stay, signs, frail, last = stay[~ends], following[~ends], frail[~ends], action[~ends].astype(float)
        stay, *parts = (np.concatenate(column) for column in zip(*steps, strict=True))
        now, action, reward, following, ends, probs = (part[np.argsort(stay, kind="stable")] for part in parts)
        behavior_probs = probs if self.has_probabilities else None
        return Transitions(now, action, reward, following, ends, np.zeros_like(ends), behavior_probs, None), total


WARDS = {
    "Nothing hidden": Ward(frailty=0),
    "Hidden frailty": Ward(),
    "The behavior looks at it": Ward(looks=0.25),
    "A treatment's effect lasts": Ward(frailty=0, lasting=1.0),
    "The behavior looks, and no probabilities": Ward(looks=0.25, has_probabilities=False),
}


def main(runs: int = 20, stays: int = 3000) -> None:
    print("| Problem | Error | Of weighted per-decision sampling | Of weighted doubly robust | Held | Width | ", end="")
    print("Hidden state found | Warned | Silent misses |")
    for name, ward in WARDS.items():
        truth = ward.stays(400_000, 0, under_target=True)[1]
        logs = (ward.stays(stays, FIRST_SEED + run)[0] for run in range(runs))
        reports = [evaluate(log, target=target, gamma=GAMMA) for log in logs]
        columns = [[report.value for report in reports]]
        for rival in ("weighted_per_decision_is", "weighted_doubly_robust"):
            columns.append([report.baselines.get(rival, np.nan) for report in reports])
        errors = np.sqrt(np.mean((np.array(columns) / truth - 1) ** 2, axis=1))
        low, high = np.array([report.interval for report in reports]).T
        held, warned = (low <= truth) & (truth <= high), np.array([bool(report.warnings) for report in reports])
        found = sum(check[:2] == (WHOLE_STATE, "failed") for report in reports for check in report.checks)
        cells = ["" if np.isnan(error) else f"{error:.1%}" for error in errors]
        cells += map(str, [held.sum(), f"{np.median(high - low) / truth:.2f}", found, warned.sum()])
        print("|", name, "|", " | ".join(cells), "|", np.sum(~held & ~warned), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
