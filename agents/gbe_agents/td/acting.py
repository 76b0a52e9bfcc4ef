"""What an agent and a horde share: acting in an environment in stretches, with callbacks between them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from gbe_agents.td.callbacks import (
    FEWEST_STEPS,
    Callback,
    PrintingCallback,
    ProgressBarCallback,
    Schedule,
    TensorBoardCallback,
)
from gbe_agents.td.completion import probs_under
from gbe_agents.td.method import block_size
from gbe_agents.td.stream.estimator import Estimator
from gbe_gym.collection.rows import source_of, to_transitions
from gbe_gym.collection.runners import Runner, make_runner
from gbe_gym.collection.wrappers import EnvironmentLike, InspectedEnv
from gbe_gym.data import checks
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions, columns, is_plain_sample, unchecked, with_columns
from gbe_gym.data.types import is_instance
from gbe_gym.policies.conversion import as_policy
from gbe_gym.policies.example import Example


class OnlineLearner(ABC):
    """`_estimator` is the agent's, or the horde's first. Its task has the behavior and the seed."""

    _estimator: Estimator
    verbose = 0

    def __init__(self, env: EnvironmentLike | None, tensorboard_log: PathLike | None) -> None:
        self._logger = None if tensorboard_log is None else TensorBoardCallback(tensorboard_log)
        self._use(env)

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

    def get_env(self) -> Any:
        """Return the environment as it was given, or the one that was made from its id; or None."""
        return self.env

    def learn(
        self,
        steps: int | None = None,
        callback: Callback | Sequence[Callback] | None = None,
        progress_bar: bool = False,
        *,
        total_timesteps: int | None = None,
    ) -> Self:
        """Act in `env` with the behavior policy for `steps` more steps, and learn.

        Args:
            steps: How many, over all environments.
            callback: A `BaseCallback`, a function of the agent, a callback of Stable-Baselines3, or a list of those.
            progress_bar: Whether to show one.
            total_timesteps: Stable-Baselines3's name for `steps`.
        """
        if (steps is None) == (total_timesteps is None):
            raise TypeError("learn needs the number of steps once: as steps, or as total_timesteps.")
        self._catch_up()
        first = self.num_timesteps
        end = first + checks.step_count(total_timesteps if steps is None else steps)
        runner = self._ready_runner()
        given: list[Any] = [*(callback if isinstance(callback, Sequence) else [callback]), self._logger]
        given += [ProgressBarCallback() if progress_bar else None, PrintingCallback() if self.verbose else None]
        theirs = [one for one in given if is_instance(one, "stable_baselines3.common.callbacks", "BaseCallback")]
        ours = [one for one in given if one is not None and one not in theirs]
        act = partial(self._act, runner, end, bool(ours))
        if theirs:
            from gbe_agents.td.sb3_callbacks import StepByStep

            ours.insert(0, stepwise := StepByStep(theirs, runner, act))
            act = stepwise.act  # type: ignore[assignment]
        schedule = Schedule(ours, self, end - first)
        with schedule.running():
            while self.num_timesteps < end:
                is_stopped = act(first + schedule.next_call())
                if not schedule.call(self.num_timesteps - first, is_stopped):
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
            self._catch_up()
            self._add_and_log(self._prepared(transitions))
        return self

    def observe(
        self,
        observation: Any,
        action: Any,
        reward: float,
        next_observation: Any,
        terminated: bool,
        truncated: bool,
        *,
        behavior_prob: float | None = None,
    ) -> None:
        """Learn from one step of your own loop, as `update` would from that row. A bad step changes nothing.

        Args:
            observation: Where the step began. If that is not where the last one led, an episode starts here.
            action: What was done.
            reward: What it paid.
            next_observation: Where it led.
            terminated: Whether the episode really ended.
            truncated: Whether a time limit ended it.
            behavior_prob: The probability or density with which the action was chosen. By default, the behavior's.
        """
        self._observe((observation, action, reward, next_observation, terminated, truncated, behavior_prob))

    @abstractmethod
    def _observe(self, step: tuple[Any, ...]) -> None:
        """`step` has `observe`'s arguments in order."""

    def _observe_at_once(self, step: tuple[Any, ...]) -> Transitions:
        """Learn from it as `update` would, and return its row."""
        self._catch_up()
        inspected, task, behavior = self._inspected, self._estimator.task, self._estimator.task.behavior
        data = self._rows_of([step])
        if data.behavior_probs is None and behavior is not None:
            example = Example.of_rows(data)
            if inspected is not None:
                example = Example.of_spaces(data.observations, inspected.action_space, data.source)
            behavior = as_policy(behavior, example, "behavior")
            data = with_columns(data, behavior_probs=probs_under(behavior, data))
        self._add_and_log(data)
        if behavior is not task.behavior:
            self._estimator.task = replace(self._estimator.task, behavior=behavior)
        return data

    def _rows_of(self, steps: list[tuple[Any, ...]]) -> Transitions:
        """Each step has the first fields of a `Row`, which are `observe`'s arguments."""
        space = getattr(self._inspected, "observation_space", None)
        return self._prepared(to_transitions(steps, space, None, self._estimator.steps))

    def _use(self, env: EnvironmentLike | None, inspected: InspectedEnv | None = None) -> None:
        self._inspected: InspectedEnv | None = None if env is None else inspected or InspectedEnv(env)
        self.env = self._inspected.env if self._inspected and isinstance(env, str) else env
        self._runner: Runner | None = None

    def _catch_up(self) -> None:  # noqa: B027
        """Learn from any observed steps that are waiting, before others come by another way."""

    def _act(self, runner: Runner, end: int, watched: bool, until: int) -> bool:
        """Act and learn `until` there are so many steps in all, of `end`. Return whether a callback has said stop."""
        while (done := self.num_timesteps) < until:
            size = min(until - done, runner.stride)
            if runner.inspected.is_vector:  # rows come environment by environment, so no call may span two blocks
                block = block_size(end)
                if done < self._estimator.calibration_rows:
                    block = min(block, self._estimator.calibration_rows)
                size = min(size, block - done % block)
            self._add(self._take(runner, size), watched)
        return False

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
