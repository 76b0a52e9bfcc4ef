"""Whether the world changed during the log, so that its earlier and later rows give different values."""

import numpy as np

from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import STEADY, Verdict
from gbe_agents.inference.groups import PERIODS, centred
from gbe_agents.inference.ledger import Ledger

# Of the largest gap over the seven places to cut. A steady world goes beyond it in under 1 log of 500.
DEVIATIONS = 4.0
LEAST_CHANGE = 0.05  # of the values' size: a large log shows changes that do not matter
LEAST_SHARE, FEWEST_GROUPS = 0.1, 10  # of the weight, and of the groups, on each side of a cut


def check_drift(estimate: Estimate, ledger: Ledger) -> Verdict:
    """In a steady world the weighted TD errors average 0 in every part of the log."""
    shares = np.cumsum(ledger.weights) / (ledger.weights.sum() or 1)
    found = []
    for cut in range(1, PERIODS):
        share = shares[cut - 1]
        early = ledger.errors[:cut].sum(axis=0)
        late = ledger.errors[cut:].sum(axis=0)
        if LEAST_SHARE < share < 1 - LEAST_SHARE and min(map(np.count_nonzero, (early, late))) >= FEWEST_GROUPS:
            early = early / share
            late = late / (1 - share)
            noise = np.linalg.norm(centred(late, late != 0) - centred(early, early != 0))
            found.append((abs(late.sum() - early.sum()) / (noise + 1e-300), cut, early.sum(), late.sum()))
    if not found:
        return Verdict.untested(STEADY, "Too few of the log's parts bear on the value.")
    surprise, cut, early, late = max(found)
    if surprise < DEVIATIONS or abs(late - early) <= LEAST_CHANGE * max(estimate.size, abs(estimate.value)):
        return Verdict.passed(STEADY, "The earlier and the later rows give about the same value.")
    return Verdict.failed(
        STEADY,
        "world_changed",
        f"The world seems to have changed during the log: its first {cut / PERIODS:.0%} gives a value of about "
        f"{estimate.value + early:.3g}, and the rest {estimate.value + late:.3g}. The answer mixes the two.",
        "Use the recent rows alone, or add what changed to the observations. If the rows are sorted by something "
        "other than time, that explains it.",
    )
