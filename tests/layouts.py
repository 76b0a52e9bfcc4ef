"""Random episodes, and the layouts that other libraries write them in."""

import json

import h5py
import numpy as np
import pandas as pd
import polars as pl

from gbe_gym import Transitions

LIMIT, GOAL = 14, 4
TARGET = np.tile([0.1, 0.9], (GOAL + 1, 1))


def corridor(seed, count=60, vectors=False):
    """Episodes, each a dict of lists with one more observation than steps. Action 1 mostly leads towards the goal."""
    rng, episodes = np.random.default_rng(seed), []
    for _ in range(count):
        states, actions = [0], []
        while states[-1] < GOAL and len(actions) < LIMIT:
            actions.append(int(rng.integers(2)))
            states.append(max(states[-1] + (1 if actions[-1] != (rng.random() < 0.1) else -1), 0))
        rewards = [10.0 if state == GOAL else -1.0 for state in states[1:]]
        drift = rng.normal(size=(len(states), 1)).cumsum(axis=0) / 20 + rng.normal()
        seen = np.column_stack([states + rng.normal(size=len(states)) / 50, drift]).tolist() if vectors else states
        episodes.append({"obs": seen, "actions": actions, "rewards": rewards, "terminated": states[-1] == GOAL})
    return episodes


def corridor_value(gamma=0.9):
    onward, moves = 0.9 * 0.9 + 0.1 * 0.1, np.zeros((GOAL, GOAL + 1))
    for state in range(GOAL):
        moves[state, [state + 1, max(state - 1, 0)]] = onward, 1 - onward
    return np.linalg.solve(np.eye(GOAL) - gamma * moves[:, :GOAL], 11 * moves[:, GOAL] - 1)[0]


def steps(episodes):
    """A dict for each step, with every kind of evidence."""
    return [
        {
            "episode": number,
            "t": t,
            "obs": one["obs"][t],
            "action": action,
            "reward": one["rewards"][t],
            "next_obs": one["obs"][t + 1],
            "terminated": (last := t + 1 == len(one["actions"])) and one["terminated"],
            "truncated": last and not one["terminated"],
        }
        for number, one in enumerate(episodes)
        for t, action in enumerate(one["actions"])
    ]


def transitions(episodes):
    names = ("obs", "action", "reward", "next_obs", "terminated", "truncated")
    return Transitions(*(np.array([row[name] for row in steps(episodes)]) for name in names), None, None)


def without(rows, *names):
    return [{name: value for name, value in row.items() if name not in names} for row in rows]


def plain(episodes):
    return without(steps(episodes), "episode", "t")


def ended(row):
    return row["terminated"] or row["truncated"]


def with_flags(episodes, **flags):
    """Each flag is a function of a plain row."""
    rows = [row | {f"_{name}": flag(row) for name, flag in flags.items()} for row in plain(episodes)]
    return [{name.lstrip("_"): v for name, v in row.items()} for row in without(rows, "terminated", "truncated")]


def d3rlpy_flags(episodes):
    return with_flags(episodes, terminals=lambda row: row["terminated"], episode_terminals=ended)


def scope_rl_flags(episodes):
    return with_flags(episodes, done=ended, terminal=lambda row: row["truncated"])


def shifted(episodes, by):
    rows = steps(episodes)
    flags = {name: np.roll([row[name] for row in rows], by).tolist() for name in ("terminated", "truncated")}
    return [row | {name: flags[name][t] and t - by >= 0 for name in flags} for t, row in enumerate(rows)]


def reset_rows(episodes):
    rows, found = plain(episodes), []
    for row, after in zip(rows, [*rows[1:], None], strict=True):
        found.append(row)
        if ended(row) and after:
            reset = {"obs": row["next_obs"], "next_obs": after["obs"], "reward": 0.0}
            found.append(row | reset | {"terminated": False, "truncated": False})
    return found


def rlds(episodes):
    return [
        {
            "observation": seen,
            "action": 0 if (last := t == len(one["actions"])) else one["actions"][t],
            "reward": 0.0 if last else one["rewards"][t],
            "is_first": t == 0,
            "is_last": last,
            "is_terminal": last and one["terminated"],
        }
        for one in episodes
        for t, seen in enumerate(one["obs"])
    ]


def interleaved(episodes):
    return sorted(steps(episodes), key=lambda row: row["t"])


def whole_episodes(episodes):
    return [one | {"truncated": not one["terminated"]} for one in episodes]


def rllib_batches(episodes):
    rows = steps(episodes)
    names = {"eps_id": "episode", "obs": "obs", "new_obs": "next_obs", "actions": "action", "rewards": "reward"}
    names |= {"terminateds": "terminated", "truncateds": "truncated"}
    parts = (rows[first : first + 25] for first in range(0, len(rows), 25))
    batches = ({theirs: [row[ours] for row in part] for theirs, ours in names.items()} for part in parts)
    return [{"type": "MultiAgentBatch", "policy_batches": {"default_policy": batch}} for batch in batches]


def as_arrays(rows):
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def save(rows, path):
    """In the format that the name gives."""
    match path.suffix:
        case ".csv":
            pd.DataFrame(rows).to_csv(path, index=False)
        case ".xlsx":
            pd.DataFrame(rows).to_excel(path, index=False)
        case ".json":
            pd.DataFrame(rows).to_json(path, double_precision=15)
        case ".jsonl":
            path.write_text("\n".join(map(json.dumps, rows)))
        case ".parquet":
            pl.DataFrame(rows).write_parquet(path)
        case ".npz":
            np.savez(path, **as_arrays(rows))
        case ".hdf5":
            with h5py.File(path, "w") as file:
                file.update(as_arrays(rows))
        case ".h5":  # a group for each episode
            with h5py.File(path, "w") as file:
                for number, row in enumerate(rows):
                    file.create_group(f"episode_{number}").update(row)
    return path
