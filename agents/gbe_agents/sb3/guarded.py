"""A callback whose troubles never end the training run."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from stable_baselines3.common.callbacks import BaseCallback, EventCallback

from gbe_gym.data.randomness import random_state_kept


class GuardedCallback(EventCallback):
    def __init__(self, callback: BaseCallback | None, verbose: int) -> None:
        super().__init__(callback, verbose)
        self._said: set[tuple[str, str]] = set()

    @contextmanager
    def _guarded(self, name: str, what: str = "The estimate failed") -> Iterator[None]:
        """Nothing that goes wrong in here, and no use of random numbers, reaches the training run."""
        try:
            with random_state_kept():
                yield
        except Exception as error:
            self._say(name, f"{what}, and training goes on: {error}")

    def _say(self, name: str, text: str) -> None:
        """Warn once for each kind of trouble, whatever the figures in it."""
        kind = (name, re.sub(r"-?\d[\d.,e+\-]*|-?inf", "", text))
        if kind not in self._said:
            self._said.add(kind)
            message = f"Off-policy evaluation{f' of {name}' if name else ''}, at step {self.num_timesteps:,}: {text}"
            try:
                warnings.warn(message, stacklevel=2)
            except UserWarning:  # warnings are set to be errors, which must not end the run either
                self.logger.warn(message)
