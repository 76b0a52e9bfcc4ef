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

# On 50 drawn worlds, 97% of the lifts' intervals hold. With no allowance, on worlds 0 to 99 of
# `scripts.random_worlds`, 82% do.
FURTHER = 0.5  # of both moves, that is added to the value
OF_NOISE = 8.0  # What the trees leave is 3 to 13 times their move times their share of noise, on three kinds of world
OF_TREES, OF_CURVES = 2.0, 0.7  # times each move, that the interval allows for


class Leftover(NamedTuple):
    """How far the trees, and all bent terms, moved the value. Each is scaled by the share of its fit that is noise."""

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
    by_trees = 0.0
    if are_boosted.any():
        noise = max(term.share_of_noise for term in block.rows.features.design.terms if isinstance(term, Boosted))
        by_trees = min(OF_NOISE * noise, 1) * moved_from(least_squares.without(are_boosted))
    return Leftover(by_trees, _share_of_noise(least_squares, straight, block.rewards) * moved_from(straight))


def _share_of_noise(bent: LeastSquares, straight: LeastSquares, rewards: np.ndarray) -> float:
    """Return how much of what the bent terms explain of the rewards their degrees of freedom alone would."""
    left, left_by_straight = (
        one.weights @ (rewards - one.matrix.times(one.regress(rewards))) ** 2 for one in (bent, straight)
    )
    noise = left / max(len(rewards) - bent.leverage.sum(), 1)
    by_chance = max(bent.freedom - straight.freedom, 0) * noise
    return float(min(by_chance / max(left_by_straight - left, 1e-300), 1))
