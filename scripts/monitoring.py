"""Fourteen daily looks at a growing log: how often a candidate with no effect gives a signal, and a picture.

python -m scripts.monitoring [LOGS]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from gbe_agents import evaluate

DAYS, PER_DAY = 14, 500
CANDIDATE = np.array([[0.1, 0.9], [0.9, 0.1], [0.1, 0.9]])


def looks(seed: int, effect: float, sequential: bool) -> np.ndarray:
    """Return each day's lift, and the low and the high end of its interval."""
    rng = np.random.default_rng(seed)
    states, actions = rng.integers(3, size=DAYS * PER_DAY), rng.integers(2, size=DAYS * PER_DAY)
    rewards = states + effect * (actions != states % 2) + rng.normal(size=len(states))
    found = []
    for day in range(1, DAYS + 1):
        log = {"state": states[: day * PER_DAY], "action": actions[: day * PER_DAY], "reward": rewards[: day * PER_DAY]}
        lift = evaluate(log, target=CANDIDATE, gamma=1, ends="step", sequential=sequential).lift
        assert lift is not None
        found.append((lift.value, *lift.interval))
    return np.array(found)


def main(logs: int = 200) -> None:
    widths = {}
    for sequential in (False, True):
        runs = np.array([looks(seed, 0, sequential) for seed in range(logs)])
        signals = ((runs[..., 1] > 0) | (runs[..., 2] < 0)).any(axis=1)
        widths[sequential] = np.mean(runs[:, -1, 2] - runs[:, -1, 1])
        print(f"sequential={sequential}: a signal in {signals.mean():.1%} of {logs} logs with no effect")
    print(f"At the last look the sequential interval is {widths[True] / widths[False]:.2f} times as wide")

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    days = np.arange(1, DAYS + 1)
    for axes, effect in zip(figure.subplots(1, 2, sharey=True), (0, 0.15), strict=True):
        for sequential, name in ((True, "sequential"), (False, "plain")):
            lifts, lows, highs = looks(0, effect, sequential).T
            axes.fill_between(
                days, lows, highs, color="C0", alpha=0.15 if sequential else 0.35, label=f"{name} interval"
            )
        axes.plot(days, lifts, color="C0", label="lift")
        axes.axhline(0, color="black", linestyle="--", linewidth=1)
        axes.set(title=f"True lift {0.4 * effect:g}", xlabel="day")
    figure.axes[0].legend(frameon=False)
    figure.savefig("docs/figures/monitoring.png", dpi=110)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
