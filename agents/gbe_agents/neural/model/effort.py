"""How much work goes into a learned model and its rollouts. Importing this does not import torch."""

from typing import NamedTuple


class Effort(NamedTuple):
    """
    Attributes:
        updates: Of the dynamics, on a large log. A smaller one gets fewer, down to `fewest_updates`.
        trial_updates: The fewest for the trial that chooses how much history is read.
        longest: How many times as many a long horizon may get.
        batch: Rows in an update.
        rate: The dynamics' learning rate.
        exact_enough: Dynamics whose held-out error is below this, in deviations of a step's change, train no more.
        first_draws: Of starts, for a candidate's rollouts. More follow, up to `most_draws`, until the noise of their
            mean is the share `wanted_noise` of the values' size.
    """

    updates: int
    fewest_updates: int
    trial_updates: int
    longest: float
    batch: int
    rate: float
    exact_enough: float
    first_draws: int
    most_draws: int
    wanted_noise: float


FULL = Effort(
    updates=2800,
    fewest_updates=500,
    trial_updates=200,
    longest=3.5,
    batch=352,
    rate=6e-3,
    exact_enough=0,
    first_draws=32,
    most_draws=320,
    wanted_noise=0.008,
)
# For reports during training, with networks of half the width. A short fit needs the higher rate. Below that
# error, more updates at this rate gain nothing on Pendulum, and change no return on CartPole.
QUICK = Effort(
    updates=1400,
    fewest_updates=400,
    trial_updates=100,
    longest=1,
    batch=128,
    rate=0.015,
    exact_enough=0.002,
    first_draws=40,
    most_draws=160,
    wanted_noise=0.03,
)
