"""Reasons, in a linear fit, not to believe an estimate or its interval. Each says what to do about it."""

from collections.abc import Iterator

import numpy as np

from gbe_agents.inference.findings import Finding, warning
from gbe_agents.td.tally.data_warnings import about_the_start
from gbe_gym.data import batches
from gbe_gym.data.types import FeatureMap
from gbe_gym.features import OneHot, RadialBasis
from gbe_gym.features.defaults import FIRST_ROWS
from gbe_gym.features.tabular import Catalogue

FEWEST_EFFECTIVE_STEPS = 50
FARTHEST_WIDTHS = 4
OUTGROWN = 5  # times as many bumps as a new agent would place
MOST_UNRESOLVED = 0.25  # of the data or the starts, further than that from every centre
MORE_DATA = "Collect more data, with a behavior closer to the target."
REFIT = (
    "Pass data that can be read twice, or fit the features to rows from throughout: "
    "features=gbe_gym.features.default_features(some_observations)."
)


def about_rare_states(effective_steps: float) -> Iterator[Finding]:
    if effective_steps < FEWEST_EFFECTIVE_STEPS:
        message = (
            f"The target spends its time in states that the data rarely reach, about {effective_steps:.0f} steps' "
            "worth."
        )
        yield warning("rare_states", message, MORE_DATA)


def about_early_features(features: FeatureMap, fitted_rows: int | None, steps: int) -> Iterator[Finding]:
    """An agent that was saved in its first steps goes on with the few bumps that those could place."""
    if isinstance(features, RadialBasis) and fitted_rows and OUTGROWN * fitted_rows < min(steps, FIRST_ROWS):
        message = f"The features were fitted to the first {fitted_rows:,} rows alone, when this agent was saved."
        yield warning("stale_features", message, f"Start a new agent, and save it after {FIRST_ROWS:,} steps or more.")


def about_the_features(features: FeatureMap, sample: batches.Batch, start: batches.Batch | None) -> Iterator[Finding]:
    if isinstance(features, RadialBasis):
        if len(columns := features._newly_varying(sample)):
            message = (
                f"The features were fitted to the first rows, where coordinate {columns[0]} of the observations is "
                "constant. It varies later, which they cannot follow."
            )
            yield warning("stale_features", message, REFIT)
        elif (share := np.mean(features._distances(sample) > FARTHEST_WIDTHS)) > MOST_UNRESOLVED:
            message = f"The features were fitted to the first rows, and {share:.0%} of the data lie far from those."
            yield warning("stale_features", message, REFIT)
    if start is None or isinstance(features, OneHot | Catalogue):
        return
    outside = list(about_the_start(start, sample))
    yield from outside
    if isinstance(features, RadialBasis) and not outside:
        share = np.mean(features._distances(start) > FARTHEST_WIDTHS)
        if share > MOST_UNRESOLVED or len(features._newly_varying(start)):
            message = "The start observations lie away from the features, so their values are extrapolated."
            yield warning("starts_outside_data", message, REFIT)
