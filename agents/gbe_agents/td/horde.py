"""`Horde`: many predictions from one stream."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gbe_agents.inference.findings import Finding
from gbe_agents.inference.task import Task
from gbe_agents.reports.wording import printable
from gbe_agents.td.acting import OnlineLearner
from gbe_agents.td.bands import Band, make_bands
from gbe_agents.td.completion import completed
from gbe_agents.td.environment import make_task
from gbe_agents.td.gradient.methods import ETD
from gbe_agents.td.method import LinearMethod, as_linear
from gbe_agents.td.predictions import Predicted, Yardstick, own_visits, predictions_of
from gbe_agents.td.solving import solve
from gbe_agents.td.stream.estimator import Estimator
from gbe_agents.td.stream.values import LinearValues
from gbe_agents.td.traces.rules import Rule
from gbe_gym.collection.runners import Runner
from gbe_gym.collection.wrappers import EnvironmentLike
from gbe_gym.data import batches
from gbe_gym.data.batches import Batch
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions, with_columns
from gbe_gym.data.types import FeatureMap
from gbe_gym.policies.base import Policy, PolicyLike
from gbe_gym.policies.conversion import as_policy
from gbe_gym.policies.example import Example
from gbe_gym.prediction import Prediction

SIGNALS_AT_ONCE = 10**6  # rows times predictions
RECHECKED = 1.125  # `value` looks for warnings again once the steps have grown so many times


class Horde(OnlineLearner):
    """Learns many predictions from one stream, whose features are worked out once.

    Args:
        env: An environment in any form that `GBEAgent` takes. Only `learn` needs one.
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
        env: EnvironmentLike | None = None,
        *,
        predictions: Mapping[Any, Prediction] | None = None,
        features: FeatureMap | None = None,
        method: LinearMethod | None = None,
        trace: Rule | None = None,
        behavior: PolicyLike | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
    ) -> None:
        super().__init__(env, tensorboard_log)
        self.predictions = predictions_of(self._inspected, predictions)
        for one in {id(one.target): one for one in self.predictions.values()}.values():
            as_policy(one.target, None)
        task = make_task(
            self._inspected, None, behavior, Task(features=features, seed=None if seed is None else int(seed))
        )
        borrowed = tuple(name for name in task.borrowed if name in ("features", "behavior"))
        task = Task(features=task.features, behavior=task.behavior, seed=task.seed, borrowed=borrowed)
        self._tables: dict[bytes, Any] = {}
        self._set_bands(make_bands(self.predictions, task, as_linear(method or ETD()), trace))
        self._targets: dict[int, Policy] = {}
        self._yardsticks: tuple[Batch, dict[Any, Yardstick]] | None = None  # if they are the environment's own
        self._checked_at, self._warned = 0, set[tuple[Any, str]]()
        self._observed_at: int | None = None

    @property
    def theta(self) -> dict[Any, np.ndarray]:
        """Each prediction's weights, by name."""
        return self._by_name([values.thetas.copy() for values in self._values()])

    def value(self, observations: Batch) -> dict[Any, np.ndarray]:
        """Each prediction at a batch of observations, by name. What is new among `warnings` gives a UserWarning.

        After `observe`, a batch of one is answered quickly, under defaults that were chosen a little earlier.

        Args:
            observations: A batch, with time first.
        """
        is_quick = self._observed_at == self.num_timesteps and batches.length(batches.as_batch(observations)) == 1
        found = self._at(observations, is_quick)
        if self.num_timesteps >= RECHECKED * self._checked_at:
            self._warn()
        return found

    def errors(self) -> dict[Any, float]:
        """The root mean squared error of each prediction that has true values, weighted by visits and interest."""
        states, yardsticks = self._yardsticks or self._new_yardsticks()
        estimates = self._at(states) if yardsticks else {}
        return {name: one.error(estimates[name]) for name, one in yardsticks.items()}

    def warnings(self) -> dict[Any, list[str]]:
        """The reasons not to believe each prediction that has any, such as weights that have not settled."""
        return {name: [one.text for one in found] for name, found in self._findings().items() if found}

    def save(self, path: PathLike) -> None:
        """Write a versioned file without pickle, and without rows of the log. If that fails, any old file stays whole.

        Args:
            path: The file.
        """
        from gbe_agents.td.saving import hordes

        hordes.save(self._bands, self._targets, path)

    @classmethod
    def load(
        cls,
        path: PathLike,
        env: EnvironmentLike | None = None,
        predictions: Mapping[Any, Prediction] | None = None,
        **functions: object,
    ) -> Self:
        """Read a saved horde. `update` resumes where it stopped, and `learn` from a reset of `env`.

        Args:
            path: A file that `save` wrote.
            env: The environment to go on learning in.
            predictions: Those that it was built with, unless they are the environment's own.
            **functions: Your other functions, which no file can hold, by name, such as `features=...`.
        """
        from gbe_agents.td.saving import hordes

        horde = cls(env, predictions=predictions, features=functions.get("features"))  # type: ignore[arg-type]
        horde._set_bands(hordes.load(path, horde.predictions, functions, horde._inspected))
        return horde

    @property
    def _estimator(self) -> Estimator:  # type: ignore[override]
        return self._bands[0].estimator

    def _set_bands(self, bands: list[Band]) -> None:
        self._bands = bands
        self._cached: list[LinearValues] | None = None
        for band in bands if bands[1:] else []:
            band.estimator.task = replace(band.estimator.task, shared_tables=self._tables)

    def _try_targets(self, runner: Runner) -> None:
        targets = {id(one.target): one.target for one in self.predictions.values()}
        self._targets = {key: runner.policy(target, "target") for key, target in targets.items()}

    def _add(self, parts: dict[int, Transitions], watched: bool = False) -> None:
        """If any prediction refuses the rows, none has learned from them."""
        bands, targets = self._bands, dict(self._targets)
        stride = max(SIGNALS_AT_ONCE // len(self.predictions), 1)
        try:
            for stream, data in parts.items():
                for first in range(0, len(data), stride):
                    predicted = Predicted(self._with_behavior(data[first : first + stride]), targets)
                    bands = [band.including(stream, predicted) for band in bands]
                    self._tables.clear()
        finally:
            self._tables.clear()
        self._bands, self._targets, self._cached = bands, targets, None

    def _with_behavior(self, data: Transitions) -> Transitions:
        task = self._estimator.task
        if data.behavior_probs is not None or task.behavior is None:
            return data
        task = Task(behavior=task.behavior, borrowed=task.borrowed).tried_on(Example.of_rows(data))
        ones = np.ones(len(data))
        return with_columns(
            data, behavior_probs=completed(with_columns(data, target_probs=ones, discounts=ones), task).behavior_probs
        )

    def _observe(self, step: tuple[Any, ...]) -> None:
        self._observe_at_once(step)
        self._observed_at = self.num_timesteps

    def _values(self, roughly: bool = False) -> list[LinearValues]:
        estimators = [band.estimator for band in self._bands]
        found = self._cached or [solve(one.current(roughly), one.method, one.task) for one in estimators]
        self._tables.clear()
        if not roughly or self._estimator.run is not None:
            self._cached = found
        return found

    def _at(self, observations: Batch, roughly: bool = False) -> dict[Any, np.ndarray]:
        return self._by_name([values.of_each(observations) for values in self._values(roughly)])

    def _by_name(self, by_band: list[Any]) -> dict[Any, Any]:
        pairs = (zip(band.predictions, own, strict=True) for band, own in zip(self._bands, by_band, strict=True))
        return {name: one for own in pairs for name, one in own}

    def _findings(self) -> dict[Any, list[Finding]]:
        return self._by_name([band.warnings(values) for band, values in zip(self._bands, self._values(), strict=True)])

    def _warn(self) -> None:
        found = {(name, one.code): one for name, own in self._findings().items() for one in own}
        new = [key for key in found if key not in self._warned]
        self._checked_at, self._warned = self.num_timesteps, set(found)
        if new:
            others = len({name for name, _ in new}) - 1
            more = f" So are {others:,} more in doubt: warnings() lists them." if others else ""
            warnings.warn(f"The prediction {new[0][0]!r} is in doubt. {found[new[0]].text}{more}", stacklevel=3)

    def _new_yardsticks(self) -> tuple[Batch, dict[Any, Yardstick]]:
        known = {name: one for name, one in self.predictions.items() if one.true_values is not None}
        own = own_visits(self._inspected, self._estimator.task) if known else None
        states, visits = own or (self._values()[0].run.sample.observations, None)
        found = (
            states,
            {name: Yardstick.of(one.true_values, one.interest, states, visits) for name, one in known.items()},
        )
        self._yardsticks = found if own else None
        return found

    def _scalars(self) -> dict[str, float]:
        errors = self.errors()
        scalars = {f"error/{printable(str(name))}": error for name, error in errors.items()}
        means = self._at(batches.take(self._values()[0].run.sample.observations, slice(256)))
        scalars |= {f"mean_value/{printable(str(name))}": float(one.mean()) for name, one in means.items()}
        scalars["warnings"] = len(self.warnings())
        return scalars | {"mean_error": float(np.mean(list(errors.values())))} if errors else scalars

    def _picture(self) -> None:
        return None
