"""What a log that can be read again adds to a linear solution: a critic, and for counts each group's contribution."""

import math
from dataclasses import replace
from functools import partial

from gbe_agents.checks.drift import check_drift
from gbe_agents.core.dataset import Dataset, in_pieces
from gbe_agents.inference.allowances import Reason
from gbe_agents.inference.evidence import Critic
from gbe_agents.inference.groups import Grouping, with_positions
from gbe_agents.inference.ledger import Ledger
from gbe_agents.inference.solution import Solution
from gbe_agents.linear.counted_rows import CountedRows
from gbe_agents.linear.counts_critic import CountsCritic
from gbe_agents.linear.critic import StateValueCritic
from gbe_agents.td.counts.values import CountedValues
from gbe_agents.td.stream.values import LinearValues

ROWS_AT_ONCE = 2**15


def critic_of(values: LinearValues) -> Critic:
    if isinstance(values, CountedValues):
        return CountsCritic(values.values, values.run.features)
    return StateValueCritic(values)


def with_rows(values: LinearValues, data: Dataset) -> Solution:
    """Return the value of the task's starts. `data` are the rows that were learned from.

    Where the pass sees only the first part of a long stream, its noise stands for the rest.
    """
    task, statistics, critic = values.task, values.run.statistics, critic_of(values)
    solution = replace(values.read(task.start), critic=critic)
    if not (isinstance(values, CountedValues) and isinstance(critic, CountsCritic)):
        return solution
    rows = CountedRows(critic, values.last_read.terms, values.start(task.start), task)
    ledger = Ledger(Grouping(statistics.steps, statistics.starts, data.grouping.edges if data.first.others else ()))
    for chunk, positions in with_positions(in_pieces(data, ROWS_AT_ONCE)):
        ledger.add(chunk, positions, rows.influence(chunk, positions))
    seen = ledger.rows.sum() / statistics.steps
    ledger.errors /= seen
    ledger.choices /= seen
    contributions = {way: part * math.sqrt(seen) for way, part in ledger.contributions().items()}
    allowances = {reason: one for reason, one in solution.estimate.allowances.items() if reason != Reason.STEP_NOISE}
    solution = replace(solution, influence=rows.influence, ledger=ledger, risk=partial(rows.risk, data))
    solution = solution.revised(contributions=contributions, allowances=allowances)
    return solution.judged(check_drift(solution.estimate, ledger))
