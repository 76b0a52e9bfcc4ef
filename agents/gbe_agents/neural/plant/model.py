"""A plant's model, with the log that it replays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gbe_agents.inference.groups import STRETCHES, positions_of
from gbe_agents.neural.plant.columns import Columns
from gbe_agents.neural.plant.regression import MEMBERS, Regression
from gbe_agents.neural.plant.structures import Past, Structure
from gbe_agents.reports.wording import table
from gbe_gym.data import batches
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions, are_broken_off


class Lanes(NamedTuple):
    """Runs side by side, each at one of the log's `rows`. The arrays have a first axis for the members."""

    rows: np.ndarray
    states: np.ndarray
    past: Past


@dataclass(frozen=True, eq=False)
class PlantLog:
    """`now` and `after` are the observations as rows of numbers. `like` has their structure, and no rows."""

    now: np.ndarray
    after: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    ages: np.ndarray
    is_whole: np.ndarray  # whether a row's next observation is known
    like: batches.Batch
    source: Source

    @classmethod
    def of(cls, data: Transitions) -> "PlantLog":
        now, after = (batches.flatten(one).astype(np.float64) for one in (data.observations, data.next_observations))
        like = batches.take(data.observations, np.arange(0))
        is_whole = ~are_broken_off(data) & ~data.terminated
        return cls(now, after, data.actions, data.rewards, positions_of(data).ages, is_whole, like, data.source)

    @property
    def stretches(self) -> np.ndarray:
        return np.arange(len(self.ages)) * STRETCHES // len(self.ages)


class Rival(NamedTuple):
    structure: Structure
    dynamics: Regression
    rewards: Regression | None


@dataclass(frozen=True, eq=False)
class Replayer:
    """Adds each logged step's own residual to the prediction, so that the logged actions give the log back.

    `rivals` are the linear fits of each structure that predicts about as well, with this one's own first.
    """

    columns: Columns
    log: PlantLog
    dynamics: Regression
    rewards: Regression | None
    structure: Structure = field(default_factory=Structure)
    rivals: list[Rival] = field(default_factory=list)

    def as_rival(self, rival: Rival) -> "Replayer":
        return replace(self, **rival._asdict(), rivals=[])

    def description(self) -> str:
        names = np.array([*self.log.source.observation_names, *[""] * self.log.now.shape[1]])
        predicted, replayed = (", ".join(names[places]) for places in (self.columns.inside, self.columns.outside))
        rows = [("  fitted on", f"{len(self.log.ages):,} steps"), ("  predicts", predicted), ("  replays", replayed)]
        return table([("Learned model of a plant", ""), *rows])

    def start(self, rows: np.ndarray) -> Lanes:
        states = self.log.now[rows][:, self.columns.inside]
        past = Past(*(_for_each_member(part[rows]) for part in self._logged.past))
        return Lanes(rows, _for_each_member(states), past)

    def observations(self, rows: np.ndarray, states: np.ndarray, after: bool = False) -> batches.Batch:
        """Of all members' lanes, one member after another."""
        full = np.tile((self.log.after if after else self.log.now)[rows], (len(states), 1))
        full[:, self.columns.inside] = states.reshape(len(full), -1)
        return batches.from_rows(full, self.log.like)

    def step(self, lanes: Lanes, actions: np.ndarray) -> tuple[Lanes, np.ndarray]:
        """`actions` follow `observations`. Returns the rewards too, or 0 if those come from a formula."""
        rows, states, past = lanes
        structure = self.structure
        coded = self.columns.coded(actions).reshape(MEMBERS, len(rows), -1)
        outside = _for_each_member(self._logged.outside[rows])
        changes = self.dynamics(structure.step_inputs(states, coded, outside, past)) + self._step_residuals[:, rows]
        after = self.columns.within_reach(states + changes)
        paid = np.zeros(states.shape[:2])
        if self.rewards is not None:
            inputs = structure.reward_inputs(states, coded, outside, past, after)
            paid = self.rewards(inputs)[..., 0] + self._reward_residuals[:, rows]
        return Lanes(rows + 1, after, structure.advanced(past, states, coded)), paid

    @cached_property
    def _logged(self) -> "Logged":
        return Logged.of(self.columns, self.log, self.structure)

    @cached_property
    def _predicted_changes(self) -> np.ndarray:
        return self.dynamics(self.structure.step_inputs(*self._logged[:4]))

    @cached_property
    def _step_residuals(self) -> np.ndarray:
        return np.asarray(self._logged.changes - self._predicted_changes) * self.log.is_whole[:, None]

    @cached_property
    def _reward_residuals(self) -> np.ndarray:
        """Member by member, since all their inputs at once could outgrow memory."""
        assert self.rewards is not None
        logged = self._logged
        after = self.columns.within_reach(logged.states + self._predicted_changes + self._step_residuals)
        paid = [
            self.rewards.member(number)(self.structure.reward_inputs(*logged[:4], own))
            for number, own in enumerate(after)
        ]
        return np.asarray(self.log.rewards - np.concatenate(paid)[..., 0])


class Logged(NamedTuple):
    """The log's rows, as the regressions read them."""

    states: np.ndarray
    coded: np.ndarray
    outside: np.ndarray
    past: Past
    changes: np.ndarray

    @classmethod
    def of(cls, columns: Columns, log: PlantLog, structure: Structure) -> "Logged":
        states = log.now[:, columns.inside]
        coded = columns.coded(log.actions)
        now = columns.replayed(log.now)
        after = columns.replayed(np.where(log.is_whole[:, None], log.after, log.now))
        firsts = np.flatnonzero(log.ages == 0)[1:]
        runs = map(structure.logged_past, np.split(states, firsts), np.split(coded, firsts))
        past = Past(*map(np.concatenate, zip(*runs, strict=True)))
        return cls(states, coded, np.hstack([now, after - now]), past, log.after[:, columns.inside] - states)


def _for_each_member(values: np.ndarray) -> np.ndarray:
    return np.broadcast_to(values, (MEMBERS, *values.shape))
