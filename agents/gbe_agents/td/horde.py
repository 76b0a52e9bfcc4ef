"""`Horde`: many predictions from one stream."""

import copy
import json
import tempfile
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from gbe_agents.archives import Refusal, opened
from gbe_agents.reports.wording import printable
from gbe_agents.td.acting import OnlineLearner
from gbe_agents.td.agent import GBEAgent
from gbe_agents.td.callbacks import TensorBoardCallback
from gbe_agents.td.environment import is_own
from gbe_agents.td.gradient.methods import ETD
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.predictions import Yardstick, as_predicted, predictions_of
from gbe_agents.td.saving import archive
from gbe_agents.td.traces.rows import SharedTables
from gbe_agents.td.traces.rules import Rule
from gbe_gym.collection.runners import Runner
from gbe_gym.collection.wrappers import Environment, InspectedEnv
from gbe_gym.data import batches
from gbe_gym.data.batches import Batch
from gbe_gym.data.files import PathLike, replacing
from gbe_gym.data.transitions import Transitions, with_columns
from gbe_gym.data.types import FeatureMap
from gbe_gym.features.tabular import Catalogue
from gbe_gym.policies.base import PolicyLike
from gbe_gym.prediction import Prediction

VERSION = 1  # of the list of predictions in a saved horde. Each is saved as an agent, with a version of its own.


class Horde(OnlineLearner):
    """Learns many predictions from one stream, whose features are worked out once.

    Args:
        env: A Gymnasium environment or vector environment. Only `learn` needs one.
        predictions: By name. By default they are the environment's own.
        features: A function from a batch of observations to a (T, n) array.
        method: `ETD()` by default, or any other that `GBEAgent` takes.
        trace: The rule that sets lambda.
        behavior: The policy that acts.
        seed: For the environment, the actions and the default features.
        tensorboard_log: A folder for each prediction's error.

    Examples:
        >>> import gymnasium as gym
        >>> errors = Horde(gym.make("GBERooms-v0"), seed=0).learn(20_000).errors()
        >>> len(errors), max(errors.values()) < 0.3
        (8, True)
    """

    def __init__(
        self,
        env: Environment | None = None,
        *,
        predictions: Mapping[str, Prediction] | None = None,
        features: FeatureMap | None = None,
        method: LinearMethod | None = None,
        trace: Rule | None = None,
        behavior: PolicyLike | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
    ) -> None:
        self.env = env
        self.predictions = predictions_of(None if env is None else InspectedEnv(env), predictions)
        settings: dict[str, Any] = {
            "method": method or ETD(),
            "trace": trace,
            "features": features,
            "behavior": behavior,
            "seed": seed,
        }
        self._agents = {
            name: GBEAgent(env, target=one.target, gamma=one.gamma, interest=one.interest, **settings)
            for name, one in self.predictions.items()
        }
        self._logger = None if tensorboard_log is None else TensorBoardCallback(tensorboard_log)
        self._share_features()

    @property
    def num_timesteps(self) -> int:
        """How many transitions it has learned from."""
        return self._first.num_timesteps

    def value(self, observations: Batch) -> dict[str, np.ndarray]:
        """Each prediction at a batch of observations, by name.

        Args:
            observations: A batch, with time first.
        """
        return {name: agent.value(observations) for name, agent in self._agents.items()}

    def errors(self) -> dict[str, float]:
        """The root mean squared error of each prediction that has true values, weighted by visits and interest."""
        yardsticks = self._exact_yardsticks or self._yardsticks(self._first._values().run.sample.observations, None)
        return {name: one.error(self._agents[name].value(one.observations)) for name, one in yardsticks.items()}

    def save(self, path: PathLike) -> None:
        """Write a versioned file without pickle. If that fails, any old file stays whole.

        Args:
            path: The file.
        """
        listed = [{"name": name, "has_cumulant": one.cumulant is not None} for name, one in self.predictions.items()]
        with tempfile.TemporaryDirectory() as folder, replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
            bundle.writestr(
                "horde.json", json.dumps({"format": "gbe-gym horde", "version": VERSION, "predictions": listed})
            )
            for number, agent in enumerate(self._agents.values()):
                agent.save(Path(folder, "agent"))
                bundle.write(Path(folder, "agent"), f"{number}.gbe")

    @classmethod
    def load(
        cls,
        path: PathLike,
        env: Environment | None = None,
        predictions: Mapping[str, Prediction] | None = None,
        **functions: object,
    ) -> Self:
        """Read a saved horde. `update` resumes exactly, and `learn` from a reset of `env`.

        Args:
            path: A file that `save` wrote.
            env: The environment to go on learning in.
            predictions: Those that it was built with, unless they are the environment's own.
            **functions: Your other functions, which no file can hold, by name, such as `features=...`.
        """
        horde = cls(env, predictions=predictions)
        with opened(path, "horde") as bundle, tempfile.TemporaryDirectory() as folder:
            document = json.loads(bundle.read("horde.json"))
            if document["version"] > VERSION:
                raise Refusal(f"{path} is from a newer gbe-gym. Upgrade gbe-gym.")
            saved = {one["name"]: one["has_cumulant"] for one in document["predictions"]}
            if saved != {name: one.cumulant is not None for name, one in horde.predictions.items()}:
                raise Refusal(
                    f"{path} holds other predictions: {', '.join(map(str, saved))}. Pass those as predictions=."
                )
            for number, name in enumerate(saved):
                file = bundle.extract(f"{number}.gbe", folder)
                own = vars(horde.predictions[name])
                needed = {key: own[key] for key in archive.functions_needed(file) if key in own}
                try:
                    horde._agents[name] = GBEAgent.load(file, env, **needed, **functions)
                except ValueError as error:
                    raise Refusal(str(error).replace(file, str(path))) from None
        horde._share_features()
        return horde

    @property
    def _first(self) -> GBEAgent:
        """The one that acts for all."""
        return next(iter(self._agents.values()))

    def _share_features(self) -> None:
        self._tables = SharedTables()
        features = self._first._estimator.task.features
        for agent in self._agents.values():
            estimator = agent._estimator
            estimator.task = replace(
                estimator.task, features=features, true_values=None, keeps_returns=False, shared_tables=self._tables
            )
            if estimator.run is not None and features is not None and not isinstance(features, Catalogue):
                estimator.run.features = features

    @cached_property
    def _exact_yardsticks(self) -> dict[str, Yardstick]:
        """Those under the environment's own visits, if it knows them."""
        inspected = self._first._inspected
        if not (inspected and inspected.problem and inspected.same_states):
            return {}
        is_its_behavior = is_own(self._first._estimator.task, inspected, "behavior")
        return self._yardsticks(*inspected.problem.error_weights()) if is_its_behavior else {}

    def _yardsticks(self, observations: Batch, visits: np.ndarray | None) -> dict[str, Yardstick]:
        known = {name: one for name, one in self.predictions.items() if one.true_values is not None}
        return {name: Yardstick.of(one, observations, visits) for name, one in known.items()}

    def _ready_runner(self) -> Runner:
        return self._first._ready_runner()

    def _take(self, runner: Runner, steps: int) -> dict[int, Transitions]:
        return self._first._take(runner, steps)

    def _prepared(self, data: Transitions) -> Transitions:
        return self._first._prepared(with_columns(data, target_actions=None))

    def _add(self, parts: dict[int, Transitions], watched: bool = False) -> None:
        """If any prediction refuses the rows, none has learned from them."""
        if not all(isinstance(data, Transitions) for data in parts.values()):
            raise TypeError("Expected gbe_gym.Transitions.")
        before = {name: copy.copy(agent._estimator) for name, agent in self._agents.items()}
        try:
            for name, agent in self._agents.items():
                agent._add({lane: as_predicted(data, name, self.predictions[name]) for lane, data in parts.items()})
        except BaseException:
            for name, agent in self._agents.items():
                agent._estimator = before[name]
                agent._cached = None
            raise
        finally:
            self._tables.tables.clear()

    def _scalars(self) -> dict[str, float]:
        errors = self.errors()
        scalars = {f"error/{printable(name)}": error for name, error in errors.items()}
        observations = batches.take(self._first._values().run.sample.observations, slice(256))
        scalars |= {
            f"mean_value/{printable(name)}": float(one.mean()) for name, one in self.value(observations).items()
        }
        return scalars | {"mean_error": float(np.mean(list(errors.values())))} if errors else scalars

    def _picture(self) -> None:
        return None
