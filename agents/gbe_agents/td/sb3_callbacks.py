"""Running Stable-Baselines3's own callbacks in `learn`. This is imported only when one is given."""

import numbers
import sys
from collections.abc import Callable
from typing import Any

from stable_baselines3.common import callbacks, logger, vec_env

from gbe_agents.td.callbacks import BaseCallback
from gbe_gym.collection.autoreset import own_info
from gbe_gym.collection.runners import Runner
from gbe_gym.collection.vec_env import FromVecEnv


class StepByStep(BaseCallback):
    """They count their calls as steps, so the environment is stepped singly, with a call after each step.

    The agent still learns in stretches: when our own callbacks are due, and when one of theirs looks at it.
    """

    def __init__(self, theirs: list[callbacks.BaseCallback], runner: Runner, learn_until: Callable[[int], Any]) -> None:
        self.theirs, self.runner, self.learn_until = callbacks.CallbackList(theirs), runner, learn_until

    @property
    def steps(self) -> int:
        """How many have been taken in all, learned from or not."""
        return int(min(self.model.num_timesteps + self.runner.queued, self.total_timesteps))

    def act(self, until: int) -> bool:
        """Act and learn until there are at least so many steps. Return whether a callback has said stop."""
        goes_on = True
        self.theirs.on_rollout_start()
        while goes_on and self.steps < until:
            stepped = self.runner.advance()
            infos = [own_info(stepped.infos, lane) for lane in range(len(stepped.dones))]
            self.theirs.update_locals(stepped._asdict() | {"infos": infos})
            goes_on = self.theirs.on_step()
            if self.runner.queued >= self.runner.stride:
                self.learn_until(self.steps)
        self.learn_until(self.steps)
        self.theirs.on_rollout_end()
        return not goes_on

    def _on_training_start(self) -> None:
        model: Any = AsModel(self)
        self.theirs.init_callback(model)
        self.theirs.on_training_start({"self": model, "total_timesteps": self.total_timesteps}, {})

    def _on_step(self) -> bool:
        if self.theirs.logger.name_to_value:
            self.theirs.logger.dump(self.num_timesteps)
        return True

    def _on_training_end(self) -> None:
        self.theirs.on_training_end()


class AsModel:
    """What their callbacks get as `model`: the agent, up to date, and what else they ask of a model."""

    def __init__(self, stepwise: StepByStep) -> None:
        self._stepwise, agent = stepwise, stepwise.model
        outputs: list[logger.KVWriter] = [logger.HumanOutputFormat(sys.stdout)] if agent.verbose else []
        self.logger = logger.Logger(None, outputs + ([_ToTensorBoard(agent._logger._writer)] if agent._logger else []))
        env = stepwise.runner.env
        self._env = env.vec_env if isinstance(env, FromVecEnv) else env
        if not stepwise.runner.inspected.is_vector:
            self._env = vec_env.DummyVecEnv([lambda: env])
        self.n_envs = self._env.num_envs

    def __getattr__(self, name: str) -> Any:
        self._stepwise.learn_until(self._stepwise.steps)
        return getattr(self._stepwise.model, name)

    @property
    def num_timesteps(self) -> int:
        return self._stepwise.steps

    def get_env(self) -> Any:
        return self._env

    def get_vec_normalize_env(self) -> vec_env.VecNormalize | None:
        return vec_env.unwrap_vec_normalize(self._env)

    def dump_logs(self) -> None:
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)


class _ToTensorBoard(logger.KVWriter):
    """The numbers that their callbacks record go into the agent's own run."""

    def __init__(self, writer: Any) -> None:
        self.writer = writer

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        shown = logger.filter_excluded_keys(key_values, key_excluded, "tensorboard")
        if scalars := {tag: float(value) for tag, value in shown.items() if isinstance(value, numbers.Real)}:
            self.writer.scalars(scalars, step)
