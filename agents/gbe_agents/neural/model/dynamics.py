"""A learned model of the next observation."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gbe_agents.neural.model.effort import Effort
from gbe_agents.neural.model.inputs import STILL, LoggedSteps
from gbe_agents.neural.model.training import SCORED_ROWS, Objective, Resampler, Trained, evenness, train
from gbe_agents.neural.networks import Ensemble, GatedEnsemble
from gbe_agents.neural.session import Session, Stream, as_tensor
from gbe_gym.data.sampling import sample_of

LOG_FLOOR = -7.0  # of a predicted deviation, in deviations of the change
MARGIN = 1.0  # of the logged range, by which a rollout may leave it: better policies go where the logger never went
FEWEST_ARRIVALS = 3  # at the very edge of that range, for the edge to count as the system's own limit


class Prediction(NamedTuple):
    """For the smooth coordinates' changes; the logit of being at rest; and the logits of each label's levels."""

    mean: Tensor
    log_deviation: Tensor
    resting: Tensor
    logits: list[Tensor]


class Dynamics:
    """Predicts a mean and a deviation for each smooth coordinate's change, and the chances of each label's levels.

    Noise is drawn from whole rows of held-out residuals, which keeps its shape and its correlations.

    Attributes:
        noise: Those residuals, in units of the predicted deviations.
        real_noise: For each coordinate, the least share of the residuals that is the system's own noise.
        explained: The median share of a coordinate's change, by variance, that is predicted on held-out rows.
        low, high: How far each smooth coordinate may go.
        saturates: For the low side and the high side, which coordinates have a limit of their own there.
    """

    def __init__(self, steps: LoggedSteps, members: int, width: int, session: Session) -> None:
        inputs = self.inputs = steps.inputs
        self.levels = [len(levels) for levels in steps.log.encodings.states.levels.values()]
        sizes = inputs.state_width + inputs.width, width, inputs.state_width + inputs.smooth + 1
        self.network: Ensemble = GatedEnsemble(
            members, *sizes, session.generator(Stream.DYNAMICS_WEIGHTS), session.device
        )

    def fit(self, steps: LoggedSteps, updates: int, batch: int, effort: Effort, session: Session) -> "Dynamics":
        """Returns the model as it was halfway through."""
        if effort.exact_enough and self._largest_error(steps, session) < effort.exact_enough:
            fit = Trained(np.zeros(0), 0.0, [self.network])
        else:
            fit = self.train(steps, updates, batch, effort.rate, session)
        self._calibrate(steps, session)
        self.late_gain = fit.late_gain
        halfway = copy.copy(self)
        (halfway.network,) = fit.halfway
        return halfway

    def train(
        self, steps: LoggedSteps, updates: int, batch: int, rate: float, session: Session, shown: Tensor | None = None
    ) -> Trained:
        """`shown` is, for each member, a mask on the controls that it may read."""
        training, held_out = _usable_rows(steps)
        shape = evenness(len(steps.log)) if shown is None else 100.0
        resampler = Resampler(training, self.network.members, session.rng(Stream.DYNAMICS_ROWS), shape)
        held = session.tensor(sample_of(held_out, SCORED_ROWS)).expand(self.network.members, -1)

        def loss() -> Tensor:
            """Weighting by the deviation keeps hard steps from being ignored (Seitzer et al. 2022)."""
            residual, log_deviation, surprise = self._errors(steps, session.tensor(resampler.draw(batch)), shown)
            spread = log_deviation.exp()
            gaussian = (0.5 * (residual / spread).square() + log_deviation) * spread.detach()
            return gaussian.sum(dim=-1).mean() + 0.3 * surprise.mean()

        def score() -> Tensor:
            residual, _, surprise = self._errors(steps, held, shown)
            parts = [residual.abs().mean(dim=1), surprise.mean(dim=1, keepdim=True) + 0.01]
            return (torch.cat(parts, dim=1) + 1e-4).log().mean(dim=1)

        name = "dynamics" if shown is None else "history"
        return train([self.network], Objective(name, loss, score, rate), updates, session)

    def step(
        self, states: Tensor, controls: Tensor, quiet: Tensor, draws: np.ndarray, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw next states, and which are at rest, for states of shape (members, lanes, width).

        Args:
            quiet: The lanes that leave out noise which may be the fit's own error.
            draws: For each lane, which random numbers it gets. Lanes with the same ones can be compared closely.
        """
        inputs, count, device = self.inputs, int(draws.max()) + 1, states.device
        mean, log_deviation, resting, logits = self._split(self.network(torch.cat([states, controls], dim=-1)))
        noise = self.noise[as_tensor(rng.integers(len(self.noise), size=count)[draws], device)]
        noise = noise * torch.where(quiet[:, None], self.real_noise, 1.0) * log_deviation.clamp(max=2).exp()
        still = resting > as_tensor(rng.logistic(size=count)[draws], device)
        calm = (mean * inputs.scale + inputs.centre).clamp(-STILL * inputs.scale, STILL * inputs.scale)
        change = torch.where(still[..., None], calm, (mean + noise) * inputs.scale + inputs.centre)
        parts = [(states[..., : inputs.smooth] + change).nan_to_num().clamp(self.low, self.high)]
        for part in logits:
            gumbel = as_tensor(rng.gumbel(size=(count, part.shape[-1]))[draws], device)
            parts.append(torch.zeros_like(part).scatter_(-1, (part + gumbel).argmax(dim=-1, keepdim=True), 1.0))
        return torch.cat(parts, dim=-1), still

    def are_at_limit(self, states: Tensor) -> Tensor:
        """Which states have gone as far beyond the logged range as a rollout may. Saturation does not count."""
        smooth = states[..., : self.inputs.smooth]
        below = (smooth <= self.low) & ~self.saturates[0]
        above = (smooth >= self.high) & ~self.saturates[1]
        return ((below | above) & (self.low < self.high)).any(dim=-1)

    def _split(self, output: Tensor) -> Prediction:
        smooth = self.inputs.smooth
        mean, raw, resting, *logits = output.split([smooth, smooth, 1, *self.levels], dim=-1)
        return Prediction(mean, LOG_FLOOR + functional.softplus(raw - LOG_FLOOR - 1), resting[..., 0] - 4, logits)

    def _errors(self, steps: LoggedSteps, rows: Tensor, shown: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The residuals, their predicted deviations, and the surprise at the labels and at being at rest."""
        now, controls, after = steps.batch(rows)
        controls = controls if shown is None else controls * shown[:, None]
        mean, log_deviation, resting, logits = self._split(self.network(torch.cat([now, controls], dim=-1)))
        surprise = functional.softplus(resting) - steps.still[rows] * resting
        if logits:
            chances = torch.cat([functional.log_softmax(part, dim=-1) for part in logits], dim=-1)
            surprise = surprise - (chances * after[..., self.inputs.smooth :]).sum(dim=-1)
        return self.inputs.change(now, after) - mean, log_deviation, surprise

    @torch.no_grad()
    def _largest_error(self, steps: LoggedSteps, session: Session) -> float:
        """On the held-out rows: the mean residual of the worst coordinate, or the surprise if that is larger."""
        held = session.tensor(_usable_rows(steps)[1]).expand(self.network.members, -1)
        residual, _, surprise = self._errors(steps, held, None)
        return float(torch.cat([residual.abs(), surprise[..., None]], dim=-1).mean(dim=(0, 1)).max())

    @torch.no_grad()
    def _calibrate(self, steps: LoggedSteps, session: Session) -> None:
        """Members agree where the residuals are the system's own noise, and differ where they are errors of the fit."""
        held = session.tensor(_usable_rows(steps)[1]).expand(self.network.members, -1)
        residual, log_deviation, _ = self._errors(steps, held, None)
        noise = (residual.mean(dim=0) / log_deviation.mean(dim=0).exp()).clamp(-6, 6)
        self.noise = noise - noise.mean(dim=0)
        apart = (residual - residual.roll(1, dims=0)).abs().mean(dim=(0, 1)) / 2**0.5
        self.real_noise = (1 - (2 * apart / (residual.abs().mean(dim=(0, 1)) + 1e-12)).square()).clamp(min=0).sqrt()
        left = residual.mean(dim=0).square().mean(dim=0)[self.inputs.scale > 0]
        self.explained = float(1 - left.median()) if len(left) else None
        smooth = self.inputs.smooth
        low = torch.minimum(steps.states.amin(dim=0), steps.following.amin(dim=0))[:smooth]
        high = torch.maximum(steps.states.amax(dim=0), steps.following.amax(dim=0))[:smooth]
        self.saturates = torch.stack([_piles_up(steps, low), _piles_up(steps, high)])
        margins = MARGIN * (high - low) * ~self.saturates
        self.low = low - margins[0]
        self.high = high + margins[1]


def _piles_up(steps: LoggedSteps, edges: Tensor) -> Tensor:
    """For each smooth coordinate, whether steps keep stopping exactly at its edge, as a clipped speed does."""
    piles = torch.zeros_like(edges, dtype=torch.bool)
    for column, edge in enumerate(edges):
        gaps = (steps.following[:, column] - edge).abs()
        at_edge = gaps == 0
        arrivals = (at_edge & (steps.states[:, column] != edge)).sum()
        if arrivals >= FEWEST_ARRIVALS and not at_edge.all():
            at_next_value = gaps == gaps[~at_edge].min()  # rounded numbers repeat there too, with no limit
            piles[column] = at_edge.sum() > 2 * at_next_value.sum()
    return piles


def _usable_rows(steps: LoggedSteps) -> tuple[np.ndarray, np.ndarray]:
    """The observation after a termination may be missing, or be the next episode's first."""
    log = steps.log
    return log.split_among(~log.data.terminated | log.shows_last_observations | log.data.terminated.all())
