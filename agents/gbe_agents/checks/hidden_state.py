"""A test for hidden state: does the recent past explain what the observation and the action leave unexplained?

It needs no probabilities. Discrete observations are compared cell by cell, and vectors by regression.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gbe_agents.checks.cells import CellTest
from gbe_agents.checks.history import CLUES, History
from gbe_agents.checks.regression import RegressionTest
from gbe_agents.inference.evidence import WHOLE_STATE, Check
from gbe_agents.inference.groups import positions_of
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions
from gbe_gym.features.defaults import is_tabular, look_like_images

TESTED_ROWS, FEWEST_ROWS = 30_000, 200
MOST_CLUES = 3


class HiddenState(NamedTuple):
    """`clues` were found in this order, and the first explains `share` of the variance of `outcome`.

    `resolved` says that, with them in the state, nothing else in the recent past explains any more.
    """

    history: History
    clues: list[str]
    outcome: str
    share: float
    resolved: bool

    @property
    def evidence(self) -> str:
        return (
            f"The observation is not the whole state: {self.clues[0]} explains {self.share:.1%} of the variance of "
            f"{self.outcome}, beyond what the observation and the action do."
        )


def find_hidden_state(head: Transitions, table: bool) -> HiddenState | None:
    """Adds the most telling clue, and looks again."""
    positions = positions_of(head)
    history = History(head, table)
    remaining = {clue: history.before(head, positions.ages, clue) for clue in CLUES}
    test = CellTest(head) if table else RegressionTest(head)
    found: list[tuple[str, str, float]] = []
    while (finding := test.most_telling(remaining)) is not None and len(found) < MOST_CLUES:
        found.append(finding)
        test.include(remaining.pop(finding[0]))
    if not found:
        return None
    _, outcome, share = found[0]
    return HiddenState(history, [clue for clue, _, _ in found], outcome, share, resolved=finding is None)


class HiddenStateTest:
    """The test on a log's first rows. `found` is None if it passed, or could not be made."""

    def __init__(self, head: Transitions) -> None:
        self.head, self.is_table = head, False
        self.found: HiddenState | None = None
        if look_like_images(batches.shapes(head.observations)):
            self.check = Check(WHOLE_STATE, "untested", "The observations are images.")
        elif np.count_nonzero(~(head.terminated | head.truncated)) < FEWEST_ROWS:
            self.check = Check(WHOLE_STATE, "untested", "Too few steps have a past.")
        else:
            self.is_table = is_tabular(head)
            self.found = find_hidden_state(head, self.is_table)
            evidence = f"In the first {len(head):,} rows, the recent past tells no more of a step than the observation."
            self.check = Check(WHOLE_STATE, "passed", evidence)
            if self.found is not None:
                self.check = Check(WHOLE_STATE, "failed", self.found.evidence)

    @cached_property
    def behavior_sees_more(self) -> bool:
        """Whether an action's logged probability varies within a state of the table, even with the clues in it.

        The past then tells of what the behavior saw, and would tell nothing of it under the target.
        """
        head, probs = self.head, self.head.behavior_probs
        if self.found is None or probs is None or not self.is_table:
            return False
        test, ages = CellTest(head), positions_of(head).ages
        for clue in self.found.clues:
            test.include(self.found.history.before(head, ages, clue))
        means = np.bincount(test.cells, probs) / np.bincount(test.cells)
        return bool(np.abs(probs - means[test.cells]).mean() > 0.01)
