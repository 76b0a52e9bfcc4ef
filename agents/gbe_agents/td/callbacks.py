"""Callbacks for `GBEAgent.learn`, in the manner of Stable-Baselines3."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gbe_agents.reports.events import TensorBoardWriter
from gbe_agents.reports.progress import progress_bar
from gbe_gym.data import checks
from gbe_gym.data.files import PathLike

CALLS = 50  # in one `learn`, by default
FEWEST_STEPS = 1000  # between calls, by default
PICTURE_EVERY = 10  # calls
PRINTED = {
    "estimate/value": "value",
    "estimate/low": "low",
    "estimate/high": "high",
    "error/value": "error",
    "estimate/warnings": "warnings",
}


class BaseCallback:
    """Subclass this and override any of the three hooks.

    The agent learns in stretches, so `_on_step` is called every `freq` steps and after the last one.

    Args:
        freq: The steps between calls. By default there are 50 calls in one `learn`, at least 1,000 steps apart.

    Attributes:
        model: the agent.
        num_timesteps: the steps that it has learned from in all.
        total_timesteps: what `num_timesteps` will be when this `learn` ends.
        n_calls: how often `_on_step` has been called.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> class Stop(BaseCallback):
        ...     def _on_step(self):
        ...         return self.num_timesteps < 2000  # False stops learning
        >>> GBEAgent(gym.make("GBEToy-v0"), seed=0).learn(9000, Stop(freq=1000)).num_timesteps
        2000
    """

    model: Any = None
    freq: int | None = None
    num_timesteps = total_timesteps = n_calls = 0

    def __init__(self, freq: int | None = None) -> None:
        if freq is not None:
            checks.setting(freq, "freq", 1)
        self.freq = freq

    def _on_training_start(self) -> None:
        pass

    def _on_step(self) -> bool:
        """Return False to stop learning."""
        return True

    def _on_training_end(self) -> None:
        """Called also when learning fails, so that files can be closed."""


Callback = BaseCallback | Callable[[Any], object]


class _Function(BaseCallback):
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def _on_step(self) -> bool:
        return self.function(self.model)


class ProgressBarCallback(BaseCallback):
    """Show a progress bar on standard error. `learn(progress_bar=True)` is its shorthand.

    Args:
        freq: The steps between calls. By default there are 50 calls in one `learn`, at least 1,000 steps apart.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> GBEAgent(gym.make("GBEToy-v0"), seed=0).learn(1000, ProgressBarCallback()).num_timesteps
        1000
    """

    def _on_training_start(self) -> None:
        self._bar, self._first = progress_bar(), self.num_timesteps
        self._task = self._bar.add_task("Learning", total=self.total_timesteps - self.num_timesteps)
        self._bar.start()

    def _on_step(self) -> bool:
        self._bar.update(self._task, completed=self.num_timesteps - self._first)
        return True

    def _on_training_end(self) -> None:
        self._bar.stop()


class PrintingCallback(BaseCallback):
    """What `verbose=1` adds: a line of the figures that TensorBoard would get."""

    def _on_step(self) -> bool:
        scalars = self.model._scalars()
        shown = [f"{name} {scalars[tag]:.5g}" for tag, name in PRINTED.items() if tag in scalars]
        print(", ".join([f"steps {self.num_timesteps:,}", *shown]), flush=True)
        return True


class TensorBoardCallback(BaseCallback):
    """Log the estimate, its error, the trace and a picture of the value function.

    `GBEAgent(tensorboard_log=...)` is its shorthand. The manual's page on the agent lists the tags.

    Args:
        log_dir: The folder. If it already holds a run, this one goes into `run_2`, `run_3`, ... below it.
        freq: The steps between calls. By default there are 50 calls in one `learn`, at least 1,000 steps apart.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import GBEAgent
        >>> agent = GBEAgent(gym.make("GBEToy-v0"), seed=0).learn(1000, TensorBoardCallback("runs"))
        >>> import os
        >>> len(os.listdir("runs"))
        1
    """

    def __init__(self, log_dir: PathLike, freq: int | None = None) -> None:
        super().__init__(freq)
        self._writer = TensorBoardWriter(log_dir)

    def _on_step(self) -> bool:
        self._log(self.model, self.num_timesteps == self.total_timesteps or self.n_calls % PICTURE_EVERY == 0)
        return True

    def _on_training_end(self) -> None:
        self._writer.close()

    def _log(self, model: Any, with_picture: bool) -> None:
        self._writer.scalars(model._scalars(), model.num_timesteps)
        if with_picture and (figure := model._picture()) is not None:
            self._writer.figure("estimate/value_function", figure, model.num_timesteps)


class Schedule:
    """The callbacks of one `learn`, and when each is due."""

    def __init__(self, callbacks: list[Callback], model: Any, steps: int) -> None:
        for callback in callbacks:
            if not (isinstance(callback, BaseCallback) or callable(callback)):
                raise TypeError(f"A callback must be a gbe_agents.BaseCallback or a function; got {callback!r}.")
        self.callbacks = [c if isinstance(c, BaseCallback) else _Function(c) for c in callbacks]
        self.periods = [int(c.freq or max(steps // CALLS, FEWEST_STEPS)) for c in self.callbacks]
        self.model, self.steps, self.done = model, steps, 0

    @contextmanager
    def running(self) -> Iterator[None]:
        started = []
        try:
            for callback in self.callbacks:
                callback.model, callback.num_timesteps = self.model, self.model.num_timesteps
                callback.total_timesteps = callback.num_timesteps + self.steps
                callback._on_training_start()
                started.append(callback)
            yield
        finally:
            for callback in started:
                callback.num_timesteps = self.model.num_timesteps
                callback._on_training_end()

    def next_call(self) -> int:
        """Return after how many of the steps that is."""
        return min([self.steps] + [(self.done // period + 1) * period for period in self.periods])

    def call(self, done: int, is_stopped: bool) -> bool:
        """Call those that have come due, or all after the last step. Return whether to go on."""
        answers, before, self.done = [not is_stopped], self.done, done
        for callback, period in zip(self.callbacks, self.periods, strict=True):
            if done // period > before // period or done == self.steps or is_stopped:
                callback.num_timesteps = self.model.num_timesteps
                callback.n_calls += 1
                answers.append(callback._on_step())
        return all(answer is None or answer for answer in answers)
