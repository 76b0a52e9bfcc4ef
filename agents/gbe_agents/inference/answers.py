"""All that is known of some candidates from one log."""

from collections.abc import Callable
from typing import NamedTuple

from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.intervals import Interval


class Answers(NamedTuple):
    """`stated_difference` is given by a user's method that works out its own intervals."""

    estimates: dict[str, Estimate]
    behavior: Estimate | None = None
    stated_difference: Callable[[str, str], Interval] | None = None
