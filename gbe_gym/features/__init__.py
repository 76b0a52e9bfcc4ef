"""Feature maps: callables from a batch of observations to a `(T, n)` array, dense or SciPy sparse.

Any such callable will do. A sparse map of zeros and ones runs faster if it also has `n_features` and
`active(observations)`, the `(T, k)` column numbers of its ones.
"""

from typing import TYPE_CHECKING

from gbe_gym.data.exports import lazily

if TYPE_CHECKING:
    from gbe_gym.features.defaults import default_features
    from gbe_gym.features.smooth import RadialBasis, RandomFourier
    from gbe_gym.features.tabular import Aggregation, Lookup, OneHot
    from gbe_gym.features.tiles import TileCoding

__all__ = [
    "Aggregation",
    "Lookup",
    "OneHot",
    "RadialBasis",
    "RandomFourier",
    "TileCoding",
    "default_features",
]
_NAMES = {
    "gbe_gym.features.defaults": "default_features",
    "gbe_gym.features.smooth": "RadialBasis RandomFourier",
    "gbe_gym.features.tabular": "Aggregation Lookup OneHot",
    "gbe_gym.features.tiles": "TileCoding",
}
__getattr__, __dir__ = lazily(__name__, _NAMES)
