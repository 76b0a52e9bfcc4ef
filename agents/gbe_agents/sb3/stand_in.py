"""What `EvalCallback` does with a mean reward: log it, keep the best model, and tell the child callbacks."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback

from gbe_agents.reports.report import Report
from gbe_agents.reports.wording import with_interval
from gbe_agents.sb3.best import is_undermined, merit, save_best, save_history
from gbe_agents.sb3.guarded import GuardedCallback
from gbe_gym.data.files import PathLike


class StandIn(GuardedCallback):
    """Has `EvalCallback`'s arguments and attributes. A subclass makes the estimates, and hands each to `_accept`."""

    def __init__(
        self,
        best_model_save_path: PathLike | None,
        log_path: PathLike | None,
        callback_on_new_best: BaseCallback | None,
        callback_after_eval: BaseCallback | None,
        verbose: int,
    ) -> None:
        super().__init__(callback_after_eval, verbose)
        self.best_model_save_path = best_model_save_path
        self.log_path = log_path
        self.callback_on_new_best = callback_on_new_best
        if callback_on_new_best is not None:
            callback_on_new_best.parent = self
        self.best_mean_reward = self.last_mean_reward = -np.inf
        self._stands_in = bool(best_model_save_path or log_path or callback_on_new_best or callback_after_eval)
        self._history: list[tuple[int, Report]] = []
        self._reported_at = 0

    @property
    def _children(self) -> list[BaseCallback]:
        return [child for child in (self.callback, self.callback_on_new_best) if child is not None]

    def _init_callback(self) -> None:
        for folder in filter(None, (self.best_model_save_path, self.log_path)):
            Path(folder).mkdir(parents=True, exist_ok=True)
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(self.model)

    def update_child_locals(self, locals_: dict[str, Any]) -> None:
        for child in self._children:
            child.update_locals(locals_)

    def _accept(self, report: Report) -> bool:
        """Return whether training goes on. An estimate that a warning undermines never stops it."""
        is_sound = not is_undermined(report)
        if is_sound:
            self.last_mean_reward = report.value
        self._log(report, is_sound)
        goes_on = self._keep_as_best(report) if merit(report) > self.best_mean_reward else True
        goes_on = goes_on and self._on_event()
        return goes_on or not is_sound

    def _log(self, report: Report, is_sound: bool) -> None:
        self._history.append((self.num_timesteps, replace(report, _replay=None)))
        if self.verbose:
            doubt = "" if is_sound else ", but see the warnings"
            print(
                f"Eval num_timesteps={self.num_timesteps}, "
                f"episode_reward={with_interval(report.value, report.interval)}{doubt}"
            )
        if not _has_eval_callback(self.locals.get("callback")):  # whose curve this would spoil
            self.logger.record("eval/mean_reward", report.value)
            self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
            self._flush_log()
        if self.log_path is not None:
            with self._guarded("", "The history was not saved"):
                save_history(self._history, self.log_path)

    def _keep_as_best(self, report: Report) -> bool:
        """Return whether training goes on."""
        self.best_mean_reward = merit(report)
        if self.verbose:
            print("New best mean reward!")
        if self.best_model_save_path is not None:
            with self._guarded("", "The best model was not saved"):
                save_best(self.model, self.best_model_save_path)
        return self.callback_on_new_best is None or self.callback_on_new_best.on_step()

    def _flush_log(self) -> None:
        """Write a report that SB3 has not dumped yet. The next would overwrite it, and the last would be lost."""
        if any(key.startswith("off_policy/") for key in self.logger.name_to_value):
            with self._guarded(""):
                self.logger.dump(self._reported_at)


def _has_eval_callback(callback: object) -> bool:
    return isinstance(callback, EvalCallback) or any(map(_has_eval_callback, getattr(callback, "callbacks", ())))
