"""The sensitivity of a lift, from the rows' weights in it and their residuals."""

import math
from functools import partial

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import BEHAVIOR, Decisions, Fit
from gbe_agents.inference.groups import Rows
from gbe_agents.inference.sensitivity import Sensitivity, strength_for
from gbe_agents.inference.solution import Solution
from gbe_agents.td.completion import discounts_of
from gbe_gym.data.transitions import weights_of
from gbe_gym.policies.base import Policy

MOST_ROWS = 30_000
ONE_STEP = "A hidden factor sways both the action and its outcome, and both in the worst way."
SEVERAL_STEPS = (
    "A hidden factor of this strength acts afresh at every step, on the action and on what follows it, and always in "
    "the worst way. One that lasts through an episode, such as a person's frailty, can do more."
)


def sensitivity_of(lift: float, fit: Fit, decisions: Decisions, solution: Solution) -> Sensitivity:
    """The benchmarks need a model of the behavior, so they are worked out when they are read."""
    behavior = fit.solve(BEHAVIOR)
    assert solution.influence is not None and behavior.influence is not None
    rows = fit.data.sample(MOST_ROWS)
    usual = behavior.influence(*rows)
    gaps = solution.influence(*rows).weights - usual.weights
    sizes = weights_of(rows.data)
    noise = float(usual.errors @ usual.errors / (usual.weights @ usual.weights or 1))
    squared_gaps = sizes.sum() * float(np.sum(gaps**2 / np.where(sizes > 0, sizes, np.inf)))
    scale = math.sqrt(noise * squared_gaps) * fit.data.grouping.steps / len(rows.data)
    assumes = ONE_STEP if fit.data.longest == 1 or fit.question.looks_one_step_ahead else SEVERAL_STEPS
    benchmarks = partial(_benchmarks, fit.data, rows, _outcomes(fit, behavior, rows), decisions.policy)
    return Sensitivity(strength_for(lift, scale), benchmarks, assumes, lift, scale)


def _outcomes(fit: Fit, behavior: Solution, rows: Rows) -> np.ndarray:
    """Return each row's reward, and the value of what follows it."""
    data, positions = rows
    horizon = fit.question.horizon
    counted = np.flatnonzero(~data.terminated & (positions.steps >= 0) & (positions.steps + 1 < (horizon or math.inf)))
    outcomes = data.rewards.copy()
    if behavior.critic is not None and len(counted):
        own = rows.at(counted)
        outcomes[counted] += discounts_of(own.data, fit.question) * behavior.critic(*own).following
    if horizon is not None:  # the steps that are left are no column
        steps = positions.steps.clip(0, horizon)
        outcomes -= (np.bincount(steps, outcomes) / np.bincount(steps).clip(1))[steps]
    return outcomes


def _benchmarks(data: Dataset, rows: Rows, outcomes: np.ndarray, policy: Policy | None) -> dict[str, float]:
    from gbe_agents.nuisance.confounding import strengths  # scikit-learn is slow to import

    return strengths(data, rows, outcomes, policy)
