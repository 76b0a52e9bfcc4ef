"""The predictions of a horde that one estimator learns."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.inference.answers import Answer
from gbe_agents.inference.findings import Finding
from gbe_agents.inference.task import Task
from gbe_agents.reports.report import make_report
from gbe_agents.td.gradient.methods import Gradient
from gbe_agents.td.gradient.values import GradientValues
from gbe_agents.td.gradient.weights import SIGNALS
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.predictions import Predicted
from gbe_agents.td.stream.estimator import Estimator
from gbe_agents.td.stream.values import LinearValues
from gbe_agents.td.tally.data_warnings import about_the_ratios
from gbe_agents.td.tally.log_checks import LogChecks
from gbe_agents.td.traces.rules import Composite, Custom, Rule
from gbe_agents.td.traces.steps import NO_BEHAVIOR
from gbe_gym.data import checks
from gbe_gym.data.transitions import Transitions, with_columns
from gbe_gym.prediction import Prediction

Predictions = Mapping[Any, Prediction]


class Band(NamedTuple):
    """A gradient method learns all predictions in lanes. LSTD and `Custom` rules need a band for each.

    Attributes:
        ratio_sums: For predictions in lanes, the sum of each one's ratios and of their squares. Otherwise None.
    """

    predictions: Predictions
    estimator: Estimator
    ratio_sums: np.ndarray | None = None

    def including(self, stream: int, predicted: Predicted) -> "Band":
        """Return it once it has learned from some rows. This one stays as it was."""
        estimator = copy.copy(self.estimator)
        if self.ratio_sums is None:
            ((name, prediction),) = self.predictions.items()
            estimator.update([(stream, predicted.rows(prediction, name))])
            return self._replace(estimator=estimator)
        data = _with_signals(predicted, self.predictions)
        estimator.update([(stream, data)])
        ratios = (data.others or {})[SIGNALS + "ratios"].reshape(len(data), -1)
        sums = np.column_stack([ratios.sum(axis=0), np.einsum("tp,tp->p", ratios, ratios)])
        return Band(self.predictions, estimator, self.ratio_sums + sums)

    def warnings(self, values: LinearValues) -> Iterator[list[Finding]]:
        """Yield each prediction's."""
        if isinstance(values, GradientValues) and values.run.statistics.steps < values.run.position:
            yield [doubt for doubt in values.doubts() if doubt]  # a file of version 1 has no sums of its steps
            return
        if self.ratio_sums is None:
            report = make_report(Answer(values.read("visited")), values.task) if values.has_value else None
            yield [one for one in (report.findings if report else []) if one.severity == "warning"]
            return
        assert isinstance(values, GradientValues)
        statistics, places = values.run.statistics, LogChecks.of_a_random_behavior()
        by_sums = {
            sums: list(about_the_ratios(replace(statistics, ratio_sum=sums[0], ratio_squares=sums[1]), places))
            for sums in set(map(tuple, self.ratio_sums.tolist()))
        }
        for sums, doubt in zip(self.ratio_sums.tolist(), values.doubts(), strict=True):
            yield by_sums[tuple(sums)] + ([doubt] if doubt else [])


def make_bands(predictions: Predictions, task: Task, method: LinearMethod, rule: Rule | None) -> list[Band]:
    if isinstance(method, Gradient) and not _is_custom(rule):
        estimator = Estimator(replace(task, predictions=len(predictions)), method, rule)
        return [Band(predictions, estimator, np.zeros((len(predictions), 2)))]
    return [
        Band({name: one}, Estimator(replace(task, interest=one.interest), method, rule))
        for name, one in predictions.items()
    ]


def _is_custom(rule: Rule | None) -> bool:
    return any(map(_is_custom, rule.rules)) if isinstance(rule, Composite) else isinstance(rule, Custom)


def _with_signals(predicted: Predicted, predictions: Predictions) -> Transitions:
    """Return the rows as the behavior's own, with the predictions' signals among their other columns."""
    data, ones = predicted.data, list(predictions.values())
    if data.behavior_probs is None:
        raise ValueError(NO_BEHAVIOR)
    count = len(data)
    names = dict(zip(map(id, ones), predictions, strict=True))
    probs = _side_by_side([one.target for one in ones], ones, predicted.target_probs, count)
    with np.errstate(over="ignore"):
        ratios = (probs.T / data.behavior_probs).T
    checks.finite(ratios, "target_probs / behavior_probs", data.source.where)
    signals = {
        "ratios": ratios,
        "discounts": _side_by_side([one.gamma for one in ones], ones, predicted.discounts, count),
        "interest": _side_by_side(
            [1.0 if one.interest is None else one.interest for one in ones], ones, predicted.interest, count
        ),
        "rewards": _side_by_side(
            [one.cumulant for one in ones], ones, lambda one: predicted.rewards(one, names[id(one)]), count
        ),
    }
    others = {SIGNALS + name: column for name, column in signals.items()}
    return with_columns(
        data, target_probs=data.behavior_probs, discounts=np.ones(count), target_actions=None, others=others
    )


def _side_by_side(
    settings: list[Any], predictions: list[Prediction], column_of: Callable[[Prediction], np.ndarray], count: int
) -> np.ndarray:
    """Return shape (T,) if all the predictions have the same setting, and otherwise (T, predictions)."""
    if all(isinstance(setting, int | float) for setting in settings):
        numbers = np.array(settings, np.float64)
        return (
            np.broadcast_to(numbers[0], count)
            if np.ptp(numbers) == 0
            else np.broadcast_to(numbers, (count, len(numbers)))
        )
    if all(setting is settings[0] for setting in settings):
        return np.broadcast_to(column_of(predictions[0]), count)
    table = np.empty((len(predictions), count))
    for row, prediction in zip(table, predictions, strict=True):
        row[:] = column_of(prediction)
    return table.T
