"""Signs of mistakes in how the data were logged."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from gbe_agents.inference.findings import Finding, from_text, note, warning
from gbe_agents.td.traces.steps import Steps
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, are_broken_off

SAME_LENGTH = "same_length"
LONG_EPISODE = 10
ENOUGH_TIES = 3
FEWEST_CLOCKED, MOST_CLOCKED = 3, 100  # episodes
LEAST_WEIGHT_BEYOND = 0.01  # that the discount leaves for the steps after a time limit, for that to matter


@dataclass
class EpisodeProgress:
    """What the audit remembers of one stream: the current episode's length, and a last truncated row."""

    length: int = 0
    truncated_at: str = ""


@dataclass
class LogChecks:
    """`counts` of suspicious rows by kind, the `places` of the first ones, and in `findings` the words on an action
    never taken."""

    counts: dict[str, int] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)
    findings: dict[str, str] = field(default_factory=dict)
    lengths: dict[int, int] = field(default_factory=dict)  # how often, for the longest terminated episodes

    @classmethod
    def of_a_random_behavior(cls) -> "LogChecks":
        """For rows of which only the sums of their ratios are known."""
        return cls(counts={"random": 1}, places={"first": "Somewhere", "raised": "Somewhere"})

    def add(self, steps: Steps, progress: EpisodeProgress) -> None:
        data, marks, where = steps.data, steps.boundaries, steps.data.source.where
        cuts = np.append(-progress.length, np.flatnonzero(marks.cuts))
        ends = np.flatnonzero(data.terminated & ~data.truncated)
        lengths = ends + 1 - cuts[np.searchsorted(cuts, ends, side="right") - 1]
        progress.length = len(data) - int(cuts[-1])
        if len(ends):
            values, counts = np.unique(lengths, return_counts=True)
            place = where(int(ends[lengths.argmax()]))
            self._add_lengths(dict(zip(values.tolist(), counts.tolist(), strict=True)), place)
            if data.source.given_ends == "terminal":
                self.counts["stated ending"] = 1
            self._look_for_a_clock(data, ends[lengths == max(self.lengths)])

        self._count("broken", np.flatnonzero(~marks.joined & ~marks.starts), steps)
        timeouts = np.flatnonzero(data.truncated & ~data.terminated & ~are_broken_off(data))
        self._count("truncated", np.flatnonzero(data.truncated), steps)
        inner = timeouts[timeouts < len(data) - 1]
        if progress.truncated_at:
            kind = "restarted" if marks.joined[0] else "apart"
            self.counts[kind] = self.counts.get(kind, 0) + 1
            self.places.setdefault(kind, progress.truncated_at)
        self._count("restarted", inner[marks.joined[inner + 1]], steps)
        self._count("apart", inner[~marks.joined[inner + 1]], steps)
        progress.truncated_at = where(len(data) - 1) if len(inner) < len(timeouts) else ""
        if len(timeouts) and (batches.flatten(batches.take(data.next_observations, timeouts)) % 1).any():
            self._count("continuous", timeouts, steps)

        if steps.ratios is not None:
            self.places.setdefault("first", where(0))
            if not self.counts.get("random") and np.any(data.behavior_probs != 1):
                self.counts["random"] = 1
            if "raised" not in self.places:
                self._count("raised", np.flatnonzero(steps.ratios > 1), steps)

    def absorb(self, other: "LogChecks") -> None:
        if other.lengths:
            self._add_lengths(other.lengths, other.places["longest"])
        for kind, count in other.counts.items():
            self.counts[kind] = self.counts.get(kind, 0) + count
        self.places = other.places | self.places
        self.findings = other.findings | self.findings

    def warnings(self, mean_ratio: float | None, discount: float, horizon: int | None) -> list[Finding]:
        """`discount` is the largest one."""
        count, found = self.counts.get, [from_text("action_never_taken", text, True) for text in self.findings.values()]
        longest = max(self.lengths, default=0)
        ties = self.lengths.get(longest, 0)
        usual = (sum(self.lengths.values()) - ties) / max(longest // 10, 1)  # for one length, just below
        shows_time = count("clock") and not count("no clock")
        matters = discount**longest > LEAST_WEIGHT_BEYOND and not shows_time and longest < (horizon or math.inf)
        if longest >= LONG_EPISODE and ties >= ENOUGH_TIES + 5 * usual and not count("truncated") and matters:
            message = (
                f"{self.places['longest']}: terminated is true after exactly {longest} steps, as in "
                f"{ties - 1} other episodes, and none runs longer."
            )
            cure = (
                "If that is a time limit, record it as truncated. If the task really ends there, pass "
                f"horizon={longest}, or add the time to the observation."
            )
            if count("own ending") and not count("no own ending"):
                message += " They end in a state of their own, so that is taken for the task's end."
                found.append(note(SAME_LENGTH, message, cure))
            elif count("stated ending"):
                found.append(_no_clock(longest))
            else:
                found.append(warning(SAME_LENGTH, message, cure))
        if count("restarted", 0) >= (1 if count("continuous") else ENOUGH_TIES) and not count("apart"):
            found.append(
                warning(
                    "reset_as_next_observation",
                    f"{self.places['restarted']}: next_observations holds the first observation of the following "
                    "episode, as on every truncated row.",
                    'Log the episode\'s own last observation there (info["final_obs"] or '
                    'info["terminal_observation"]), or clear truncated if there was no reset.',
                )
            )
        if mean_ratio is not None and mean_ratio < 1 - 1e-6 and not count("random"):
            found.append(
                warning(
                    "behavior_not_random",
                    f"{self.places['first']}: behavior_probs is 1 here and on every row, so the data say nothing "
                    "of the target's other actions.",
                    "Log the behavior's real probabilities, or remove the column and pass the target policy.",
                )
            )
        return found

    def _look_for_a_clock(self, data: Transitions, last_rows: np.ndarray) -> None:
        """Count whether the observation alone tells the last steps of the longest episodes from all other steps.

        And whether they lead to a state of their own, which a time limit does not. A filler, 0 or -1, is no state.
        """
        longest = max(self.lengths)
        is_last = np.zeros(len(data), bool)
        if longest < LONG_EPISODE or len(last_rows) < FEWEST_CLOCKED or self.counts.get("no own ending"):
            return
        is_last[last_rows] = True
        rows = np.arange(min(last_rows[min(len(last_rows), MOST_CLOCKED) - 1] + 1, len(data)))
        last = rows[is_last[rows]]
        others = rows[~data.terminated[rows]]
        if not len(others):
            return
        seen, before, after = (
            batches.flatten(batches.take(column, part))
            for column, part in ((data.observations, others), (data.observations, last), (data.next_observations, last))
        )
        has_clock = _stand_apart(before, seen)
        is_state = not (after % 1).any() and not np.isin(after, (0, -1)).all()
        self.counts["clock" if has_clock else "no clock"] = 1
        self.counts["own ending" if has_clock or (is_state and _stand_apart(after, seen)) else "no own ending"] = 1

    def _add_lengths(self, counts: dict[int, int], place_of_longest: str) -> None:
        if max(counts) > max(self.lengths, default=0):
            self.places["longest"] = place_of_longest
        merged = Counter(self.lengths) + Counter(counts)
        shortest = max(merged) - max(merged) // 10
        self.lengths = {length: count for length, count in merged.items() if length >= shortest}

    def _count(self, kind: str, found: np.ndarray, steps: Steps) -> None:
        if len(found):
            self.counts[kind] = self.counts.get(kind, 0) + len(found)
            self.places.setdefault(kind, steps.data.source.where(int(found[0])))


def _no_clock(length: int) -> Finding:
    return warning(
        SAME_LENGTH,
        f"Episodes end after exactly {length:,} steps, and the observations do not show the time. So they are not the "
        "whole state, and only importance weights can make up for that.",
        f"Add the time, and whatever else the rewards depend on, to the observations; or pass horizon={length}.",
    )


def _stand_apart(points: np.ndarray, others: np.ndarray) -> bool:
    """Whether some rows lie beyond all others in a coordinate, or are a few values that no other row has."""
    if ((points.min(axis=0) > others.max(axis=0)) | (points.max(axis=0) < others.min(axis=0))).any():
        return True
    known = {row.tobytes() for row in points}
    return len(known) <= len(points) / 2 and not any(row.tobytes() in known for row in others)
