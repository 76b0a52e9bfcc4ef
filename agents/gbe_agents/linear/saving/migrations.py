"""Bringing the files of earlier format versions up to date. All that is peculiar to them is here."""

from collections.abc import Callable
from dataclasses import fields as dataclass_fields
from typing import ClassVar

import numpy as np

from gbe_agents.checks.limits import Limits
from gbe_agents.checks.statistics import OpenEpisode
from gbe_agents.core.archives import Fields
from gbe_agents.linear.gradient.history import Moments, WeightHistory, shortest_epoch
from gbe_agents.linear.gradient.methods import TD, TDRC, Gradient, GTDa, GTDb
from gbe_agents.linear.gradient.weights import GradientWeights
from gbe_agents.linear.lstd.method import LSTD
from gbe_agents.linear.method import LinearMethod
from gbe_agents.linear.saving.schema import VERSION
from gbe_agents.linear.stream.learner import Scales
from gbe_agents.traces.rules import Rule


class _Version1LSTD(LSTD):
    """It did not count transitions, nor damp its equations."""

    _dampings: ClassVar[tuple[float, ...]] = ()

    @property
    def _can_count(self) -> bool:
        return False


class _Version1Gradient(Gradient):
    """Its default step sizes did not adapt."""

    def _start(self, width: int, rule: Rule, scales: Scales) -> GradientWeights:
        weights = super()._start(width, rule, scales)
        weights.step_factors = None
        return weights


# An agent goes on with the defaults that it began under. So one from version 1 gets a variant of its method.
VERSION_1_METHODS: dict[type, type] = {LSTD: _Version1LSTD} | {
    kind: type(kind.__name__, (_Version1Gradient, kind), {}) for kind in (GTDa, GTDb, TDRC, TD)
}


def as_version_1(method: LSTD | Gradient) -> LinearMethod:
    settings = {field.name: getattr(method, field.name) for field in dataclass_fields(method)}
    return VERSION_1_METHODS[type(method)](**settings)


def _limits_from_extremes(fields: Fields) -> Fields:
    """Version 1 did not keep terminating steps apart, which leaves the possible range a little wider."""
    least, min_discount = fields["lows"].tolist()
    most, max_discount = fields["highs"].tolist()
    return {"limits": Limits(least, most, least, most, min_discount, max_discount)}


def _weights_with_a_history(fields: Fields) -> Fields:
    """The default steps of version 1 did not adapt, and go on so. The record of the history starts here."""
    return {
        "vectors": np.pad(fields["vectors"], ((0, 1), (0, 0))),
        "pending": {lane: np.pad(rows, ((0, 1), (0, 0))) for lane, rows in fields["pending"].items()},
        "pace": None,
        "course": WeightHistory(shortest_epoch(fields["vectors"].shape[1])),
        "moments": np.zeros(len(Moments._fields)),
    }


# For each version, and each record: the fields that the next version adds or changes. "State" is the top level.
MIGRATIONS: dict[int, dict[str, Callable[[Fields], Fields]]] = {
    1: {
        "State": lambda fields: {"as_version_1": True},
        "Run": lambda fields: {"journal": None, "example": None},
        "Lane": lambda fields: {"episode": OpenEpisode(*fields["walk"].tolist())},
        "Tally": _limits_from_extremes,
        "Weights": _weights_with_a_history,
        "Source": lambda fields: {"remarks": ()},
    },
}


def migrated(name: str, fields: Fields, version: int) -> Fields:
    for older in range(version, VERSION):
        if name in MIGRATIONS[older]:
            fields = fields | MIGRATIONS[older][name](fields)
    return fields
