"""The forms of a policy that are more than a table in memory: files, functions, models and a log's columns."""

import copy
import inspect
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from gbe_gym.data.extras import require
from gbe_gym.data.showing import as_logged
from gbe_gym.data.types import is_instance
from gbe_gym.policies.base import Policy
from gbe_gym.policies.by_row import FromColumn, RowProbabilities, column_of
from gbe_gym.policies.choosers import Recurrent, Sampling
from gbe_gym.policies.example import Example
from gbe_gym.policies.functions import from_classifier, from_function, from_rows
from gbe_gym.policies.network_files import SUFFIXES, Exported, NetworkFile
from gbe_gym.policies.ranges import doubts_on_scale
from gbe_gym.policies.ready_made import EpsilonGreedy
from gbe_gym.policies.results import Result
from gbe_gym.policies.table_files import read_table

if TYPE_CHECKING:
    from gbe_gym.policies.sb3.policy import SB3Policy

MASK = "action_mask"  # the entry of an observation that says which actions are allowed
FORMS = (
    "a (n_states, n_actions) table, a function of the observations, a torch module, an object with predict or "
    "predict_proba, an object with sample and log_prob, or the path of a saved one"
)


def opened(given: Any, name: str) -> object:
    """With a file read, and a model of Stable-Baselines3 frozen."""
    if isinstance(given, str | os.PathLike):
        return _from_file(Path(given), name)
    if isinstance(given, FromColumn):
        return given
    if is_instance(given, "torch.export", "ExportedProgram"):
        return Exported(given.module())
    if is_instance(given, "torch.fx", "GraphModule"):
        return Exported(given)
    if is_instance(given, "sb3_contrib.common.maskable.policies", "MaskableActorCriticPolicy"):
        raise ValueError(f"{name} needs its action mask. Pass a function that calls its predict with action_masks.")
    model = getattr(given, "__self__", given)
    if is_instance(model, "sb3_contrib", "MaskablePPO") and MASK in getattr(model.observation_space, "spaces", ()):
        return partial(_masked_probabilities, copy.deepcopy(model.policy))
    if is_instance(model, "stable_baselines3.common.base_class", "BaseAlgorithm"):
        if model is given:
            return _sb3_policy(model)
        if given.__name__ == "predict":  # which explores at the model's own rate
            return _sb3_policy(model, getattr(model, "exploration_rate", 0.0))
    if not (callable(given) or any(hasattr(given, one) for one in ("log_prob", "predict", "predict_proba"))):
        raise ValueError(f"{name} must be {FORMS}; got {type(given).__name__}.")
    return given


def _masked_probabilities(network: Any, observations: dict[str, np.ndarray]) -> object:
    network.set_training_mode(False)
    masks = observations[MASK].astype(bool)
    return network.get_distribution(network.obs_to_tensor(observations)[0], masks).distribution.probs


def _from_file(path: Path, name: str) -> object:
    if not path.is_file():
        raise ValueError(f"{name}: there is no such file as {path}. A policy must be {FORMS}.")
    if path.suffix.lower() == ".zip":
        return _sb3_policy(path)
    if path.suffix.lower() in SUFFIXES:
        return NetworkFile(path)
    return read_table(path, name)


def _sb3_policy(model: Any, epsilon: float = 0.0) -> "SB3Policy":
    require("stable_baselines3", "sb3")
    from gbe_gym.policies.sb3.policy import SB3Policy

    return SB3Policy(model, epsilon)


def tried(given: Any, name: str, example: Example) -> Policy:
    if isinstance(given, FromColumn):
        if example.table is None:
            raise ValueError(
                f"{name} is a column of a log, and these data have none. Pass a file or a frame to evaluate."
            )
        if given.actions is None:
            return RowProbabilities(given, name, example.table)
        return from_rows(given, Result(column_of(given, example.table)), name, example)
    if is_instance(given, "gbe_gym.policies.sb3.policy", "SB3Policy"):
        return _from_sb3(given, name, example)
    if isinstance(given, EpsilonGreedy) and not callable(given.action):
        first = example.source.observation_start
        return from_function(given, lambda states: given._from_list(states, first), name, example)
    if hasattr(given, "log_prob") and not (callable(given) and example.discrete):
        sampling = Sampling(given, name, example)
        sampling.log_prob(example.observations, example.logged_actions[np.zeros(example.rows, np.int64)])
        return sampling
    if hasattr(given, "predict_proba"):
        return from_classifier(given, name, example)
    if _has_memory(predict := getattr(given, "predict", given), example):
        recurrent = Recurrent(given, name, predict, example)
        recurrent.act(example.observations, np.random.default_rng(0))
        return recurrent
    is_plain_function = callable(given) and not is_instance(given, "torch.nn", "Module")
    policy = from_function(given, given if is_plain_function else predict, name, example)
    policy.notes += given.notes if isinstance(given, NetworkFile) else []
    if not example.discrete and (isinstance(given, NetworkFile | Exported) or is_instance(given, "torch.nn", "Module")):
        policy.doubts += doubts_on_scale(policy, example, name)
    return policy


def _from_sb3(given: "SB3Policy", name: str, example: Example) -> Policy:
    space = given._space
    if given._has_memory:
        policy: Policy = Recurrent(given, name, given._predict, example)
    elif isinstance(space, spaces.Discrete) or not given._has_density:
        policy = from_function(given, given, name, example)
    else:
        policy = Sampling(given, name, example, (space.low, space.high) if isinstance(space, spaces.Box) else None)
    policy.act(example.observations, np.random.default_rng(0))
    policy.doubts = given._frozen.doubts  # the same list, to which later observations may add
    return policy


def _has_memory(predict: Callable[..., Any], example: Example) -> bool:
    """Whether this is Stable-Baselines3's `predict`, and hands back a state."""
    try:
        takes_state = {"state", "episode_start"} <= inspect.signature(predict).parameters.keys()
    except (TypeError, ValueError):  # compiled functions have no signature
        return False
    if not takes_state:
        return False
    observations = as_logged(example.observations, example.source)
    result = predict(observations, state=None, episode_start=np.ones(example.rows, bool))
    return isinstance(result, tuple) and result[1] is not None
