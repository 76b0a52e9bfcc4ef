"""`LearnedModel`: a fitted model that is kept. Importing it does not import torch."""

from typing import TYPE_CHECKING, ClassVar

import gymnasium as gym
import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Fit
from gbe_agents.core.method import Engine, Method
from gbe_agents.core.question import Question
from gbe_agents.neural.model.refusal import refusal
from gbe_agents.neural.plant.method import is_plant, plant_env, plant_fit, plant_refusal
from gbe_agents.neural.plant.model import Replayer
from gbe_agents.reports.wording import table
from gbe_gym.data import batches
from gbe_gym.data.extras import require
from gbe_gym.data.files import PathLike

if TYPE_CHECKING:
    from gbe_agents.neural.model.fitting import FittedModel


class LearnedModel(Method):
    """A model of a log's steps, rewards and endings, from `ModelBased().fit(data)` or `LearnedModel.load(path)`.

    As `method=` in `evaluate` and `rank` it answers with no new fit, for any policy, discount or horizon. Printing it
    shows what it was fitted on, and how well it predicts held-out rows.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import ModelBased, evaluate
        >>> from gbe_gym import collect
        >>> from gbe_gym.policies import Gaussian
        >>> data = collect(gym.make("Pendulum-v1"), 400, behavior=Gaussian(lambda x: 0 * x[:, :1], 1.0), seed=0)
        >>> ModelBased(updates=20, width=8).fit(data).save("pendulum.gbem")
        >>> model = LearnedModel.load("pendulum.gbem")
        >>> evaluate(data, target=lambda states: -states[:, 2:], horizon=10, method=model).method
        'model'
        >>> model.make_env().spec.max_episode_steps
        200
    """

    _name: ClassVar[str] = "model"

    def __init__(self, fitted: "FittedModel | Replayer") -> None:
        self._fitted = fitted

    def save(self, path: PathLike) -> None:
        """Write the model to a file with no pickle in it. If that fails, any old file stays whole.

        Args:
            path: The file. It holds some of the log's rows, so share it only as you would share the log.
        """
        from gbe_agents.neural.model.saving import save

        save(self._fitted, path)

    @classmethod
    def load(cls, path: PathLike) -> "LearnedModel":
        """Read a model onto the CPU.

        Args:
            path: A file that `save` wrote, in this release or an earlier one.
        """
        require("torch", "neural")
        from gbe_agents.neural.model.saving import load

        return cls(load(path))

    def make_env(self) -> gym.Env:
        """A Gymnasium environment that steps by this model, with the log's spaces, starts and time limit.

        After each step, `info["outside_data"]` says whether its state and action lie away from the logged ones. A
        plant's replays its exogenous columns from a random row of the log, or from `options={"row": n}`.
        """
        from gbe_agents.neural.model.environment import make_env

        return plant_env(self._fitted) if isinstance(self._fitted, Replayer) else make_env(self._fitted)

    def __repr__(self) -> str:
        if isinstance(self._fitted, Replayer):
            return self._fitted.description()
        fitted, log = self._fitted, self._fitted.log
        explained = fitted.simulator.dynamics.explained
        rows = [
            ("Learned model", ""),
            ("  fitted on", str(log)),
            ("  observations", f"shape {batches.layout(log.starts)}"),
            ("  actions", str(log.source.action_space)),
            ("  time limit", "none" if log.time_limit is None else f"{log.time_limit:,} steps"),
            ("  history", f"{fitted.history.steps} earlier steps" if fitted.history.steps else "not needed"),
            ("  updates", f"{fitted.updates:,}" if fitted.is_settled else f"{fitted.updates:,}, and not settled"),
            ("Held-out scores", ""),
        ]
        if explained is not None:
            rows.append(("  one step", f"{explained:.2%} of the variance of the change is explained"))
        replayed = fitted.replayed
        rows.append((f"  {replayed.picture.steps} steps", f"the sum of the rewards is {replayed.error:.1%} off"))
        return table(rows)

    @property
    def _like_actions(self) -> np.ndarray:
        return self._fitted.log.actions[:1] if isinstance(self._fitted, Replayer) else self._fitted.log.like_actions

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        if isinstance(self._fitted, Replayer):
            return plant_refusal(data, question)
        if is_plant(data, question):
            return "This model was fitted with no exogenous columns, so it cannot replay a plant. Use ModelBased()."
        return refusal(data, question)

    def _engine(self, data: Dataset, question: Question) -> Engine:
        return Engine.PLANT if isinstance(self._fitted, Replayer) or is_plant(data, question) else Engine.MODEL

    def _fit(self, data: Dataset, question: Question, earlier: Fit | None = None) -> Fit:
        from gbe_agents.neural.model.fit import kept_fit

        if isinstance(self._fitted, Replayer):
            return plant_fit(self._fitted, data, question)
        return kept_fit(self._fitted, data, question)
