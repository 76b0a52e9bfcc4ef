"""The callback that evaluates policies from a model's training data."""

import re
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from gbe_agents.answer import Answer
from gbe_agents.environment import make_task
from gbe_agents.report import Report
from gbe_agents.sb3.behavior import refuse_unknown_behavior
from gbe_agents.sb3.frozen import random_state_kept
from gbe_agents.sb3.policy import DETERMINISTIC, SB3Policy
from gbe_agents.sb3.recording import Recording
from gbe_agents.stream.estimator import Estimator
from gbe_gym import _batches as batches
from gbe_gym import _checks as checks
from gbe_gym import _policy
from gbe_gym.collection.runners import check_policy
from gbe_gym.features.defaults import refuse_images
from gbe_gym.transitions import Transitions, concatenate

GREEDY = "greedy"
ROWS_AT_ONCE = 4096
LONGEST_KEY = 20  # of a name in a logger's key; the console fails on two keys that shorten to the same text


class OffPolicyEvalCallback(BaseCallback):
    """Log what other policies are worth, from the training data alone. Works with DQN, PPO, A2C and SAC.

    Args:
        target: a policy, "greedy" for the model's current greedy policy, or a dict of those by name.
        gamma: the discount; by default the model's.
        features: a function of raw observations; by default chosen from the first steps.
        eval_freq: the steps between reports, over all environments. There is also one when training ends.
        keep_transitions: keep all the data, in `transitions`.
        window: how many recent steps "greedy" is judged on.

    Attributes:
        reports: the latest `Report` by name. A single target is named "target".
    """

    def __init__(
        self,
        target: Any,
        *,
        gamma: Any = None,
        features: Any = None,
        eval_freq: int = 10_000,
        keep_transitions: bool = False,
        window: int = 20_000,
    ) -> None:
        super().__init__()
        checks.setting(eval_freq, "eval_freq", 1)
        checks.setting(window, "window", 1)
        targets = dict(target) if isinstance(target, Mapping) else {"target": target}
        if not targets or any(policy is None for policy in targets.values()):
            raise ValueError('target must be a policy, "greedy", or a dict of those by name.')
        self._targets = {name: _as_policy(policy) for name, policy in targets.items()}
        self._gamma, self._features, self._eval_freq, self._window = gamma, features, eval_freq, window
        self.reports: dict[str, Report] = {}
        self._estimators: dict[str, Estimator] = {}
        self._kept: dict[int, list[Transitions]] | None = {} if keep_transitions else None
        self._recent: deque[tuple[int, Transitions]] = deque()
        self._said: set[tuple[str, str]] = set()
        self._recording: Recording | None = None
        self._since_report = self._reported_at = 0

    @property
    def transitions(self) -> list[Transitions]:
        """The recorded data, one `Transitions` for each environment."""
        if self._kept is None:
            raise AttributeError("The transitions were not kept. Pass keep_transitions=True.")
        self._learn()
        return [concatenate(self._kept[lane]) for lane in sorted(self._kept)]

    def _on_training_start(self) -> None:
        model: Any = self.model
        refuse_unknown_behavior(model)
        self._learn()  # what an interrupted learn() left behind
        # A new learn() resets the environments with no `done` in between, unless told to carry on.
        was_reset = self.locals.get("reset_num_timesteps", True) or not model.num_timesteps
        starting = np.full(model.n_envs, bool(was_reset))
        if not was_reset and self._recording is not None and len(self._recording.starting) == model.n_envs:
            starting = self._recording.starting
        recording = Recording(model, starting)
        if self._features is None:
            refuse_images([leaf.shape[1:] for leaf in batches.leaves(recording.observations)])
        for name, policy in self._targets.items():
            if policy is GREEDY and isinstance(model.action_space, spaces.Box):
                raise ValueError(f'"greedy" cannot be evaluated here. {DETERMINISTIC}')
            if policy is not GREEDY:
                with random_state_kept():
                    check_policy(policy, "target", model.observation_space, model.action_space, recording.observations)
            self._estimators.setdefault(name, self._estimator(None if policy is GREEDY else policy))
        self._recording = recording

    def _on_step(self) -> bool:
        recording = self._recording
        if recording is not None:
            try:
                recording.add(self.locals)
            except Exception as error:
                self._say("", f"Recording has stopped for this learn(): {error}")
                self._recording = None
                return True
            self._since_report += len(recording.starting)
            if self._since_report >= self._eval_freq:
                self._report()
            elif recording.count >= ROWS_AT_ONCE:
                self._learn()
        return True

    def _on_training_end(self) -> None:
        if self._since_report:
            self._report()
        self._flush_log()

    def _flush_log(self) -> None:
        """Write a report that SB3 has not dumped yet. The next would overwrite it, and the last would be lost."""
        if any(key.startswith("off_policy/") for key in self.logger.name_to_value):
            with self._guarded(""):
                self.logger.dump(self._reported_at)

    def _estimator(self, policy: Any) -> Estimator:
        gamma = self.model.gamma if self._gamma is None else self._gamma  # type: ignore[attr-defined]
        settings = {"features": self._features, "gamma": gamma, "behavior": None, "true_values": None}
        return Estimator(make_task(None, "state", None, target=policy, **settings), None, None, 0)

    def _learn(self) -> None:
        """Pass the recorded rows on."""
        parts: dict[int, Transitions] = {}
        with self._guarded(""):
            parts = self._recording.take() if self._recording else {}
        for lane, data in parts.items():
            if self._kept is not None:
                self._kept.setdefault(lane, []).append(data)
            if any(policy is GREEDY for policy in self._targets.values()):
                self._recent.append((lane, data))
        excess = sum(len(data) for _, data in self._recent) - int(self._window)
        while excess > 0:
            lane, oldest = self._recent.popleft()
            if len(oldest) > excess:
                self._recent.appendleft((lane, oldest[excess:]))
            excess -= len(oldest)
        for name, policy in self._targets.items():
            if policy is not GREEDY and parts:
                with self._guarded(name):
                    self._estimators[name].update(parts.items())

    def _report(self) -> None:
        self._learn()
        self._since_report = 0
        if self._recording and self._recording.lost:
            self._say(
                "",
                "VecNormalize clipped an episode's last observation, so that step is left out. Raise clip_obs.",
            )
        self._flush_log()
        self._reported_at = self.num_timesteps
        for number, (name, policy) in enumerate(self._targets.items()):
            with self._guarded(name):
                estimator = self._estimators[name]
                if policy is GREEDY:
                    estimator = self._estimator(SB3Policy(self.model, deterministic=True))
                    estimator.update(self._recent)
                report = self.reports[name] = Answer(estimator.current(), estimator.task).report()
                label = str(name) if len(str(name)) <= LONGEST_KEY else f"{str(name)[: LONGEST_KEY - 4]}~{number}"
                low, high = report.interval or (None, None)
                for key, value in {
                    "value": report.value,
                    "low": low,
                    "high": high,
                    "bound": report.bound,
                }.items():
                    if value is not None and np.isfinite(value):
                        self.logger.record(f"off_policy/{label}/{key}", float(value))
                for warning in report.warnings:
                    self._say(name, warning)

    @contextmanager
    def _guarded(self, name: str) -> Iterator[None]:
        """Nothing that goes wrong in here, and no use of random numbers, reaches the training run."""
        try:
            with random_state_kept():
                yield
        except Exception as error:
            self._say(name, f"The estimate failed, and training goes on: {error}")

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


def _as_policy(policy: Any) -> Any:
    if isinstance(policy, str):
        if policy != GREEDY:
            raise ValueError(f'The only named target is "greedy"; got {policy!r}. For a file, use SB3Policy(path).')
        return GREEDY
    return SB3Policy(policy) if isinstance(policy, BaseAlgorithm) else _policy.checked(policy, "target")
