"""Settings as the columns of numbers that the compiled loop reads."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.sweeps import kernel
from gbe_agents.sweeps.kernel import LANES, NONE
from gbe_agents.td.gradient.methods import ETD, HTD, TD, TDRC, Gradient, GTDa, GTDb, ProximalGTD2
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.traces.rules import ABQ, Bounded, Constant, Retrace, Rule, TreeBackup

Setting = tuple[LinearMethod, Rule | None]
KINDS: dict[type, int] = {
    TD: kernel.TD,
    ETD: kernel.ETD,
    GTDa: kernel.GTDA,
    GTDb: kernel.GTDB,
    TDRC: kernel.GTDB,
    HTD: kernel.HTD,
    ProximalGTD2: kernel.PROXIMAL,
}


class Block(NamedTuple):
    """Some settings of one kind, by their `places` among all. Spare lanes have a step size of 0."""

    places: list[int]
    kind: int
    is_bounded: bool
    columns: np.ndarray


def in_blocks(settings: Sequence[Setting]) -> tuple[list[Block], list[int]]:
    """Return those that can run side by side, and the places of the others."""
    alike: dict[tuple[type, bool], dict[int, list[float]]] = {}
    others = []
    for place, (method, rule) in enumerate(settings):
        column = _column(method, rule)
        if column is None:
            others.append(place)
        else:
            alike.setdefault((type(method), column[kernel.BOUND] < NONE), {})[place] = column
    blocks = []
    for (kind, is_bounded), columns in alike.items():
        places = list(columns)
        for first in range(0, len(places), LANES):
            own = places[first : first + LANES]
            table = np.pad(np.array([columns[place] for place in own], np.float32).T, ((0, 0), (0, LANES - len(own))))
            blocks.append(Block(own, KINDS[kind], is_bounded, np.ascontiguousarray(table)))
    return blocks, others


def _column(method: LinearMethod, rule: Rule | None) -> list[float] | None:
    """Return None unless the step sizes and the rule are plain numbers."""
    if type(method) not in KINDS or not isinstance(method, Gradient):
        return None
    if method.average or method.radius is not None or method.theta0 is not None:
        return None
    alpha: Any = method.step_size
    eta: Any = alpha if method.x_step_size is None else method.x_step_size
    carrying = _carrying(rule)
    if carrying is None or not all(isinstance(one, numbers.Real) for one in (alpha, eta, *carrying)):
        return None
    lam, by_ratio, by_target, cap, bound = carrying
    beta, follow_on_bound = (method.beta, method.bound) if isinstance(method, ETD) else (None, math.inf)
    most = NONE if math.isinf(bound) else lam * bound
    of_steps = [alpha, eta, eta * method._regularization]
    of_trace = [lam, by_ratio, by_target, cap, most]
    of_follow_on = [beta or 0, beta is None, follow_on_bound]
    return [min(float(one), NONE) for one in (*of_steps, *of_trace, *of_follow_on)]


def _carrying(rule: Rule | None) -> tuple[Any, ...] | None:
    """Return lambda, the factors on the ratio and on the target's probability, the cap, and the bound."""
    match rule:
        case Constant():
            return rule.lam, 1, NONE, NONE, math.inf
        case Bounded():
            return rule.beta, 1, NONE, NONE, rule.bound
        case Retrace():
            return rule.beta, 1, NONE, rule.cap, rule.bound
        case TreeBackup():
            return rule.lam, NONE, 1, NONE, math.inf
        case ABQ():
            return 1, 1, rule.psi, 1, math.inf
    return None
