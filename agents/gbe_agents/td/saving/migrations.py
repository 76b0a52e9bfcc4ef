"""Bringing the files of earlier format versions up to date. `earlier_runs.py` has the rest."""

from collections.abc import Callable
from dataclasses import fields as dataclass_fields
from typing import Any, ClassVar

import numpy as np

from gbe_agents.archives import Fields
from gbe_agents.td.gradient.history import Moments, WeightHistory, shortest_epoch
from gbe_agents.td.gradient.methods import TD, TDRC, Gradient, GTDa, GTDb
from gbe_agents.td.gradient.weights import GradientWeights
from gbe_agents.td.lstd.method import LSTD
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.saving.schema import VERSION
from gbe_agents.td.tally.limits import Limits
from gbe_agents.td.tally.statistics import OpenEpisode


class _Version1LSTD(LSTD):
    """It did not count transitions, nor damp its equations."""

    _dampings: ClassVar[tuple[float, ...]] = ()

    @property
    def _can_count(self) -> bool:
        return False


class _Version2Gradient(Gradient):
    """Its default step sizes had no quick start."""

    _quick_gain = 0.0


class _Version1Gradient(_Version2Gradient):
    """Nor did they adapt."""

    def _start(self, *arguments: Any) -> GradientWeights:
        weights = super()._start(*arguments)
        weights.step_factors = None
        return weights


def _variants(base: type) -> dict[type, type]:
    return {kind: type(kind.__name__, (base, kind), {}) for kind in (GTDa, GTDb, TDRC, TD)}


# An agent goes on with the defaults that it began under. So one from an earlier version gets a variant of its method.
EARLIER_METHODS: dict[int, dict[type, type]] = {
    1: {LSTD: _Version1LSTD} | _variants(_Version1Gradient),
    2: _variants(_Version2Gradient),
}


def as_begun(method: LSTD | Gradient, version: int) -> LinearMethod:
    """Return the method with the defaults of a format version."""
    settings = {field.name: getattr(method, field.name) for field in dataclass_fields(method)}
    variant = EARLIER_METHODS.get(version, {}).get(type(method))
    return method if variant is None else variant(**settings)


def version_begun(method: object) -> int:
    earlier = (version for version, variants in EARLIER_METHODS.items() if type(method) in variants.values())
    return next(earlier, VERSION)


def _weights_with_a_quick_start(fields: Fields) -> Fields:
    """Its gain is 0, so it never acts."""
    return {"vectors": np.pad(fields["vectors"], ((0, 2), (0, 0))), "scalars": np.pad(fields["scalars"], (0, 3))}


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


def _in_one_lane(fields: Fields) -> Fields:
    return {name: None if value is None else np.array([value], np.float64) for name, value in fields.items()}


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
    2: {
        "State": lambda fields: {"begun": 1 if fields["as_version_1"] else 2},
        "Run": lambda fields: {"returns": None},
        "TDRC": lambda fields: {"beta": 1.0},
        "Weights": _weights_with_a_quick_start,
    },
    3: {
        "Sums": lambda fields: {"clip": fields["method"].clip, "ridge": fields["method"].ridge, "traces": {}},
        "Period": _in_one_lane,
        "Pace": _in_one_lane,
    },
}


def migrated(name: str, fields: Fields, version: int) -> Fields:
    for older in range(version, VERSION):
        if name in MIGRATIONS[older]:
            fields = fields | MIGRATIONS[older][name](fields)
    return fields
