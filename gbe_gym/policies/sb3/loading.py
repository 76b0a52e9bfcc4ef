"""What makes up a policy, from a live model or a saved one of any algorithm.

SB3's files are partly pickled, so they must come from someone you trust.
"""

import os
import pickle
import re
import zipfile
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy.spatial.distance import cdist
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_of
from gbe_gym.policies.sb3.old_files import stand_ins

_DROPPED_ARGUMENTS = ("device", "sde_net_arch", "optimizer_class", "optimizer_kwargs")
COMPARED_ROWS = 2048  # of a log, in the search for signs of lost statistics
_CURE = (
    "Pass the VecNormalize, or the file that it was saved to, as normalize= or --normalize. If it left the "
    "observations alone, pass normalize=False or --normalize none."
)


class PolicyParts(NamedTuple):
    """`settings` holds the model's attributes, and `weights` the policy's."""

    settings: dict[str, Any]
    weights: dict[str, Any]
    normalize: VecNormalize | None = None


def parts_of(model: Any) -> PolicyParts:
    if isinstance(model, BaseAlgorithm):
        settings = vars(model) | {"policy_class": type(model.policy)}
        return PolicyParts(settings, model.policy.state_dict(), model.get_vec_normalize_env())
    if not isinstance(model, str | os.PathLike):
        raise ValueError(f"Expected a Stable-Baselines3 model, or the path of one; got {type(model).__name__}.")
    weights: Any
    try:
        saved, weights, _ = load_from_zip_file(
            os.fspath(model), device="cpu", custom_objects=stand_ins(os.fspath(model))
        )
        if saved is None or not isinstance(saved["policy_class"], type):
            raise KeyError("policy_class")
        return PolicyParts(saved, weights["policy"])
    except (ImportError, AttributeError) as error:
        cure = "Install or import it."
        if "'gym" in str(error):
            cure = "It was saved under Gym. Run pip install gym shimmy, load it with SB3, and save it again."
        raise ValueError(f"{model} needs code that cannot be imported here ({error}). {cure}") from None
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise ValueError(f"{model} is not a model saved by Stable-Baselines3.") from None


def refuse_unfit(kind: type) -> None:
    """Raise an error unless policies of this class are functions of the observation."""
    if is_recurrent(kind):
        raise ValueError("A recurrent policy depends on history, so it is no function of the observation.")
    _refuse_masked(kind)


def is_recurrent(kind: type) -> bool:
    return any("Recurrent" in base.__name__ or "Lstm" in base.__name__ for base in kind.__mro__)


def is_ars(kind: type) -> bool:
    return any(base.__name__ == "ARSPolicy" for base in kind.__mro__)


def _renamed(weights: dict[str, Any], wanted: list[str]) -> dict[str, Any]:
    """Version 1 had one features extractor, and ARS's linear policy had no sequence of layers."""
    missing = [name for name in wanted if name not in weights]
    earlier = {name: re.sub(r"^(pi|vf)_(?=features_extractor)|(?<=^action_net\.)0\.", "", name) for name in missing}
    renamed = {name: weights[old] for name, old in earlier.items() if old in weights}
    return renamed | {name: one for name, one in weights.items() if name in wanted or name not in earlier.values()}


def _refuse_masked(kind: type) -> None:
    if any("Maskable" in base.__name__ for base in kind.__mro__):
        raise ValueError(
            "MaskablePPO's choice depends on action masks, which are not in the observation. Pass a function that "
            "works out the masks and returns the probabilities."
        )


def built(parts: PolicyParts) -> Any:
    """A new policy with the same weights. `deepcopy` fails during training, when a policy holds tensors of a graph."""
    settings, kind = parts.settings, parts.settings["policy_class"]
    _refuse_masked(kind)
    arguments = {name: value for name, value in settings["policy_kwargs"].items() if name not in _DROPPED_ARGUMENTS}
    if issubclass(kind, ActorCriticPolicy):
        arguments |= {"use_sde": settings["use_sde"], "ortho_init": False}  # the weights are overwritten anyway
    try:
        if not is_ars(kind):
            arguments["lr_schedule"] = lambda _: 0.0
        if isinstance(layers := arguments.get("net_arch"), list) and layers and isinstance(layers[0], dict):
            arguments["net_arch"] = layers[0]  # as version 1 wrote it
        policy = kind(settings["observation_space"], settings["action_space"], **arguments)
        policy.load_state_dict(_renamed(parts.weights, list(policy.state_dict())))
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"A {kind.__name__} cannot be copied ({error}). Pass a function that calls it.") from None
    if not (
        isinstance(policy, ActorCriticPolicy)
        or is_ars(kind)
        or any(hasattr(policy, n) for n in ("q_net", "quantile_net", "actor"))
    ):
        raise ValueError(f"It is not known how a {kind.__name__} acts. Pass a function that calls it.")
    policy.set_training_mode(False)
    return policy


def saved_normalizer(path: str | os.PathLike[str]) -> VecNormalize:
    with open(path, "rb") as file:
        try:
            normalize = pickle.load(file)
        except (pickle.UnpicklingError, EOFError, LookupError, ValueError):
            normalize = None
    if not isinstance(normalize, VecNormalize):
        raise ValueError(f"{path} is not a file written by VecNormalize.save.")
    return normalize


def doubt_normalization(settings: dict[str, Any], name: str, observations: batches.Batch = None) -> str | None:
    """For a model with no statistics at hand: an error if it surely needs them, and a warning if it may.

    A model keeps its last observation both raw and as the policy saw it. An on-policy one keeps the raw one only
    under VecNormalize. An off-policy one otherwise keeps the observation before. So there the sign is that the one
    that it saw is no real observation: it is outside the space, or far from typical `observations`.
    """
    raw, seen, space = (settings.get(key) for key in ("_last_original_obs", "_last_obs", "observation_space"))
    if raw is None or seen is None or not any(leaf.dtype.kind == "f" for leaf in batches.leaves(seen)):
        return None
    if isinstance(space, spaces.Box) and raw.shape == seen.shape:
        outside = [((one < space.low - 1e-3) | (one > space.high + 1e-3)).any() for one in (raw, seen)]
        if raw.dtype != seen.dtype or (outside[1] and not outside[0] and "buffer_size" not in settings):
            raise ValueError(f"{name} was trained under VecNormalize, and acts wrongly without its statistics. {_CURE}")
    else:
        outside = [False, False]
    one = batches.flatten(raw)
    other = batches.flatten(seen)
    likely = "buffer_size" not in settings or one.shape != other.shape or outside == [False, True]
    if not (likely or (observations is not None and _stands_out(other, one, batches.flatten(observations)))):
        return None
    return (
        f"{name} seems to have been trained under VecNormalize, and then acts wrongly without its statistics. {_CURE}"
    )


def _stands_out(seen: np.ndarray, raw: np.ndarray, typical: np.ndarray) -> bool:
    """Whether most of `seen` are much farther from their nearest typical row than `raw` are, and than those rows."""
    typical = sample_of(typical, COMPARED_ROWS)
    varying = typical.std(axis=0) > 1e-9
    half = len(typical) // 2
    if typical.shape[1] != seen.shape[1] or not varying.any():
        return False

    def nearest(points: np.ndarray, others: np.ndarray) -> np.ndarray:
        return cdist(points[:, varying], others[:, varying], "seuclidean", V=typical.var(axis=0)[varying]).min(axis=1)

    usual = np.quantile(nearest(typical[:half], typical[half:]), 0.9)
    return bool(np.mean(nearest(seen, typical) > 3 * np.maximum(nearest(raw, typical), usual)) > 0.5)
