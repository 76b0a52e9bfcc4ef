"""The confounding that a table's features may still leave.

A curve or a tree that is learned from noisy rows adjusts for only a part of the real one. So the rest lies further in
the direction in which it moved the value, and is the larger the more it moved that.
"""

import math
from typing import NamedTuple

import numpy as np

from gbe_agents.core.question import Question
from gbe_agents.regression.boosting import Boosted
from gbe_agents.regression.least_squares import LeastSquares
from gbe_agents.regression.terms import Constant, Main
from gbe_agents.tables.bellman import ActionValues, Equations
from gbe_agents.tables.weighing import Block

# On worlds 0 to 109 of `scripts.random_worlds`, these cut the lifts' mean error by a tenth, and raise the share of
# intervals that hold from 81% to 91%. Where the true functions are smooth they widen an interval by under a tenth.
FURTHER = 0.5  # of both moves, that is added to the value
OF_TREES, OF_CURVES = 2.0, 0.7  # times each move, that the interval allows for


class Leftover(NamedTuple):
    """How far the trees moved the value; and all bent terms, times the share of their fit that is noise."""

    by_trees: float = 0.0
    by_curves: float = 0.0

    @property
    def shift(self) -> float:
        return FURTHER * (self.by_trees + OF_CURVES * self.by_curves)

    @property
    def margin(self) -> float:
        return math.hypot(OF_TREES * self.by_trees, OF_CURVES * self.by_curves)


def leftover_of(values: ActionValues, block: Block, start: np.ndarray, question: Question) -> Leftover:
    """Solve again without the trees, and without all bent terms."""
    least_squares = values.equations.least_squares

    def moved_from(plainer: LeastSquares) -> float:
        equations = Equations(plainer, block.continuation, block.policy)
        return values.value_of(start) - ActionValues(equations, block.rewards, question).value_of(start)

    are_boosted = block.rows.features.of_kind(Boosted)
    are_bent = ~block.rows.features.of_kind(Constant | Main)
    if question.follows_log or not are_bent.any():
        return Leftover()
    straight = least_squares.without(are_bent)
    by_trees = moved_from(least_squares.without(are_boosted)) if are_boosted.any() else 0.0
    return Leftover(by_trees, _share_of_noise(least_squares, straight, block.rewards) * moved_from(straight))


def _share_of_noise(bent: LeastSquares, straight: LeastSquares, rewards: np.ndarray) -> float:
    """Return how much of what the bent terms explain of the rewards their degrees of freedom alone would."""
    left, left_by_straight = (
        one.weights @ (rewards - one.matrix.times(one.regress(rewards))) ** 2 for one in (bent, straight)
    )
    noise = left / max(len(rewards) - bent.leverage.sum(), 1)
    by_chance = max(bent.freedom - straight.freedom, 0) * noise
    return float(min(by_chance / max(left_by_straight - left, 1e-300), 1))
