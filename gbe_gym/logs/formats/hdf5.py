"""Reading HDF5: D4RL's flat arrays, d3rlpy's numbered ones, or a group for each episode."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gbe_gym.data.extras import require
from gbe_gym.logs.formats.arrays import array_sheets
from gbe_gym.logs.formats.records import Record, Unfolder
from gbe_gym.logs.names import STRUCTURED, Names, natural_order
from gbe_gym.logs.sheet import MOST_VALUES, Sheet


def hdf5_sheets(path: Path, names: Names) -> Iterator[Sheet]:
    """Rows are numbered from 0: the steps of flat arrays, and otherwise the episodes."""
    h5py = require("h5py", "hdf5")
    try:
        with h5py.File(path, "r") as file:
            _refuse_other_files(file, h5py, path)
            if any("pandas_type" in group.attrs for group in file.values() if group is not None):
                raise ValueError(f"{path} was written by pandas, which pickles parts. Pass the frame, or use Parquet.")
            if "num_episodes" in file and "columns" in file:
                count = int(file["num_episodes"][()])
                yield from _sheets((_d3rlpy_episode(file, n, path) for n in range(count)), count, names, path)
            elif groups := _episode_groups(file, names):
                episodes = ({n: a[()] for n, a in _arrays(group, names).items() if names.field(n)} for group in groups)
                yield from _sheets(episodes, len(groups), names, path)
            else:
                yield from array_sheets(_arrays(file, names), names, str(path))
    except OSError as error:
        raise ValueError(f"{path} is damaged, or is no HDF5 file ({error}).") from None


def _refuse_other_files(file: Any, h5py: Any, path: Path) -> None:
    """A log that someone hands over must not make us read other files."""
    linked = file.id.links.visit(lambda name, link: name if link.type == h5py.h5l.TYPE_EXTERNAL else None, info=True)
    name = linked.decode() if linked else file.visititems(_kept_elsewhere)
    if name:
        raise ValueError(f"{path}: {name} is kept in another file, and links are not followed. Copy its data in.")


def _kept_elsewhere(name: str, item: Any) -> str | None:
    return name if hasattr(item, "shape") and (item.is_virtual or item.external) else None


def _arrays(group: Any, names: Names) -> dict[str, Any]:
    """The datasets in a group and below it. Those below observations or actions are entries of a dict."""
    found = {}

    def visit(name: str, item: Any) -> None:
        top, *inner = name.split("/")
        if top == "next" and inner:
            top = f"next/{inner.pop(0)}"
        if hasattr(item, "shape"):
            found[top + "".join(f"{{{key}}}" for key in inner) if names.field(top) in STRUCTURED else name] = item

    group.visititems(visit)
    return found


def _episode_groups(group: Any, names: Names) -> list[Any]:
    """The groups that have rewards of their own, in the order of the numbers in their names."""

    def has_rewards(item: Any) -> bool:
        outcomes = [f"next/{name}" for name in item["next"]] if hasattr(item.get("next"), "keys") else []
        return any(names.field(name) == "rewards" for name in [*item, *outcomes])

    if has_rewards(group):
        return []
    ordered = sorted(group, key=natural_order)
    inner = [group[name] for name in ordered if hasattr(group.get(name), "keys")]
    return [one for item in inner for one in ([item] if has_rewards(item) else _episode_groups(item, names))]


def _d3rlpy_episode(file: Any, number: int, path: Path) -> Record:
    """An episode that did not terminate was cut off."""
    record: Record = {}
    for key in (name.decode() for name in file["columns"][()]):
        name = f"{key}_{number}"
        parts = list(itertools.takewhile(file.__contains__, (f"{name}_{j}" for j in itertools.count())))
        if name not in file and not parts:
            raise ValueError(f"{path}: {name} is missing, so the file is damaged.")
        record |= {f"{key}({j})": file[part][()] for j, part in enumerate(parts)} or {key: file[name][()]}
    terminated = bool(np.all(record.get("terminated")))
    return record | {"terminated": terminated, "truncated": not terminated}


def _sheets(episodes: Iterator[Record], count: int, names: Names, path: Path) -> Iterator[Sheet]:
    unfolder = Unfolder(names, str(path))
    held = []
    values = 0
    unfolder.bundled = True
    for done, episode in enumerate(episodes, 1):
        held.append({name: part.item() if isinstance(part, np.generic) else part for name, part in episode.items()})
        values += sum(map(np.size, episode.values()))
        if values >= MOST_VALUES or done == count:
            yield unfolder.sheet(held, range(done - len(held), done), done / count)._replace(episodic=True)
            held, values = [], 0
