"""Comparing many estimates at once, so that chance alone seldom makes any of them look better than it is."""

import itertools
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from gbe_agents.inference.allowances import Z
from gbe_agents.inference.contributions import Estimate

DRAWS = 4000


def joint_level(estimates: Sequence[Estimate], level: float) -> float:
    """The level for each interval at which all of them hold together as often as one would at `level`.

    This is a multiplier bootstrap over the groups. Estimates that move together count as fewer comparisons.
    """
    return _level_of(_errors(estimates), level)


def clearly_positive(estimates: Mapping[str, Estimate], level: float) -> list[str]:
    each = joint_level(list(estimates.values()), level)
    return [name for name, estimate in estimates.items() if estimate.interval(each)[0] > 0]


def differ(estimates: Mapping[Hashable, Estimate], level: float) -> bool:
    """Whether any two are clearly apart, allowing for the number of pairs."""
    gaps = [one - other for one, other in itertools.combinations(estimates.values(), 2)]
    each = joint_level(gaps, level)
    return any(low > 0 or high < 0 for low, high in (gap.interval(each) for gap in gaps))


def contenders(estimates: Mapping[str, Estimate], level: float, uncovered: Collection[str] = ()) -> list[str]:
    """Return those that no other clearly beats, after Hsu's comparisons with the best.

    The data say nothing sure of the `uncovered` ones, so those neither beat nor are beaten.
    """
    errors = _errors(list(estimates.values()))
    found = []
    for place, (name, one) in enumerate(estimates.items()):
        each = _level_of(errors - errors[:, [place]], level)
        rivals = [other for key, other in estimates.items() if key not in uncovered and other.value > one.value]
        if name in uncovered or not any((other - one).interval(each)[0] > 0 for other in rivals):
            found.append(name)
    return found


def _errors(estimates: Sequence[Estimate]) -> np.ndarray:
    """Draws of all their errors, shape (draws, estimates). Parts that pair get the same random multipliers."""
    rng = np.random.default_rng(0)
    errors = np.zeros((DRAWS, len(estimates)))
    multipliers: dict[tuple[str, int], np.ndarray] = {}
    for place, estimate in enumerate(estimates):
        shared = {str(reason): one.shared / Z for reason, one in estimate.allowances.items()}
        for way, part in {**estimate.contributions, **shared}.items():
            if (way, len(part)) not in multipliers:
                multipliers[way, len(part)] = rng.standard_normal((DRAWS, len(part)))
            errors[:, place] += multipliers[way, len(part)] @ part
        own = np.linalg.norm([one.own for one in estimate.allowances.values()])
        errors[:, place] += (own if np.isfinite(own) else np.nan) / Z * rng.normal(size=DRAWS)
    return errors


def _level_of(errors: np.ndarray, level: float) -> float:
    from scipy.special import ndtr

    with np.errstate(invalid="ignore"):
        spread = errors.std(axis=0)
    usable = np.isfinite(spread) & (spread > 0)
    if usable.sum() < 2:
        return level
    largest = np.abs(errors[:, usable] / spread[usable]).max(axis=1)
    return max(level, 2 * float(ndtr(np.quantile(largest, level))) - 1)
