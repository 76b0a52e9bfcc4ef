"""How a log records its episodes."""

from dataclasses import dataclass, field

from gbe_gym.data.remarks import Remark
from gbe_gym.data.types import Ends


@dataclass
class Conventions:
    """
    Attributes:
        file: the name that remarks give the log.
        columns: the log's own name for each field.
        ends: the user's word on a log with no end flags.
        is_stream: the user asks for an average, so only the log's own flags, ids and steps may cut it.
        id_column: a column under an unknown name that holds the episodes' ids.
        by_bundle: each line, or each entry of the first axis, is a trajectory of its own.
        lanes: how many environments take turns.
        sort_by_step: the steps order the rows of an id. Otherwise an id may hold several episodes.
        first_step: what the steps count from, if they start again in each episode.
        step_size: what the steps rise by, if they do so evenly. A larger rise shows missing rows.
        by_file: each file is an episode.
        lags: for actions and rewards, how many rows below its step each stands.
        dummy_rows: an episode's first row has no step before it to tell of, and its last gives an observation alone.
        discounts_are_flags: a discount of 0 marks a termination, and all others are 1.
        terminal_is_limit: `terminated` marks the time limit, and `dones` any ending, as in SCOPE-RL.
        shift: how many rows after an episode's last the end flags sit.
        last_rows: an `is_last` row holds an episode's last observation, and no step, as in RLDS.
        reset_rows: the row after an ending holds the last observation, and no step.
        padding: the rows after an id's ending hold nothing.
        time_limit: the steps after which an episode is cut off with no flag.
        chance_of: the action whose chance `behavior_probs` holds on every row, as a propensity score does.
        last_reward_only: each row holds a copy of its episode's outcome.
        scalars: the fields that give one whole number an axis of its own.
    """

    file: str
    columns: dict[str, str]
    ends: Ends | None = None
    is_stream: bool = False
    id_column: str | None = None
    by_bundle: bool = False
    lanes: int = 1
    sort_by_step: bool = True
    first_step: float | None = None
    step_size: float | None = None
    by_file: bool = False
    lags: dict[str, int] = field(default_factory=dict)
    dummy_rows: bool = False
    discounts_are_flags: bool = False
    terminal_is_limit: bool = False
    shift: int = 0
    last_rows: bool = False
    reset_rows: bool = False
    padding: bool = False
    time_limit: int | None = None
    chance_of: float | None = None
    last_reward_only: bool = False
    scalars: tuple[str, ...] = ()
    remarks: list[Remark] = field(default_factory=list)

    def note(self, kind: str, text: str) -> None:
        self.remarks.append(Remark(kind, f"{self.file}: {text}"))

    def doubt(self, kind: str, text: str) -> None:
        self.remarks.append(Remark(kind, f"{self.file}: {text}", doubt=True))
