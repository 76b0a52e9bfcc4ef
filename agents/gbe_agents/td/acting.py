"""What an agent and a horde share: acting in an environment in stretches, with callbacks between them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from gbe_agents.td.callbacks import FEWEST_STEPS, Callback, ProgressBarCallback, Schedule, TensorBoardCallback
from gbe_agents.td.method import block_size
from gbe_agents.td.stream.estimator import Estimator
from gbe_gym.collection.rows import source_of
from gbe_gym.collection.runners import Runner, make_runner
from gbe_gym.collection.wrappers import Environment, InspectedEnv
from gbe_gym.data import checks
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions, columns, is_plain_sample, unchecked, with_columns


class OnlineLearner(ABC):
    """`_estimator` is the agent's, or the horde's first. Its task has the behavior and the seed."""

    _estimator: Estimator

    def __init__(self, env: Environment | None, tensorboard_log: PathLike | None) -> None:
        self.env = env
        self._inspected = None if env is None else InspectedEnv(env)
        self._runner: Runner | None = None
        self._logger = None if tensorboard_log is None else TensorBoardCallback(tensorboard_log)

    @abstractmethod
    def _try_targets(self, runner: Runner) -> None:
        """Refuse what cannot be learned in the runner's environment."""

    @abstractmethod
    def _add(self, parts: dict[int, Transitions], watched: bool = False) -> None:
        """Learn from each environment's rows. While callbacks are `watched` for, the latest traces are kept."""

    @property
    def num_timesteps(self) -> int:
        """How many transitions it has learned from."""
        return self._estimator.steps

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
                    block = block_size(self.num_timesteps + steps - done)
                    if self.num_timesteps < self._estimator.calibration_rows:
                        block = min(block, self._estimator.calibration_rows)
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
        if not isinstance(transitions, Transitions):
            raise TypeError(f"Expected gbe_gym.Transitions; got {type(transitions).__name__}.")
        if len(transitions):
            self._add_and_log(self._prepared(transitions))
        return self

    def _add_and_log(self, data: Transitions) -> None:
        before, logger = self._estimator.steps, self._logger
        self._add({0: data}, watched=logger is not None)
        if logger and (not before or before // FEWEST_STEPS < self._estimator.steps // FEWEST_STEPS):
            logger._log(self, with_picture=len(data) >= 10 * FEWEST_STEPS)
            logger._on_training_end()

    def _prepared(self, data: Transitions) -> Transitions:
        """Return rows that the user has given, with what the environment knows of the spaces."""
        data = plain_rows(data, type(self).__name__)
        if self._inspected is None:
            return data
        spaces = source_of(self._inspected.observation_space, self._inspected.action_space)
        source = replace(data.source, observation_start=spaces.observation_start, action_start=spaces.action_start)
        return unchecked(columns(data), source)

    def _ready_runner(self) -> Runner:
        seed = self._estimator.task.seed
        if self._inspected is None:
            raise ValueError("learn needs an environment. Pass env, or call update with data at hand.")
        if self._runner is None:
            if seed is not None and self.num_timesteps:  # the seed itself would replay steps already learned
                seed = int(np.random.SeedSequence([seed, self.num_timesteps]).generate_state(1)[0])
            runner = make_runner(self._inspected, self._estimator.task.behavior, seed)
            self._try_targets(runner)
            self._estimator.task = replace(self._estimator.task, behavior=runner.behavior)
            self._runner = runner
        return self._runner

    def _take(self, runner: Runner, steps: int) -> dict[int, Transitions]:
        """Act, and return each environment's rows."""
        task, source = self._estimator.task, runner.source.from_row(self._estimator.steps)
        try:
            parts = runner.take(steps)
        except BaseException as error:
            self._runner = None  # it may have stopped in mid-step
            if isinstance(error, checks.RowError):
                raise error.at(source.where) from None
            raise
        own = {} if task.gamma is None or "gamma" in task.borrowed else {"discounts": None}
        return {stream: unchecked(columns(data) | own, source) for stream, data in parts.items()}


def plain_rows(data: Transitions, learner: str) -> Transitions:
    """Refuse rows that only `evaluate` can read. The stand-ins for lost next observations serve."""
    if data.source.action_labels is not None or data.source.observation_labels:
        raise ValueError(f"{learner} takes numbered states and actions, and these are text. Use evaluate().")
    if data.source.observation_gaps or data.missing_rewards is not None:
        raise ValueError(f"{learner} takes no gaps in the observations or the rewards. Use evaluate().")
    if not is_plain_sample(data):
        raise ValueError(f"{learner} takes no clusters or weights. Use evaluate().")
    return with_columns(data, broken_off=None, weights=None)
