"""Draw the TensorBoard curves of scripts.examples.sb3_return in one picture: python -m scripts.draw_run RUN PNG"""

import sys

import numpy as np
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

CURVES = {"off_policy/target/value": "C0", "eval/mean_reward": "black", "rollout/ep_rew_mean": "C1"}


def main(run: str, picture: str) -> None:
    events, figure = EventAccumulator(run).Reload(), Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()

    def curve(tag: str) -> np.ndarray:
        return np.array([(event.step, event.value) for event in events.Scalars(tag)]).T

    for tag, colour in CURVES.items():
        axes.plot(*curve(tag), "o-", color=colour, markersize=3, label=tag)
    (steps, low), (_, high) = curve("off_policy/target/low"), curve("off_policy/target/high")
    axes.fill_between(steps, low, high, color="C0", alpha=0.15, label="off_policy/target/low to high")
    axes.set(xlabel="steps", ylabel="episode return", title="TD3 on Pendulum")
    axes.legend()
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
