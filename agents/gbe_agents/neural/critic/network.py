"""A network's action values for one target."""

import numpy as np
import torch
from torch import Tensor

from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Positions
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.networks import Ensemble
from gbe_agents.neural.session import Session, Stream
from gbe_agents.neural.summary import Summary
from gbe_agents.td.traces.returns import sums_ahead
from gbe_gym.data import batches
from gbe_gym.data.sampling import folds
from gbe_gym.data.transitions import Transitions
from gbe_gym.policies.base import Policy
from gbe_gym.policies.kinds import one_hot

MEMBERS = 3
ROWS_AT_ONCE = 2048


class Critic:
    """Q = (the expected steps still to come) * (the mean reward + the network's output, scaled).

    Over discrete actions the network has an output for each. Otherwise the action is an input. Under a horizon so
    is the number of steps `left`, which is otherwise infinite.
    """

    def __init__(self, log: EncodedLog, summary: Summary, policy: Policy, width: int, session: Session) -> None:
        data, horizon = log.data, summary.horizon
        self.policy, self.horizon, self.session = policy, horizon, session
        self.updates = 0  # so far, over all the questions that it has served
        self.heads = 0 if policy.actions is None else len(policy.actions)
        discounts = summary.discounts * ~data.terminated
        self.kept = min(float(discounts.mean()), 1 - 1e-9)
        self.mean_reward = float(data.rewards.mean())
        self.steps = float(self._steps(np.array(horizon or np.inf)))
        onward = np.minimum(discounts, 1 - 1 / (horizon or np.inf)) * ~np.append(log.boundaries.cuts[1:], True)
        returns = sums_ahead(data.rewards[None], onward)
        self.scale = max(returns.std(), 0.1 * np.abs(returns).mean()) or 1.0
        inputs = log.states.shape[1] + (0 if self.heads else log.actions.shape[1]) + 2 * bool(horizon)
        sizes = [inputs, width, width, self.heads or 1]
        self.network = Ensemble(MEMBERS, sizes, session.generator(Stream.CRITIC_WEIGHTS), session.device, normed=True)

    @property
    def is_finite(self) -> bool:
        """False once a fit has diverged."""
        return all(bool(layer.isfinite().all()) for layer in self.network.layers)

    def logged_choices(self, log: EncodedLog, rows: np.ndarray) -> np.ndarray:
        """The actions of some rows, in the form that `values` takes."""
        if self.policy.actions is None:
            return log.actions[rows]
        return one_hot(self.policy.actions, log.data.actions[rows], "the log", log.data.source.at_rows(rows).where)

    def target_choices(self, log: EncodedLog, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        if self.heads:
            return self.policy.distribution(observations)
        return log.encodings.encode_actions(self.policy.act(observations, rng))

    def inputs(self, states: np.ndarray, choices: np.ndarray, left: np.ndarray) -> tuple[Tensor, Tensor]:
        """What the network reads, and the weights on its outputs."""
        parts = [states] if self.heads else [states, choices]
        if self.horizon:
            parts += [np.column_stack([4 * left / self.horizon - 2, 4 * np.log1p(left) / np.log1p(self.horizon) - 3])]
        weights = (choices if self.heads else 1.0) * (self._steps(left) / self.steps)[:, None]
        return self.session.tensor(np.hstack(parts)), self.session.tensor(weights)

    def scaled(self, inputs: Tensor, weights: Tensor) -> Tensor:
        """Q less its baseline, in units of `scale`."""
        return (self.network(inputs) * weights).sum(dim=-1)

    def baseline(self, left: np.ndarray) -> np.ndarray:
        return self.mean_reward * self._steps(left)

    @torch.no_grad()
    def values(self, states: np.ndarray, choices: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Shape (members, rows)."""
        chunks = zip(*(part.split(ROWS_AT_ONCE) for part in self.inputs(states, choices, left)), strict=True)
        return self.baseline(left) + self.scale * torch.cat([self.scaled(*chunk) for chunk in chunks], 1).cpu().numpy()

    def _steps(self, left: np.ndarray) -> np.ndarray:
        return (1 - self.kept**left) / (1 - self.kept)


class HeldOutCritic:
    """For the correction: each episode is judged by the member that left it out of its fit."""

    parameters = 0

    def __init__(self, critic: Critic, log: EncodedLog, rng: np.random.Generator) -> None:
        self.critic, self.log, self.rng = critic, log, rng

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        critic, encodings, actions = self.critic, self.log.encodings, self.critic.policy.actions
        left = (critic.horizon or np.inf) - positions.steps

        def values(observations: batches.Batch, choices: np.ndarray | None, left: np.ndarray) -> np.ndarray:
            choices = critic.target_choices(self.log, observations, self.rng) if choices is None else choices
            by_member = critic.values(encodings.encode_states(observations), choices, left)
            return by_member[folds(positions.episodes, MEMBERS), np.arange(len(data))]

        if actions is None:
            taken = encodings.encode_actions(data.actions)
        else:
            taken = one_hot(actions, data.actions, "the log", data.source.where)
        return CriticValues(
            state=values(data.observations, None, left),
            taken=values(data.observations, taken, left),
            following=values(data.next_observations, None, left - 1),
        )
