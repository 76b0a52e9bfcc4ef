"""What the settings of both neural methods share. Importing it does not import torch."""

import numbers
from dataclasses import dataclass

from gbe_agents.core.method import Method

CUT_SHORT = 0.25  # of the usual updates: a fit that was given fewer is not taken to have settled


@dataclass(frozen=True, kw_only=True)
class NeuralMethod(Method):
    updates: int | None = None
    width: int = 128

    def __post_init__(self) -> None:
        for name, least in (("updates", 1), ("width", 2)):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Integral) and int(value) >= least) and (name, value) != ("updates", None):
                raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
