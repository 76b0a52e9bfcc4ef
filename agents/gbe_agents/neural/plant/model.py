"""A plant's model, with the log that it replays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gbe_agents.inference.groups import STRETCHES, positions_of
from gbe_agents.neural.plant.columns import Columns
from gbe_agents.neural.plant.regression import MEMBERS, UPDATES, Regression, linear, with_network
from gbe_agents.reports.wording import table
from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_of
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions, are_broken_off

if TYPE_CHECKING:
    from gbe_agents.neural.session import Session

# Running means of the state and the action stand in for what is not logged, such as the heat in a wall. A rate of 1 is
# the step before.
RATES = np.array([1, 0.5, 0.2, 0.1, 0.05, 0.025])
BURN_IN = 120  # steps of a run, before which its running means still show where they began
MOST_FITTED = 60_000


class Lanes(NamedTuple):
    """Runs side by side, each at one of the log's `rows`. The arrays have a first axis for the members."""

    rows: np.ndarray
    states: np.ndarray
    means: np.ndarray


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


@dataclass(frozen=True, eq=False)
class Replayer:
    """Adds each logged step's own residual to the prediction, so that the logged actions give the log back."""

    columns: Columns
    log: PlantLog
    dynamics: Regression
    rewards: Regression | None

    def description(self) -> str:
        names = np.array([*self.log.source.observation_names, *[""] * self.log.now.shape[1]])
        predicted, replayed = (", ".join(names[places]) for places in (self.columns.inside, self.columns.outside))
        rows = [("  fitted on", f"{len(self.log.ages):,} steps"), ("  predicts", predicted), ("  replays", replayed)]
        return table([("Learned model of a plant", ""), *rows])

    def start(self, rows: np.ndarray) -> Lanes:
        states = self.log.now[rows][:, self.columns.inside]
        means = self._logged.means[rows]
        return Lanes(rows, *(np.broadcast_to(one, (MEMBERS, *one.shape)) for one in (states, means)))

    def observations(self, rows: np.ndarray, states: np.ndarray, after: bool = False) -> batches.Batch:
        """Of all members' lanes, one member after another."""
        full = np.tile((self.log.after if after else self.log.now)[rows], (len(states), 1))
        full[:, self.columns.inside] = states.reshape(len(full), -1)
        return batches.from_rows(full, self.log.like)

    def step(self, lanes: Lanes, actions: np.ndarray) -> tuple[Lanes, np.ndarray]:
        """`actions` follow `observations`. Returns the rewards too, or 0 if those come from a formula."""
        rows, states, logged = lanes.rows, lanes.states, self._logged
        coded = self.columns.coded(actions).reshape(MEMBERS, len(rows), -1)
        outside = np.broadcast_to(logged.outside[rows], (MEMBERS, len(rows), logged.outside.shape[1]))
        changes = self.dynamics(_step_inputs(states, coded, outside, lanes.means)) + self.step_residuals[:, rows]
        after = self.columns.within_reach(states + changes)
        paid = np.zeros(states.shape[:2])
        if self.rewards is not None:
            inputs = _reward_inputs(states, coded, outside, after, lanes.means)
            paid = self.rewards(inputs)[..., 0] + self._reward_residuals[:, rows]
        latest = np.concatenate([states, coded], axis=-1)[..., None, :]
        return Lanes(rows + 1, after, lanes.means + RATES[:, None] * (latest - lanes.means)), paid

    @cached_property
    def _logged(self) -> "_Logged":
        return _Logged.of(self.columns, self.log)

    @cached_property
    def step_residuals(self) -> np.ndarray:
        return np.asarray(self._logged.changes - self.dynamics(self._logged.step_inputs)) * self.log.is_whole[:, None]

    @cached_property
    def _reward_residuals(self) -> np.ndarray:
        assert self.rewards is not None
        logged = self._logged
        after = self.columns.within_reach(logged.states + self.dynamics(logged.step_inputs) + self.step_residuals)
        states, coded, outside, means = (np.broadcast_to(one, (MEMBERS, *one.shape)) for one in logged[:4])
        return np.asarray(self.log.rewards - self.rewards(_reward_inputs(states, coded, outside, after, means))[..., 0])


class _Logged(NamedTuple):
    states: np.ndarray
    coded: np.ndarray
    outside: np.ndarray
    means: np.ndarray  # shape (rows, rates, states and actions)
    changes: np.ndarray

    @classmethod
    def of(cls, columns: Columns, log: PlantLog) -> "_Logged":
        states = log.now[:, columns.inside]
        coded = columns.coded(log.actions)
        now = columns.replayed(log.now)
        after = columns.replayed(np.where(log.is_whole[:, None], log.after, log.now))
        latest = np.hstack([states, coded])
        runs = np.split(latest, np.flatnonzero(log.ages == 0)[1:])
        means = np.concatenate([_running_means(run) for run in runs])
        return cls(states, coded, np.hstack([now, after - now]), means, log.after[:, columns.inside] - states)

    @property
    def step_inputs(self) -> np.ndarray:
        return _step_inputs(*self[:4])


def fitted(data: Transitions, updates: int | None, learns_rewards: bool, session: "Session") -> Replayer:
    columns = Columns.of(data)
    log = PlantLog.of(data)
    logged = _Logged.of(columns, log)
    rows = np.flatnonzero(log.is_whole & (log.ages >= min(BURN_IN, log.ages.mean() // 4)))
    rows = sample_of(rows, MOST_FITTED)
    groups = log.stretches[rows] % (MEMBERS - 1)
    present = logged.states.shape[1] + logged.coded.shape[1] + logged.outside.shape[1] // 2

    def fit(inputs: np.ndarray, targets: np.ndarray, sure: int, paired: int) -> Regression:
        first = linear(inputs[rows], targets[rows], groups, sure, paired)
        scale = np.where(
            (np.arange(len(first.scale)) < paired) | np.isin(np.arange(len(first.scale)) + 1, first.terms),
            first.scale,
            np.inf,
        )
        first = replace(first, scale=scale)  # the network sees only as much of the past as the linear fit needs
        return with_network(first, inputs[rows], targets[rows], groups, updates or UPDATES, session)

    states, coded, outside, means, changes = logged
    dynamics = fit(logged.step_inputs, changes, logged.means.shape[-1], present)
    paying = _reward_inputs(states, coded, outside, states + changes, means)
    rewards = fit(paying, log.rewards[:, None], 0, present + states.shape[1]) if learns_rewards else None
    return Replayer(columns, log, dynamics, rewards)


def _step_inputs(states: np.ndarray, coded: np.ndarray, outside: np.ndarray, means: np.ndarray) -> np.ndarray:
    past = means - np.concatenate([states, 0 * coded], axis=-1)[..., None, :]
    return np.concatenate([states, coded, outside, past.reshape(*states.shape[:-1], -1)], axis=-1)


def _reward_inputs(
    states: np.ndarray, coded: np.ndarray, outside: np.ndarray, after: np.ndarray, means: np.ndarray
) -> np.ndarray:
    return np.concatenate([after - states, after, coded, outside, means[..., 0, states.shape[-1] :]], axis=-1)


def _running_means(run: np.ndarray) -> np.ndarray:
    """Of the rows before each. They begin at the first row."""
    from scipy.signal import lfilter

    means = [lfilter([0, rate], [1, rate - 1], run - run[0], axis=0) + run[0] for rate in RATES]
    return np.stack(means, axis=1)
