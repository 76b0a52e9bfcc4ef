"""Whether the policy that wrote the log changed along the way, so that "today's policy" is a blend."""

import numpy as np

from gbe_agents.checks.drift import SORTED_ROWS, is_sorted
from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.findings import Finding, warning
from gbe_agents.inference.groups import COUNT, FEWEST_EPISODES, PERIODS
from gbe_agents.nuisance.propensity import propensity_of
from gbe_gym.data import batches
from gbe_gym.data.regression import coded
from gbe_gym.data.transitions import is_discrete

DEVIATIONS = 5.5  # of the largest of up to 1,200 gaps, which chance exceeds in under 1 log of 10,000 if they are normal
LEAST_CHANGE = 0.08  # in an action's chance
MOST_ACTIONS, MOST_COLUMNS = 8, 20


def about_the_logger(data: Dataset) -> list[Finding]:
    """Earlier and later rows must not differ in what the state leaves unexplained of the action."""
    if not is_discrete(data.first.actions) or data.grouping.episodes < FEWEST_EPISODES:
        return []
    rows = data.sample(SORTED_ROWS)
    states = batches.flatten(rows.data.observations)[:, :MOST_COLUMNS]
    inputs = np.column_stack([np.ones(len(states)), (states - states.mean(axis=0)) / (states.std(axis=0) + 1e-12)])
    places = data.grouping.periods(*rows), data.grouping.groups(*rows)
    taken = coded(rows.data.actions, True)
    if _last_period_before_a_change(taken - taken.mean(axis=0), inputs, *places) is None:  # which spares a fit
        return []
    dither = propensity_of(data).dither(rows.data.observations, rows.data.actions, data.grouping.folds(*rows))
    period = _last_period_before_a_change(dither, inputs, *places)
    if period is None or (not data.grouping.edges and is_sorted(rows)):
        return []
    message = (
        f"The policy that wrote the log changed, about {(period + 1) / PERIODS:.0%} of the way through. So a lift is "
        "over a blend of the old and the new."
    )
    return [warning("logger_changed", message, "Rank today's policy as a candidate too, and name it as baseline=.")]


def _last_period_before_a_change(
    residuals: np.ndarray, inputs: np.ndarray, periods: np.ndarray, groups: np.ndarray
) -> int | None:
    residuals = residuals[:, np.argsort(-residuals.var(axis=0))[:MOST_ACTIONS]]
    terms = np.column_stack([np.ones(len(inputs)), (residuals[:, :, None] * inputs[:, None]).reshape(len(inputs), -1)])
    terms[:, 1:] -= terms[:, 1:].mean(axis=0)
    cells = periods * COUNT + groups
    sums = np.stack([np.bincount(cells, term, PERIODS * COUNT) for term in terms.T], axis=-1).reshape(
        PERIODS, COUNT, -1
    )
    surprises = {}
    for period in range(PERIODS - 1):
        early, late = sums[: period + 1].sum(axis=0), sums[period + 1 :].sum(axis=0)
        if early[:, 0].any() and late[:, 0].any():
            by_group = (late / late[:, 0].sum() - early / early[:, 0].sum())[:, 1:]
            gaps = np.abs(by_group.sum(axis=0))
            surprises[period] = np.max(gaps / (np.linalg.norm(by_group, axis=0) + 1e-12) * (gaps > LEAST_CHANGE))
    best = max(surprises, key=surprises.__getitem__, default=None)
    return best if best is not None and surprises[best] > DEVIATIONS else None
