"""Whether the world changed during the log, so that its earlier and later rows give different values."""

from dataclasses import replace

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import STEADY, Verdict
from gbe_agents.inference.groups import FEWEST_EPISODES, PERIODS, Rows, centred
from gbe_agents.inference.ledger import Ledger
from gbe_agents.inference.solution import Solution
from gbe_gym.data import batches

# Of the largest gap over the seven places to cut. A steady world goes beyond it in under 1 log of 500.
DEVIATIONS = 4.0
CHANGED = "world_changed"
SORTED_ROWS, ONE_WAY = 20_000, 0.9  # and the share by which a sorted column's rises outnumber its falls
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
    first = f"its first {cut / PERIODS:.0%} gives"
    if ledger.grouping.edges:
        first = (
            f"the rows before {np.datetime64(int(ledger.grouping.edges[cut - 1]), 's').astype('datetime64[D]')} give"
        )
    return Verdict.failed(
        STEADY,
        CHANGED,
        f"The world seems to have changed during the log: {first} a value of about {estimate.value + early:.3g}, and "
        f"the rest {estimate.value + late:.3g}. The answer mixes the two.",
        "Use the recent rows alone, or add what changed to the observations.",
    )


def unless_out_of_time_order(solution: Solution, data: Dataset, has_hidden_clusters: bool) -> Solution:
    """Return the solution without its warning of a change, if the order of the rows explains what was seen."""
    if CHANGED not in solution.warnings:
        return solution
    reason = "Clusters that follow one another look like a change too."
    if not has_hidden_clusters:
        if data.grouping.edges or not is_sorted(data.sample(SORTED_ROWS)):
            return solution
        reason = "The log has no dates, and is sorted by something other than time."
    untested = Verdict.untested(STEADY, reason).check
    checks = [untested if check.assumption == STEADY else check for check in solution.checks]
    return replace(solution, checks=checks, findings=[one for one in solution.findings if one.code != CHANGED])


def is_sorted(rows: Rows) -> bool:
    """Return whether the episodes run one way in their returns, their first actions, or a first observation."""
    data, positions = rows
    firsts = np.flatnonzero(positions.ages == 0)
    if len(firsts) < FEWEST_EPISODES:
        return False
    returns = np.add.reduceat(data.rewards, firsts)
    seen = batches.flatten(batches.take(data.observations, firsts))
    keys = np.column_stack([returns, data.rewards[firsts], batches.as_matrix(data.actions[firsts]), seen])
    steps = np.sign(np.diff(keys, axis=0))
    return bool((np.abs(steps.sum(axis=0)) > ONE_WAY * np.abs(steps).sum(axis=0)).any())
