"""The sensitivity of a lift, from the rows' weights in it and their residuals."""

import math

import numpy as np

from gbe_agents.inference.sensitivity import Sensitivity, strength_for
from gbe_agents.linear.learned.features import LearnedFeatures
from gbe_agents.linear.learned.fit import Fit
from gbe_agents.linear.learned.reading import Reading
from gbe_gym.data import batches
from gbe_gym.data.regression import cells_of, coded
from gbe_gym.data.sampling import sample_of
from gbe_gym.data.showing import column_names
from gbe_gym.data.transitions import is_discrete

ACTION_ROWS, MOST_ACTIONS = 10_000, 20
ONE_STEP = "A hidden factor sways both the action and its outcome, and both in the worst way."
SEVERAL_STEPS = (
    "A hidden factor of this strength acts afresh at every step, on the action and on what follows it, and always in "
    "the worst way. One that lasts through an episode, such as a person's frailty, can do more."
)


def sensitivity_of(
    lift: float, fit: Fit, candidate: Reading, behavior: Reading, benchmarks: dict[str, float]
) -> Sensitivity:
    weights, gaps = fit.equations.weights, candidate.weights - behavior.weights
    scale = math.sqrt(
        _noise(behavior) * weights.sum() * float(np.sum(gaps**2 / np.where(weights > 0, weights, np.inf)))
    )
    assumes = ONE_STEP if behavior.values.horizon == 1 else SEVERAL_STEPS
    return Sensitivity(strength_for(lift, scale), benchmarks, assumes, lift, scale)


def benchmarks_of(fit: Fit, behavior: Reading) -> dict[str, float]:
    """For each column, the one strength that biases as much as its own shares of the outcomes and the actions would."""
    source, width = fit.data.source, batches.flatten(fit.data[:1].observations).size
    gaps = list(source.observation_gaps or ())
    names = column_names(source) or [f"observation {place}" for place in range(width - len(gaps))]
    theta = np.mean([stage.theta[:, :1] for stage in behavior.values.stages], axis=0)
    losses = _Learned(fit, theta) if isinstance(fit.features, LearnedFeatures) else _Counted(fit, theta)
    noise = _noise(behavior)
    found = {}
    for place, name in enumerate(names):
        places = {place, len(names) + gaps.index(place)} if place in gaps else {place}
        of_outcome, features = losses.of_outcome(places)
        of_action = losses.of_action(places)
        on_outcome = max(of_outcome - features * noise, 0) / (fit.equations.weights.sum() * noise + of_outcome or 1)
        found[name] = strength_for(math.sqrt(on_outcome * max(of_action, 0)), 1.0)
    return dict(sorted(found.items(), key=lambda item: -item[1]))


def _noise(behavior: Reading) -> float:
    """The mean square of the TD errors."""
    return float(behavior.terms @ behavior.terms / (behavior.weights @ behavior.weights))


class _Learned:
    """What least squares loses without some columns.

    Of the outcome, that is a sum of squares and a number of features. Of the action, it is a share of what is
    unexplained with them, beyond chance.
    """

    def __init__(self, fit: Fit, theta: np.ndarray) -> None:
        assert isinstance(fit.features, LearnedFeatures)
        self.design, self.theta, self.root = fit.features.design, theta, fit.equations.root
        rows = sample_of(fit.sample.rows, ACTION_ROWS)
        basis = fit.states[rows].astype(np.float64)
        actions = _coded_actions(fit, rows)
        gram = basis.T @ basis
        self.inverse = np.linalg.inv(gram + np.diag(1e-4 * np.diag(gram) + 1e-9))
        self.slopes = self.inverse @ basis.T @ actions
        self.rows = len(rows)
        self.left = max(float(np.sum((actions - basis @ self.slopes) ** 2)), 1e-9 * len(rows))

    def of_outcome(self, places: set[int]) -> tuple[float, int]:
        owners = self.design.owners()
        uses = np.array([bool(places & set(part.term.places)) for part in self.design.parts])[owners[owners >= 0]]
        return _loss(self.theta[uses], self.root[uses] @ self.root[uses].T), int(uses.sum())

    def of_action(self, places: set[int]) -> float:
        terms, widths = self.design.terms, self.design.widths
        uses = np.repeat([bool(places & set(term.places)) for term in terms], [widths[term] for term in terms])
        return _loss(self.slopes[uses], self.inverse[np.ix_(uses, uses)]) / self.left - int(uses.sum()) / self.rows


class _Counted:
    """The same, where the cells are merged."""

    def __init__(self, fit: Fit, theta: np.ndarray) -> None:
        self.states, self.weights = batches.flatten(fit.data.observations), fit.equations.weights
        self.fitted, self.taken = fit.equations.logged.times(theta), fit.data.actions
        self.actions = _coded_actions(fit, np.arange(len(fit.data)))
        self.left, self.cells = self._unexplained(self.actions, self.states)
        self.pairs = self._unexplained(self.fitted, np.column_stack([self.states, self.taken]))[1]

    def of_outcome(self, places: set[int]) -> tuple[float, int]:
        loss, pairs = self._unexplained(self.fitted, np.column_stack([self._without(places), self.taken]))
        return loss, self.pairs - pairs

    def of_action(self, places: set[int]) -> float:
        left, cells = self._unexplained(self.actions, self._without(places))
        return left / max(self.left, 1e-9) - 1 - (self.cells - cells) / len(self.states)

    def _without(self, places: set[int]) -> np.ndarray:
        return np.where(np.isin(np.arange(self.states.shape[1]), list(places)), 0, self.states)

    def _unexplained(self, values: np.ndarray, keys: np.ndarray) -> tuple[float, int]:
        cells = cells_of(keys)
        sizes = np.bincount(cells, self.weights).clip(1e-300)
        means = np.column_stack([np.bincount(cells, self.weights * one) / sizes for one in values.T])
        return float(np.sum(self.weights @ (values - means[cells]) ** 2)), len(sizes)


def _coded_actions(fit: Fit, rows: np.ndarray) -> np.ndarray:
    return coded(fit.data.actions[rows], is_discrete(fit.data.actions))[:, :MOST_ACTIONS]


def _loss(weights: np.ndarray, covariance: np.ndarray) -> float:
    return float(np.sum(weights * np.linalg.solve(covariance, weights))) if len(weights) else 0.0
