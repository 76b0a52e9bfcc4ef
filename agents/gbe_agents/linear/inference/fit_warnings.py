"""Reasons, in a linear fit, not to believe an estimate or its interval. Each says what to do about it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gbe_agents.linear.inference.jackknife import JackknifeSolution
from gbe_agents.linear.inference.ladder import TABULAR_MARGIN
from gbe_agents.reports.data_warnings import about_the_start
from gbe_gym.data import batches
from gbe_gym.features import OneHot, RadialBasis
from gbe_gym.features.tabular import Catalogue

FEWEST_EFFECTIVE_STEPS = 50
MOST_UNDETERMINED = 0.01
FARTHEST_WIDTHS = 4
MOST_UNRESOLVED = 0.25  # of the data or the starts, further than that from every bump
MOST_NOISE = 0.35  # of the value function, over its size
MORE_DATA = "Collect more data, with a behavior closer to the target."
REFIT = (
    "Pass data that can be read twice, or fit the features to rows from throughout: "
    "features=gbe_gym.features.default_features(some_observations)."
)


def about_the_fit(fit: JackknifeSolution, features: np.ndarray) -> Iterator[str]:
    if fit.inverses[fit.rung].undetermined(features) > MOST_UNDETERMINED:
        yield (
            "The data do not determine the value: the target reaches states, or takes actions, that the data "
            f"never cover, or it never terminates under a discount of 1. {MORE_DATA}"
        )
    elif fit.gram is not None:
        yield from about_rare_states(fit.effective_steps(features))
    if fit.has_ladder and fit.gaps.real(TABULAR_MARGIN)[-2, -1] > fit.gaps.variance[-1]:
        yield (
            "The estimate is still drifting at the largest bound, so bias may remain beyond the interval. "
            "Pass richer features, or observations that tell more of the state."
        )


def about_rare_states(effective_steps: float) -> Iterator[str]:
    if effective_steps < FEWEST_EFFECTIVE_STEPS:
        yield (
            f"The target spends its time in states that the data rarely reach, about {effective_steps:.0f} steps' "
            f"worth. {MORE_DATA}"
        )


def about_the_stability(fit: JackknifeSolution, sampled: Callable[[np.ndarray], np.ndarray]) -> Iterator[str]:
    """A fixed rule has no other rung to turn to when its equations come out nearly singular."""
    if len(fit.shares) < 2:
        return
    size, noise = np.linalg.norm(sampled(fit.thetas[:1])), np.linalg.norm(sampled(fit.deviations[0]))
    if noise > MOST_NOISE * size > 0:
        yield (
            f"The value function is unstable: its noise is {noise / size:.0%} of its size, so under this rule the "
            "equations are nearly singular. Use Auto(), a smaller bound, or more data."
        )


def about_the_features(features: Any, sample: batches.Batch, start: batches.Batch | None) -> Iterator[str]:
    if isinstance(features, RadialBasis):
        if len(columns := features._newly_varying(sample)):
            yield (
                f"The features were fitted to the first rows, where coordinate {columns[0]} of the observations is "
                f"constant. It varies later, which they cannot follow. {REFIT}"
            )
        elif (share := np.mean(features._distances(sample) > FARTHEST_WIDTHS)) > MOST_UNRESOLVED:
            yield f"The features were fitted to the first rows, and {share:.0%} of the data lie far from those. {REFIT}"
    if start is None or isinstance(features, OneHot | Catalogue):
        return
    outside = list(about_the_start(start, sample))
    yield from outside
    if isinstance(features, RadialBasis) and not outside:
        share = np.mean(features._distances(start) > FARTHEST_WIDTHS)
        if share > MOST_UNRESOLVED or len(features._newly_varying(start)):
            yield f"The start observations lie away from the features, so their values are extrapolated. {REFIT}"
