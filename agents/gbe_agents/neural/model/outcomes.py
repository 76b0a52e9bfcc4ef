"""A learned model of what a step pays, and of whether it ends the episode."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gbe_agents.neural.encoding import deviation
from gbe_agents.neural.log import STRETCH
from gbe_agents.neural.model.inputs import LoggedSteps
from gbe_agents.neural.model.timers import Timer, find_timer
from gbe_agents.neural.model.training import SCORED_ROWS, Objective, Resampler, Trained, evenness, in_chunks, train
from gbe_agents.neural.model.walls import Walls, find_walls
from gbe_agents.neural.networks import Ensemble, GatedEnsemble
from gbe_agents.neural.session import Session, Stream
from gbe_gym.data.sampling import sample_by_key, sample_of, sample_rows

ENDINGS_IN_BATCH = 16  # endings are rare, so they are drawn more often than they occur
MOST_CALIBRATION_ROWS = 30_000
POTENTIAL = 10.0  # a potential is many steps' worth of reward
# A fit that smooths over the rewards' curvature is biased for a policy with less noise than the logger. On Reacher that
# bias is 2% of the values with perceptrons at the dynamics' rate, and about 0.1% with gated networks at this one.
RATE = 0.015
ENDING_FLOOR = 0.01  # a few misjudged endings among the held-out rows should not stop the fit


class Scale(NamedTuple):
    centre: float
    spread: float
    low: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Scale":
        values = values if len(values) else np.zeros(1)
        return cls(float(values.mean()), float(deviation(values)), float(values.min()), float(values.max()))

    def restore(self, standardized: Tensor) -> Tensor:
        return (self.centre + self.spread * standardized).clamp(self.low, self.high)


class Payment(NamedTuple):
    """What a step pays if the episode goes on, what it pays if it ends, and the chance that it ends."""

    onward: Tensor
    last: Tensor
    ending: Tensor

    def ended_by(self, timer: Timer, waited: Tensor) -> "Payment":
        """The timer decides where it has run out."""
        due = waited >= timer.steps
        return Payment(
            self.onward, self.last.masked_fill(due, timer.reward), self.ending.masked_fill(due, timer.chance)
        )


class Outcomes:
    """Reads a whole step, since rewards and endings often show in the observation reached.

    The reward of a step that goes on is f(step) + potential(next state) - potential(state). Rewards for progress
    have that form, and along a rollout the potential's errors cancel where those of f add up.
    """

    def __init__(self, steps: LoggedSteps, members: int, width: int, session: Session) -> None:
        inputs, generator = steps.inputs, session.generator(Stream.OUTCOME_WEIGHTS)
        self.inputs, self.sees_last = inputs, steps.log.shows_last_observations
        before = inputs.state_width + inputs.width
        hidden = [width // 2, width // 2]
        whole = before + inputs.state_width + inputs.smooth
        self.reward: Ensemble = GatedEnsemble(members, whole, max(width // 2, 2), 1, generator, session.device)
        self.potential = Ensemble(members, [inputs.state_width, *hidden, 1], generator, session.device)
        self.ending = Ensemble(members, [whole if self.sees_last else before, *hidden, 2], generator, session.device)
        self.shift, self.offset = session.tensor(np.zeros((2, members, 1)))
        self.walls: Walls | None = None

    def fit(self, steps: LoggedSteps, updates: int, batch: int, session: Session) -> "Outcomes":
        """Returns the model as it was halfway through."""
        data = steps.log.data
        self.onward = Scale.of(data.rewards[~data.terminated])
        self.last = Scale.of(data.rewards[data.terminated])
        self.share_ending = float(data.terminated.mean())
        self.walls = find_walls(steps.log, session, self.walls)
        self.timer, timed = find_timer(steps, session)
        ended = data.terminated & ~timed  # the networks learn when the other endings come
        halfway = copy.copy(self)
        if self.onward.low < self.onward.high:
            halfway.reward, halfway.potential = self._fit_rewards(steps, updates, batch, session).halfway
            self._match_mean(steps, session)
            halfway._match_mean(steps, session)
        if self._needs_ending_networks:
            (halfway.ending,) = self._fit_endings(steps, ended, updates // 2, batch, session).halfway
        if self.share_ending and self.walls is None:
            self._match_count(steps, ended, session)
            halfway._match_count(steps, ended, session)
        return halfway

    def predict(self, states: Tensor, controls: Tensor, following: Tensor) -> Payment:
        step = self._step(states, controls, following)
        zeros = states.new_zeros(states.shape[:2])
        onward = zeros + self.onward.low
        if self.onward.low < self.onward.high:
            onward = self.onward.restore(self._onward(step, states, following))
        if not self._needs_ending_networks:
            crossed = zeros if self.walls is None else self.walls.are_crossed(following).to(zeros)
            return Payment(onward, zeros + self.last.low, crossed)
        logit, last = self._ending(step).unbind(dim=-1)
        chance = torch.sigmoid(logit + self.shift) if self.share_ending < 1 else zeros + 1
        if self.walls is not None:
            chance = self.walls.are_crossed(following).to(chance)
        return Payment(onward, self.last.restore(last), chance)

    @property
    def _needs_ending_networks(self) -> bool:
        return self.share_ending > 0 and (self.walls is None or self.last.low < self.last.high)

    def _step(self, states: Tensor, controls: Tensor, following: Tensor) -> Tensor:
        return torch.cat([states, controls, following, self.inputs.change(states, following)], dim=-1)

    def _onward(self, step: Tensor, states: Tensor, following: Tensor) -> Tensor:
        before, after = self.potential(torch.cat([states, following], dim=-2)).chunk(2, dim=1)
        return (self.reward(step) + POTENTIAL * (after - before))[..., 0] + self.offset

    def _ending(self, step: Tensor) -> Tensor:
        return self.ending(step[..., : self.ending.layers[0].shape[1] - 1])

    def _fit_rewards(self, steps: LoggedSteps, updates: int, batch: int, session: Session) -> Trained:
        log = steps.log
        training, held_out = log.split_among(~log.data.terminated)
        resampler = Resampler(training, self.reward.members, session.rng(Stream.REWARD_ROWS), evenness(len(log)))
        targets = session.tensor((log.data.rewards - self.onward.centre) / self.onward.spread)

        held = session.tensor(sample_of(held_out, SCORED_ROWS))

        def residuals(rows: Tensor) -> Tensor:
            states, controls, following = steps.batch(rows)
            return self._onward(self._step(states, controls, following), states, following) - targets[rows]

        objective = Objective(
            "rewards",
            lambda: (residuals(session.tensor(resampler.draw(batch))).square().mean(dim=1) + 1e-8).sqrt().mean(),
            lambda: (residuals(held).square().mean(dim=1) + 1e-8).log() / 2,
            RATE,
        )
        return train([self.reward, self.potential], objective, updates, session)

    def _fit_endings(
        self, steps: LoggedSteps, ended: np.ndarray, updates: int, batch: int, session: Session
    ) -> Trained:
        log = steps.log
        members, rng = self.ending.members, session.rng(Stream.ENDING_ROWS)
        ends, held_ends = log.split_among(log.data.terminated)
        common = Resampler(log.training, members, rng)
        rare = Resampler(ends, members, rng)
        flags, is_last = (session.tensor(marks.astype(np.float32)) for marks in (ended, log.data.terminated))
        targets = session.tensor((log.data.rewards - self.last.centre) / self.last.spread)
        held = session.tensor(np.union1d(log.held_out, held_ends))

        def errors(rows: Tensor) -> Tensor:
            logit, last = self._ending(self._step(*steps.batch(rows))).unbind(dim=-1)
            surprise = functional.softplus(logit) - flags[rows] * logit
            return (surprise + is_last[rows] * (last - targets[rows]).square()).mean(dim=1)

        def loss() -> Tensor:
            return errors(session.tensor(np.hstack([common.draw(batch), rare.draw(ENDINGS_IN_BATCH)]))).mean()

        objective = Objective("endings", loss, lambda: (errors(held) + ENDING_FLOOR).log(), RATE)
        return train([self.ending], objective, updates, session)

    def _match_mean(self, steps: LoggedSteps, session: Session) -> None:
        """Shift the rewards until their mean is the logged one. A small bias in each step adds up along a rollout."""
        data, self.offset = steps.log.data, torch.zeros_like(self.offset)
        rows = np.flatnonzero(~data.terminated)
        rows = rows[sample_by_key(np.arange(len(rows)) // STRETCH, MOST_CALIBRATION_ROWS)]

        def predicted(part: Tensor) -> Tensor:
            states, controls, following = steps.batch(part)
            return self._onward(self._step(states, controls, following), states, following)

        logged = (data.rewards[rows].mean() - self.onward.centre) / self.onward.spread
        self.offset = logged - in_chunks(predicted, session.tensor(rows)).mean(dim=1, keepdim=True)

    def _match_count(self, steps: LoggedSteps, ended: np.ndarray, session: Session) -> None:
        """Shift the logits, by bisection, until the expected number of endings is the logged one."""
        log, wanted = steps.log, float(ended.mean())
        rows = sample_rows(len(log), MOST_CALIBRATION_ROWS)
        rows = np.concatenate([rows[~ended[rows]], sample_of(np.flatnonzero(ended), MOST_CALIBRATION_ROWS)])
        share = np.where(ended[rows], wanted, 1 - wanted)
        weights = session.tensor(share / np.bincount(ended[rows], minlength=2)[ended[rows].astype(int)])
        logits = in_chunks(lambda part: self._ending(self._step(*steps.batch(part))), session.tensor(rows))[..., 0]
        self.shift = torch.zeros_like(self.shift)
        for halvings in range(16):
            excess = (torch.sigmoid(logits + self.shift) @ weights - wanted)[:, None]
            self.shift -= excess.sign() * 8 / 2**halvings
