"""The agent: acts in an environment, or takes data at hand, and learns the target policy's values."""

from collections import deque
from dataclasses import replace
from typing import Any, Self

import gymnasium as gym
import numpy as np

from gbe_agents.callbacks import FEWEST_STEPS, ProgressBarCallback, Schedule, TensorBoardCallback
from gbe_agents.linear.environment import is_own, make_task, with_truth
from gbe_agents.linear.learners.base import LinearMethod
from gbe_agents.linear.learners.blocks import block_size
from gbe_agents.linear.saving import archive
from gbe_agents.linear.solutions import solve
from gbe_agents.linear.solutions.base import LinearSolution, Truth
from gbe_agents.linear.stream.calibration import CALIBRATION_ROWS
from gbe_agents.linear.stream.estimator import StreamingEstimator
from gbe_agents.reports.report import Report, make_report
from gbe_agents.seam.question import Start
from gbe_agents.traces.rules import Rule
from gbe_agents.traces.tracing import trace_statistics
from gbe_gym.collection.rows import source_of
from gbe_gym.collection.runners import Runner, make_runner
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import checks
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions, columns, unchecked
from gbe_gym.data.types import Discount, FeatureMap, Policy, StateFunction


class GBEAgent:
    """Estimates a target policy's values from a behavior policy's experience, in constant memory.

    Args:
        env: a Gymnasium environment or vector environment. Only `learn` needs one. Settings that are left
            out come from it, if it has them and they still hold under its wrappers.
        method: `LSTD()` by default, or `GTDa`, `GTDb`, `TDRC`, `TD`.
        trace: the rule that sets lambda. The default is `Auto()` for LSTD, and otherwise a fixed bound.
        features: a function from a batch of observations to a (T, n) array.
        gamma: the discount, as a number or a function of the observations.
        target, behavior: policies; see `gbe_gym.policies`.
        values: "state" or "action".
        interest: a function of the observations that weights how much each state matters.
        true_values: a function of the observations, to report the approximation error against.
        seed: for the environment, the actions and the default features.
        tensorboard_log: a folder to log to.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any] | gym.vector.VectorEnv | None = None,
        *,
        method: LinearMethod | None = None,
        trace: Rule | None = None,
        features: FeatureMap | None = None,
        gamma: Discount | None = None,
        target: Policy | None = None,
        behavior: Policy | None = None,
        values: str = "state",
        interest: float | StateFunction | None = None,
        true_values: StateFunction | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
    ) -> None:
        self.env = env
        self._inspected = None if env is None else InspectedEnv(env)
        given = {"features": features, "gamma": gamma, "target": target, "behavior": behavior}
        task = make_task(self._inspected, values, interest, true_values=true_values, **given)
        self._estimator = StreamingEstimator(task, method, trace, seed)
        self._runner: Runner | None = None
        self._cached: LinearSolution | None = None
        self._logger = None if tensorboard_log is None else TensorBoardCallback(tensorboard_log)

    @property
    def num_timesteps(self) -> int:
        """How many transitions the agent has learned from."""
        return self._estimator.steps

    @property
    def theta(self) -> np.ndarray:
        """The weights. For action values, entry j * n_actions + a belongs to feature j and action a."""
        if not self.num_timesteps and (first := self._estimator.first_theta()) is not None:
            return first
        return self._solution().theta.copy()

    def value(self, observations: Any) -> np.ndarray:
        """The estimated value of each observation in a batch, shape (T,)."""
        return self._solution().value(observations)

    def action_values(self, observations: Any) -> np.ndarray:
        """The estimated value of each action, shape (T, n_actions). Needs `values="action"`."""
        return self._solution().action_values(observations)

    def report(self, start: Start = "episodes") -> Report:
        """The mean value over the episode starts, the "visited" states, or a batch of observations."""
        return make_report(self._solution().read(start).estimate)

    def learn(self, steps: int, callback: Any = None, progress_bar: bool = False) -> Self:
        """Act in `env` with the behavior policy for `steps` steps in all, and learn.

        `callback` is a `BaseCallback`, a function of the agent, or a list of those.
        """
        steps, runner = checks.step_count(steps), self._ready_runner()
        callbacks = list(callback) if isinstance(callback, list | tuple) else [callback] * (callback is not None)
        callbacks += [self._logger] * (self._logger is not None) + [ProgressBarCallback()] * progress_bar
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
        """Learn from data at hand, continuing the trace of the call before. Bad data change nothing."""
        if self._inspected is not None and isinstance(transitions, Transitions):
            starts = source_of(self._inspected.observation_space, self._inspected.action_space)
            known: Any = {"observation_start": starts.observation_start, "action_start": starts.action_start}
            transitions = unchecked(columns(transitions), replace(transitions._source, **known))
        before, logger = self.num_timesteps, self._logger
        self._add({0: transitions}, watched=logger is not None)
        if logger and len(transitions) and (not before or before // FEWEST_STEPS < self.num_timesteps // FEWEST_STEPS):
            logger._log(self, with_picture=len(transitions) >= 10 * FEWEST_STEPS)
            logger._on_training_end()
        return self

    def save(self, path: PathLike) -> None:
        """Write a versioned file without pickle. If that fails, any old file stays whole."""
        archive.save(self._estimator, path, truth_holds=self._inspected is None or self._inspected.has_truth)

    @classmethod
    def load(cls, path: PathLike, env: Any = None, **functions: Any) -> Self:
        """Read a saved agent. `update` resumes exactly, and `learn` from a reset of `env`.

        Functions of your own are not in the file: pass them by name, such as `features=...`.
        """
        agent = cls()
        agent.env, agent._inspected = env, None if env is None else InspectedEnv(env)
        estimator = archive.load(path, functions, agent._inspected.borrow if agent._inspected else lambda name: None)
        estimator.task = with_truth(estimator.task, agent._inspected)
        agent._estimator = estimator
        return agent

    def _ready_runner(self) -> Runner:
        task, seed = self._estimator.task, self._estimator.seed
        if self._inspected is None:
            raise ValueError("learn needs an environment. Pass env, or call update with data at hand.")
        if self._runner is None:
            if seed is not None and self.num_timesteps:  # the seed itself would replay steps already learned
                seed = int(np.random.SeedSequence([seed, self.num_timesteps]).generate_state(1)[0])
            runner = make_runner(self._inspected, task.behavior, seed)
            if task.target is None:
                raise ValueError("There is no target policy to evaluate. Pass target=, or --target.")
            if task.gamma is None and self._inspected.problem is None:
                raise ValueError("This environment has no discount of its own. Pass gamma=, or --gamma.")
            runner.check(task.target, "target")
            self._runner = runner
        return self._runner

    def _take(self, runner: Runner, steps: int) -> dict[int, Transitions]:
        task, source = self._estimator.task, runner.source.from_row(self.num_timesteps)
        try:
            parts = runner.take(steps)
        except BaseException as error:
            self._runner = None  # it may have stopped in mid-step
            if isinstance(error, checks.RowError):
                raise error.at(source.where) from None
            raise
        own = {} if task.gamma is None or "gamma" in task.borrowed else {"discounts": None}
        return {lane: unchecked(columns(data) | own, source) for lane, data in parts.items()}

    def _add(self, parts: dict[int, Transitions], watched: bool = False) -> None:
        self._estimator.recent = deque(maxlen=4) if watched else None
        self._estimator.update(parts.items())
        self._cached = None

    def _solution(self) -> LinearSolution:
        if self._cached is None:
            run, task, inspected = self._estimator.current(), self._estimator.task, self._inspected
            truth = None if task.true_values is None else Truth()
            if "true_values" in task.borrowed and not (inspected and inspected.has_truth and run.own_problem):
                truth = None
            if (
                truth
                and inspected
                and inspected.problem
                and inspected.same_states
                and is_own(task, inspected, "behavior")
            ):
                truth = Truth(inspected.problem.error_weights)
            self._cached = solve(run, task, truth)
        return self._cached

    def _trace_statistics(self) -> dict[str, float]:
        rung = self._solution().rung
        return trace_statistics(self._estimator.recent, rung) if self._estimator.recent else {}
