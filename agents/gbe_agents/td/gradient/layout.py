"""The arguments of the compiled loop. Those marked "by lane" may be packed, or else hold one number for all lanes."""

from typing import NamedTuple

import numpy as np

from gbe_agents.td.gradient import lanes

# The rows of `vectors`. The residual sums e delta, and the experience is the quick start's.
THETA, X, LAG, RESIDUAL, EXPERIENCE = range(5)
VECTORS = 5
# The entries of `scalars`. theta and x are each a scale times the stored vector, whose squared norm SQUARE is theta's.
THETA_SCALE, X_SCALE, SQUARE, MASS, TOTAL = range(5)
TYPICAL, QUICK, MOST_REWARD, MOST_DISCOUNT = range(5, 9)  # the largest reward or first value; and the quick start's
ALPHA_FACTOR, ETA_FACTOR, MOMENTS = range(9, 12)  # `history.Moments` begin at the last
SCALARS = MOMENTS + 9
# What `links` holds of each trace from one step to the next. GAIN is the carry before the bound, LIMIT, acts.
CARRY, GAIN, LIMIT, SQUARED_NORM, FOLLOW_ON, LAMBDA, EXPECTED, OWED, VALUE_TRACE = range(9)
LINKS = 9


class Form(NamedTuple):
    """What a loop is compiled for.

    Attributes:
        traces: How many are summed to e, as under a composite rule.
        is_hybrid: Whether HTD's on-policy trace runs beside them.
        has_x: Whether the algorithm moves second weights.
        needs_ratio: Whether it leaves theta alone, and makes no use of the trace, at a step whose ratio is 0.
        projects: Whether theta is kept within a radius.
        is_lean: Whether all that a sweep of plain settings can do without is left out.
    """

    traces: int
    is_hybrid: bool
    has_x: bool
    needs_ratio: bool
    projects: bool
    is_lean: bool


class Path(NamedTuple):
    """Some steps of one stream, as all lanes see them.

    Attributes:
        numbers: Each step's number in the run, from 1. A sweep leaves out steps that move nothing.
        rows, next_rows: Of the table of features.
        cuts: Whether the trace starts afresh at the step.
        stops: Whether it is known to be cut after it.
        ends: Whether the episode terminates, which makes the discount 0.
        behavior_probs: Of the action taken.
    """

    numbers: np.ndarray
    rows: np.ndarray
    next_rows: np.ndarray
    cuts: np.ndarray
    stops: np.ndarray
    ends: np.ndarray
    behavior_probs: np.ndarray


class Signals(NamedTuple):
    """What is predicted: by step, or one entry for all steps; and by lane. `weights` are the ratios in delta."""

    ratios: np.ndarray
    weights: np.ndarray
    discounts: np.ndarray
    rewards: np.ndarray
    interest: np.ndarray


class Settings(NamedTuple):
    """How it is learned, by lane.

    Attributes:
        rule: By trace and step, the rule's `Numbers` and then the trace's share of the features.
        alphas, etas: By step number, from `Span.base` + 1 on. Like `rule`, they may have one entry for all steps.
        constants: The method's `Constants`.
    """

    rule: np.ndarray
    alphas: np.ndarray
    etas: np.ndarray
    constants: np.ndarray


class Constants(NamedTuple):
    """A follow-on trace decays by rho (`follow_on_beta` + `follow_on_discount` g)."""

    beta: float
    radius: float
    follow_on_beta: float
    follow_on_discount: float
    follow_on_bound: float


class Switches(NamedTuple):
    is_emphatic: bool
    is_capped: bool
    is_bounded: bool
    of_actions: bool
    averages: bool
    stops_diverging: bool


class Span(NamedTuple):
    """Which steps of the path to learn from. `before` is the row of the state that the step before step 0 led to."""

    first: int
    stop: int
    base: int
    before: int


class State(NamedTuple):
    """What the loop changes. All but the last two are by lane.

    Attributes:
        traces: By trace and entry. With dense features the entries are the features.
        support: With sparse ones, the feature of each entry. Its last number says how many entries there are.
        places: Room for the entry of each feature.
    """

    vectors: np.ndarray
    scalars: np.ndarray
    links: np.ndarray
    traces: np.ndarray
    support: np.ndarray
    places: np.ndarray


class Records(NamedTuple):
    """What the loop writes down, by lane. Each may be empty.

    Attributes:
        times, thetas: After so many steps, the weights that would be reported.
        traces: By step and trace: its norm, the carry into it, and what that would be without a bound.
    """

    times: np.ndarray
    thetas: np.ndarray
    traces: np.ndarray


def first_weights(thetas: np.ndarray, width: int, dtype: type, kept: int = VECTORS) -> tuple[np.ndarray, np.ndarray]:
    """Return the first `kept` of the vectors, and the scalars, by block. `thetas` has a row for each lane."""
    vectors = lanes.zeros(-(-len(thetas) // width), kept, thetas.shape[1], width, dtype=dtype)
    scalars = lanes.zeros(len(vectors), SCALARS, width, dtype=dtype)
    scalars[:, [THETA_SCALE, X_SCALE]] = 1
    if thetas.any():
        vectors[:, THETA] = theta = lanes.in_blocks(thetas, width)
        scalars[:, SQUARE] = (theta**2).sum(axis=1)
        scalars[:, TYPICAL] = np.abs(theta).sum(axis=1)
    return vectors, scalars
