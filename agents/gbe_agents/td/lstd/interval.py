"""What LSTD's blocks contribute to a value, and the allowances that its ladder of trace bounds measures."""

import numpy as np

from gbe_agents.inference.allowances import LADDER_MISFIT, Allowance, Allowances, Reason, Z
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Rung
from gbe_agents.inference.intervals import BLOCKS
from gbe_agents.td.lstd.bound_choice import TABULAR_MARGIN
from gbe_agents.td.lstd.jackknife import Jackknife, RungValues

RUNGS_ABOVE = 2
WIDEST_SERVING = 0.5  # an interval's width over the size of the values


def at_rung(values: RungValues, rung: int) -> Estimate:
    """With its noise alone, which a single block cannot show."""
    deviations = values.deviations[rung]
    unknown = {} if len(deviations) else {Reason.STEP_NOISE: Allowance(own=np.inf)}
    return Estimate(value=float(values.values[rung]), contributions={BLOCKS: deviations}, allowances=unknown)


def ladder_allowances(fit: Jackknife, values: RungValues) -> Allowances:
    """Features that fit exactly give one answer at every bound, so the climb up the ladder measures their misfit."""
    if not fit.has_ladder:
        return {}
    assert fit.gram is not None
    higher = min(fit.rung + RUNGS_ABOVE, len(fit.thetas) - 1)
    gap = at_rung(values, higher) - at_rung(values, fit.rung)
    if fit.tabular:
        misfit = Allowance(own=float(np.sqrt(fit.gaps.real(TABULAR_MARGIN)[0, higher])))
    else:
        scales, axes = np.linalg.eigh(fit.gram)  # so that the parts' length is the root mean square over the data
        misfit = Allowance(np.sqrt(scales.clip(0)) * (axes.T @ (fit.thetas[higher] - fit.thetas[0])))
    return {
        Reason.HIGHER_BOUNDS: Allowance(np.append(gap.value, Z * gap.contributions[BLOCKS])),
        Reason.LADDER: misfit * LADDER_MISFIT,
    }


def is_rough(estimate: Estimate, higher: list[Rung]) -> bool:
    """Whether the interval is wide, once it is stretched to meet that of each `higher` bound.

    The allowances look only two bounds ahead. Poor features can hold the value steady that far, and let it slide after.
    """
    low, high = estimate.interval()
    beyond = max([0.0, *(max(low - rung.high, rung.low - high) for rung in higher)])
    return high - low + beyond > WIDEST_SERVING * max(estimate.size, abs(estimate.value))
