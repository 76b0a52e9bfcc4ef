"""The question being asked: whose value, under which discount, with which features."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_gym.data import checks, policy_calls
from gbe_gym.data.transitions import Transitions, columns, is_discrete, unchecked

TOLERANCE = 1e-6  # a column stored as float32 still equals its float64 setting


@dataclass(frozen=True, eq=False)
class PredictionTask:
    """`borrowed` names the settings that came from an environment. The data's own columns overrule those."""

    features: Any = None
    gamma: Any = None
    target: Any = None
    behavior: Any = None
    values: str = "state"
    interest: Any = None
    true_values: Any = None
    borrowed: tuple[str, ...] = ()
    horizon: int | None = None

    def __post_init__(self) -> None:
        if self.values not in ("state", "action"):
            raise ValueError(f'values must be "state" or "action"; got {self.values!r}.')
        if self.gamma is not None:
            checks.setting(self.gamma, "gamma", 0, 1, function=True)
        if self.interest is not None:
            checks.setting(self.interest, "interest", 0, function=True)
        for name in ("features", "true_values"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise ValueError(f"{name} must be a function of a batch of observations.")
        if self.values == "action" and not policy_calls.has_distribution(self.target):
            raise ValueError(
                "Action values need discrete actions and the whole target policy. "
                "Pass target= as a table, or as a function that returns the probabilities of all actions."
            )

    def complete(self, data: Transitions) -> Transitions:
        """The data with their discounts and probabilities filled in from the settings."""
        parts = {**columns(data), "discounts": self.discounts(data)}
        if self.target is not None and (data.target_probs is None or "target" not in self.borrowed):
            parts["target_probs"] = policy_calls.probabilities(self.target, "target", data)
        elif data.target_probs is None:
            raise ValueError("The data have no target_probs. Pass the target policy as target=, or with --target.")
        elif self.values == "action" and not agrees(self.target, "target", data):
            raise ValueError("target_probs are not those of the environment's target. Pass the target as target=.")
        if data.behavior_probs is None and self.behavior is not None and "behavior" not in self.borrowed:
            probs = parts["behavior_probs"] = policy_calls.probabilities(self.behavior, "behavior", data)
            cause = "The given behavior never takes this row's action, so it did not produce these data."
            checks.refuse(probs == 0, probs, "behavior_probs", cause, data._source.where)
        return unchecked(parts, data._source)

    def departs_from_environment(self, data: Transitions) -> bool:
        """Whether completed data are about another target or discount than the borrowed ones."""
        head = data[:512]
        if "gamma" in self.borrowed and self._conflicts(head).any():
            return True
        return "target" in self.borrowed and not agrees(self.target, "target", head)

    def _gamma(self, data: Transitions) -> np.ndarray:
        return checks.per_row(self.gamma, "gamma", len(data), 1, data._source.where, data.next_observations)

    def _conflicts(self, data: Transitions) -> np.ndarray:
        return (np.abs(data.discounts - self._gamma(data)) > TOLERANCE) & ~data.terminated

    def discounts(self, data: Transitions) -> np.ndarray:
        """Under a horizon, gamma alone decides, and is 1 by default."""
        if self.horizon is not None:
            return np.broadcast_to(1.0 if self.gamma is None else self._gamma(data), len(data))
        if data.discounts is None:
            if self.gamma is None:
                raise ValueError(
                    "There is no discount: pass gamma= (or --gamma), or give the data discounts. For the episode "
                    "return, pass horizon= (or --horizon)."
                )
            return np.broadcast_to(self._gamma(data), len(data))
        if self.gamma is not None and "gamma" not in self.borrowed:
            cause = "That differs from gamma. Leave out gamma, or remove the discounts from the data."
            checks.refuse(self._conflicts(data), data.discounts, "discounts", cause, data._source.where)
        return data.discounts


def agrees(policy: Any, name: str, data: Transitions) -> bool:
    """Whether the logged probabilities are this policy's."""
    logged = getattr(data, f"{name}_probs")
    return logged is None or bool(np.abs(logged - policy_calls.probabilities(policy, name, data)).max() <= TOLERANCE)


def require_discrete(data: Transitions, what: str) -> None:
    if not is_discrete(data.actions):
        raise ValueError(f"{what} needs discrete actions, held as integers. For continuous ones use Bounded.")
