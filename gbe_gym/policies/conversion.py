"""The one function that turns anything into a `Policy`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gbe_gym.data.randomness import globals_seeded_from
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import is_frame, is_instance
from gbe_gym.policies.base import Policy, PolicyLike
from gbe_gym.policies.example import Example
from gbe_gym.policies.kinds import Untried
from gbe_gym.policies.results import checked_table
from gbe_gym.policies.tables import ByState, Table


def as_policy(policy: PolicyLike, data: Transitions | Example | None, name: str = "target") -> Policy:
    """Turn a policy in any form into a `Policy`, by trying it on a few rows.

    `evaluate`, `rank`, `collect` and `GBEAgent` call this for you. Call it yourself to see how a policy is read.

    Args:
        policy: A table, a function, a torch module, an object with `predict` or `predict_proba`, an object with
            `sample` and `log_prob`, a Stable-Baselines3 model, or the path of a file that holds one.
        data: The transitions that it is for. With None its form is checked, and it is tried later.
        name: What messages call it.

    Examples:
        >>> data = Transitions([0, 1], [1, 0], [0.0, 1.0], [1, 0], [False, True], [False, False], None, None)
        >>> as_policy(lambda states: states > 0, data).distribution(data.observations)
        array([[1., 0.],
               [0., 1.]])
    """
    if isinstance(policy, Policy) and not isinstance(policy, Untried):
        return policy
    given = policy.given if isinstance(policy, Untried) else _opened(policy, name)
    if data is None:
        return Untried(given, name)
    example = Example.of_log(data) if isinstance(data, Transitions) else data
    return _tried(given, name, example)


def table_of(policy: Policy) -> Table | None:
    """The table that a policy was given as, if any."""
    return _as_table(policy.given)


def _as_table(given: object) -> Table | None:
    if isinstance(given, np.ndarray):
        return Table(given)
    return given if isinstance(given, Table) else None


def _opened(given: Any, name: str) -> object:
    """With a table checked and copied."""
    if isinstance(given, Table):
        return given
    if is_frame(given):
        return _from_frame(given, name)
    if isinstance(given, Mapping):
        return Table.of_dict(given, name)
    if isinstance(given, np.ndarray | list | tuple) or is_instance(given, "torch", "Tensor"):
        return checked_table(given, name)
    from gbe_gym.policies import forms

    return forms.opened(given, name)


def _from_frame(frame: Any, name: str) -> Table:
    """A pandas index that does more than count the rows names the states."""
    states = list(getattr(frame, "index", range(len(frame))))
    counts_rows = states == list(range(len(frame)))
    return Table(checked_table(frame.to_numpy(), name), None if counts_rows else states, list(frame.columns))


def _tried(given: Any, name: str, example: Example) -> Policy:
    if (table := _as_table(given)) is None:
        from gbe_gym.policies import forms

        with globals_seeded_from(np.random.default_rng(0)):
            return forms.tried(given, name, example)
    if example.logged_actions.ndim != 1:
        raise ValueError(f"{name} is a table, but the logged actions are not single integers. Pass a function.")
    by_state = ByState(given, table, name, example)
    by_state.distribution(example.observations, example.where)
    return by_state
