"""What an agent and a horde share: acting in an environment in stretches, with callbacks between them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

from gbe_agents.td.callbacks import FEWEST_STEPS, Callback, ProgressBarCallback, Schedule, TensorBoardCallback
from gbe_agents.td.method import block_size
from gbe_agents.td.stream.calibration import CALIBRATION_ROWS
from gbe_gym.collection.runners import Runner
from gbe_gym.data import checks
from gbe_gym.data.transitions import Transitions


class OnlineLearner(ABC):
    _logger: TensorBoardCallback | None

    @property
    @abstractmethod
    def num_timesteps(self) -> int: ...

    @abstractmethod
    def _ready_runner(self) -> Runner: ...

    @abstractmethod
    def _take(self, runner: Runner, steps: int) -> dict[int, Transitions]:
        """Act, and return each environment's rows."""

    @abstractmethod
    def _add(self, parts: dict[int, Transitions], watched: bool = False) -> None:
        """Learn from each environment's rows. While callbacks are `watched` for, the latest traces are kept."""

    @abstractmethod
    def _prepared(self, data: Transitions) -> Transitions:
        """Return rows that the user has given, as `_add` takes them."""

    def learn(
        self, steps: int, callback: Callback | Sequence[Callback] | None = None, progress_bar: bool = False
    ) -> Self:
        """Act in `env` with the behavior policy for `steps` steps in all, and learn.

        Args:
            steps: How many, over all environments.
            callback: A `BaseCallback`, a function of the agent, or a list of those.
            progress_bar: Whether to show one.
        """
        steps = checks.step_count(steps)
        runner = self._ready_runner()
        given = callback if isinstance(callback, Sequence) else [callback]
        callbacks = [one for one in (*given, self._logger) if one is not None]
        if progress_bar:
            callbacks.append(ProgressBarCallback())
        schedule, done = Schedule(callbacks, self, steps), 0
        with schedule.running():
            while done < steps:
                size = min(schedule.until_next(done), runner.stride)
                if runner.inspected.is_vector:  # rows come environment by environment, so no call may span two blocks
                    block = min(block_size(self.num_timesteps + steps - done), CALIBRATION_ROWS)
                    size = min(size, block - self.num_timesteps % block)
                self._add(self._take(runner, size), watched=bool(callbacks))
                done += size
                if not schedule.call(done):
                    break
        return self

    def update(self, transitions: Transitions) -> Self:
        """Learn from data at hand, continuing the trace of the call before. Bad data change nothing.

        Args:
            transitions: The next rows, in time order.
        """
        if isinstance(transitions, Transitions) and len(transitions):
            transitions = self._prepared(transitions)
        before, logger = self.num_timesteps, self._logger
        self._add({0: transitions}, watched=logger is not None)
        if logger and len(transitions) and (not before or before // FEWEST_STEPS < self.num_timesteps // FEWEST_STEPS):
            logger._log(self, with_picture=len(transitions) >= 10 * FEWEST_STEPS)
            logger._on_training_end()
        return self
