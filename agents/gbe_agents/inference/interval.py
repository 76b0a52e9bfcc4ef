"""95% intervals on a value, and on the difference of two."""

import numpy as np

from gbe_agents.inference.choice import TABULAR_MARGIN
from gbe_agents.inference.fit import Fit, Reading

RUNGS_ABOVE = 2
MISFIT = 0.75  # of the distance that the ladder moves the value function; see docs/reports.md


def noise_intervals(reading: Reading) -> np.ndarray:
    """Student-t jackknife intervals, one row of (low, high) for each rung."""
    from scipy.special import stdtrit

    blocks = reading.deviations.shape[1]
    half = stdtrit(blocks - 1, 0.975) * np.linalg.norm(reading.deviations, axis=1) if blocks else np.inf
    return np.column_stack([reading.values - half, reading.values + half])


def interval(fit: Fit, reading: Reading) -> tuple[float, float]:
    """The hull of the chosen rung's interval and those just above it, widened for the features' misfit."""
    return _hull(_near_choice(fit, reading), _allowance(fit))


def difference_interval(one: tuple[Fit, Reading], other: tuple[Fit, Reading]) -> tuple[float, float]:
    """Both come from the same blocks of data, so the noise and the misfit that they share cancel."""
    first, second = _near_choice(*one), _near_choice(*other)
    paired = Reading(first.values - second.values, first.deviations - second.deviations)
    if one[0].tabular or not one[0].has_ladder:
        return _hull(paired, _allowance(one[0]) + _allowance(other[0]))
    return _hull(paired, MISFIT * one[0].norm(_climb(one[0]) - _climb(other[0])))


def _rungs(fit: Fit) -> np.ndarray:
    return np.minimum(fit.rung + np.arange(RUNGS_ABOVE + 1), len(fit.thetas) - 1)


def _near_choice(fit: Fit, reading: Reading) -> Reading:
    return Reading(reading.values[_rungs(fit)], reading.deviations[_rungs(fit)])


def _climb(fit: Fit) -> np.ndarray:
    return fit.thetas[_rungs(fit)[-1]] - fit.thetas[0]


def _allowance(fit: Fit) -> float:
    """Features that fit exactly give one answer at every bound, so the ladder's climb measures their misfit."""
    if not fit.has_ladder:
        return 0.0
    if fit.tabular:
        return MISFIT * float(np.sqrt(fit.gaps.real(TABULAR_MARGIN)[0, _rungs(fit)[-1]]))
    return MISFIT * fit.norm(_climb(fit))


def _hull(reading: Reading, allowance: float) -> tuple[float, float]:
    bounds = noise_intervals(reading)
    return float(bounds[:, 0].min() - allowance), float(bounds[:, 1].max() + allowance)
