"""Settling what a log's end flags mean, by checking them against its ids, steps and observations."""

import numpy as np

from gbe_gym.data import batches
from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.episodes.evidence import FEWEST_PAIRS, Trajectory, has_next, meets
from gbe_gym.logs.episodes.sorting import after_ending
from gbe_gym.logs.fields import ENDINGS, Fields, any_ending, size

FEWEST = 3  # endings, to show a pattern
MOST, FEW = 0.7, 0.35  # shares of the endings
CHOICES = (
    "Name one with --column terminated=NAME, or say how episodes end with --ends (in Python, ends=): step, if each row "
    "is a whole episode; terminal, if each episode id's last row terminates; limit, if episodes are only cut off."
)


def check_ends(head: Fields, found: Conventions) -> None:
    flags = [found.columns[name] for name in ("terminated", "dones", "is_last") if name in head]
    if not flags and found.ends is None and not found.discounts_are_flags:
        raise ValueError(f"{found.file} has no column for terminated, or any other end flag. {CHOICES}")
    if found.ends == "step" and any_ending(head).all():
        return
    if found.ends is not None and any(head[name].any() for name in ("terminated", "dones", "is_last") if name in head):
        raise ValueError(
            f"{found.file}: ends={found.ends!r} is for a log with no end flags, and this one has {flags[0]}. Leave out "
            "ends, or ignore the column with --column terminated= --column dones=."
        )


def settle_endings(head: Fields, found: Conventions) -> None:
    """`head` is in time order."""
    if found.ends == "step" or size(head) < 2 or found.dummy_rows:
        return
    evidence = _Evidence(head, found)
    if found.ends == "terminal" and not evidence.labelled and not evidence.has_next:
        raise ValueError(
            f'{found.file}: ends="terminal" needs to know where episodes stop. Name the column of their ids with '
            "--column episode=NAME."
        )
    if "is_last" in head:
        _settle_last_rows(head, found)
    elif evidence.ended.any():
        _settle_extra_rows(evidence, found)
    if not (found.shift or found.padding or found.reset_rows or found.last_rows):
        _settle_limit_flag(head, evidence, found)
        _settle_unflagged_breaks(evidence, found)
        _compare_labels(evidence, found)
    if (
        "truncated" not in head
        and sum(name in head for name in ENDINGS) == 1
        and not found.time_limit
        and not found.ends
    ):
        found.note(
            "no truncated",
            f"there is no column truncated, so {evidence.flag} is taken to mark true terminations and no time limits. "
            "If it marks both, add the column.",
        )


class _Evidence:
    """Each array of breaks says, for each row but the last, whether the next row fails to follow from it."""

    def __init__(self, head: Fields, found: Conventions) -> None:
        self.head = head
        self.ended = any_ending(head)
        rows = np.arange(size(head) - 1)
        self.flag = next((found.columns[name] for name in ENDINGS if name in head and head[name].any()), "")
        self.flag = self.flag or next((found.columns[name] for name in ENDINGS if name in head), "")
        self.ends = np.flatnonzero(self.ended[:-1])
        self.same_file = head["file"][1:] == head["file"][:-1]
        self.labels = [found.columns[name] for name in ("episode", "episode_starts") if name in found.columns]
        self.labels += ([found.id_column] if found.id_column else []) + ["the layout"] * found.by_bundle
        self.labels += [found.columns["step"]] if found.first_step is not None else []
        self.labelled = bool(self.labels)
        self.opens = (head["opens"] | head.get("episode_starts", False))[1:]
        self.has_next = has_next(head)
        self.apart = ~meets(head, rows, rows + 1) & ~head["lacks_next"][:-1]
        self.trajectory = Trajectory(head)

    def surprises(self) -> np.ndarray:
        near = np.convolve(self.ended[:-1] | self.opens, np.ones(3), "same")[: len(self.opens)] > 0
        return self.trajectory.surprises(~near)

    def restarts(self, breaks: np.ndarray) -> int:
        """How many breaks lead to where episodes start, if other rows seldom do, and no action is a reset."""
        states, actions = self.trajectory.states, self.trajectory.action_codes
        if len(self.ends) < FEWEST_PAIRS:
            return 0
        starts = states[self.ends + 1]
        at_start = ((starts.min(axis=0) <= states[1:]) & (states[1:] <= starts.max(axis=0))).all(axis=1)
        restarts = breaks & at_start
        if at_start[~breaks & ~self.ended[:-1]].mean() > FEW or restarts.sum() < FEW * breaks.sum():
            return 0
        if actions is not None and (np.bincount(actions[:-1], at_start) > MOST * np.bincount(actions[:-1])).any():
            return 0
        return int(restarts.sum())

    def share(self, breaks: np.ndarray, offset: int) -> float:
        """Of the flags, those that have a break after the row `offset` below them."""
        rows = self.ends + offset
        rows = rows[(rows >= 0) & (rows < len(breaks))]
        return float(breaks[rows].mean()) if len(rows) >= FEWEST else 0.0

    def sits_at(self, breaks: np.ndarray, offset: int) -> bool:
        """Whether the breaks come there, and not at the flags. An episode that ends at a start shows no break."""
        there = self.share(breaks, offset)
        here = self.share(breaks, 0)
        return here < FEW if there > MOST else there > FEW and here < there / 8 and there * len(self.ends) >= 2 * FEWEST


def _settle_last_rows(head: Fields, found: Conventions) -> None:
    last = head["is_last"]
    name = found.columns["is_last"]
    paid = head["rewards"][last].any()
    found.last_rows = bool(head["lacks_next"][~last].all()) and not (paid and not head["rewards"][~last].any())
    if found.last_rows and paid:
        found.doubt(
            "last rows",
            f"rows with {name} are read as in RLDS, for their observation alone, but {found.columns['rewards']} is not "
            f"0 on them. If they are real steps, pass --column is_last= --column dones={name}.",
        )
    elif found.last_rows:
        found.note("last rows", f"rows with {name} give an episode's last observation, as in RLDS, and are no steps.")


def _settle_extra_rows(evidence: _Evidence, found: Conventions) -> None:
    """Flags may be followed by padding or by a reset's row, or may sit a row away from the episode's end."""
    head, flag, share = evidence.head, evidence.flag, evidence.share
    later = after_ending(evidence.ended, head["opens"])
    if "episode" in head and _flag_stays_on(evidence, later):
        found.padding = True
        found.note("padding", f"{flag} stays true after an episode's ending. Those later rows are left out.")
        return
    if "episode" in head and later.sum() > 1 and not head["rewards"][later].any():
        rows = np.flatnonzero(later[1:] & later[:-1])
        still = batches.rows_equal(*(batches.take(head["observations"], rows + k) for k in (0, 1)))
        if evidence.ended[later].all() or (len(rows) and still.mean() > MOST):
            found.padding = True
            found.note("padding", f"the rows after an episode's {flag} are padding, and are left out.")
            return
    sources = [(" and ".join(evidence.labels), evidence.opens)] * evidence.labelled
    sources += [("the next observations", evidence.apart)] * evidence.has_next
    agreed = any(share(breaks, 0) > FEW for _, breaks in sources)
    surprises = evidence.surprises()
    sources += [("the jumps in the observations", surprises)] * (not evidence.has_next)
    shifted = [(name, k) for name, breaks in sources for k in (-1, 1) if evidence.sits_at(breaks, k)]
    if _shows_resets(evidence, surprises, early=any(k == 1 for _, k in shifted)):
        found.reset_rows = True
        found.note(
            "reset rows", f"the row after each {flag} is the environment's reset, and no step, so it is left out."
        )
    elif shifted and not agreed:
        found.shift = -shifted[0][1]
        side = "after" if shifted[0][1] < 0 else "before"
        found.note(
            "shift", f"by {shifted[0][0]}, {flag} sits one row {side} each episode's last step. It is moved there."
        )
    elif shifted:
        found.doubt(
            "shift",
            f"by {shifted[0][0]}, {flag} sits one row away from each episode's last step, but other columns agree with "
            "it. Mend the log, or ignore the wrong column with --column episode=, step= or episode_starts=.",
        )


def _flag_stays_on(evidence: _Evidence, later: np.ndarray) -> bool:
    """As in LeRobot and robomimic, where success may lapse.

    In an id of one-step episodes the first row is flagged too.
    """
    firsts = evidence.ended[evidence.head["opens"]]
    return bool(later.sum() >= FEWEST and evidence.ended[later].mean() > MOST and firsts.mean() < FEW)


def _shows_resets(evidence: _Evidence, surprises: np.ndarray, early: bool) -> bool:
    """Gymnasium's vector environments spend a step on each reset. It pays 0, and leads to a start."""
    head, codes = evidence.head, evidence.trajectory.codes
    after = evidence.ends + 1
    if len(after) < FEWEST or head["rewards"][after].any() or evidence.ended[after].any():
        return False
    if evidence.has_next and evidence.apart[after - 1].mean() > 1 - MOST:
        return False
    if early or codes is None:
        return early or evidence.share(surprises, 1) > MOST
    if evidence.has_next and np.mean(head["rewards"] == 0) < 2 * len(after) / size(head):
        return True
    final = after[~head.get("truncated", np.zeros(size(head), bool))[after - 1]]
    elsewhere = np.delete(codes, after)
    starts_again = evidence.has_next or codes[0] in codes[np.minimum(after + 1, len(codes) - 1)]
    return len(final) >= FEWEST and starts_again and np.isin(codes[final], elsewhere).mean() < 0.1


def _settle_limit_flag(head: Fields, evidence: _Evidence, found: Conventions) -> None:
    """A flag that only ever comes at the greatest length, beside another that comes sooner, marks a time limit."""
    other = next((name for name in ("truncated", "dones") if name in head), None)
    if "terminated" not in head or other is None:
        return
    stops = np.flatnonzero(evidence.ended | np.append(evidence.opens | ~evidence.same_file, False))
    whole = evidence.ended[stops] & np.append(True, evidence.ended[stops[:-1]] | head["fresh"][stops[:-1] + 1])
    lengths = np.diff(stops, prepend=-1)[whole]
    flagged = head["terminated"][stops][whole]
    name = found.columns["terminated"]
    second = found.columns[other]
    if (
        flagged.sum() >= FEWEST
        and (lengths[flagged] == lengths.max()).all()
        and (lengths < lengths.max()).sum() >= FEWEST
    ):
        pattern = f"{name} is true only after {lengths.max()} steps, the greatest length, and {second} also sooner"
        if other == "dones":
            found.terminal_is_limit = True
            found.note("limit flag", f"{pattern}. So {name} is read as the time limit, as in SCOPE-RL.")
        else:
            found.doubt(
                "limit flag",
                f"{pattern}. If they are swapped, pass --column terminated={second} --column truncated={name}.",
            )
    if other == "truncated" and "dones" in head and (head["dones"] & ~head["terminated"] & ~head["truncated"]).any():
        found.doubt(
            "dones",
            f"{found.columns['dones']} is true where neither {name} nor {second} is. Such rows are read as time "
            "limits. Mend the log, or ignore the column with --column dones=.",
        )


def _settle_unflagged_breaks(evidence: _Evidence, found: Conventions) -> None:
    """Breaks that always come so many steps into an episode are a time limit whose rows or flags were dropped."""
    head, ended = evidence.head, evidence.ended
    if evidence.labelled or found.ends == "terminal" or not (evidence.has_next or evidence.trajectory.codes is None):
        return
    if found.is_stream and not evidence.has_next:  # a jump is then no more than a hint
        return
    known = ended[:-1] | evidence.opens
    breaks = (evidence.apart if evidence.has_next else evidence.surprises()) & ~known & evidence.same_file
    rows = np.arange(1, size(head))
    elapsed = rows - np.maximum.accumulate(np.where(np.append(False, known[:-1]), rows - 1, 0))
    if breaks.sum() < FEWEST:
        return
    gaps = np.minimum(elapsed[breaks], np.diff(rows[breaks], prepend=0))
    limit = int(np.bincount(gaps).argmax())
    due = (elapsed % limit == 0) & ~known
    if limit > 1 and due[breaks].mean() > (0.95 if evidence.has_next else MOST) and breaks[due].mean() > FEW:
        found.time_limit = limit
        found.note("time limit", f"episodes break off after {limit} steps with no flag. That is read as a time limit.")
    elif evidence.has_next and breaks.sum() > 0.2 * (len(evidence.ends) + found.lanes) + 2 * found.lanes:
        found.doubt(
            "breaks",
            f"on {breaks.mean():.1%} of the rows {found.columns.get('next_observations', 'the next observation')} "
            "is not the following row's observation, and no flag ends an episode. Rows are missing or out of time "
            "order, or episodes start there unseen. Name their ids with --column episode=NAME, or add truncated.",
        )
    elif not evidence.has_next and (restarts := evidence.restarts(breaks)) > 0.1 * len(evidence.ends) + FEWEST:
        found.doubt(
            "breaks",
            f"{restarts:,} times the observation jumps to where episodes start, and no flag ends an episode. If "
            "episodes end there, add their flags. If they go on, name their ids with --column episode=NAME.",
        )


def _compare_labels(evidence: _Evidence, found: Conventions) -> None:
    head, labels, flag = evidence.head, " and ".join(evidence.labels), evidence.flag
    counted = found.first_step is not None or "episode_starts" in head
    unmarked = evidence.ends[~evidence.opens[evidence.ends]]
    runs_on = counted or (
        evidence.has_next and evidence.trajectory.codes is None and not evidence.apart[unmarked].any()
    )
    if evidence.labelled and runs_on and len(unmarked) >= max(FEWEST, 0.2 * len(evidence.ends)):
        found.doubt(
            "runs on",
            f"{flag} ends {len(unmarked):,} episodes that by {labels} go on. The flag is believed. Mend the log, or "
            "ignore a column: --column terminated= --ends terminal, or --column episode= --column step=.",
        )
    unflagged = np.flatnonzero(evidence.opens & ~evidence.ended[:-1] & evidence.same_file)
    if len(unflagged) < FEWEST or not evidence.has_next:
        return
    codes = evidence.trajectory.codes
    by_chance = 0 if codes is None else np.mean(codes[unflagged[:500], None] == codes[unflagged[:500] + 1])
    if by_chance < 0.5 and evidence.apart[unflagged].mean() < 0.05 and len(unflagged) >= 2 * FEWEST and not found.ends:
        cure = " ".join(f"--column {name}=" for name in ("episode", "episode_starts", "step") if name in found.columns)
        found.doubt(
            "runs across",
            f"{labels} starts {len(unflagged):,} episodes where {flag} ends none and the observations run on. If it "
            f"numbers batches and not episodes, ignore it with {cure or '--column episode='}.",
        )
