"""Choosing a checkpoint of a d3rlpy run with no simulator. This module does not import d3rlpy."""

from collections.abc import Callable
from typing import Any

from gbe_agents.core.question import Question
from gbe_agents.evaluation import evaluate
from gbe_agents.inputs import Data, open_data
from gbe_agents.neural.model.learned import LearnedModel
from gbe_agents.neural.model.method import ModelBased
from gbe_agents.reports.report import Report
from gbe_agents.td.completion import discounts_of
from gbe_gym.data.types import Discount
from gbe_gym.policies.base import Predictor

__all__ = ["ModelEvaluator"]

Evaluator = Callable[[Predictor, Any], float]


class ModelEvaluator:
    """Estimates each epoch's policy in one learned model. Pass `evaluators()` to d3rlpy's `fit(evaluators=...)`.

    Args:
        transitions: The log, in any form that `evaluate` takes, such as the file that d3rlpy's `dataset.dump` writes.
        model: A model of that log. By default one is fitted now.
        gamma: The discount.
        horizon: Count only an episode's first so many steps, which gives its return.
        seed: For the fit and the rollouts. Every epoch meets the same random numbers, so epochs compare closely.

    Attributes:
        model: The model, to save for the next run.
        reports: One for each epoch so far.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_gym import collect
        >>> from gbe_gym.policies import Gaussian
        >>> data = collect(gym.make("Pendulum-v1"), 400, behavior=Gaussian(lambda x: 0 * x[:, :1], 1.0), seed=0)
        >>> evaluator = ModelEvaluator(data, ModelBased(updates=20, width=8).fit(data), gamma=0.9)
        >>> list(evaluator.evaluators())
        ['ope_value', 'ope_low', 'ope_high', 'ope_warnings']
    """

    def __init__(
        self,
        transitions: Data,
        model: LearnedModel | None = None,
        *,
        gamma: Discount | None = None,
        horizon: int | None = None,
        seed: int | None = 0,
    ) -> None:
        self._question = Question(gamma=gamma, horizon=horizon, seed=seed)
        self._data = open_data(transitions).whole()
        discounts_of(self._data, self._question)  # a missing discount is an error now, and not after an epoch
        self.model = ModelBased().fit(self._data, horizon=horizon, seed=seed) if model is None else model
        self.reports: list[Report] = []

    def __call__(self, algo: Predictor, dataset: object = None) -> float:
        """The value of the algorithm's present policy. The `dataset` is ignored, since the log was given before."""
        gamma, horizon, seed = self._question.gamma, self._question.horizon, self._question.seed
        report = evaluate(
            self._data,
            target=algo.predict,
            method=self.model,
            gamma=gamma,
            horizon=horizon,
            seed=seed,
            progress_bar=False,
        )
        self.reports.append(report)
        return report.value

    def evaluators(self, name: str = "ope") -> dict[str, Evaluator]:
        """The value, the ends of its 95% interval and the number of warnings, from one estimate for each epoch.

        Args:
            name: What their names begin with in d3rlpy's logs.
        """
        return {
            f"{name}_value": self,
            f"{name}_low": lambda algo, dataset: self._interval()[0],
            f"{name}_high": lambda algo, dataset: self._interval()[1],
            f"{name}_warnings": lambda algo, dataset: len(self.reports[-1].warnings),
        }

    @property
    def best_epoch(self) -> int:
        """The one with the highest estimate, counted from 1 as d3rlpy does. Read its report's warnings too."""
        if not self.reports:
            raise ValueError("No epoch has been evaluated yet. Pass evaluators() to the algorithm's fit.")
        return 1 + max(range(len(self.reports)), key=lambda epoch: self.reports[epoch].value)

    def _interval(self) -> tuple[float, float]:
        report = self.reports[-1]
        return report.interval or (report.value, report.value)
