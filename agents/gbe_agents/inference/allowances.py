"""Errors that no resampling of the log shows: each one's name and reason, and how large it is taken to be.

Sizes are half-widths at 95%. `scripts.coverage`, `scripts.accuracy` and `scripts.control` measure how often the
intervals then hold. The constants were set on seeds below 1000, and the manual's figures come from others.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

Z = 1.959963984540054  # standard errors in a half-width at 95%


class Reason(StrEnum):
    UNSEEN = "unseen"  # derived: the chance of reaching what the log never shows, times the range of what could follow
    RARE_OUTCOMES = "rare outcomes"  # derived: noise that a few heavy rows happened not to show, by the pooled variance
    STEP_NOISE = "step noise"  # derived: the noise of an agent's single pass, which keeps no groups
    CORRECTION = "correction"  # derived: the gap to the importance-weighted estimate, which assumes less
    HIGHER_BOUNDS = "higher bounds"  # derived: how far higher trace bounds move the value, with the noise in that
    DESIGN = "clusters and weights"  # derived: what they add to the noise of the logged returns
    STEPS = "steps"  # derived: a quantile moves in steps, from one return or point of a grid to the next
    LADDER = "trace bounds"  # how far the trace bounds move a linear value function, which exact features would not
    MISFIT = "misfit"  # of features, as a test against the log shows it
    RETURNS = "logged returns"  # derived: how far the fit, solved for the behavior, misses them
    STRUCTURES = "structures"  # derived: the span of the models of a plant that predict about as well
    LUCK = "possible luck"  # derived: the part of a candidate's gain that a fit to this very log would have made up
    MEMBERS = "members"  # the spread of an ensemble's fits
    NOT_SETTLED = "not settled"  # how far a fit's value was still moving
    MODEL_NOISE = "model noise"  # how much of a model's noise is the system's own
    REPLAY = "replay"  # what all members get wrong, as held-out episodes show it
    RARE_EVENTS = "rare events"  # a small error in the chance of a fall adds up along a rollout
    RUNAWAYS = "runaways"  # derived: how far the rollouts that left the data would move the value
    OUTSIDE = "outside the data"
    NETWORK = "network"  # a critic smooths over the states where a good policy stays
    STATED = "stated"  # the interval that a user's own method gives


ADDED_IN_FULL = frozenset({Reason.LADDER})  # as a bound on a bias. The others add to the noise in quadrature.
SHRINK_WITH_DATA = frozenset(
    {Reason.RARE_OUTCOMES, Reason.STEP_NOISE, Reason.CORRECTION, Reason.DESIGN, Reason.MEMBERS}
)

# Features that fit exactly give one answer at every trace bound, so the distance that the bounds move the value
# function measures their misfit. At this multiple of it, CartPole's intervals hold in 58 of 60 logs of the accuracy
# study.
LADDER_MISFIT = 0.75
# What a table's features miss of the behavior's value is taken off. So many times as much may remain for a candidate.
# The lifts' intervals then hold in 88% to 98% of the logs of ten worlds.
TABLE_MISFIT = 1.5
# Of a lift: what all members of a plant's model get wrong, with which 83% to 100% of the intervals hold on three
# plants.
PLANT_MISFIT = 0.05
# A gradient method's stages are too few and too alike for a standard error, so their own deviation is taken so often.
# Its intervals then hold in 93% to 100% of settled runs.
STAGE_DEVIATIONS = 1.2
# The rest were set together, on MuJoCo and LunarLander logs, where 85% to 100% of the intervals hold.
MEMBER_DEVIATIONS = 2.5  # three members say little of their own spread
MODEL_NOISE = 0.75  # of the gap between rollouts with all of the model's noise and those with less
MOST_REPLAY_ERROR = 0.05  # of a settled fit. What is more is the system's own noise, which averages out.
RARE_EVENTS, LONG_PATH = 2.0, 500  # times the scatter of one start's returns, in full from so many steps
# Or, if that is more, this share of the values' size, times the share of the steps that endings take away. The members
# can agree on when a policy falls and all be wrong: on Hopper such returns are 13% off, as a root mean square.
TIME_OF_ENDINGS = 0.3
MODEL_OUTSIDE = 0.3  # of the values' size, for a path of 100 steps that lies wholly away from the data
CRITIC_OUTSIDE = 1.0  # of the values' size, for a target wholly away from the data
CRITIC_ERROR = 0.12  # of the values' size, over 100 steps
CRITIC_LEFT_IN_DIFFERENCE = 0.5  # of that error


@dataclass(frozen=True, eq=False)
class Allowance:
    """
    Attributes:
        shared: Signed parts of an error of unknown sign. What two estimates have in common cancels in their difference.
        own: More such error, which never cancels.
        lean: A bias that has been measured, by which the interval is moved.
        below, above: How far the truth could lie on either side at worst, whatever the level.
    """

    shared: np.ndarray = field(default_factory=lambda: np.zeros(0))
    own: float = 0.0
    lean: float = 0.0
    below: float = 0.0
    above: float = 0.0

    @property
    def margin(self) -> float:
        return math.hypot(float(np.linalg.norm(self.shared)), self.own)

    @property
    def size(self) -> float:
        return self.margin + abs(self.lean) + max(self.below, self.above)

    def __mul__(self, factor: float) -> "Allowance":
        below, above = (self.below, self.above) if factor >= 0 else (self.above, self.below)
        size = abs(factor)
        return Allowance(self.shared * factor, self.own * size, self.lean * factor, below * size, above * size)

    def __add__(self, other: "Allowance") -> "Allowance":
        """Shared parts of unlike lengths come from unlike fits, and do not pair."""
        paired = len(self.shared) == len(other.shared)
        shared = self.shared + other.shared if paired else np.append(self.shared, other.shared)
        own = math.hypot(self.own, other.own)
        lean = self.lean + other.lean
        return Allowance(shared, own, lean, self.below + other.below, self.above + other.above)


Allowances = Mapping[Reason, Allowance]


def for_unseen(chance: float, value: float, believable: tuple[float, float]) -> Allowances:
    """With this `chance` the target goes where the log does not, and might earn anything `believable` there."""
    low, high = believable
    below = chance * max(value - low, 0)
    above = chance * max(high - value, 0)
    return {Reason.UNSEEN: Allowance(below=below, above=above)} if chance > 0 else {}


def for_rare_outcomes(pooled_variance: float, contributions: np.ndarray, effective_rows: float) -> Allowances:
    """A few rows that all missed a rare reward show no spread. With many, the sample shows its own variance."""
    missed = max(pooled_variance - float(contributions @ contributions), 0) * min(100 / max(effective_rows, 1), 1)
    return {Reason.RARE_OUTCOMES: Allowance(own=Z * math.sqrt(missed))}


def for_members(values: np.ndarray) -> Allowance:
    return Allowance(MEMBER_DEVIATIONS * (values - values.mean()) / math.sqrt(len(values) - 1))
