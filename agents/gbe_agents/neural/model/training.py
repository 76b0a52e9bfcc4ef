"""Fitting an ensemble to rows, and stopping before it learns their noise."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gbe_agents.neural.networks import Ensemble
from gbe_agents.neural.optimizer import Soap, schedule
from gbe_agents.neural.session import Session
from gbe_agents.td.traces.tracing import DivergenceError

DECAY = 0.01
BOOTSTRAP_ROWS = 25_000  # with more, the fit's own error outweighs the data's noise, and even weights fit better
CHECKS = 12  # on the held-out rows, in one fit
SCORED_ROWS = 4096
PATIENCE = 4  # checks
TOLERANCE = 0.002  # a later fit is kept unless its score is worse by this much


class Resampler:
    """Draws rows for each member, under weights of its own, so that the members' spread reflects the data's noise.

    With `shape` 1 this is the Bayesian bootstrap. A larger shape makes the weights more even.
    """

    def __init__(self, rows: np.ndarray, members: int, rng: np.random.Generator, shape: float = 1.0) -> None:
        self.rng = rng
        copies = max(4, 20_000 // len(rows))
        counts = rng.gamma(shape, copies / shape, (members, len(rows)))
        self.pools = [np.repeat(rows.astype(np.int32), (part + rng.random(len(rows))).astype(int)) for part in counts]

    def draw(self, count: int) -> np.ndarray:
        return np.array([pool[self.rng.integers(len(pool), size=count)] for pool in self.pools], dtype=np.int64)


def evenness(rows: int) -> float:
    """The `Resampler`'s shape for a log of so many rows."""
    return max(rows / BOOTSTRAP_ROWS, 1)


class Objective(NamedTuple):
    """`loss` is of a fresh batch. `score` is of the held-out rows, for each member, on a logarithmic scale."""

    name: str
    loss: Callable[[], Tensor]
    score: Callable[[], Tensor]
    rate: float


class Trained(NamedTuple):
    """Each member's best held-out score; how far their mean fell in the second half; and the networks before that."""

    scores: np.ndarray
    late_gain: float
    halfway: list[Ensemble]


def train(networks: list[Ensemble], objective: Objective, updates: int, session: Session) -> Trained:
    """Leave each member at the running mean of its weights that did best on the held-out rows."""
    live = [layer for network in networks for layer in network.layers]
    optimizer = Soap(live)
    every = max(updates // CHECKS, 1)
    mean, kept = ([layer.detach().clone() for layer in live] for _ in range(2))
    best, waited = torch.full((len(live[0]),), torch.inf, dtype=torch.float32, device=session.device), 0
    halfway, halfway_best = kept, best
    for update in session.track(f"Fitting the {objective.name}", updates):
        loss = objective.loss()
        if not torch.isfinite(loss):
            raise DivergenceError(f"The fit of the {objective.name} diverged. Look for extreme values in the data.")
        optimizer.step(loss, objective.rate * schedule(update, updates), DECAY)
        with torch.no_grad():
            for old, new in zip(mean, live, strict=True):
                old.lerp_(new, min(1.0, 4 / every))
            if (updates - 1 - update) % every == 0:
                _install(networks, mean)
                score = objective.score()
                _install(networks, live)
                better = score < best + TOLERANCE
                for old, new in zip(kept, mean, strict=True):
                    old[better] = new[better]
                best = torch.minimum(best, score)
                waited = 0 if better.any() else waited + 1
                session.log(f"loss/{objective.name}", loss.item(), update + 1)
                session.log(f"held_out/{objective.name}", score.mean().item(), update + 1)
            if update == updates // 2:
                halfway, halfway_best = [layer.clone() for layer in kept], best
        if waited >= PATIENCE:
            break
    earlier = [copy.copy(network) for network in networks]
    _install(earlier, halfway)
    _install(networks, [layer.requires_grad_() for layer in kept])
    return Trained(best.cpu().numpy(), 0.0 if waited >= PATIENCE else float((halfway_best - best).mean()), earlier)


def _install(networks: list[Ensemble], layers: list[Tensor]) -> None:
    remaining = iter(layers)
    for network in networks:
        network.layers = [next(remaining) for _ in network.layers]


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply a function from row numbers to (members, rows, ...) a few rows at a time."""
    with torch.no_grad():
        return torch.cat([function(part) for part in rows.split(2048)], dim=1)
