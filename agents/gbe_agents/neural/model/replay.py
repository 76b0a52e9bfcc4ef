"""Feeding the model the actions of stretches that it was not fitted to, and comparing with what was logged."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from gbe_agents.inference.evidence import Replay
from gbe_agents.neural.model.inputs import LoggedSteps
from gbe_agents.neural.model.simulator import MEMBERS, Lanes, Simulator
from gbe_agents.neural.model.world import ModelWorld
from gbe_agents.neural.rollout import Rollout
from gbe_agents.neural.session import Session, Stream
from gbe_gym.data.sampling import sample_of

STEPS, DRAWN_STEPS = 16, 48  # compared, and drawn. With no feedback, any error grows, so a replay must be short.
MOST_STRETCHES, DRAWN_STRETCHES, DRAWN_COORDINATES = 512, 3, 4


class Replayed(NamedTuple):
    """For each stretch: the sum of its first rewards, and each member's prediction of that.

    `chance` is how far two replays with other random numbers lie apart, on average.
    """

    logged: np.ndarray
    members: np.ndarray
    picture: Replay
    chance: float

    @property
    def predicted(self) -> np.ndarray:
        return self.members.mean(axis=0)

    @property
    def size(self) -> float:
        return float(np.abs(self.logged).mean()) or 1.0

    @property
    def bias(self) -> tuple[float, float]:
        """The mean error as a share of the size, and its standard error."""
        errors = (self.predicted - self.logged) / self.size
        return float(errors.mean()), float(errors.std() / np.sqrt(len(errors)))

    @property
    def error(self) -> float:
        """The mean absolute error, as a share of the size."""
        return float(np.abs(self.predicted - self.logged).mean()) / self.size

    @property
    def sure_bias(self) -> float:
        """The size of the bias beyond what chance can cause.

        The logged actions answered the system's own noise, and do not answer the noise that a replay draws. So even an
        exact model is biased in a replay, by up to about as much as that noise moves the rewards.
        """
        return max(abs(self.bias[0]) - self.chance / self.size, 0)


def replay(simulator: Simulator, steps: LoggedSteps, session: Session) -> Replayed:
    """The endings are the log's too, so the model's own chance of ending plays no part."""
    log, rng = steps.log, session.rng(Stream.REPLAY)
    firsts, lengths = _stretches(steps)
    rows = firsts[:, None] + np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    real = np.arange(lengths.max()) < lengths[:, None]
    compared = real[:, :STEPS]
    rewards, paths = _run(simulator, steps, rows, rng, session)
    again, _ = _run(simulator, steps, rows[:, :STEPS], rng, session)
    logged, predicted, other = (
        (one[..., :STEPS] * compared).sum(-1) for one in (log.data.rewards[rows], rewards, again)
    )
    picture = Replay(*_paths(steps, rows, real, paths), logged, predicted.mean(axis=0), STEPS, _names(steps))
    return Replayed(logged, predicted, picture, float(np.abs((predicted - other).mean(axis=0)).mean()))


def redrawn(simulator: Simulator, steps: LoggedSteps, session: Session, rows: np.ndarray) -> np.ndarray:
    """The encoded states of some rows as the model draws them from the rows before. Starts stay as they were logged."""
    log = steps.log
    before = np.maximum(rows - 1, 0)
    lanes = _lanes_at(simulator, steps, before, session)
    lanes, _ = simulator.step(lanes, _actions_at(steps, before, session), session.rng(Stream.REPLAY))
    return np.where(log.age[rows, None] > 0, lanes.states[0].cpu().numpy(), log.states[rows])


def _lanes_at(simulator: Simulator, steps: LoggedSteps, rows: np.ndarray, session: Session) -> Lanes:
    lanes = simulator.start(steps.log.states[rows], quiet=np.ones(len(rows), bool), draws=np.arange(len(rows)))
    return lanes._replace(past=steps.past(session.tensor(np.tile(rows, (MEMBERS, 1)))))


def _actions_at(steps: LoggedSteps, rows: np.ndarray, session: Session) -> Tensor:
    return steps.actions[session.tensor(np.tile(rows, (MEMBERS, 1)))]


def _run(
    simulator: Simulator, steps: LoggedSteps, rows: np.ndarray, rng: np.random.Generator, session: Session
) -> tuple[np.ndarray, np.ndarray]:
    """For `rows` of shape (stretches, steps): each member's rewards, and the members' mean observations."""
    log = steps.log
    logged_actions = (np.concatenate([log.data.actions[now]] * MEMBERS) for now in rows.T)
    world = ModelWorld(simulator, log.encodings, rng)
    rollout = Rollout(world, _lanes_at(simulator, steps, rows[:, 0], session), lambda _: next(logged_actions), session)
    rewards = []
    paths = []
    for step in rollout.run(rows.shape[1], "Replaying held-out episodes"):
        rewards.append(np.where(log.data.terminated[rows[:, step.number]], step.rewards.last, step.rewards.onward))
        paths.append(log.encodings.states.decode(step.after.states.mean(dim=0).cpu().numpy()))
    return np.stack(rewards, axis=-1), np.stack(paths, axis=1)


def _stretches(steps: LoggedSteps) -> tuple[np.ndarray, np.ndarray]:
    """The first rows, and how many held-out rows of one episode follow from each."""
    held, age = steps.log.held_out, steps.log.age
    breaks = np.flatnonzero(np.append(True, (np.diff(held) != 1) | (age[held[1:]] == 0)))
    ends = np.append(breaks[1:], len(held))
    places = np.concatenate([np.arange(first, end, STEPS) for first, end in zip(breaks, ends, strict=True)])
    places = sample_of(places, MOST_STRETCHES)
    return held[places], np.minimum(ends[np.searchsorted(ends, places, side="right")] - places, DRAWN_STEPS)


def _coordinates(steps: LoggedSteps) -> np.ndarray:
    encoding = steps.log.encodings.states
    total = len(encoding.smooth) + len(encoding.levels)
    return np.unique(np.linspace(0, total - 1, DRAWN_COORDINATES).round().astype(int))


def _names(steps: LoggedSteps) -> list[str]:
    names, columns = steps.log.data.source.observation_names, _coordinates(steps)
    return [names[column] if len(names) > columns[-1] else f"observation[{column}]" for column in columns]


def _paths(
    steps: LoggedSteps, rows: np.ndarray, real: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the longest stretches, spread over the log and not picked for their fit."""
    log, lengths = steps.log, real.sum(axis=1)
    longest = np.flatnonzero(lengths >= np.sort(lengths)[-min(DRAWN_STRETCHES, len(lengths))])
    drawn = longest[np.unique(np.linspace(0, len(longest) - 1, DRAWN_STRETCHES).astype(int))]
    logged = log.encodings.states.decode(log.following[rows[drawn].ravel()]).reshape(*predicted[drawn].shape)
    shown = real[drawn] & (log.shows_last_observations | ~log.data.terminated[rows[drawn]])
    both = np.where(shown[..., None], [logged, predicted[drawn]], np.nan)[..., _coordinates(steps)]
    return both[0], both[1]
