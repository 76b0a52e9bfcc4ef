"""Settling which rows belong together, and in what order, from a log's first rows."""

import re
from collections.abc import Callable

import numpy as np

from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.episodes.evidence import (
    CLEAR,
    FEWEST_PAIRS,
    Pairs,
    Trajectory,
    has_next,
    meets,
    pairs_by_id,
    pairs_by_lag,
)
from gbe_gym.logs.episodes.steps import is_one, unit_of
from gbe_gym.logs.fields import Fields, any_ending, size

MOST_LANES = 64
ENOUGH = 0.9  # of the rows, that follow from the one before
_LIKE_AN_ID = re.compile(r"episode|traj|rollout|patient|stay|subject|session|user|^ep|^run|^env|id$", re.IGNORECASE)
CURE = "Put the rows in time order, or name the id and the step with --column episode=NAME --column step=NAME."


def settle_order(head: Fields, labels: dict[str, np.ndarray], episodic: bool, found: Conventions) -> None:
    """`labels` holds the unused columns that could be ids, and `episodic` says that bundles are episodes."""
    if "episode" not in head and found.ends != "step" and not found.by_file:
        found.by_bundle = episodic
        if not episodic:
            _find_trajectories(head, labels, found)


def _find_trajectories(head: Fields, labels: dict[str, np.ndarray], found: Conventions) -> None:
    ended = any_ending(head)
    trajectory = None if has_next(head) else Trajectory(head)
    fit, certain = _measure(head, trajectory)

    def score(pairs: Pairs) -> float:
        going = ~ended[pairs[0]]
        return fit(pairs[0][going], pairs[1][going]) if going.sum() > 0.3 * np.sum(~ended) else -np.inf

    def score_as_id(ids: np.ndarray, steps: np.ndarray | None) -> float:
        """Any column that depends on the state makes its rows alike. So unless the endings close its groups, as they
        do an episode's, only what the order of the rows adds to that likeness counts."""
        pairs = pairs_by_id(ids, head["file"])
        if certain:
            return max(score(pairs), score(pairs_by_id(ids, head["file"], steps)))
        if ended.any() and ended[pairs[0]].sum() <= (1 - ENOUGH) * ended.sum():
            return score(pairs)
        shuffled = pairs_by_id(ids, head["file"], np.random.default_rng(0).random(len(ids)))
        return score(pairs) - max(score(shuffled), 0)

    as_is = score(pairs_by_lag(head, 1))
    widths = np.unique(np.bincount(_ranks(head["bundle"]))[:-1]) if "bundle" in head else np.zeros(0, int)
    if ended.mean() > 0.95 or size(head) < 4:
        return
    for name, ids in labels.items():
        if not certain and _are_interleaved_episodes(pairs_by_id(ids, head["file"]), ended):
            _take_id(name, "only the last row of each of its values ends an episode", found)
            return
    best: tuple[float, str | int] = as_is, 1
    may_guess = certain or not found.is_stream
    if may_guess and not (certain and as_is >= 0.999):
        # Where steps are the only evidence, sorting by them would make any column look like an id.
        steps = head.get("step") if has_next(head) else None
        by_label = [(score_as_id(ids, steps), name) for name, ids in labels.items()]
        lags = sorted(
            {*range(2, min(MOST_LANES, size(head) // 3) + 1), *(int(w) for w in widths[:1] if 1 < w < size(head))}
        )
        by_lag = [(score(pairs_by_lag(head, lag)), lag) for lag in lags if not certain or as_is < ENOUGH]
        top = max([as_is, *(value for value, _ in [*by_label, *by_lag])])
        good = top >= ENOUGH and as_is < ENOUGH if certain else top > max(1.5 * as_is, 0) + CLEAR
        best = next(one for one in [*by_label, *by_lag] if one[0] >= 0.97 * top) if good else best
    if isinstance(best[1], str):
        _take_id(best[1], "its rows follow from one another, and the file's do not", found)
    elif best[1] > 1:
        found.lanes = best[1]
        text = f"each row follows from the one {best[1]} above, so they are read as {best[1]} environments in turn."
        if certain or best[1] in widths:
            found.note("lanes", text)
        else:
            found.doubt("lanes", f"{text} They are not in time order, and only their likeness shows it. {CURE}")
    else:
        _find_runs(head, labels, ended, found)
        if trajectory is not None and not (certain and as_is >= ENOUGH) and not (found.by_bundle or found.id_column):
            _doubt_the_order(head, trajectory, ended, certain, found)


def _are_interleaved_episodes(pairs: Pairs, ended: np.ndarray) -> bool:
    """Whether groups of scattered rows lead up to the endings, and never go on after one."""
    before, after = pairs
    closes_many = ended[after].sum() >= max(FEWEST_PAIRS, ended.sum() / 2)
    return bool(closes_many and not ended[before].any() and np.mean(after - before > 1) > 0.5)


def _measure(head: Fields, trajectory: Trajectory | None) -> tuple[Callable[[np.ndarray, np.ndarray], float], bool]:
    """How well rows follow from others, by the best evidence at hand; and whether that is a share, and so certain."""
    if trajectory is None:
        return lambda before, after: float(meets(head, before[:8000], after[:8000]).mean()), True
    steps = head.get("step")
    if steps is not None and (unit := unit_of(steps)) is not None:

        def counts_up(before: np.ndarray, after: np.ndarray) -> float:
            rises = steps[after] - steps[before]
            return float(np.mean(is_one(rises, unit) | ((rises < 0) & (steps[after] == steps.min()))))

        return counts_up, True
    return trajectory.dependence, False


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.cumsum(np.append(False, values[1:] != values[:-1]))


def _take_id(column: str, reason: str, found: Conventions) -> None:
    found.id_column = column
    found.note(
        "id", f"{column.strip()} is taken for the episode's id, since {reason}. --column episode=NAME settles it."
    )


def _find_runs(head: Fields, labels: dict[str, np.ndarray], ended: np.ndarray, found: Conventions) -> None:
    """The rows are in order. Bundles, or a column, may still show where a trajectory stops without a flag."""
    rows = np.arange(size(head) - 1)

    def marks_episodes(ids: np.ndarray) -> bool:
        changes = ids[1:] != ids[:-1]
        unflagged = rows[changes & ~ended[:-1]]
        if not len(unflagged):
            return False
        if has_next(head):
            return bool(meets(head, unflagged, unflagged + 1).mean() < 0.75)
        trajectory = Trajectory(head)
        if _runs_across(trajectory, unflagged, rows[~changes & ~ended[:-1]], 1 + rows[ended[:-1]]):
            return False
        if not ended.any() or changes[ended[:-1]].all():
            return True
        return bool(trajectory.surprises(~changes & ~ended[:-1])[unflagged].mean() > 0.3)

    if "bundle" in head and np.diff(head["bundle"]).astype(bool).mean() < 0.9:
        lengths = np.bincount(_ranks(head["bundle"]))
        padded = (
            len(set(lengths)) == 1
            and ended.any()
            and not head["rewards"][1:][ended[:-1] & (np.diff(head["bundle"]) == 0)].any()
        )
        found.by_bundle = (
            marks_episodes(head["bundle"]) or (padded and _only_padding_follows(head, ended)) or not ended.any()
        )
    for name, ids in labels.items():
        contiguous = _ranks(ids)[-1] + 1 <= len(np.unique(ids)) * (np.ptp(head["file"]) + 1)
        if not found.by_bundle and _LIKE_AN_ID.search(name.strip()) and contiguous and marks_episodes(ids):
            _take_id(name, "it changes where no flag ends an episode", found)
            return


def _runs_across(trajectory: Trajectory, changes: np.ndarray, within: np.ndarray, starts: np.ndarray) -> bool:
    """Whether the rows after some `changes` go on from them as others do, or are states in which no episode starts."""
    usual = trajectory.dependence(within, within + 1)
    if trajectory.dependence(changes, changes + 1) > max(CLEAR / 4, usual / 2):
        return True
    codes = trajectory.codes
    if codes is None or len(starts) < 10 * max(len(np.unique(codes[starts])), 1):
        return False
    return bool(np.isin(codes[changes + 1], codes[starts]).mean() < ENOUGH)


def _only_padding_follows(head: Fields, ended: np.ndarray) -> bool:
    """Whether nothing is paid in a bundle after its first ending."""
    before = np.cumsum(ended) - ended
    ranks = _ranks(head["bundle"])
    later = before > before[np.searchsorted(ranks, ranks)]
    return bool(later.any() and not head["rewards"][later].any())


def _doubt_the_order(
    head: Fields, trajectory: Trajectory, ended: np.ndarray, by_steps: bool, found: Conventions
) -> None:
    """With no next observation, a shuffled log is just like that of a task whose next state ignores the last.

    The endings tell them apart: such a task has no state that leads to one, and no time limit of varying length.
    """
    rows = np.flatnonzero(~ended[:-1] & ~ended[1:])
    if by_steps:
        found.doubt(
            "order",
            f"{found.columns['step']} does not count up from row to row, so the rows are not in time order. {CURE}",
        )
    if by_steps or len(rows) < 4 * FEWEST_PAIRS:
        return
    plain = trajectory.dependence(rows, rows + 1)
    forwards = trajectory.dependence(rows, rows + 1, True) - plain
    backwards = trajectory.dependence(rows + 1, rows, True) - trajectory.dependence(rows + 1, rows)
    limits = head["truncated"] if "truncated" in head else np.zeros(len(ended), bool)
    lengths = np.diff(np.flatnonzero(ended))[limits[ended][1:]]
    irregular = len(lengths) >= 4 and np.unique(lengths, return_counts=True)[1].max() < 0.5 * len(lengths)
    if max(plain, plain + forwards) < CLEAR / 4:
        text = "no row's observation seems to follow from the row before"
        if irregular or trajectory.foretells(ended & ~limits):
            found.doubt("order", f"{text}, so the rows seem not to be in time order. {CURE}")
        else:
            found.note("order", f"{text}. That is right only if the task's next state ignores the last.")
    elif backwards > CLEAR / 4 + 3 * max(forwards, 0):
        if not _endings_come_last(trajectory, ended):  # or the actions are logged late, which another check reports
            text = (
                "each action explains the row above, not the row below. So the time order seems reversed, or each "
                "action "
                "stands one row late, beside the readings that followed it."
            )
            name = found.columns.get("actions", "action")
            found.doubt("order", f"{text} {CURE} For late actions, pass --column 'actions={name}[t+1]'.")
    elif ended.sum() >= 10 and forwards < CLEAR / 10 and _sorted_by_content(trajectory.states, ended):
        found.doubt("order", f"the rows seem sorted by their observations, and not in time order. {CURE}")


def _endings_come_last(trajectory: Trajectory, ended: np.ndarray) -> bool:
    """Whether an episode's last row clearly belongs with the row above it, and not with the row below."""
    ends = 1 + np.flatnonzero(ended[1:-1])
    if not len(ends):
        return False
    if trajectory.dependence(ends - 1, ends) - trajectory.dependence(ends + 1, ends) > CLEAR / 2:
        return True
    jumps = trajectory.surprises(~ended[:-1] & ~ended[1:])
    return bool(jumps[ends].mean() - jumps[ends - 1].mean() > 0.5)


def _sorted_by_content(states: np.ndarray, ended: np.ndarray) -> bool:
    """A coordinate that never falls, or never rises, over many episodes, and that changes within them."""
    changes = np.diff(states, axis=0)
    monotone = (changes >= 0).all(axis=0) | (changes <= 0).all(axis=0)
    return bool((np.count_nonzero(changes[~ended[:-1]][:, monotone], axis=0) >= 2).any())
