"""Policies: the `Policy` type, the function that makes one of anything, and some that are ready made."""

from typing import TYPE_CHECKING

from gbe_gym.data.exports import lazily

if TYPE_CHECKING:
    from gbe_gym.policies.base import Policy
    from gbe_gym.policies.by_row import FromColumn
    from gbe_gym.policies.conversion import as_policy
    from gbe_gym.policies.ready_made import EpsilonGreedy, Fixed, Gaussian, Greedy, Softmax

__all__ = ["EpsilonGreedy", "Fixed", "FromColumn", "Gaussian", "Greedy", "Policy", "Softmax", "as_policy"]
_NAMES = {
    "gbe_gym.policies.base": "Policy",
    "gbe_gym.policies.by_row": "FromColumn",
    "gbe_gym.policies.conversion": "as_policy",
    "gbe_gym.policies.ready_made": "EpsilonGreedy Fixed Gaussian Greedy Softmax",
}
__getattr__, __dir__ = lazily(__name__, _NAMES)
