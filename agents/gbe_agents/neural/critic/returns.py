"""The generalized Bellman targets, in the forward view.

    Y_t = Q(S_t, A_t) + D_t        D_t = delta_t + carry_{t+1} D_{t+1}

The carries come from the rules' one recursion, run on a trace whose only feature is 1.
"""

from typing import NamedTuple

import numpy as np

from gbe_agents.td.traces.coefficients import TraceState, make_coefficients
from gbe_agents.td.traces.returns import sums_ahead
from gbe_agents.td.traces.rules import Rule, count_traces
from gbe_agents.td.traces.steps import Steps
from gbe_agents.td.traces.tracing import run_traces


class Carries(NamedTuple):
    """`onward[t, k]` carries trace k from row t to the next, and `shares[t, k]` is row t's part in that trace."""

    onward: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, rule: Rule, steps: Steps) -> "Carries":
        state = TraceState.empty(count_traces(rule))
        coefficients = make_coefficients(rule, steps, state)
        for _ in run_traces(steps, coefficients, state):
            pass
        onward = coefficients.carries[1:] * ~np.append(coefficients.cuts[1:], True)[:, None]
        return cls(onward, np.broadcast_to(coefficients.feed.T, onward.shape))

    def corrections(self, deltas: np.ndarray, rows: np.ndarray, linked: np.ndarray) -> np.ndarray:
        """D for some rows, with `deltas` of shape (members, rows). Only a `linked` row draws on the one after it."""
        traces = zip(self.onward[rows].T, self.shares[rows].T, strict=True)
        return np.sum([share * sums_ahead(deltas, onward * linked) for onward, share in traces], axis=0)
