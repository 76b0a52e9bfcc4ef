"""The settings of `ModelBased`. Importing them does not import torch."""

from typing import ClassVar

from gbe_agents.core.action_kinds import ActionKind
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Fit
from gbe_agents.core.method import Engine
from gbe_agents.core.question import Question
from gbe_agents.inputs import Data, open_data, try_policies
from gbe_agents.needs import why_not
from gbe_agents.neural.method import NeuralMethod
from gbe_agents.neural.model.effort import FULL, Effort
from gbe_agents.neural.model.learned import LearnedModel
from gbe_agents.neural.model.refusal import refusal
from gbe_agents.neural.plant.method import fit_plant, is_plant, plant_fit
from gbe_agents.reports import progress
from gbe_gym.data.extras import require
from gbe_gym.data.files import PathLike
from gbe_gym.data.types import Columns, Ends


class ModelBased(NeuralMethod):
    """Learn a model of steps, rewards and endings once, and roll every candidate out in it.

    Args:
        updates: Of the model of steps. By default they grow with the log, and go on until the fit has settled.
        width: Of the networks.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import evaluate
        >>> from gbe_gym import collect
        >>> from gbe_gym.policies import Gaussian
        >>> data = collect(gym.make("Pendulum-v1"), 400, behavior=Gaussian(lambda x: 0 * x[:, :1], 1.0), seed=0)
        >>> evaluate(data, target=lambda x: -x[:, 2:], gamma=0.5, method=ModelBased(updates=20, width=8)).method
        'model'
    """

    _name: ClassVar[str] = "model"
    _effort: ClassVar[Effort] = FULL

    def fit(
        self,
        transitions: Data,
        *,
        horizon: int | None = None,
        columns: Columns | None = None,
        ends: Ends | None = None,
        actions: ActionKind | None = None,
        seed: int | None = 0,
        device: str = "cpu",
        tensorboard_log: PathLike | None = None,
        progress_bar: bool | None = None,
    ) -> LearnedModel:
        """Fit the model and keep it, to answer many questions or to serve as an environment.

        Args:
            transitions: The data, in any form that `evaluate` takes.
            horizon: The longest that you will ask about, if you know it. One over 250 steps gets a longer fit.
            columns: The log's own name for each field that is not recognized.
            ends: How episodes end in a log with no end flags: "step", "terminal" or "limit".
            actions: "discrete" or "continuous", for actions in whole numbers that could be labels or amounts.
            seed: For the networks.
            device: Where the networks are fitted.
            tensorboard_log: A folder for the losses, and a picture of the model against held-out episodes.
            progress_bar: Whether to show progress. By default it is shown on a terminal.
        """
        show = progress.wanted(progress_bar)
        question = Question(
            targets={}, horizon=horizon, seed=seed, device=device, tensorboard_log=tensorboard_log, progress_bar=show
        )
        data = open_data(
            transitions, columns, ends, progress_bar=show, is_stream=bool(columns and columns.get("exogenous"))
        )
        try_policies(data, question, actions)
        if reason := why_not(self, data, Question(targets={}, horizon=1)):
            raise ValueError(reason)
        require("torch", "neural")
        from gbe_agents.neural.model.fit import trained
        from gbe_agents.nuisance.missing import with_rewards_filled

        if data.has_missing_rewards:
            data.replace(with_rewards_filled(data.whole(), seed or 0))
        if is_plant(data, question):
            return LearnedModel(fit_plant(data, question, self.updates))
        return LearnedModel(trained(self, self._effort, data, question))

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        return refusal(data, question)

    def _engine(self, data: Dataset, question: Question) -> Engine:
        return Engine.PLANT if is_plant(data, question) else Engine.MODEL

    def _fit(self, data: Dataset, question: Question, earlier: Fit | None = None) -> Fit:
        require("torch", "neural")
        from gbe_agents.neural.model.fit import new_fit

        if is_plant(data, question):
            return plant_fit(fit_plant(data, question, self.updates), data, question)
        return new_fit(self, self._effort, data, question, earlier)
