"""One step of the learned model, for rollouts, replays and the environment alike."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gbe_agents.neural.model.dynamics import Dynamics
from gbe_agents.neural.model.inputs import Past
from gbe_agents.neural.model.outcomes import Outcomes, Payment
from gbe_agents.neural.session import as_tensor

MEMBERS = 3


class Lanes(NamedTuple):
    """Episodes that run side by side. `states` has shape (members, lanes, width); see `Dynamics.step` for the rest."""

    states: Tensor
    past: Past
    quiet: Tensor
    draws: np.ndarray
    waited: Tensor  # steps on the timer, if the log shows one

    def only(self, kept: np.ndarray) -> "Lanes":
        index = as_tensor(kept, self.states.device)
        past = Past(self.past.rested[:, index], self.past.steps[:, index])
        return Lanes(self.states[:, index], past, self.quiet[index], self.draws[kept], self.waited[:, index])


class Simulator(NamedTuple):
    dynamics: Dynamics
    outcomes: Outcomes

    @property
    def device(self) -> torch.device:
        return self.dynamics.noise.device

    def start(self, states: np.ndarray, quiet: np.ndarray, draws: np.ndarray) -> Lanes:
        """From one encoded state for each lane."""
        first = as_tensor(states, self.device).expand(MEMBERS, -1, -1)
        past = self.dynamics.inputs.no_past(first)
        return Lanes(first, past, as_tensor(quiet, self.device), draws, torch.zeros_like(past.rested))

    @torch.inference_mode()
    def step(self, lanes: Lanes, actions: Tensor, rng: np.random.Generator) -> tuple[Lanes, Payment]:
        """`actions` are encoded, with shape (members, lanes, width)."""
        inputs, states = self.dynamics.inputs, lanes.states
        controls = inputs.controls(actions, lanes.past)
        following, still = self.dynamics.step(states, controls, lanes.quiet, lanes.draws, rng)
        past = inputs.next_past(lanes.past, states, actions, following, still)
        payment, waited = self.outcomes.predict(states, controls, following), lanes.waited
        if (timer := self.outcomes.timer) is not None:
            waited = timer.advanced(waited, states, following)
            payment = payment.ended_by(timer, waited)
        return lanes._replace(states=following, past=past, waited=waited), payment
