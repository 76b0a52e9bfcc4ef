"""The grid of Ghiassian and Sutton (2021): eleven algorithms, by their own names."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from gbe_agents.td.gradient.methods import ETD, HTD, TD, TDRC, Gradient, GTDa, GTDb, ProximalGTD2
from gbe_agents.td.traces.rules import ABQ, Constant, Retrace, Rule, TreeBackup

STEP_SIZES = tuple(2.0**power for power in range(-18, 1))
LAMBDAS = (0, 0.1, 0.2, 0.3, 0.5, 0.75, 0.875, 0.9, 0.9375, 0.96875, 0.984375, 1)
SECOND_STEPS = tuple(4.0**power for power in range(-3, 5))  # times the first
FOLLOW_ON_DECAYS = (0, 0.2, 0.4, 0.6, 0.8, 1)
PSIS = (0, 0.5, 1, 1.25, 1.5, 2, 2.5, 3, 4, 8, 30, 100)  # ABTD's zeta stands for one of these, by a task's own scale


class Label(NamedTuple):
    """`lam` is psi for ABTD. `other` is the ratio of the step sizes, or the follow-on trace's decay."""

    algorithm: str
    step_size: float
    lam: float
    other: float | None = None

    def __str__(self) -> str:
        other = (
            "" if self.other is None else f", {'beta' if 'ETD' in self.algorithm else 'second step x'} {self.other:g}"
        )
        lam = "psi" if self.algorithm == "ABTD" else "lambda"
        return f"{self.algorithm}: step 2^{math.log2(self.step_size):g}, {lam} {self.lam:g}{other}"


def fields_grid() -> dict[Label, tuple[Gradient, Rule]]:
    return {label: (method, rule) for size in STEP_SIZES for label, method, rule in _at(size)}


def _at(size: float) -> Iterator[tuple[Label, Gradient, Rule]]:
    for psi in PSIS:
        yield Label("ABTD", size, psi), TD(step_size=size), ABQ(psi)
    for lam in LAMBDAS:
        rule = Constant(lam)
        yield Label("TD", size, lam), TD(step_size=size), rule
        yield Label("Vtrace", size, lam), TD(step_size=size), Retrace(lam)
        yield Label("Tree Backup", size, lam), TD(step_size=size), TreeBackup(lam)
        yield Label("TDRC", size, lam), TDRC(step_size=size), rule
        yield Label("ETD", size, lam), ETD(step_size=size, bound=math.inf), rule
        for beta in FOLLOW_ON_DECAYS:
            yield Label("ETD with beta", size, lam, beta), ETD(step_size=size, beta=beta, bound=math.inf), rule
        for name, kind in {"GTD": GTDb, "GTD2": GTDa, "HTD": HTD, "Proximal GTD2": ProximalGTD2}.items():
            for factor in SECOND_STEPS:
                yield Label(name, size, lam, factor), kind(step_size=size, x_step_size=factor * size), rule
