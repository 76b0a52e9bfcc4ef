"""What a method must provide."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference.estimate import Estimate


class Method(ABC):
    """The settings of a way to estimate. `_name` is what `Report.method` and `--method` call it."""

    _name: ClassVar[str]
    _is_tested: ClassVar[bool] = False  # whether its estimates are then tested against the log
    _has_details: ClassVar[bool] = False  # whether it can give outcomes, segments and quantiles

    @property
    def _like_actions(self) -> np.ndarray | None:
        """Of a method that was fitted earlier: some actions in the form that it needs."""
        return None

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        """Why this method cannot answer, judged from the first rows alone; None if it can."""
        return None

    @abstractmethod
    def _estimate(self, data: Dataset, question: Question) -> dict[str, Estimate]:
        """For each target, by name."""
