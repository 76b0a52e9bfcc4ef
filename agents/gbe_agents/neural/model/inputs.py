"""What the model's networks read beside the state: the action, the steps spent at rest, and the last few steps."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gbe_agents.neural.encoding import deviation
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.session import Session
from gbe_gym.data.episodes import latest
from gbe_gym.data.sampling import sample_of

STILL = 0.05  # of the deviations of the changes: a step that moves no coordinate further is at rest
LARGEST_CHANGE = 5.0  # deviations, in the history: a model that reads its own output must not feed on it
SCALING_ROWS = 50_000


class Past(NamedTuple):
    """What a rollout carries besides its states. `steps` holds the latest first, each as `Inputs.entry` makes it."""

    rested: Tensor
    steps: Tensor


class Inputs:
    """The scale of a step's changes, and how many earlier steps the networks read.

    Bodies come to a full stop, which no Gaussian does, and tasks often end some time after that. So the networks
    also read for how many steps the state has been at rest.

    A coordinate that no logged step moves, such as a goal or a customer's age, has a scale of 0 and stays as it starts.
    """

    def __init__(self, log: EncodedLog, session: Session) -> None:
        self.smooth, self.history, self.longest_rest = len(log.encodings.states.smooth), 0, 0
        rows = sample_of(log.training, SCALING_ROWS)
        changes = (log.following[rows] - log.states[rows])[:, : self.smooth]
        self.centre, self.scale = map(session.tensor, (changes.mean(axis=0), deviation(changes) * _moving(log)))
        self.centre *= self.scale > 0
        self.state_width = log.states.shape[1]
        self.action_width = log.actions.shape[1]

    @property
    def entry_width(self) -> int:
        return self.action_width + self.state_width + 1

    @property
    def width(self) -> int:
        """Of the controls."""
        return self.action_width + 1 + self.history * self.entry_width

    def serves(self, log: EncodedLog) -> bool:
        """Whether what is taken to be fixed is so in this log too."""
        return not (_moving(log) & (self.scale == 0).cpu().numpy()).any()

    def change(self, states: Tensor, following: Tensor) -> Tensor:
        """Of the smooth coordinates, standardized."""
        return ((following - states)[..., : self.smooth] - self.centre) / self.scale.masked_fill(
            self.scale == 0, torch.inf
        )

    def entry(self, states: Tensor, actions: Tensor, following: Tensor) -> Tensor:
        """One step of the history: its action, its changes, the labels that it left, and a flag that it exists."""
        change = self.change(states, following).clamp(-LARGEST_CHANGE, LARGEST_CHANGE)
        return torch.cat([actions, change, states[..., self.smooth :], torch.ones_like(actions[..., :1])], dim=-1)

    def controls(self, actions: Tensor, past: Past) -> Tensor:
        rest = (past.rested.clamp(max=self.longest_rest)[..., None] + 1).sqrt() - 1
        return torch.cat([actions, rest, past.steps], dim=-1)

    def no_past(self, states: Tensor) -> Past:
        """That of episodes which start in these states."""
        lanes = states.shape[:-1]
        return Past(states.new_zeros(lanes), states.new_zeros(*lanes, self.history * self.entry_width))

    def next_past(self, past: Past, states: Tensor, actions: Tensor, following: Tensor, still: Tensor) -> Past:
        steps = past.steps
        if self.history:
            steps = torch.cat([self.entry(states, actions, following), steps[..., : -self.entry_width]], dim=-1)
        return Past((past.rested + 1) * still, steps)


class LoggedSteps:
    """A log on the device, from which the networks draw their batches. Histories are put together as they are drawn."""

    def __init__(self, log: EncodedLog, inputs: Inputs, session: Session) -> None:
        self.log, self.inputs = log, inputs
        self.states, self.actions, self.following = map(session.tensor, (log.states, log.actions, log.following))
        still = np.full(len(log), inputs.smooth > 0)
        reach = STILL * inputs.scale.cpu().numpy()
        for column in range(inputs.smooth):
            still &= np.abs(log.following[:, column] - log.states[:, column]) <= reach[column]
        rested = np.arange(len(log)) - latest(np.append(True, ~still[:-1]) | log.boundaries.cuts)
        self.still = session.tensor(still.astype(np.float32))
        self.rested = session.tensor(rested.astype(np.float32))
        self.age = session.tensor(log.age)
        self.longest_rest = int(rested.max())

    def past(self, rows: Tensor) -> Past:
        if not self.inputs.history:
            return Past(self.rested[rows], self.states.new_zeros(*rows.shape, 0))
        lags = torch.arange(1, self.inputs.history + 1, device=rows.device)
        earlier = (rows[..., None] - lags).clamp(min=0)
        entries = self.inputs.entry(*(_at(part, earlier) for part in (self.states, self.actions, self.following)))
        return Past(self.rested[rows], (entries * (self.age[rows][..., None] >= lags)[..., None]).flatten(-2))

    def batch(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The states, the controls and the next states of some rows."""
        controls = self.inputs.controls(_at(self.actions, rows), self.past(rows))
        return _at(self.states, rows), controls, _at(self.following, rows)


def _moving(log: EncodedLog) -> np.ndarray:
    """Which smooth coordinates ever change. The observation after a termination may be another episode's."""
    known = ~log.data.terminated | log.shows_last_observations
    return (log.following != log.states).any(axis=0, where=known[:, None])[: len(log.encodings.states.smooth)]


def _at(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`, by a quicker way."""
    return table.index_select(0, rows.flatten()).view(*rows.shape, table.shape[1])
