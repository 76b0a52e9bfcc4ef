"""What there is to evaluate: environments, policies, features, transitions and logs.

Importing this package registers the `GBE...-v0` environments with Gymnasium.
"""

import gymnasium

from gbe_gym import policies
from gbe_gym.collection import collect
from gbe_gym.data.exports import lazily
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

__getattr__, __dir__ = lazily(__name__, {}, "envs", "features", "logs")  # which need numba or polars
