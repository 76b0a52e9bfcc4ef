"""The one type that a policy has once it is past the door."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import numpy as np

from gbe_gym.data import checks
from gbe_gym.data.batches import Batch
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions, unchecked

NO_RATIO = (
    "The actions are continuous, and {name} has no log_prob. A deterministic policy over continuous actions "
    "has no importance ratio. Smooth it with gbe_gym.policies.Gaussian(policy, std), or pass an object "
    "with sample(observations, rng) and log_prob(observations, actions). FQE and ModelBased take it as it is."
)
HAS_MEMORY = (
    "{name} is recurrent: it has a memory, so it is no function of the observation. Only the learned model can run "
    "such a policy. Pass it to evaluate or rank with no method, or with ModelBased()."
)

Actor: TypeAlias = Callable[[Batch], np.ndarray]
"""Gives the next action of each of several episodes that run side by side."""


class Policy:
    """A policy, tried on the data that it is for. `as_policy` makes one from any form that users hold.

    Attributes:
        given: The object that it was made from.
        name: What messages call it.
        actions: For a policy that gives the probabilities of all discrete actions, the action of each column,
            in rising order. Otherwise None.
        has_ratio: Whether it gives a probability or a density to a logged action.
        acts_anywhere: Whether it can act in states that the log does not hold.
        has_memory: Whether its action depends on the episode so far.
        notes: How an ambiguous form was read.
        doubts: Reasons to doubt that this is the policy that the user means.
        failure: The error that it last raised, by which a ranking tells which candidate failed.

    Examples:
        >>> from gbe_gym.policies import as_policy
        >>> data = Transitions([0, 1], [1, 0], [0.0, 1.0], [1, 0], [False, True], [False, False], None, None)
        >>> as_policy([[0.2, 0.8], [0.6, 0.4]], data).logged_probs(data)
        array([0.8, 0.6])
    """

    actions: np.ndarray | None = None
    has_ratio = True
    acts_anywhere = True
    has_memory = False
    failure: Exception | None = None
    _copies_log = False  # its decision at every logged row is the action that was logged there
    _gives_only_ratios = False  # it knows the probability of each logged action, and no more
    _reads_action = False  # its decision at a logged row depends on the action that was logged there

    def __init__(self, given: object, name: str) -> None:
        self.given, self.name = given, name
        self.notes: list[str] = []
        self.doubts: list[str] = []

    def distribution(self, observations: Batch, where: checks.Where = checks.row_number) -> np.ndarray:
        """The probability of each of `actions` at some `observations`, shape (T, n). `where` names a row."""
        raise ValueError(f"{self.name} must give the probabilities of all actions: pass a table or a function.")

    def logged_distribution(self, data: Transitions) -> np.ndarray:
        """The probability of each of `actions` at each row of the `data`, shape (T, n)."""
        return self.distribution(data.observations, data.source.where)

    def logged_probs(self, data: Transitions) -> np.ndarray:
        """The probability or density of the action taken at each row of the `data`, shape (T,)."""
        raise ValueError(self.why_no_ratio())

    def _chance(self, observation: Batch, action: Any) -> float:
        """As `logged_probs`, for one action at a batch of one. Kinds that can do without a log are quicker."""
        row = {"observations": observation, "actions": np.array([action]), "rewards": np.zeros(1)}
        return float(self.logged_probs(unchecked(row, Source()))[0])

    def act(self, observations: Batch, rng: np.random.Generator) -> np.ndarray:
        """An action for each of the `observations`, in the form of the logged ones. Any draw comes from `rng`."""
        raise ValueError(f"{self.name} cannot choose actions. Pass a function, or an object with sample.")

    def _logged_actions(self, data: Transitions, rng: np.random.Generator) -> np.ndarray:
        """An action for each row of the `data`."""
        return self.act(data.observations, rng)

    def draw(self, observations: Batch, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """To act as a behavior: an action for each of the `observations`, drawn with `rng`, and its probability."""
        raise ValueError(self.why_no_ratio())

    def start_episodes(self, rng: np.random.Generator) -> Actor:
        """Begin some episodes, whose draws come from `rng`. With a memory, each call must hold all of them."""
        return lambda observations: self.act(observations, rng)

    def on_log(self, data: Transitions) -> "Policy":
        """This policy, ready to be asked about any observation in `data`, which is a whole log."""
        return self

    def why_no_ratio(self) -> str:
        """The message for a method that needs an importance ratio, where there is none."""
        return (HAS_MEMORY if self.has_memory else NO_RATIO).format(name=self.name)

    def __call__(self, observations: Batch) -> np.ndarray:
        """The probabilities of discrete actions at some `observations`, or else the actions themselves."""
        if self.actions is not None:
            return self.distribution(observations)
        return self.act(observations, np.random.default_rng(0))


class Sampler(Protocol):
    """A stochastic policy over any kind of action."""

    def sample(self, observations: Batch, rng: np.random.Generator) -> np.ndarray: ...

    def log_prob(self, observations: Batch, actions: np.ndarray) -> np.ndarray: ...


class Predictor(Protocol):
    """A classifier, a model of Stable-Baselines3 or d3rlpy, or anything else with `predict`."""

    @property
    def predict(self) -> Callable[..., Any]: ...


class InTheLog(Protocol):
    """A `FromColumn`."""

    @property
    def _column(self) -> str: ...


PolicyTable: TypeAlias = np.ndarray | Sequence[Sequence[float]] | Mapping[Any, Any]
PolicyLike: TypeAlias = (
    Policy | InTheLog | PolicyTable | Callable[[Batch], object] | Sampler | Predictor | str | os.PathLike[str]
)
"""Whatever `as_policy` takes."""

_Method = TypeVar("_Method", bound=Callable[..., Any])


def records_failure(method: _Method) -> _Method:
    """For the methods that run the user's code: keep any error in `Policy.failure`, and raise it as it is."""

    @functools.wraps(method)
    def recording(policy: Policy, *arguments: object, **keywords: object) -> object:
        try:
            return method(policy, *arguments, **keywords)
        except Exception as error:
            policy.failure = error
            raise

    return cast(_Method, recording)
