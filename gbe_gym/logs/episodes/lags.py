"""Actions and rewards that stand one row away from their step: settling that, and moving them back.

In ExORL, Dreamer and early d3rlpy a row holds the reward, and often the action, that led to its observation. So an
episode's first row has zeros there. Only that layout is read so unasked, since a real delay looks like any other lag.
"""

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.alignment import misalignments
from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.episodes.evidence import has_next
from gbe_gym.logs.fields import Fields, any_ending, size
from gbe_gym.logs.names import Names

MOVING_TOGETHER = {
    "actions": ("actions", "behavior_probs", "target_probs", "target_actions"),
    "rewards": ("rewards", "missing_rewards", "discounts", "outcomes"),
}
LEAST_CHANCE = 1e-6


def files_may_be_episodes(head: Fields) -> bool:
    """Whether each file begins with zeros for its action and its reward, and nothing else shows episodes."""
    firsts = np.flatnonzero(np.diff(head["file"], prepend=-1))
    ends_within = np.delete(any_ending(head), firsts - 1).any()
    unlabelled = not head.keys() & {"episode", "bundle"}
    return unlabelled and not ends_within and all(_are_zero(head, name)[firsts].all() for name in MOVING_TOGETHER)


def settle_lags(head: Fields, names: Names, found: Conventions) -> None:
    """`head` is in time order."""
    given, as_it_stands = names.lags, f"--column 'rewards={names.given.get('rewards', '')}[t]'"
    firsts = head["opens"] | head.get("episode_starts", np.append(False, any_ending(head)[:-1] & ~_stays_on(head)))
    starts = head["fresh"] | (firsts & ~head["opens"])
    blank = {name: bool(starts.any() and _are_zero(head, name)[starts].all()) for name in MOVING_TOGETHER}
    found.lags = {name: lag for name, lag in given.items() if lag}
    reason = None
    if found.lags:
        found.dummy_rows = all(lag > 0 and blank[name] for name, lag in found.lags.items())
    elif given or not blank["rewards"] or has_next(head) or (reason := _why_late(head, firsts, blank, found)) is None:
        return
    moved = " and ".join(found.columns[name] for name in found.lags)
    if not found.dummy_rows:
        found.note("lags", f"{moved} is moved by one row, as asked, so a row at the log's edge is left out.")
        return
    found.discounts_are_flags = bool(np.isin(head.get("discounts", 2), (0, 1)).all())
    found.remarks = [remark for remark in found.remarks if remark.kind != "order"]
    found.note(
        "lags",
        f"each step takes its {moved} from the row below, and an episode's last row gives its last observation alone, "
        + (f"since {reason}. {as_it_stands} reads the rows as they stand." if reason else "as asked."),
    )


def _why_late(head: Fields, firsts: np.ndarray, blank: dict[str, bool], found: Conventions) -> str | None:
    """The evidence, where the rewards at the starts are 0. Sets the lags if there is any."""
    lasts = np.append(firsts[1:], True)
    evidence = misalignments(head["observations"], head["actions"], head["rewards"], ~lasts) or []
    late = {one.field: one.evidence for one in evidence if one.lag > 0 and blank[one.field]}
    is_continuous = bool((batches.flatten(batches.take(head["actions"], slice(100))) % 1).any())
    if blank["actions"] and is_continuous and np.mean(_are_zero(head, "actions")[~firsts]) < 0.01:
        late.setdefault("actions", "each episode's first action is all zeros, and no other is")
    if "is_last" in head and head["rewards"][head["is_last"]].any() and head["rewards"][~head["is_last"]].any():
        late.setdefault("rewards", "each episode's first reward is 0, and its last row is paid")
    ends_blank = _beyond_chance(_are_zero(head, "actions"), lasts & any_ending(head))
    ends_paid = head["rewards"][lasts & any_ending(head)].any()  # or the last rows are blank throughout, as in RLDS
    if ends_blank and ends_paid and _beyond_chance(_are_zero(head, "rewards"), firsts):
        late.setdefault("rewards", "each episode's first reward and last action are 0")
    if not late:
        return None
    if blank["actions"] and not _are_zero(head, "actions")[lasts].all():
        late.setdefault("actions", "")  # zeros at the start, and real ones at the end
    found.lags, found.dummy_rows = dict.fromkeys(sorted({*late, "rewards"}), 1), True
    return next(iter(late.values()))


def _stays_on(head: Fields) -> np.ndarray:
    """For each row but the last, whether the next one has an end flag too."""
    return any_ending(head)[1:]


def _are_zero(head: Fields, name: str) -> np.ndarray:
    return ~np.any([batches.as_matrix(leaf).any(axis=1) for leaf in batches.leaves(head[name])], axis=0)


def _beyond_chance(zeros: np.ndarray, marked: np.ndarray) -> bool:
    return bool(marked.any() and zeros[marked].all() and np.mean(zeros) ** marked.sum() < LEAST_CHANCE)


def realigned(fields: Fields, conventions: Conventions) -> tuple[Fields, np.ndarray]:
    """Each step with its own action and reward, and the rows to keep. The two end flags must have been settled."""
    kept = np.ones(size(fields), bool)
    for name, lag in conventions.lags.items():
        kept[-1 if lag > 0 else 0] = False
        for moved in [field for field in fields if field.partition(":")[0] in MOVING_TOGETHER[name]]:
            fields[moved] = batches.apply(lambda leaf, lag=lag: np.roll(leaf, -lag, axis=0), fields[moved])
    if not conventions.dummy_rows:
        return fields, kept
    stops = np.append((fields["opens"] | fields.get("episode_starts", False))[1:], True)
    lasts = stops | ((fields["terminated"] | fields["truncated"]) & ~np.append(stops[1:], False))
    last_steps = np.append(lasts[1:], False) & ~lasts
    fields["terminated"] = fields["terminated"] | (last_steps & np.roll(fields["terminated"], -1))
    if conventions.discounts_are_flags and "discounts" in fields:
        fields["terminated"] |= last_steps & (fields.pop("discounts") == 0)
    fields["truncated"] = last_steps & ~fields["terminated"]
    following = batches.apply(lambda leaf: np.roll(leaf, -1, axis=0), fields["observations"])
    fields["next_observations"] = batches.choose(
        last_steps & fields["lacks_next"], following, fields["next_observations"]
    )
    fields["lacks_next"] = fields["lacks_next"] & ~last_steps
    return fields, ~lasts
