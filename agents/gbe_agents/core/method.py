"""What a method must provide."""

from enum import StrEnum
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Fit, Signal
from gbe_agents.core.question import Question
from gbe_agents.inference.solution import Solution


class Engine(StrEnum):
    """The ways to an answer. A method may have two, as `LSTD` counts where it can. `needs.py` says what each offers."""

    COUNTS = "counts"
    LSTD = "LSTD"
    GRADIENT = "gradient TD"
    TABLE = "the method for tables"
    WEIGHTS = "one step's importance weights"
    MODEL = "the learned model"
    PLANT = "a plant's model"
    FQE = "FQE"
    OWN = "a method of one's own"

    @property
    def capitalized(self) -> str:
        return self[0].upper() + self[1:]


class Method:
    """The settings of a way to estimate. `_name` is what `Report.method` and `--method` call it.

    A subclass gives `_fit`. The hook is not called `fit`, because `ModelBased.fit` is the public way to keep a model.
    A simple method can give `_estimate` instead, and answer for all targets at once.
    """

    _name: ClassVar[str]
    _is_tested: ClassVar[bool] = False  # whether what `_estimate` returns is then tested against the log

    @property
    def _title(self) -> str:
        """What messages call it."""
        return type(self).__name__

    @property
    def _like_actions(self) -> np.ndarray | None:
        """Of a method that was fitted earlier: some actions in the form that it needs."""
        return None

    def _engine(self, data: Dataset, question: Question) -> Engine:
        return Engine.OWN

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        """Return any reason, besides what its engine lacks, why it cannot answer. It reads the first rows alone."""
        return None

    def _fit(self, data: Dataset, question: Question, earlier: Fit | None = None) -> Fit:
        """Return its fit to a log. `earlier` is its own fit to an earlier state of that log, to go on from."""
        return _AllAtOnce(self, data, question)

    def _estimate(self, data: Dataset, question: Question) -> Any:
        """Return an `Estimate` of `inference/estimate.py` for each target, by name."""
        raise NotImplementedError(f"{type(self).__name__} must define _fit or _estimate.")


class _AllAtOnce(Fit):
    """The fit of a method that has `_estimate`, which knows nothing of the behavior's value."""

    solves_behavior = False

    def __init__(self, method: Method, data: Dataset, question: Question) -> None:
        super().__init__(data, question)
        self.method = method
        self.is_tested = method._is_tested

    @cached_property
    def _estimates(self) -> dict[str, Any]:
        found = self.method._estimate(self._data, self.question)
        if isinstance(found, tuple):  # the `Estimates` of the first releases, with intervals of their own
            found, self.stated_difference = found
            self.is_tested = False
        return found

    def _solve(self, question: Question, signal: Signal | None) -> Solution:
        return self._estimates[question.name].solution()
