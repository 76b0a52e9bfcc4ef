"""Functions as policies. What one returns for a few rows shows whether it gives probabilities or actions."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.numbering import listed
from gbe_gym.policies.base import Policy
from gbe_gym.policies.by_row import RowDecisions
from gbe_gym.policies.calling import Caller
from gbe_gym.policies.choosers import DRAWS, Deterministic, RandomChoice, Sampling
from gbe_gym.policies.columns import match_columns, possible_actions
from gbe_gym.policies.example import Example
from gbe_gym.policies.kinds import Categorical
from gbe_gym.policies.ranges import box_of
from gbe_gym.policies.ready_made import Fixed
from gbe_gym.policies.results import AMOUNTS, Result, are_log_probabilities, as_actions, as_probabilities
from gbe_gym.policies.samplers import ByCoordinate, Normal

TWIN = (
    "{name} returns two tensors of one shape, and the first is taken as its action, with no noise. If they are a mean "
    "and a log_std, return torch.distributions.Normal(mean, log_std.exp()); or else the mean alone."
)


def from_function(given: object, function: Callable[..., Any], name: str, example: Example) -> Policy:
    caller = Caller(_for_every_row(function), example.source, name, example.table)
    result = caller(example.observations)
    values, labels = result.values, result.labels
    gives_chances = getattr(function, "__name__", "") == "predict_proba" and values.ndim == 2
    if gives_chances:
        labels = getattr(getattr(function, "__self__", None), "classes_", None)
    if caller.by_row is not None:
        return from_rows(given, caller.by_row._replace(labels=labels), name, example)
    if gives_chances:
        return _giving_probabilities(given, caller, values, labels, name, example)
    if result.spread is not None:
        return Sampling(Normal(Caller(function)), name, example)
    if values.ndim == 3 and example.logged_actions.ndim < 3 and np.allclose(values.sum(axis=2), 1):
        return Sampling(ByCoordinate(Caller(function)), name, example)
    if result.had_twin and not example.discrete:
        caller.doubts.append(TWIN.format(name=name))
    if _has_a_column_for_each_action(values, example) or (example.discrete and isinstance(given, Fixed)):
        if example.source.action_labels is None and any(isinstance(label, str) for label in labels or ()):
            labels = None  # mere headings, above numbered actions
        return _giving_probabilities(given, caller, values, labels, name, example)
    return _giving_actions(given, caller, values, name, example)


def from_rows(given: object, result: Result, name: str, example: Example) -> Policy:
    """Return the policy that has a `result` for each step of the example's table."""
    assert example.table is not None
    steps = np.arange(len(result.values))
    source = replace(example.source, observation_names=(), observation_labels=None, observation_gaps=None)
    of_steps = replace(example, observations=np.resize(steps, max(len(steps), 3)), source=source, table=None)

    def answer(rows: np.ndarray) -> object:
        values = result.values[rows]
        return values if result.labels is None else dict(zip(result.labels, values.T, strict=True))

    return RowDecisions(from_function(given, answer, name, replace(of_steps, where=checks.row_number)), example.table)


def _for_every_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """A lambda that returns one action, and never looks at what it is given, stands for that action in every row."""
    code = getattr(function, "__code__", None)
    if code is None or hasattr(function, "__self__") or code.co_argcount != 1 or code.co_names:
        return function
    with suppress(Exception):
        action = function(None)
        if isinstance(action, str | int | float):
            return lambda observations: np.full(batches.length(observations), action)
    return function


def from_classifier(given: Any, name: str, example: Example) -> Policy:
    policy = from_function(given, given.predict_proba, name, example)
    if (
        hasattr(given, "predict")
        and policy.acts_anywhere
        and policy.distribution(example.observations).max(axis=1).min() < 0.99
    ):
        policy.notes.append(
            f"{name} draws its action by predict_proba. For the most likely action, pass its predict instead."
        )
    return policy


def _has_a_column_for_each_action(values: np.ndarray, example: Example) -> bool:
    actions, own_labels = example.logged_actions, example.source.action_labels
    if actions.ndim != 1 or (actions % 1).any() or values.ndim != 2:
        return False
    known = actions if example.known_actions is None else example.known_actions
    if (known == example.source.action_start).all() and values.dtype.kind == "f" and (values == 1).all():
        return True  # the certainty of the only action
    return values.shape[1] != (1 if own_labels is None else own_labels[0].size)


def _giving_probabilities(
    given: object, caller: Caller, tried: np.ndarray, labels: Sequence[object] | None, name: str, example: Example
) -> Policy:
    tried = checks.numeric(tried, name).astype(np.float64)
    logarithms = are_log_probabilities(tried)
    width = tried.shape[1]
    columns = match_columns(tried, labels, example, name)

    def checked(values: np.ndarray, rows: int, where: checks.Where) -> np.ndarray:
        return as_probabilities(np.exp(values) if logarithms else values, (rows, width), name, where)

    def probabilities(observations: batches.Batch, where: checks.Where) -> np.ndarray:
        values = caller(observations).values
        return columns.arranged(checked(values, batches.length(observations), where))

    checked(tried, example.rows, example.where)
    policy = Categorical(given, name, probabilities, columns.actions)
    policy.notes += columns.notes
    policy.doubts += [*columns.doubts, *caller.doubts]
    return policy


def _giving_actions(given: object, caller: Caller, tried: np.ndarray, name: str, example: Example) -> Policy:
    like, source, known = example.logged_actions[:1], example.source, example.known_actions

    def choose(observations: batches.Batch) -> np.ndarray:
        result = caller(observations).values
        return checked(result, batches.length(observations))

    def checked(result: np.ndarray, rows: int) -> np.ndarray:
        actions = as_actions(result, rows, like, source.action_labels, name)
        return actions if box is None else np.clip(actions, *(edge.reshape(like.shape) for edge in box))

    box = box_of(example)
    chosen = as_actions(tried, example.rows, like, source.action_labels, name)
    is_clipped = (checked(tried, example.rows) != chosen).any()
    chosen = checked(tried, example.rows)
    actions = None if known is None else possible_actions(example, chosen)
    if np.allclose(chosen, choose(example.observations), atol=1e-4):
        policy = Deterministic(given, name, choose, example.discrete, actions)
    else:
        policy = RandomChoice(given, name, choose, example.discrete, actions)
        if example.discrete:
            policy.notes.append(f"{name} chooses at random, so its probabilities are the shares of {DRAWS} draws.")
    policy.doubts += caller.doubts
    policy.notes += [f"{name} leaves the action space, so its actions are clipped to that."] * bool(is_clipped)
    if known is not None and known[-1] - known[0] >= 2 * len(known):  # so far apart that they look like amounts
        unlogged = np.setdiff1d(chosen, known)
        if len(unlogged):
            policy.doubts.append(f"{name} chooses {listed(unlogged)}, but the log has {listed(known)}. {AMOUNTS}")
    return policy
