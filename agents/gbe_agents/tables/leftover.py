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
from gbe_agents.tables.bellman import ActionValues, Equations, Stage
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
    noise = _share_of_noise(least_squares, straight, _targets(values.stages[-1], block))
    return Leftover(by_trees, noise * moved_from(straight))


def _targets(stage: Stage, block: Block) -> np.ndarray:
    """Return what the action values are a regression of. A curve may tell of the ending, and nothing of the reward."""
    continuation = block.continuation
    expected = continuation.broken * block.rows.logged.times(stage.onward)
    onward = continuation.next_values(block.policy, stage.after) + continuation.discounts * (
        stage.level_after + expected
    )
    return np.asarray(block.rewards + onward)


def _share_of_noise(bent: LeastSquares, straight: LeastSquares, targets: np.ndarray) -> float:
    """Return how much of what the bent terms explain of the targets their degrees of freedom alone would."""
    left, left_by_straight = (
        one.weights @ (targets - one.matrix.times(one.regress(targets))) ** 2 for one in (bent, straight)
    )
    noise = left / max(len(targets) - bent.leverage.sum(), 1)
    by_chance = max(bent.freedom - straight.freedom, 0) * noise
    return float(min(by_chance / max(left_by_straight - left, 1e-300), 1))
