"""How much more of the same data would make a lift clear."""

import math
from dataclasses import replace
from statistics import NormalDist

from gbe_agents.inference.allowances import SHRINK_WITH_DATA, Reason, Z
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.intervals import reach

POWER = 0.8
FEWEST_EPISODES = 100  # with fewer, features cannot be learned, and the noise grows faster than as the root
MOST_GROWTH = 1e8
NO_OVERLAP = (
    "More of the same data cannot settle this, because the behavior all but never does some of what the candidate "
    "would. Log the candidate's own decisions for a random share of the episodes."
)
BIASED = (
    "More of the same data cannot settle this, because the method's possible bias is as large as the lift. Log whole "
    "episodes with actions drawn at random, and their probabilities."
)
NO_LIFT = "No amount of data makes a lift of 0 clear. Pass the least lift that would be worth a switch."


def episodes_for(size: float, lift: Estimate, episodes: int, level: float) -> float | str:
    """So that the interval of a lift of this size leaves out 0 with the chance `POWER`. Or why no number will do.

    The noise falls as the root of the episodes. The allowances for bias stay.
    """
    from scipy.optimize import brentq

    lasting = {reason: one for reason, one in lift.allowances.items() if reason not in SHRINK_WITH_DATA}
    passing = [one.margin / Z for reason, one in lift.allowances.items() if reason in SHRINK_WITH_DATA]
    noise = math.hypot(lift.standard_error, *passing)
    sign = 0 if size > 0 else 1

    def room(log_growth: float) -> float:
        shrink = math.exp(-log_growth / 2)
        allowances = {reason: one * shrink for reason, one in lift.allowances.items()} | lasting
        allowances = {reason: replace(one, lean=0.0) for reason, one in allowances.items()}
        margin = reach({way: part * shrink for way, part in lift.contributions.items()}, allowances, level)[sign]
        return abs(size) - margin - NormalDist().inv_cdf(POWER) * noise * shrink

    if size == 0:
        return NO_LIFT
    least = math.log(FEWEST_EPISODES / max(episodes, 1))
    most = math.log(MOST_GROWTH)
    if not (lift.has_interval and room(most) > 0):
        largest = max(lasting, key=lambda reason: lasting[reason].size, default=None)
        if largest is None:
            return NO_LIFT
        return NO_OVERLAP if largest in (Reason.UNSEEN, Reason.OUTSIDE) else BIASED
    return math.ceil(max(episodes, 1) * math.exp(least if room(least) > 0 else brentq(room, least, most)) - 1e-9)
