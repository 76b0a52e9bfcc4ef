"""What boosted trees find in a fit's residuals, as a term by which it can follow thresholds and interactions."""

from dataclasses import dataclass

import numpy as np

from gbe_agents.regression.selection import Design, Selection
from gbe_agents.regression.terms import Bins, Curve, Pair, Radial, States
from gbe_agents.regression.trees import CrossFittedTrees
from gbe_gym.data.sampling import sample_of

BENT = Curve | Bins | Pair | Radial
MOST_HINTS, MOST_TARGETS = 4, 3
PENALTY = 0.1  # on predictions of a target with a deviation of 1. It is small, since the trees are cross-fitted.


@dataclass(frozen=True, eq=False)
class Boosted:
    """Besides the columns at `places`, the trees read the products of some `pairs`, which no first split could find."""

    places: tuple[int, ...]
    pairs: list[tuple[int, int]]
    trees: CrossFittedTrees
    share_of_noise: float

    def __call__(self, states: States) -> np.ndarray:
        return self.trees.predict(_inputs(states, self.places, self.pairs), states.folds)[:, None].astype(np.float32)


def with_trees(design: Design, selection: Selection, residuals: np.ndarray) -> Design:
    """Return the design with a term for each target whose `residuals` the trees can predict.

    The trees are also given back the curves that the selection found, which are often the shadow of an interaction.
    """
    states = selection.states
    assert states.folds is not None
    places = tuple(place for place, one in enumerate(states.columns) if one.has_indicators or not one.is_label)
    if not places:
        return design
    numbers = {place for place in places if not states.columns[place].is_label}
    chosen = (part.term for part in selection.parts if isinstance(part.term, Pair))
    pairs = [term.places for term in dict.fromkeys(chosen) if set(term.places) <= numbers][:MOST_HINTS]
    inputs = _inputs(states, places, pairs)
    bent = selection.of_terms(BENT)
    terms = []
    for axis in _leading_axes(bent, residuals).T:
        trees = CrossFittedTrees(inputs, (residuals + bent) @ axis, states.folds, unexplained=residuals @ axis)
        if trees.found_something:
            terms.append(Boosted(places, pairs, trees, trees.share_of_noise(sample_of(inputs, 1000))))
    return design.including(terms, PENALTY)


def _leading_axes(bent: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the mixtures of the targets to grow trees for. Many targets mostly follow a few functions of the state."""
    if residuals.shape[1] <= MOST_TARGETS:
        return np.eye(residuals.shape[1])
    return np.asarray(np.linalg.eigh(bent.T @ bent + 1e-3 * residuals.T @ residuals)[1][:, ::-1][:, : MOST_TARGETS - 1])


def _inputs(states: States, places: tuple[int, ...], pairs: list[tuple[int, int]]) -> np.ndarray:
    products = [states.functions(one)[:, 0] * states.functions(other)[:, 0] for one, other in pairs]
    return np.column_stack([states.values[:, list(places)], *products])
