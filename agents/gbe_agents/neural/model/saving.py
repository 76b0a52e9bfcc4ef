"""A learned model's file. A change to any record below needs a new `VERSION`, and a migration from the old ones."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from gbe_agents.archives import Decoder, Encoder, Fields, Format, opened, record
from gbe_agents.inference.evidence import Replay
from gbe_agents.neural.coverage import Coverage
from gbe_agents.neural.encoding import Encoding
from gbe_agents.neural.log import Encodings
from gbe_agents.neural.model.description import LogDescription
from gbe_agents.neural.model.dynamics import Dynamics
from gbe_agents.neural.model.fitting import FittedModel, HistoryTrial
from gbe_agents.neural.model.inputs import Inputs
from gbe_agents.neural.model.outcomes import Outcomes, Scale
from gbe_agents.neural.model.replay import Replayed
from gbe_agents.neural.model.simulator import Simulator
from gbe_agents.neural.model.timers import Timer
from gbe_agents.neural.model.walls import Walls
from gbe_agents.neural.networks import Ensemble, GatedEnsemble
from gbe_agents.neural.plant.columns import Columns
from gbe_agents.neural.plant.model import PlantLog, Replayer, Rival
from gbe_agents.neural.plant.regression import Regression
from gbe_agents.neural.plant.structures import Structure
from gbe_gym.data.files import PathLike
from gbe_gym.data.source import Source

VERSION = 3
RECORDS = {
    "model": record(FittedModel, "encodings simulator coverage history replayed halfway_error log updates is_settled"),
    "encodings": record(Encodings, "states actions like box features"),
    "encoding": record(Encoding, "smooth centre scale levels"),
    "simulator": record(Simulator, "dynamics outcomes"),
    "dynamics": record(Dynamics, "inputs levels network noise real_noise explained low high saturates"),
    "outcomes": record(
        Outcomes, "inputs sees_last reward potential ending shift offset onward last share_ending walls timer"
    ),
    "walls": record(Walls, "low high"),
    "timer": record(Timer, "steps limits chance reward"),
    "inputs": record(Inputs, "smooth history longest_rest centre scale state_width action_width"),
    "scale": record(Scale, "centre spread low high"),
    "perceptrons": record(Ensemble, "members normed layers"),
    "gated networks": record(GatedEnsemble, "members layers"),
    "coverage": record(Coverage, "reference reach"),
    "history": record(HistoryTrial, "steps gain"),
    "replayed": record(Replayed, "logged members picture chance"),
    "picture": record(Replay, "logged_paths predicted_paths logged_returns predicted_returns steps names"),
    "log": record(
        LogDescription, "steps episodes terminations checksum source starts like_actions time_limit rare_endings"
    ),
    "source": record(
        Source,
        "name observation_start action_start action_labels observation_labels observation_names observation_space "
        "action_space",
    ),
    "plant": record(Replayer, "columns log dynamics rewards structure rivals"),
    "plant structure": record(Structure, "rates delays pays_for_the_past"),
    "plant rival": record(Rival, "structure dynamics rewards"),
    "plant columns": record(Columns, "inside outside labels actions low high whole"),
    "plant log": record(PlantLog, "now after actions rewards ages is_whole like source"),
    "plant regression": record(Regression, "centre scale terms slopes layers used"),
}
ADDED_IN_2: dict[str, Fields] = {"outcomes": {"timer": None}, "replayed": {"chance": 0.0}}


def _migrated(name: str, fields: Fields, version: int) -> Fields:
    if version < 2:
        fields = fields | ADDED_IN_2.get(name, {})
    if version < 3 and name == "plant":
        fields = fields | {"structure": Structure(rates=(1, 0.5, 0.2, 0.1, 0.05, 0.025)), "rivals": []}
    return fields


MODEL = Format("model", VERSION, RECORDS, _migrated)


def save(model: FittedModel | Replayer, path: PathLike) -> None:
    encoder = _ModelEncoder(MODEL)
    encoder.write(path, model=encoder.encode(model, "model"))


def load(path: PathLike) -> FittedModel | Replayer:
    with opened(path, "model") as archive:
        decoder = _ModelDecoder(MODEL, archive, path)
        model = decoder.decode(decoder.document["model"])
        if not isinstance(model, FittedModel | Replayer):
            raise TypeError("it holds no model")
        return model


class _ModelEncoder(Encoder):
    def encode_object(self, value: Any, name: str) -> Any:
        match value:
            case torch.Tensor():
                return {"tensor": self.encode(value.detach().cpu().numpy(), name)}
            case spaces.Box():
                return {"box": self.encode([value.low, value.high], name)}
            case spaces.Discrete():
                return {"discrete": [int(value.n), int(value.start)]}
            case spaces.MultiDiscrete():
                return {"multi-discrete": self.encode([value.nvec, value.start], name)}
            case spaces.MultiBinary():
                return {"multi-binary": np.asarray(value.n).tolist()}
            case spaces.Dict():
                return {"dict space": self.encode(list(value.spaces.items()), name)}
            case spaces.Tuple():
                return {"tuple space": self.encode(list(value.spaces), name)}
        return super().encode_object(value, name)


class _ModelDecoder(Decoder):
    def decode(self, node: Any) -> Any:
        match node:
            case {"tensor": array}:
                return torch.from_numpy(self.decode(array))
            case {"box": edges}:
                low, high = self.decode(edges)
                return spaces.Box(low, high, dtype=low.dtype.type)
            case {"discrete": [count, start]}:
                return spaces.Discrete(count, start=start)
            case {"multi-discrete": parts}:
                counts, starts = self.decode(parts)
                return spaces.MultiDiscrete(counts, dtype=counts.dtype.type, start=starts)
            case {"multi-binary": shape}:
                return spaces.MultiBinary(shape)
            case {"dict space": pairs}:
                return spaces.Dict(self.decode(pairs))
            case {"tuple space": parts}:
                return spaces.Tuple(self.decode(parts))
        return super().decode(node)
