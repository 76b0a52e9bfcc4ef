"""Reading a saved model's settings without unpickling more than a policy needs, and without the old Gym.

Stable-Baselines3 before version 2 pickled Gym's spaces. It also wrote their attributes as text, which serves here.
"""

import json
import math
import os
import re
import zipfile
from typing import Any

import numpy as np
from gymnasium import spaces

NEEDED = ("policy_class", "policy_kwargs", "_last_obs", "_last_original_obs")
SPACES = ("observation_space", "action_space")


def stand_ins(path: str) -> dict[str, Any]:
    """SB3's `custom_objects`: None for each pickled setting that is not needed, and Gymnasium's spaces for Gym's."""
    with zipfile.ZipFile(path if os.path.isfile(path) else f"{path}.zip") as archive:
        saved = json.loads(archive.read("data"))
    pickled = {name: entry for name, entry in saved.items() if isinstance(entry, dict) and ":serialized:" in entry}
    found: dict[str, Any] = dict.fromkeys(pickled.keys() - {*NEEDED, *SPACES})
    for name in pickled.keys() & set(SPACES):
        if "'gym.spaces" in pickled[name][":type:"] and (space := _space(pickled[name])) is not None:
            found[name] = space
    return found


def _space(entry: dict[str, Any]) -> spaces.Space | None:
    """None where the text does not tell all."""
    if entry[":type:"].endswith(".Discrete'>"):
        return spaces.Discrete(int(entry["n"]), start=int(entry.get("start", 0)))
    if not entry[":type:"].endswith(".Box'>"):
        return None
    shape = tuple(entry.get("_shape") or entry["shape"])
    edges = []
    for text in (entry["low"], entry["high"]):
        numbers = np.array(re.findall(r"[-+]?(?:inf|\d+\.?\d*(?:e[-+]?\d+)?)", text), np.float64)
        if len(numbers) != math.prod(shape) and len(set(numbers)) > 1:
            return None
        edges.append(np.resize(numbers, shape).astype(entry["dtype"]))
    return spaces.Box(edges[0], edges[1], dtype=np.dtype(entry["dtype"]).type)
