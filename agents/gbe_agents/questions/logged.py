"""The behavior's outcomes, segments and risk, as the log itself shows them."""

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from gbe_agents.behavior import Behavior
from gbe_agents.core import segments
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Signal
from gbe_agents.core.known_rewards import known_part
from gbe_agents.inference.answers import Details
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.distributions import Risk, risk_of_sample
from gbe_agents.inference.groups import Rows, positions_of
from gbe_agents.td.completion import discounts_of
from gbe_agents.td.traces.returns import sums_ahead
from gbe_gym.data.transitions import weights_of


class LoggedDetails:
    """`data` are the rows that signals and segments speak of."""

    def __init__(self, behavior: Behavior, data: Dataset) -> None:
        self.behavior = behavior
        self.question = behavior.question
        self.data = data
        self.rows = data.whole()
        self.positions = positions_of(self.rows)
        self.firsts = np.flatnonzero(self.positions.steps == 0)
        self.start_weights = weights_of(self.rows)[self.firsts]

    @cached_property
    def details(self) -> Details:
        return Details(
            outcomes={signal.name: self._value(signal, None) for signal in self.signals},
            segments={label: self._value(None, rows) for label, rows in self.segments.items()},
            quantiles={share: self.risk.quantiles[share] for share in self.question.quantiles},
            worst={share: self.risk.worst[share] for share in self.question.quantiles},
            sizes={label: int(rows[self.firsts].sum()) for label, rows in self.segments.items()},
        )

    @cached_property
    def signals(self) -> list[Signal]:
        """Each outcome, with its gaps filled in."""
        signals = []
        for name in self.question.outcomes:
            values = segments.kept(self.rows, "outcomes", name)
            if np.isnan(values).any():
                from gbe_agents.nuisance.missing import with_outcome  # scikit-learn is slow to import

                values = with_outcome(self.rows, name, values, self.question.seed or 0).rewards
            signals.append(Signal(name, values))
        return signals

    @cached_property
    def segments(self) -> dict[Hashable, np.ndarray]:
        """Each one's rows. A row belongs where its episode started."""
        if self.question.by is None:
            return {}
        labels, codes = segments.segments_of(segments.kept(self.rows, "by", self.question.by)[self.firsts])
        by_row = np.where(self.positions.steps >= 0, codes[self.positions.episodes], -1)
        return {label: by_row == place for place, label in enumerate(labels)}

    @property
    def shares(self) -> list[float]:
        """Those that were asked for, and the ends of a window around each."""
        return [one for share in self.question.quantiles for one in (share, *window(share))]

    @cached_property
    def risk(self) -> Risk:
        """Where the log lacks parts of the returns, it comes from the fit that completes them."""
        solution = None if self._is_complete else self.behavior.solution()
        if solution is not None and solution.risk is not None:
            return solution.risk(self.shares)
        groups = self.data.grouping.groups(self.rows, self.positions)[self.firsts]
        return risk_of_sample(self.returns(self.rows.rewards), self.start_weights, groups, self.shares)

    def returns(self, paid: np.ndarray) -> np.ndarray:
        """Return each episode's discounted sum, as far as it is logged."""
        goes_on = Rows(self.rows, self.positions).goes_on
        return np.asarray(sums_ahead(np.ascontiguousarray(paid)[None], self._discounts * goes_on)[0][self.firsts])

    @cached_property
    def _discounts(self) -> np.ndarray:
        is_within = self.positions.steps + 1 < (self.question.horizon or math.inf)
        return np.asarray(discounts_of(self.rows, self.question) * ~self.rows.terminated * is_within)

    @property
    def _is_complete(self) -> bool:
        is_cut = (self._discounts > 0) & ~Rows(self.rows, self.positions).goes_on
        return not is_cut.any() and bool(known_part(self.rows)[1].all())

    def _value(self, signal: Signal | None, segment: np.ndarray | None) -> Estimate:
        found = self.behavior.of(self.data, signal, segment)
        assert found is not None
        return found


def window(share: float) -> tuple[float, float]:
    half = min(share, 1 - share) / 2
    return share - half, share + half
