"""Section 4.2.2, third experiment: the factor beta, and the variations on Retrace, on Mountain Car."""

from typing import Any

import numpy as np

from gbe_agents import Bounded, Retrace
from scripts.paper import common

BETAS, CAPS = (1, 0.9, 0.8, 0.7), (1.5, 2, 2.5, 3)
EARLY = 25  # points of a curve, which is 50,000 steps


def run(study: common.Study) -> None:
    by_beta: list[dict[str, Any]] = [{f"C={c}, beta {beta}": (Bounded(c, beta),) for beta in BETAS} for c in (125, 200)]
    by_beta.append({f"Retrace, beta {beta}": (Retrace(beta),) for beta in BETAS})
    by_cap: list[dict[str, Any]] = [
        {"Retrace": (Retrace(0.9),)}
        | {f"K={cap}, C={bound}": (Retrace(0.9, cap, bound),) for cap in CAPS}
        | {f"C={bound}": (Bounded(bound, 0.9),)}
        for bound in (50, 125)
    ]
    for name, groups in {"car_third_beta": by_beta, "car_third_retrace": by_cap}.items():
        for label, curve in common.error_curves(study, groups, 300_000, name).items():
            study.record(f"{label}: early median error, final error", (np.median(curve[:EARLY]), curve[-1]))


if __name__ == "__main__":
    run(common.Study())
