"""Feature maps: callables from a batch of observations to a `(T, n)` array, dense or SciPy sparse.

Any such callable will do. A sparse map of zeros and ones runs faster if it also has `n_features` and
`active(observations)`, the `(T, k)` column numbers of its ones.
"""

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
