"""Reading Minari datasets. Rows are numbered from 0."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.extras import require
from gbe_gym.data.remarks import Remark
from gbe_gym.logs.names import Names, check_width, spread
from gbe_gym.logs.sheet import Sheet, rows_at_once

MINARI_ID = "minari:"


def minari_sheets(path: Any, names: Names) -> Iterator[Sheet]:
    """An episode of T steps has T + 1 observations and infos; a step's info is the one that follows it."""
    minari = require("minari", "minari")
    if isinstance(path, minari.MinariDataset):
        dataset, path = path, path.id
    elif str(path).startswith(MINARI_ID):
        dataset = minari.load_dataset(path.as_posix().removeprefix(MINARI_ID))
    else:
        dataset = minari.MinariDataset(path / "data" if (path / "data").is_dir() else path)
    done, held, count = 0, [], 0
    texts: dict[str, set[str]] = {}
    for number, episode in enumerate(_episodes(dataset, path), 1):
        held.append(_episode_columns(episode, texts, f"{path}, episode {episode.id}"))
        count += len(episode.rewards)
        width = sum(column[0].size for column in held[-1].values())
        check_width(width, str(path))
        if count >= rows_at_once(width) or number == dataset.total_episodes:
            if any(part.keys() != held[0].keys() for part in held):
                raise ValueError(f"{path}: the episodes' infos have different keys. Record the same ones in each.")
            remarks = tuple(_about_text(path, name, len(values) > 1) for name, values in texts.items())
            rows = done + np.arange(count)
            share = number / dataset.total_episodes
            yield Sheet(batches.concatenate(held), rows, share, remarks=remarks)
            done = done + count
            held = []
            count = 0
    if done != dataset.total_steps:
        raise ValueError(
            f"{path}: the episodes hold {done:,} steps, but the dataset claims {dataset.total_steps:,}. "
            'Minari\'s Arrow back end can split long episodes wrongly; save it with data_format="hdf5".'
        )


def _episodes(dataset: Any, path: Path) -> Iterator[Any]:
    done = 0
    try:
        for episode in dataset.iterate_episodes():
            yield episode
            done += 1
    except (AssertionError, LookupError, OSError, ValueError) as error:
        raise ValueError(f"{path}, episode {done}: Minari cannot read it ({error!r}). Record it again.") from None


def _about_text(path: Path, name: str, varies: bool) -> Remark:
    text = f"{path}: {name} is text, and is left out."
    more = " It varies, so if the task or the policies depend on it the value is biased. Code it as numbers."
    return Remark(f"text:{name} {varies}", text + more * varies, doubt=varies)


def _episode_columns(episode: Any, texts: dict[str, set[str]], place: str) -> dict[str, np.ndarray]:
    """`texts` gains up to two of the values of each entry that is text."""
    steps = len(episode.rewards)
    infos = episode.infos or {}
    observations: dict[str, np.ndarray] = {}
    for name, values in spread("observations", episode.observations, numbered=False):
        if len(values) != steps + 1:
            raise ValueError(
                f"{place}: there are {len(values)} observations for {steps} steps. Minari keeps one more than the "
                "steps, so the episode is incomplete. Record it again, or leave it out."
            )
        if isinstance(values[0], str | bytes):
            texts[name] = set(sorted(texts.get(name, set()) | set(values))[:2])
        else:
            observations |= {name: np.asarray(values[:-1]), f"next_{name}": np.asarray(values[1:])}
    parts = observations | {
        "actions": episode.actions,
        "rewards": episode.rewards,
        "terminated": episode.terminations,
        "truncated": episode.truncations,
        "episode_starts": np.arange(steps) == 0,
    }
    for key, values in infos.items():
        if isinstance(values, np.ndarray) and values.ndim == 1 and len(values) in (steps, steps + 1):
            ours = key == "discount" and "behavior_prob" in infos  # other environments mean other things by it
            parts["discounts" if ours else f"infos/{key}"] = values[-steps:]
    return {name: array for field, batch in parts.items() for name, array in spread(field, batch, numbered=False)}
