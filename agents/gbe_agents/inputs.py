"""The door: data in any form become a `Dataset`, and each policy is tried on a few of its rows."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from gbe_agents.core.action_kinds import ActionKind, as_continuous, discrete_reading
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.failures import described
from gbe_agents.core.formula import Formula, RewardFunction
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.inference.groups import Grouping, positions_of, with_positions
from gbe_agents.inference.task import tried
from gbe_agents.reports import progress
from gbe_gym.data import batches, checks
from gbe_gym.data.files import PathLike
from gbe_gym.data.numbering import single_numbers
from gbe_gym.data.remarks import Remark
from gbe_gym.data.showing import from_logged
from gbe_gym.data.transitions import Transitions, are_broken_off, is_discrete, unchecked, weights_of, with_columns
from gbe_gym.data.transitions import columns as columns_of
from gbe_gym.data.types import Arrays, Columns, Ends, Frame, is_one_source
from gbe_gym.data.workers import Map, open_mapper
from gbe_gym.features.defaults import is_tabular
from gbe_gym.policies.base import Policy
from gbe_gym.policies.by_row import FromColumn, RowDecisions
from gbe_gym.policies.conversion import table_of
from gbe_gym.policies.decisions import LoggedDecisions, by_row
from gbe_gym.policies.example import Example

if TYPE_CHECKING:
    from gbe_gym.logs.reader import Log

Data: TypeAlias = Transitions | Iterable[Transitions] | Arrays | Frame | PathLike | Iterable[PathLike] | Dataset
NEARLY = 0.1  # a table within this share of the log's length may have been meant to follow its rows


def open_data(
    data: Data,
    columns: Columns | None = None,
    ends: Ends | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress_bar: bool = False,
    is_stream: bool = False,
) -> Dataset:
    """Transitions are taken as they are, unless `columns` or `ends` ask for them to be read again."""
    if workers is not None:
        checks.setting(workers, "workers", 1)
    if isinstance(data, Dataset):
        return data
    sources, chunks = _sources_or_chunks(data)
    if sources is None and not (columns or ends):
        return _with_checked_design(Dataset(chunks, screen=True))
    from gbe_gym.logs.others import Others  # polars is slow to import
    from gbe_gym.logs.own_columns import own_table
    from gbe_gym.logs.reader import Log

    if columns and columns.get("target_actions"):  # these were asked for, so no other column may be the target
        columns = {"target_probs": "", "target_logp": "", **columns}
    log = Log(
        [Dataset(chunks).whole()] if sources is None else sources,
        columns,
        ends,
        Others(spare=True, is_stream=is_stream),
    )
    opened = _with_checked_design(_dataset_of(log, workers, scheduler, progress_bar))
    opened.table = own_table(log, opened, opened.first.source)
    return opened


def with_asked(
    columns: Columns | None, outcomes: Sequence[str], by: str | None, targets: Iterable[object] = ()
) -> Columns | None:
    """With the columns that a question asks about, so that the reader keeps them."""
    decisions = list(dict.fromkeys(one._column for one in targets if isinstance(one, FromColumn)))
    asked = {"outcomes": list(outcomes), "by": [by] if by else [], "decisions": decisions}
    return {**(columns or {}), **{role: names for role, names in asked.items() if names}} or None


def with_formula(data: Dataset, question: Question, function: RewardFunction | None) -> Question:
    """The log's rewards become the formula's too, so that the behavior is judged by the same one."""
    if function is None:
        return question
    whole = data.whole()
    formula = Formula(function, whole[:256])
    rewards, remarks = formula(whole.observations, whole.actions, whole.next_observations), whole.source.remarks
    if _agree(whole, rewards):
        rewards = np.where(are_broken_off(whole) & (whole.missing_rewards is None), whole.rewards, rewards)
    else:
        text = (
            f"reward_function pays {rewards.mean():.4g} for a logged step, where the log has "
            f"{whole.rewards.mean():.4g}. It replaces the logged rewards."
        )
        remarks = (*remarks, Remark("other rewards", text))
    parts = columns_of(whole) | {"rewards": rewards, "missing_rewards": None}
    data.replace(unchecked(parts, replace(whole.source, remarks=remarks)))
    return replace(question, formula=formula)


def _agree(data: Transitions, rewards: np.ndarray) -> bool:
    known = ~are_broken_off(data) & (True if data.missing_rewards is None else ~data.missing_rewards)
    return not known.any() or bool(np.allclose(rewards[known], data.rewards[known], atol=0.01 * data.rewards.std()))


def try_policies(
    data: Dataset, question: Question, actions: ActionKind | None = None, method: object = None
) -> Question:
    """The question with every target tried on the data, whose actions are settled as discrete or continuous."""
    if actions is None and (like := method._like_actions if isinstance(method, Method) else None) is not None:
        return _tried(data, _with_actions_like(like, data), question)
    if actions not in (None, "discrete", "continuous"):
        raise ValueError(f'actions must be "discrete" or "continuous"; got {actions!r}.')
    if actions == "continuous":
        data.convert(as_continuous)
    head = data.first_rows()
    if actions == "continuous" or (reading := discrete_reading(data, head, required=actions == "discrete")) is None:
        return _tried(data, head, question)
    if actions is None and not _are_discrete_to(question, data, head, reading(head)):
        return _tried(data, head, question)
    data.convert(reading)
    return _tried(data, reading(head), question)


def _with_checked_design(data: Dataset) -> Dataset:
    """Clusters and weights must be of whole episodes. The weights get a mean of 1 over the episodes."""
    if data.first.weights is None and data.first.clusters is None:
        return data
    if not data.repeatable:
        data.whole()
    total, count, last = 0.0, 0, {"weights": 0.0, "clusters": 0}
    for chunk, positions in with_positions(data):
        for name, values in (("weights", chunk.weights), ("clusters", chunk.clusters)):
            if values is not None:
                changes = (np.diff(values, prepend=last[name]) != 0) & (positions.ages > 0)
                cause = "That differs from the row before, but it must be the same throughout an episode."
                checks.refuse(changes, values, name, cause, chunk.source.where)
                last[name] = values[-1]
        total = total + weights_of(chunk) @ (positions.ages == 0)
        count = count + int((positions.ages == 0).sum())
    if total == 0:
        raise ValueError("Every weight is 0, so there is nothing to estimate from.")
    if total != count:
        data.convert(lambda chunk: with_columns(chunk, weights=weights_of(chunk) * (count / total)))
    return data


def _with_actions_like(like: np.ndarray, data: Dataset) -> Transitions:
    """Read the actions as a kept model's were, if they can be. Returns the first rows."""
    head = data.first_rows()
    if like.dtype.kind == "f" and head.source.action_labels is None:
        data.convert(as_continuous)
    elif is_discrete(like) and (reading := discrete_reading(data, head, required=False)) is not None:
        data.convert(reading)
    return data.first_rows()


def _sources_or_chunks(data: object) -> tuple[list[object] | None, Iterable[Transitions]]:
    """What the log reader must read; or else None, and the transitions themselves."""
    if is_one_source(data):
        return [data], []
    if isinstance(data, Transitions) or not isinstance(data, Iterable):
        return None, [data]  # type: ignore[list-item]
    if isinstance(data, Sequence | set):
        return (list(data), []) if any(map(is_one_source, data)) else (None, data)
    if not isinstance(data, Iterator):
        return None, data
    ahead = list(itertools.islice(data, 1))  # a stream of transitions, or of paths as from `Path.glob`
    return ([*ahead, *data], []) if any(map(is_one_source, ahead)) else (None, itertools.chain(ahead, data))


def _dataset_of(log: "Log", workers: int | None, scheduler: str | None, progress_bar: bool) -> Dataset:
    class Chunks:
        def __iter__(self) -> Iterator[Transitions]:
            return progress.following(log.chunks, "Reading", progress_bar)

    @contextmanager
    def sharding() -> Iterator[tuple[Sequence[Iterable[Transitions]], Map]]:
        with open_mapper(workers, scheduler) as mapper, progress.progress_bar(progress_bar) as bar:
            yield (
                log.shards(mapper),
                lambda job, parts: iter(bar.track(mapper(job, parts), len(parts), description="Summing")),
            )

    return Dataset(Chunks(), sharding if len(log.files) > 1 or scheduler is not None else None)


def _are_discrete_to(question: Question, data: Dataset, head: Transitions, converted: Transitions) -> bool:
    """Whether the targets gain a ratio once the actions are read as labels, and keep to the logged ones."""
    with suppress(Exception):  # any error will be met again, and reported, under the reading that is taken
        if all(one.has_ratio or one.has_memory for one in _tried(data, head, question).policies.values()):
            return False
    try:
        policies = _tried(data, converted, question).policies.values()
    except Exception:
        return False
    few = converted[:2048]
    return all(
        np.isin(one.actions[one.logged_distribution(few).any(axis=0)], converted.actions).all()
        for one in policies
        if one.actions is not None and head.actions.dtype.kind == "f" and head.actions[0].size == 1
    )


def _tried(data: Dataset, head: Transitions, question: Question) -> Question:
    example = replace(Example.of_log(head), table=data.table)
    targets = {}
    for name, policy in question.targets.items():
        try:
            found = targets[name] = _tried_target(policy, data, head, example)
            if isinstance(found, RowDecisions):
                targets[name] = _column_of_decisions(found, data, head)
        except Exception as error:
            if policy is None or policy.name == "target" or policy.name in str(error):
                raise
            raise ValueError(f"{policy.name} fails on the log's first rows. {described(error)}") from error
    start = question.start
    if not isinstance(start, str):
        start = from_logged(start, head.observations, head.source, "start")
        if not batches.length(start):
            raise ValueError("start holds no observations.")
    return replace(question, targets=targets, start=start)


def _column_of_decisions(policy: LoggedDecisions, data: Dataset, head: Transitions) -> Policy:
    """Return it as a policy that knows whether it was made from the logged actions."""
    rng = np.random.default_rng(0)

    def is_copied(rows: Transitions) -> bool:
        return np.array_equal(policy._logged_actions(rows, rng).ravel(), rows.actions.ravel())

    if is_copied(head) and not data.repeatable:
        data.whole()
    if is_copied(head) and all(map(is_copied, data)):
        policy._copies_log = True
        return policy
    if not is_discrete(head.actions):
        return policy
    from gbe_agents.nuisance.dependence import discrete_decisions  # scikit-learn is slow to import

    positions = positions_of(head)
    folds = Grouping(len(head), int(positions.episodes[-1]) + 1).folds(head, positions)
    return discrete_decisions(policy, head, folds, is_tabular(head))


def _tried_target(policy: Policy | None, data: Dataset, head: Transitions, example: Example) -> Policy | None:
    if policy is None:
        has_decisions_only = head.target_actions is not None and head.target_probs is None
        return _column_of_decisions(LoggedDecisions("target_actions", head), data, head) if has_decisions_only else None
    table = table_of(policy)
    states = single_numbers(head.observations)
    length = 0 if table is None else len(table.probabilities)
    has_spare_rows = states is None or (states % 1).any() or length > 2 * (states.max() + 1)
    if table is None or not has_spare_rows or length < (1 - NEARLY) * len(head) or not data.repeatable:
        return tried(policy, example)
    rows = sum(map(len, data))
    if length == rows and (found := by_row(table, policy.name, data.whole())):
        return found
    found = tried(policy, example)
    if found is not None and abs(length - rows) <= NEARLY * rows:
        found.doubts.append(
            f"{policy.name} is read as a table by state. But it has {length:,} rows, far more than the states need and "
            f"about as many as the log's {rows:,}. If it is by row, put its decisions in the log as target_actions."
        )
    return found
