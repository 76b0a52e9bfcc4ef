"""Reasons, in LSTD's equations, not to believe an estimate or its interval."""

from collections.abc import Callable, Iterator

import numpy as np

from gbe_agents.inference.findings import Finding, warning
from gbe_agents.td.lstd.bound_choice import TABULAR_MARGIN
from gbe_agents.td.lstd.jackknife import Jackknife
from gbe_agents.td.tally.fit_warnings import MORE_DATA, about_rare_states

MOST_UNDETERMINED = 0.01
MOST_NOISE = 0.35  # of the value function, over its size


def about_the_fit(fit: Jackknife, features: np.ndarray) -> Iterator[Finding]:
    if fit.inverses[fit.rung].undetermined(features) > MOST_UNDETERMINED:
        yield warning(
            "undetermined",
            "The data do not determine the value: the target reaches states, or takes actions, that the data "
            "never cover, or it never terminates under a discount of 1.",
            MORE_DATA,
        )
    elif fit.gram is not None:
        yield from about_rare_states(fit.effective_steps(features))
    if fit.has_ladder and fit.gaps.real(TABULAR_MARGIN)[-2, -1] > fit.gaps.variance[-1]:
        yield warning(
            "still_drifting",
            "The estimate is still drifting at the largest bound, so bias may remain beyond the interval.",
            "Pass richer features, or observations that tell more of the state.",
        )


def about_the_stability(fit: Jackknife, sampled: Callable[[np.ndarray], np.ndarray]) -> Iterator[Finding]:
    """A fixed rule has no other rung to turn to when its equations come out nearly singular."""
    if len(fit.shares) < 2:
        return
    size = np.linalg.norm(sampled(fit.thetas[:1]))
    noise = np.linalg.norm(sampled(fit.deviations[0]))
    if noise > MOST_NOISE * size > 0:
        yield warning(
            "unstable",
            f"The value function is unstable: its noise is {noise / size:.0%} of its size, so under this rule the "
            "equations are nearly singular.",
            "Use Auto(), a smaller bound, or more data.",
        )
