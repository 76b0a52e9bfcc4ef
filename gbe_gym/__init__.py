"""What there is to evaluate: environments, policies, features, transitions and logs.

Importing this package registers the `GBE...-v0` environments with Gymnasium.
"""

import importlib
from types import ModuleType

import gymnasium

from gbe_gym import policies
from gbe_gym.collection import collect
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions

__version__ = "0.3.0"
__all__ = ["Source", "Transitions", "collect", "envs", "features", "logs", "policies"]

for _name, _module, _vector in (
    ("Toy", "toy", "toy"),
    ("MountainCar", "mountain_car", "mountain_car"),
    ("TwoState", "two_state", "two_state"),
    ("Baird", "baird", "baird"),
    ("Collision", "collision", "collision"),
    ("Rooms", "rooms", "rooms"),
    ("HighVarianceRooms", "rooms", "high_variance_rooms"),
):
    gymnasium.register(
        f"GBE{_name}-v0", f"gbe_gym.envs.{_module}:{_name}Env", vector_entry_point=f"gbe_gym.envs.vector:{_vector}"
    )


def __getattr__(name: str) -> ModuleType:
    """Load the subpackages that need numba or polars when they are first used."""
    if name in ("envs", "features", "logs"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
