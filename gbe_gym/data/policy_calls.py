"""One checked interface over the three forms that a user's policy can take."""

from dataclasses import replace
from typing import Any

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.transitions import Source, Transitions, is_discrete

SUM_TOLERANCE = 1e-5  # float32 softmax outputs pass; rounded or mistaken rows do not
NO_RATIO = (
    "The actions are continuous, and {name} has no log_prob. A deterministic policy over continuous actions "
    "has no importance ratio. Smooth it with gbe_gym.policies.Gaussian(policy, std), or pass an object "
    "with sample(observations, rng) and log_prob(observations, actions). FQE and ModelBased take it as it is."
)


def checked(policy: Any, name: str) -> Any:
    """The policy itself, or a copy of its table once that has been checked."""
    if policy is None or callable(policy) or hasattr(policy, "log_prob"):
        return policy
    if not isinstance(policy, np.ndarray | list | tuple) or checks.numeric(policy, name).ndim != 2:
        hint = " Wrap a model in gbe_agents.sb3.SB3Policy." if hasattr(policy, "predict") else ""
        raise ValueError(
            f"{name} must be a (n_states, n_actions) table, a function from observations to probabilities, "
            f"or an object with sample and log_prob.{hint}"
        )
    table = np.array(policy, dtype=np.float64)
    _check_rows(table, name, checks.row_number)
    return table


def has_distribution(policy: Any) -> bool:
    return callable(policy) or isinstance(policy, np.ndarray)


def distribution(policy: Any, name: str, observations: batches.Batch, source: Source) -> np.ndarray:
    """The probabilities of all actions, shape (T, n_actions)."""
    if isinstance(policy, np.ndarray):
        return policy.take(state_numbers(observations, len(policy), f"the {name} table", source), axis=0)
    if not callable(policy):
        raise ValueError(f"{name} must give the probabilities of all actions: pass a table or a function.")
    given = policy._for_source(observations, source) if hasattr(policy, "_for_source") else policy(observations)
    probs = checks.numeric(given, name).astype(np.float64, copy=False)
    rows = batches.length(observations)
    if probs.ndim != 2 or len(probs) != rows:
        raise ValueError(
            f"{name} must return probabilities of shape ({rows}, n_actions) for a batch of {rows} "
            f"observations; got shape {probs.shape}. To turn a choice of actions into probabilities, "
            "use gbe_gym.policies.EpsilonGreedy."
        )
    _check_rows(probs, name, source.where)
    return probs


def state_numbers(observations: batches.Batch, size: int, what: str, source: Source) -> np.ndarray:
    """Discrete observations as row numbers of a table with `size` rows. A dict or tuple may hold the one number."""
    if batches.shapes(observations) not in ([()], [(1,)]):
        raise ValueError(f"{what} needs observations that are single whole numbers; use a function instead.")
    first = source.observation_start
    return _positions(batches.leaves(observations)[0].reshape(-1), first, size, "observations", what, source)


def action_numbers(actions: np.ndarray, size: int, name: str, source: Source) -> np.ndarray:
    return _positions(actions, source.action_start, size, "actions", name, source)


def probabilities(policy: Any, name: str, data: Transitions) -> np.ndarray:
    """The probability, or density, that the policy gives to each logged action."""
    actions, source = data.actions, data._source
    if hasattr(policy, "log_prob") and not (callable(policy) and is_discrete(actions)):
        return densities(policy, name, data.observations, actions, source)
    if actions.ndim != 1 or (actions.dtype.kind == "f" and (actions % 1).any()):
        raise ValueError(NO_RATIO.format(name=name))
    probs = distribution(policy, name, data.observations, source)
    taken = action_numbers(actions, probs.shape[1], name, source)
    return probs.take(np.arange(len(probs)) * probs.shape[1] + taken)


def densities(policy: Any, name: str, observations: batches.Batch, actions: np.ndarray, source: Source) -> np.ndarray:
    logs = checks.numeric(policy.log_prob(observations, actions), f"{name}.log_prob").astype(np.float64)
    if logs.shape not in ((len(actions),), (len(actions), 1)):
        raise ValueError(
            f"{name}.log_prob must return one number for each of {len(actions)} actions, summed over "
            f"an action's coordinates; got shape {logs.shape}."
        )
    logs = logs.reshape(-1)
    cause = "A density must be finite. Smooth a deterministic policy with gbe_gym.policies.Gaussian."
    checks.refuse(~(logs < 700), logs, f"{name}.log_prob", cause, source.where)
    return np.exp(logs)


def draw_actions(
    policy: Any, name: str, observations: batches.Batch, like: np.ndarray, source: Source, rng: np.random.Generator
) -> np.ndarray:
    """One action for each observation, with the shape of the logged actions `like`."""
    if is_discrete(like) and has_distribution(policy):
        sums = distribution(policy, name, observations, source).cumsum(axis=1)
        return (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1) + source.action_start
    if isinstance(policy, np.ndarray):
        raise ValueError(f"{name} is a table, but the logged actions are not single integers. Pass a function.")
    actions = policy.sample(observations, rng) if hasattr(policy, "sample") else policy(observations)
    actions = checks.numeric(actions.detach().cpu() if hasattr(actions, "detach") else actions, f"{name}'s actions")
    shape = (batches.length(observations), *like.shape[1:])
    if actions.shape != shape and not (actions.shape[:1] == shape[:1] and actions.size == np.prod(shape) == shape[0]):
        raise ValueError(
            f"{name} must return actions of shape {shape} for a batch of {shape[0]} observations, as in the log; "
            f"got shape {actions.shape}."
        )
    checks.finite(actions, f"an action of {name}", source.where)
    return actions.reshape(shape)


def has_ratio(policy: Any, actions: np.ndarray) -> bool:
    """Whether the policy gives a probability or a density to actions such as these."""
    if is_discrete(actions) or (actions.ndim == 1 and isinstance(policy, np.ndarray)):
        return True
    return hasattr(policy, "log_prob") and getattr(policy, "_has_density", True)


def at_rows(source: Source, rows: np.ndarray) -> Source:
    """The source of a selection of rows."""
    numbers = source.first_row + rows if source.rows is None else source.rows.take(rows, mode="clip")
    return replace(source, rows=numbers)


def _positions(values: np.ndarray, first: int, size: int, field: str, what: str, source: Source) -> np.ndarray:
    positions = values.astype(np.int64, copy=False)
    positions = positions - first if first else positions
    if len(values) == 1 and 0 <= positions.item() < size and positions.item() + first == values.item():
        return positions  # acting asks about one row at each step, where NumPy's reductions are slow
    fractional = values.dtype.kind == "f" and (values % 1).any()
    if fractional or (len(positions) and (positions.min() < 0 or positions.max() >= size)):
        bad = (positions < 0) | (positions >= size) | (values != positions + first)
        cause = f"That is outside {what}, which covers the whole numbers {first} to {first + size - 1}."
        checks.refuse(bad, values, field, cause, source.where)
    return positions


def _check_rows(probs: np.ndarray, name: str, where: checks.Where) -> None:
    if len(probs) == 1 and abs(sum(row := probs[0].tolist()) - 1) <= SUM_TOLERANCE and min(row) >= 0:
        return
    totals = probs @ np.ones(probs.shape[1])
    if not (np.abs(totals - 1) <= SUM_TOLERANCE).all() or (probs < 0).any():
        checks.finite(probs, f"a probability of {name}", where)
        checks.refuse(probs < 0, probs, f"a probability of {name}", "It cannot be negative.", where)
        bad = np.abs(totals - 1) > SUM_TOLERANCE
        checks.refuse(bad, totals, f"the sum of {name}'s probabilities", "Each row must sum to 1.", where)
