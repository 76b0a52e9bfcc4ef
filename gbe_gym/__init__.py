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

for _name, _entry_point in {
    "GBEToy-v0": "gbe_gym.envs.toy:ToyEnv",
    "GBEMountainCar-v0": "gbe_gym.envs.mountain_car:MountainCarEnv",
    "GBETwoState-v0": "gbe_gym.envs.two_state:TwoStateEnv",
    "GBEBaird-v0": "gbe_gym.envs.baird:BairdEnv",
    "GBECollision-v0": "gbe_gym.envs.collision:CollisionEnv",
    "GBERooms-v0": "gbe_gym.envs.rooms:RoomsEnv",
    "GBEHighVarianceRooms-v0": "gbe_gym.envs.rooms:HighVarianceRoomsEnv",
}.items():
    gymnasium.register(_name, entry_point=_entry_point)


def __getattr__(name: str) -> ModuleType:
    """Load the subpackages that need numba or polars when they are first used."""
    if name in ("envs", "features", "logs"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
