"""What the logger's own randomness shows: whether there is enough of it, and which columns the actions move."""

from functools import cached_property

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.evidence import COVERAGE, EXOGENOUS, Verdict
from gbe_agents.inference.findings import Finding, note
from gbe_agents.inference.groups import positions_of
from gbe_agents.neural.plant.columns import Columns
from gbe_agents.neural.plant.model import PlantLog
from gbe_agents.neural.plant.structures import LONGEST_DELAY
from gbe_agents.nuisance.propensity import propensity_of
from gbe_agents.regression.trees import CrossFittedTrees
from gbe_gym.data import batches
from gbe_gym.data.lookup import places_among
from gbe_gym.data.regression import standardized
from gbe_gym.data.sampling import sample_of
from gbe_gym.data.showing import column_names

MOST_ROWS = 10_000
MOVED, UNMOVED = 5.0, 2.5  # standard errors of the actions' effect on a column
WANDERING = 2.0  # a column's deviation, over that of a step's unexplained change
LEAST_DITHER, FARTHEST = 0.15, 3.0  # of the actions' spread; and deviations of the dither, that a candidate may stray
LEAST_RANDOM, MOST_UNLIKE = (
    0.02,
    0.05,
)  # shares of discrete actions: that are not the usual one, in the log and in a candidate


class Randomness:
    """The dither is the part of an action that the observation does not predict."""

    def __init__(self, columns: Columns, log: PlantLog, data: Dataset) -> None:
        whole = data.whole()
        self.columns = columns
        self.log = log
        self.rows = sample_of(np.flatnonzero(log.is_whole), MOST_ROWS)
        self.observations = batches.take(whole.observations, self.rows)
        self.folds = data.grouping.folds(whole, positions_of(whole))[self.rows]
        self.propensity = propensity_of(data)
        self.actions = self.propensity.coded(log.actions[self.rows])
        self.dither = self.propensity.dither(self.observations, log.actions[self.rows], self.folds)

    def check_overlap(self, chosen: np.ndarray) -> Verdict:
        """`chosen` are a candidate's actions at the `observations`."""
        usual = self.actions - self.dither
        own = self.propensity.coded(chosen)
        if self.columns.actions is not None:
            if (unlogged := 1 - own.sum(axis=1).mean()) > 0.01:
                message = f"In {unlogged:.0%} of its decisions the candidate takes an action that the log never shows."
                return Verdict.failed(COVERAGE, "action_never_taken", message, "Log that action now and then.")
            random, unlike = (np.mean(one.argmax(axis=1) != usual.argmax(axis=1)) for one in (self.actions, own))
            evidence = (
                f"The logger departs from its usual action in {random:.1%} of the steps, and the candidate in "
                f"{unlike:.0%}."
            )
            is_enough, cure = (
                random >= LEAST_RANDOM or unlike <= MOST_UNLIKE,
                "Draw about 10% of the actions at random.",
            )
        else:
            spread = self.actions.std(axis=0)
            strays = np.sqrt(np.mean((own - usual) ** 2, axis=0))
            dither = np.quantile(np.abs(self.dither), 0.8, axis=0) / 1.28  # a deviation, but for rare misfits
            wanted = np.maximum(strays / FARTHEST, LEAST_DITHER * spread)
            worst = int(np.argmax(strays / (dither + 1e-300)))
            evidence = (
                f"The logger's dither has a deviation of about {dither[worst]:.2g}, and the candidate strays by "
                f"{strays[worst]:.2g}."
            )
            is_enough = dither[worst] >= min(strays[worst] / FARTHEST, LEAST_DITHER * spread[worst] or np.inf)
            cure = f"Add noise with a deviation of about {wanted[worst]:.2g} to the logged actions."
        if is_enough:
            return Verdict.passed(COVERAGE, evidence)
        return Verdict.failed(COVERAGE, "too_little_dither", f"The log is not random enough. {evidence}", cure)

    def check_exogenous(self) -> Verdict:
        claimed = self.columns.outside.tolist()
        if not claimed:
            return Verdict.untested(EXOGENOUS, "No column is named as exogenous.")
        if moved := [self._name(place) for place in claimed if self._effects[place] > MOVED]:
            message = f"The actions do move {', '.join(moved)}, so replaying that from the log biases the lift."
            return Verdict.failed(EXOGENOUS, "not_exogenous", message, "Take it out of exogenous.")
        return Verdict.passed(EXOGENOUS, "The random part of an action tells nothing of their next values.")

    def suggestions(self) -> list[Finding]:
        """A column that is held nearly still, or that follows the actions late, shows no effect at once either."""
        names = []
        for place in self.columns.inside.tolist():
            wanders = self.log.now[:, place].std() > WANDERING * self._changes[:, place].std()
            if wanders and self._effects[place] < UNMOVED and self._late_effects[place] < MOVED - 1:
                names.append(self._name(place))
        if not names:
            return []
        message = f"No action seems to move {', '.join(names)}."
        return [note("looks_exogenous", message, "If you know that none does, name that as exogenous.")]

    @cached_property
    def _changes(self) -> np.ndarray:
        """The part of each column's change that the observation does not explain."""
        changes = (self.log.after - self.log.now)[self.rows]
        left = self._unexplained(changes)
        return np.asarray(left * (left.std(axis=0) > 1e-6 * changes.std(axis=0)))

    @cached_property
    def _effects(self) -> np.ndarray:
        return self._effects_after(0)

    @cached_property
    def _late_effects(self) -> np.ndarray:
        return np.asarray(np.max([self._effects_after(delay) for delay in range(1, LONGEST_DELAY)], axis=0))

    def _effects_after(self, delay: int) -> np.ndarray:
        """Return that of the dither on each column's change so many steps later, in standard errors."""
        later = places_among(self.rows, self.rows + delay)
        pairs = np.flatnonzero(self.rows[later] == self.rows + delay)
        dither = self.dither[pairs]
        changes = self._changes[later[pairs]]
        return np.asarray((np.abs(dither.T @ changes) / np.sqrt(dither.T**2 @ changes**2 + 1e-300)).max(axis=0))

    def _unexplained(self, targets: np.ndarray) -> np.ndarray:
        """Return what the observation leaves: after a linear fit, and boosted trees that were fitted to other rows."""
        inputs = np.column_stack([np.ones(len(self.rows)), standardized(self.log.now[self.rows])])
        lines = inputs @ np.linalg.lstsq(inputs, targets)[0]
        left = targets - lines
        for column, line in zip(left.T, lines.T, strict=True):
            seen = np.column_stack([inputs, line])
            column -= CrossFittedTrees(seen, column, self.folds).predict(seen, self.folds)
        return np.asarray(left)

    def _name(self, place: int) -> str:
        names = column_names(self.log.source)
        return names[place] if place < len(names) else f"observation[{place}]"
