"""The callback that evaluates policies from a model's training data."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, EventCallback

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.linear.method import as_method
from gbe_agents.needs import why_not
from gbe_agents.reports.report import Report
from gbe_agents.sb3.evaluators import Streamed, Windowed
from gbe_agents.sb3.images import as_raw, encoder
from gbe_agents.sb3.monitor import time_limit
from gbe_agents.sb3.recording import EVERY_STEP, Recording
from gbe_agents.sb3.stand_in import StandIn
from gbe_agents.td.method import LinearMethod
from gbe_gym.collection.runners import policy_for_spaces
from gbe_gym.data import batches, checks
from gbe_gym.data.files import PathLike
from gbe_gym.data.randomness import random_state_kept
from gbe_gym.data.transitions import Transitions, concatenate
from gbe_gym.data.types import Discount, FeatureMap
from gbe_gym.features.defaults import look_like_images
from gbe_gym.policies.base import Policy, PolicyLike
from gbe_gym.policies.conversion import as_policy
from gbe_gym.policies.sb3.policy import SB3Policy

Target: TypeAlias = PolicyLike | BaseAlgorithm | Literal["greedy"]

GREEDY = "greedy"
ROWS_AT_ONCE = 4096
CHECKING_SHARE = 0.2  # of the run's time. While reports have taken less, they are also checked against the log.
LONGEST_KEY = 20  # of a name in a logger's key; the console fails on two keys that shorten to the same text

DISCOUNTED = (
    "The mean reward is a discounted value, which is not EvalCallback's return: no time limit is known, or the method "
    "is a linear one. Pass horizon=."
)
OTHER_REWARDS = (
    "A wrapper outside Monitor changes the rewards, and by more than a factor. So the mean reward is of those that the "
    "model gets, and cannot agree with EvalCallback's. Leave the scaling and clipping to VecNormalize."
)


class OffPolicyEvalCallback(StandIn):
    """Log what other policies are worth, from the training data alone.

    Args:
        target: a policy, "greedy" for the model's current greedy policy, or a dict of those by name.
        gamma: the discount; by default the model's, or 1 under a horizon.
        features: a function of raw observations; by default chosen from the first steps, or for images the
            model's own encoder.
        eval_freq: the steps between reports, over all environments. There is also one when training ends.
        keep_transitions: keep all the data, in `transitions`.
        window: how many recent steps "greedy" is judged on, as is any target that needs a network.
        horizon: report the return over an episode's first so many steps.
        method: as for `evaluate`.
        best_model_save_path: a folder for `best_model.zip`, and for `vecnormalize.pkl` if there are such statistics.
        log_path: a folder for `evaluations.npz`.
        callback_on_new_best: is called after each new best estimate, and may stop training.
        callback_after_eval: is called after each estimate, and may stop training.
        verbose: 1 prints each estimate.

    The last five are as in `EvalCallback`, and are about "greedy". With one of the first four, and with no horizon or
    discount, its return is summed up to the time limit. An estimate that a warning undermines never becomes the best or
    the last, and never stops training.

    Attributes:
        reports: the latest `Report` by name. A single target is named "target".
        best_mean_reward: the best estimate of "greedy" so far, on `Monitor`'s scale.
        last_mean_reward: the latest one that no warning undermines.

    Examples:
        >>> from stable_baselines3 import A2C
        >>> model = A2C("MlpPolicy", "CartPole-v1", device="cpu")
        >>> callback = OffPolicyEvalCallback(lambda states: np.full((len(states), 2), 0.5))
        >>> model = model.learn(100, callback=callback)
        >>> callback.reports["target"].steps
        100
    """

    def __init__(
        self,
        target: Target | Mapping[str, Target],
        *,
        gamma: Discount | None = None,
        features: FeatureMap | None = None,
        eval_freq: int = 10_000,
        keep_transitions: bool = False,
        window: int = 20_000,
        horizon: int | None = None,
        method: Method | LinearMethod | None = None,
        best_model_save_path: PathLike | None = None,
        log_path: PathLike | None = None,
        callback_on_new_best: BaseCallback | None = None,
        callback_after_eval: BaseCallback | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(best_model_save_path, log_path, callback_on_new_best, callback_after_eval, verbose)
        checks.setting(eval_freq, "eval_freq", 1)
        checks.setting(window, "window", 1)
        targets = dict(target) if isinstance(target, Mapping) else {"target": target}
        if not targets or any(policy is None for policy in targets.values()):
            raise ValueError('target must be a policy, "greedy", or a dict of those by name.')
        if method is not None:
            as_method(method)
        self._targets = {name: _checked_target(policy) for name, policy in targets.items()}
        self._question = Question(gamma=gamma, horizon=horizon, features=features)
        self._method, self.eval_freq, self._window = method, eval_freq, int(window)
        self._greedy = next((name for name, policy in self._targets.items() if policy is GREEDY), None)
        if self._greedy is None and self._stands_in:
            raise ValueError('The best model, its log and its callbacks are about "greedy". Add that to the targets.')
        self._began = self._seconds = 0.0  # of training, and those spent on reports
        self.reports: dict[str, Report] = {}
        self._evaluators: list[Streamed | Windowed] = []
        self._kept: dict[int, list[Transitions]] | None = {} if keep_transitions else None
        self._recording: Recording | None = None
        self._since_report = 0

    @property
    def transitions(self) -> list[Transitions]:
        """The recorded data, one `Transitions` for each environment."""
        if self._kept is None:
            raise AttributeError("The transitions were not kept. Pass keep_transitions=True.")
        self._learn()
        return [concatenate(self._kept[lane]) for lane in sorted(self._kept)]

    def _on_training_start(self) -> None:
        model: Any = self.model
        self._began, self._seconds = time.perf_counter(), 0.0
        if isinstance(self.parent, EventCallback):
            raise ValueError(EVERY_STEP)
        self._learn()  # what an interrupted learn() left behind
        # A new learn() resets the environments with no `done` in between, unless told to carry on.
        was_reset = self.locals.get("reset_num_timesteps", True) or not model.num_timesteps
        starting = np.full(model.n_envs, bool(was_reset))
        if not was_reset and self._recording is not None and len(self._recording.starting) == model.n_envs:
            starting = self._recording.starting
        recording = Recording(model, starting)
        with random_state_kept():
            self._evaluators = self._evaluators or self._plan(recording)
        self._recording = recording
        for child in self._children:
            child.on_training_start(self.locals, self.globals)

    def _plan(self, recording: Recording) -> list[Streamed | Windowed]:
        """Try the targets on the first observations, and refuse now what could never be reported."""
        model: Any = self.model
        question, method, now = self._question, self._method, as_raw(recording.observations, model.env)
        encode = None
        if question.features is None and look_like_images(batches.shapes(now)):
            encode = partial(encoder, model)
            question = replace(question, features=encode(now))
        gamma = model.gamma if question.gamma is None and question.horizon is None else question.gamma
        question = replace(question, gamma=gamma, device=str(model.device))
        count, space = model.n_envs, model.action_space
        ones = np.ones(count)
        actions = np.zeros((count, *space.shape), float if isinstance(space, spaces.Box) else int)
        example = Transitions(now, actions, ones, now, ones, 0 * ones, ones if recording.behavior.known else None, None)
        tables = isinstance(model.observation_space, spaces.Discrete) and isinstance(space, spaces.Discrete)
        evaluators: list[Streamed | Windowed] = []
        shared = {}
        limit = self._greedy_horizon()
        for name, target in self._targets.items():
            policy = self._current(target, now)
            if name == self._greedy and limit is not None:
                returns = replace(question, gamma=None, horizon=limit, memory={})
                evaluators.append(Windowed({name: target}, returns, method, self._window, self._current, encode))
                continue
            alone, has_ratio = replace(question, targets={name: policy}, memory={}), policy.has_ratio
            # Whole numbers may turn out to make a table, which a few rows cannot show.
            may_count = question.horizon and isinstance(method, LinearMethod) and not (batches.flatten(now) % 1).any()
            if method and not may_count and (refusal := why_not(as_method(method), Dataset(example), alone)):
                raise ValueError(refusal)
            linear = isinstance(method, LinearMethod | None) and has_ratio and recording.behavior.known
            is_fixed = target is not GREEDY and encode is None
            if linear and is_fixed and (question.horizon is None or (tables and question.features is None)):
                evaluators.append(Streamed(name, alone, method if isinstance(method, LinearMethod) else None))
            elif linear and question.horizon is None:
                evaluators.append(Windowed({name: target}, alone, method, self._window, self._current, encode))
            else:
                shared[name] = target
        if shared:
            evaluators.append(Windowed(shared, question, method, self._window, self._current, encode))
        return evaluators

    def _greedy_horizon(self) -> int | None:
        """In `EvalCallback`'s place, and with no other question asked, it is the time limit."""
        if not self._stands_in or self._question.horizon is not None or self._question.gamma is not None:
            return None
        limit = None if isinstance(self._method, LinearMethod) else time_limit(self.model.env)
        if limit is None:
            self._say("", DISCOUNTED)
        return limit

    def _current(self, target: Policy | str, observations: batches.Batch) -> Policy:
        """The target as it is now, tried on some raw observations."""
        model = self.model
        given = SB3Policy(model, deterministic=True) if target is GREEDY else target
        return policy_for_spaces(given, "target", model.observation_space, model.action_space, observations)

    def on_step(self) -> bool:
        """Steps are recorded here, since a subclass that prunes calls `_on_step` only when it wants a report."""
        if (recording := self._recording) is not None:
            try:
                recording.add(self.locals)
            except Exception as error:
                self.num_timesteps, self._recording = self.model.num_timesteps, None
                self._say("", f"Recording has stopped for this learn(): {error}")
            else:
                self._since_report += len(recording.starting)
                if recording.count >= ROWS_AT_ONCE:
                    self._learn()
        return super().on_step()

    def _on_step(self) -> bool:
        return self._report() if self._recording is not None and self._since_report >= self.eval_freq else True

    def _on_training_end(self) -> None:
        if self._since_report:
            self._report()
        self._flush_log()
        for child in self._children:
            child.on_training_end()

    def _learn(self) -> None:
        """Pass the recorded rows on."""
        parts: dict[int, Transitions] = {}
        with self._guarded(""):
            parts = self._recording.take() if self._recording else {}
        for lane, data in parts.items():
            if self._kept is not None:
                self._kept.setdefault(lane, []).append(data)
        for evaluator in self._evaluators if parts else ():
            with self._guarded(", ".join(map(str, evaluator.names))):
                evaluator.add(parts)

    def _report(self) -> bool:
        """Returns whether training goes on."""
        began = time.perf_counter()
        earlier = dict(self.reports)
        has_time = self._seconds <= CHECKING_SHARE * (began - self._began)
        self._learn()
        self._since_report = 0
        if self._recording and self._recording.lost:
            self._say(
                "",
                "VecNormalize clipped an episode's last observation, so that step is left out. Raise clip_obs.",
            )
        self._flush_log()
        self._reported_at = self.num_timesteps
        for evaluator in self._evaluators:
            with self._guarded(", ".join(map(str, evaluator.names))):
                for name, report in evaluator.reports(tested=has_time).items():
                    self.reports[name] = report
                    self._record(name, report)
        self.reports = {name: self.reports[name] for name in self._targets if name in self.reports}
        self._seconds += time.perf_counter() - began
        if self._greedy is None or self.reports.get(self._greedy) is earlier.get(self._greedy):
            return True
        return self._accept(self._on_monitors_scale(self.reports[self._greedy]))

    def _on_monitors_scale(self, report: Report) -> Report:
        factor = self._recording.monitor.factor() if self._recording else 1.0
        if factor is None:
            self._say("", OTHER_REWARDS)
            return report
        interval = report.interval and (factor * report.interval[0], factor * report.interval[1])
        return replace(report, value=factor * report.value, interval=interval)

    def _record(self, name: str, report: Report) -> None:
        number = list(self._targets).index(name)
        label = str(name) if len(str(name)) <= LONGEST_KEY else f"{str(name)[: LONGEST_KEY - 4]}~{number}"
        low, high = report.interval or (None, None)
        lift = report.value - report.baselines.get("behavior", np.nan)
        scalars = {"value": report.value, "low": low, "high": high, "bound": report.bound, "lift": lift}
        scalars |= {"warnings": len(report.warnings), "gamma": report.gamma, "horizon": report.horizon}
        for key, value in scalars.items():
            if value is not None and np.isfinite(value):
                self.logger.record(f"off_policy/{label}/{key}", float(value))
        for warning in report.warnings:
            self._say(name, warning)


def _checked_target(policy: Target) -> Policy | str:
    if isinstance(policy, str):
        if policy != GREEDY:
            raise ValueError(f'The only named target is "greedy"; got {policy!r}. For a file, use SB3Policy(path).')
        return GREEDY
    return as_policy(policy, None)
