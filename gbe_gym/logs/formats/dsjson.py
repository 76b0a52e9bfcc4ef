"""Vowpal Wabbit's DSJSON: a contextual bandit's decisions, each with a cost."""

from collections.abc import Callable, Sequence
from typing import Any

from gbe_gym.data.remarks import Remark
from gbe_gym.logs.names import Names
from gbe_gym.logs.sheet import Sheet

Record = dict[str, Any]
KEYS = ("_label_cost", "_label_probability", "_labelIndex")
OTHER_KINDS = {"_outcomes": "slates", "_label_ca": "continuous actions"}


class Decisions:
    """An action is a place in the list `_multi`, so it means one thing only while that list stays the same."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.offered: object = None

    @staticmethod
    def holds(record: Record, names: Names) -> bool:
        """Whoever names the columns gets them as they are."""
        return bool(record.keys() & {"_label_cost", "RewardValue", *OTHER_KINDS}) and not names.own.keys() & {
            "rewards",
            "actions",
            "observations",
        }

    def sheet(
        self,
        records: list[Record],
        rows: Sequence[int],
        share: float,
        table: Callable[[list[Record], Sequence[int], float], Sheet],
    ) -> Sheet:
        note = f"{self.file}: this is DSJSON. Each line is an episode, whose reward is minus its _label_cost."
        remarks = [Remark("dsjson", note)]
        steps = {}
        for record, row in zip(records, rows, strict=True):
            if kind := next((kind for key, kind in OTHER_KINDS.items() if key in record), None):
                raise ValueError(
                    f"{self.file}, row {row}: this is a log of {kind}. Only single choices from a list are read."
                )
            if "RewardValue" in record and "c" not in record:
                remarks.append(
                    Remark("reward alone", f"{self.file}: {{rows}} lines with only a reward are left out.", 1)
                )
                continue
            if record.get("_skipLearn"):
                remarks.append(Remark("skipped", f"{self.file}: {{rows}} lines with _skipLearn are left out.", 1))
                continue
            context = record.get("c")
            if not isinstance(context, dict) or not all(isinstance(record.get(key), int | float) for key in KEYS):
                raise ValueError(f"{self.file}, row {row}: a decision needs c, and numbers for {', '.join(KEYS)}.")
            self.offered = self.offered or context.get("_multi")
            if context.get("_multi") != self.offered:
                doubt = (
                    f"{self.file}, row {row}: _multi offers other actions than the first line ({{rows}} such lines), "
                    "but an action is read as its place in that list. Give every line the same list."
                )
                remarks.append(Remark("other actions", doubt, 1, doubt=True))
            dropped = record.get("pdrop") or 0  # the chance that such a line was left out of the log
            if not (isinstance(dropped, int | float) and 0 <= dropped < 1):
                raise ValueError(f"{self.file}, row {row}: pdrop is {dropped!r}. It must be a chance below 1.")
            steps[row] = {
                "observation": _features(context) or 0,
                "action": record["_labelIndex"],
                "reward": 0 - record["_label_cost"],
                "action_prob": record["_label_probability"],
                "episode_weight": 1 / (1 - dropped),
                "terminated": True,
                "truncated": False,
            }
        return table(list(steps.values()), list(steps), share)._replace(remarks=tuple(remarks))


def _features(namespace: Record) -> Record:
    """A namespace may be a list of objects. An empty string is a gap, and so is a feature that a line leaves out."""
    found: Record = {}
    for key, value in namespace.items():
        if isinstance(value, list) and all(isinstance(part, dict) for part in value):
            value = {name: one for part in value for name, one in part.items()}
        if (key == "_text" or not key.startswith("_")) and value not in ("", {}):
            found[key] = _features(value) if isinstance(value, dict) else value
    return found
