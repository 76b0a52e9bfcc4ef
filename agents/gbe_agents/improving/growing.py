"""Growing a tree that raises the summed score of its actions."""

import math
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from gbe_agents.improving.tree import DATE, FLAG, LABEL, NUMBER, Leaf, Node, Split, choices, says_yes
from gbe_gym.data import batches
from gbe_gym.data.showing import NO_LABEL, column_names, without_gap_flags
from gbe_gym.data.source import Source

MOST_LEAVES, MOST_DEPTH = 1024, 30  # of a tree with no depth. It copies scores that have no noise, so cannot overfit.
MOST_LABELS = 200  # of a column, the commonest first, that a split can name
TRIES = 4  # small trees of each kind. One greedy tree is often far from the best.
SLACK = 0.005  # of a split's rows that may change sides, so that a small tree's threshold is a round number


class Grower:
    """For some states. `columns` hold them as a policy reads them."""

    def __init__(self, observations: batches.Batch, source: Source) -> None:
        numbers = batches.flatten(without_gap_flags(observations, source))
        labels = source.observation_labels or {}
        own_kinds = source.observation_kinds or ("f",) * numbers.shape[1]
        self.names = list(column_names(source)) or [f"x{place}" for place in range(numbers.shape[1])]
        self.kinds = [
            LABEL if place in labels else {"M": DATE, "b": FLAG}.get(kind, NUMBER)
            for place, kind in enumerate(own_kinds)
        ]
        self.columns = [
            labels[place][cells.astype(int)] if place in labels else cells for place, cells in enumerate(numbers.T)
        ]
        self._questions: list[tuple[int, str | None]] = []  # for each input: its column, and any label
        inputs = []
        for place, cells in enumerate(self.columns):
            if self.kinds[place] == LABEL:
                words, counts = np.unique(cells, return_counts=True)
                common = words[np.argsort(-counts, kind="stable")[:MOST_LABELS]].tolist()
                self._questions += [(place, word) for word in common]
                inputs += [(cells != word).astype(np.float32) for word in common]
            else:  # ranks lose nothing to single precision
                self._questions.append((place, None))
                inputs.append(np.where(np.isnan(cells), np.nan, np.unique(cells, return_inverse=True)[1]))
        self._inputs = np.column_stack(inputs).astype(np.float32)

    def tree(self, scores: np.ndarray, permitted: np.ndarray, depth: int | None) -> Node:
        """`scores` are by row and action, and have the rows' weights in them."""
        best = np.where(permitted, scores, -np.inf).argmax(axis=1)
        rows = np.arange(len(scores))
        scores = np.where(permitted, scores, np.where(permitted, scores, np.inf).min(axis=1, keepdims=True))
        regrets = scores - scores[rows, best, None]
        regrets /= np.abs(regrets).mean() or 1
        ordered = np.sort(regrets, axis=1)
        margins = -ordered[:, -min(2, scores.shape[1])] + 1e-3

        if depth is None:
            fitted = [DecisionTreeClassifier(max_leaf_nodes=MOST_LEAVES, max_depth=MOST_DEPTH, random_state=0)]
            fitted[0].fit(self._inputs, best, sample_weight=margins)
        else:
            fitted = []
            for seed in range(TRIES):
                settings = {"max_depth": depth, "random_state": seed, "max_features": 0.7 if seed else None}
                fitted.append(DecisionTreeClassifier(**settings).fit(self._inputs, best, sample_weight=margins))
                fitted.append(DecisionTreeRegressor(**settings).fit(self._inputs, np.maximum(regrets, -3)))
        slack = 0 if depth is None else SLACK
        trees = [self._node(one.tree_, 0, rows, regrets, permitted, slack) for one in fitted]
        return max(trees, key=lambda tree: regrets[rows, self.choices(tree, permitted)].sum())

    def choices(self, tree: Node, permitted: np.ndarray) -> np.ndarray:
        return choices(tree, self.columns.__getitem__, permitted)

    def _node(
        self, tree: Any, number: int, rows: np.ndarray, regrets: np.ndarray, permitted: np.ndarray, slack: float
    ) -> Node:
        """Return scikit-learn's node in our own terms. Each action is ranked on the rows where it is permitted."""
        here = permitted[rows]
        means = (regrets[rows] * here).sum(axis=0) / np.maximum(here.sum(axis=0), 1)
        leaf = Leaf(np.argsort(np.where(here.any(axis=0), -means, np.inf), kind="stable").tolist())
        if tree.children_left[number] < 0:
            return leaf
        place, label = self._questions[tree.feature[number]]
        cells = self.columns[place][rows]
        children = [tree.children_left[number], tree.children_right[number]]
        if label is not None and (rarer := _rarer_of_two(cells, label)) != label:
            label = rarer
            children.reverse()
        value: str | float | None = label
        gaps_say_yes = None
        if label is None:
            is_low = self._inputs[rows, tree.feature[number]] <= tree.threshold[number]
            value = _round_number(np.sort(cells[is_low]), np.sort(cells[~is_low & ~np.isnan(cells)]), slack)
            if np.isnan(cells).any():
                gaps_say_yes = value is not None and bool(tree.missing_go_to_left[number])
        elif label == NO_LABEL:
            value = None
            children.reverse()
        is_yes = says_yes(value, gaps_say_yes, cells)
        if is_yes.all() or not is_yes.any():
            return self._node(tree, children[not is_yes.any()], rows, regrets, permitted, slack)
        yes, no = (
            self._node(tree, child, rows[marks], regrets, permitted, slack)
            for child, marks in zip(children, (is_yes, ~is_yes), strict=True)
        )
        if isinstance(yes, Leaf) and isinstance(no, Leaf):
            decisive = None if not here.all() else 1
            if yes.ranking[:decisive] == no.ranking[:decisive]:
                return yes
        return Split(place, value, gaps_say_yes, yes, no)


def _rarer_of_two(cells: np.ndarray, label: str) -> str:
    """Return the label that a split on `label` should name.

    Where there are just two, either makes the same split, and rounding decides which scikit-learn takes. Naming the
    rarer gives the same rule on every processor, and sends a label that the log lacks with most of the rows.
    """
    words, counts = np.unique(cells, return_counts=True)
    if len(words) == 2 and label in words:
        return str(words[counts.argmin()])
    return label


def _round_number(below: np.ndarray, above: np.ndarray, slack: float) -> float | None:
    """Return the shortest number between some sorted values, and on none of them. None if a side is empty."""
    if not (len(below) and len(above)):
        return None
    spare = int(slack * min(len(below), len(above)))
    low = float(below[-1 - spare])
    high = float(above[spare])
    digits = -math.ceil(math.log10(high - low))
    rounded = (round((low + high) / 2, places) for places in range(digits, digits + 3))
    room = 0.05 * (high - low)
    return next((one for one in rounded if low + room < one < high - room), low)
