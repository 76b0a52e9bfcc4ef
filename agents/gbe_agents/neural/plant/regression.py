"""A linear fit, with a small network on top only where that gains on held-out rows. Each member weighs the log anew."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from gbe_gym.data.sampling import folds

if TYPE_CHECKING:
    from gbe_agents.neural.session import Session

MEMBERS, TILT = 16, 0.7  # balanced repeated replication, with Fay's factor: a group counts 1 + or - TILT
SIGNS = reduce(np.kron, [np.array([[1, 1], [1, -1]])] * 4)[:, 1:]  # Hadamard's, for each member and group
UPDATES, WIDTH, BATCH = 1500, 32, 128
LEAST_GAIN = 0.15  # of the held-out squared error, for the network to stay
EXACT = 1e-7  # of a target's variance, under which nothing is left to learn
HELD_OUT, BLOCK = 10, 24  # one block of rows in so many
MOST_PAIRED = 24  # inputs whose products are offered too


@dataclass(frozen=True, eq=False)
class Regression:
    """`terms` lists pairs of inputs, which are multiplied.

    Input 0 is a constant. `used` says which targets take the network.
    """

    centre: np.ndarray
    scale: np.ndarray
    terms: np.ndarray
    slopes: np.ndarray  # shape (members, terms, targets)
    layers: list[np.ndarray]
    used: np.ndarray

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """From (members, rows, inputs), or (rows, inputs), to (members, rows, targets)."""
        points = _with_constant((inputs - self.centre) / self.scale)
        found = _products(points, self.terms) @ self.slopes
        return np.asarray(found + self.used * _network(points, self.layers) if self.used.any() else found)

    def member(self, number: int) -> "Regression":
        return replace(self, slopes=self.slopes[[number]], layers=[layer[[number]] for layer in self.layers])


def linear(inputs: np.ndarray, targets: np.ndarray, groups: np.ndarray, sure: int, paired: int) -> Regression:
    """Terms are chosen one by one, by the Bayesian information criterion. The first inputs are also `paired`.

    The `sure` first ones always stay. A controller holds its state so steady that the data may not show its effect, and
    to drop it would be to claim that it has none.
    """
    centre = inputs.mean(axis=0)
    scale = np.where(inputs.std(axis=0) > 0, inputs.std(axis=0), np.inf)
    points = _with_constant((inputs - centre) / scale)
    pairs = np.column_stack(np.triu_indices(min(paired, MOST_PAIRED))) + 1
    terms = np.vstack([[(0, place) for place in range(points.shape[1])], pairs]).astype(np.int64)
    features = _products(points, terms)
    grams = np.array([features[groups == group].T @ features[groups == group] for group in range(MEMBERS - 1)])
    sums = np.array([features[groups == group].T @ targets[groups == group] for group in range(MEMBERS - 1)])
    slopes = np.zeros((MEMBERS, len(terms), targets.shape[1]))
    weights = 1 + TILT * SIGNS
    costs = np.log(len(inputs)) * np.where(terms[:, 0] > 0, 3, 1)  # a product is one of many, and extrapolates far
    for place, target in enumerate(targets.T):
        kept = _chosen(grams.sum(axis=0), sums.sum(axis=0)[:, place], target, costs, sure)
        gram = np.tensordot(weights, grams[:, kept][:, :, kept], 1) + 1e-9 * np.eye(len(kept))
        slopes[:, kept, place] = np.linalg.solve(gram, (weights @ sums[:, kept, place])[..., None])[..., 0]
    any_use = slopes.any(axis=(0, 2))
    return Regression(centre, scale, terms[any_use], slopes[:, any_use], [], np.zeros(targets.shape[1]))


def held_out_errors(fit: Regression, inputs: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the mean squared error in each group, by the fit's own terms on the other groups."""
    features = _products(_with_constant((inputs - fit.centre) / fit.scale), fit.terms)
    gram = features.T @ features + 1e-9 * np.eye(len(fit.terms))
    sums = features.T @ targets
    errors = []
    for group in np.unique(groups):
        own = features[groups == group]
        wanted = targets[groups == group]
        slopes = np.linalg.solve(gram - own.T @ own, sums - own.T @ wanted)
        errors.append(np.mean((wanted - own @ slopes) ** 2, axis=0))
    return np.asarray(errors + 10 * EXACT * targets.var(axis=0) + 1e-300)


def _chosen(gram: np.ndarray, sums: np.ndarray, target: np.ndarray, costs: np.ndarray, sure: int) -> list[int]:
    """Each round adds or drops the term that gains the most."""
    kept = list(range(sure + 1))
    rows = len(target)
    floor = EXACT * len(target) * target.var() + 1e-300
    for _ in range(4 * len(sums)):
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)] + 1e-9 * np.eye(len(kept)))
        slopes = inverse @ sums[kept]
        shadows = inverse @ gram[kept]
        left = max(target @ target - slopes @ sums[kept], 0) + floor
        new = np.diag(gram) - (shadows * gram[kept]).sum(axis=0)
        changes = -((sums - slopes @ gram[kept]) ** 2) / np.where(new > 1e-7 * np.diag(gram) + 1e-12, new, np.inf)
        changes[kept] = slopes**2 / np.diag(inverse)
        gains = -rows * np.log(np.maximum(left + changes, floor) / left) + np.where(
            np.isin(range(len(sums)), kept), costs, -costs
        )
        best = int(np.where(np.arange(len(gains)) > sure, gains, 0).argmax())
        if best <= sure:
            break
        kept = sorted(set(kept) ^ {best})
    return kept


def with_network(
    fit: Regression, inputs: np.ndarray, targets: np.ndarray, groups: np.ndarray, updates: int, session: "Session"
) -> Regression:
    import torch

    from gbe_agents.neural.session import Stream

    residuals = targets - fit(inputs)
    spread = residuals.std(axis=(0, 1))
    if (spread**2 <= 10 * EXACT * targets.var(axis=0)).all():
        return fit
    points = _with_constant((inputs - fit.centre) / fit.scale)
    rng = session.rng(Stream.DYNAMICS_ROWS)
    is_held = folds(np.arange(len(inputs)) // BLOCK, HELD_OUT) == 0
    chances = (1 + TILT * SIGNS[:, groups]) * ~is_held
    draws = np.array([rng.choice(len(inputs), (updates, BATCH), p=one / one.sum()) for one in chances])
    shapes = [
        (points.shape[1], 2 * WIDTH),
        (WIDTH + points.shape[1], 2 * WIDTH),
        (2 * WIDTH + points.shape[1], targets.shape[1]),
    ]
    first = [rng.normal(0, shape[0] ** -0.5, (MEMBERS, *shape)) * (place < 2) for place, shape in enumerate(shapes)]
    layers = [session.tensor(one.astype(np.float32)).requires_grad_() for one in first]
    x, y = (session.tensor(one.astype(np.float32)) for one in (points, residuals / np.where(spread > 0, spread, 1)))
    optimizer = torch.optim.Adam(layers, 0.01, betas=(0.9, 0.99))
    members = torch.arange(MEMBERS, device=x.device)[:, None]
    for update in session.track("Fitting the plant", updates):
        rows = session.tensor(draws[:, update])
        optimizer.param_groups[0]["lr"] = 0.02 * min((update + 1) / 50, 1 - update / updates)
        optimizer.zero_grad()
        with torch.enable_grad():
            torch.autograd.backward((_network(x[rows], layers) - y[members, rows]).square().mean(dim=1).sum())
        optimizer.step()
    found = replace(fit, layers=[one.detach().cpu().numpy().astype(np.float64) for one in layers], used=spread)
    before, after = (((targets[is_held] - one(inputs[is_held]).mean(axis=0)) ** 2).mean(axis=0) for one in (fit, found))
    return replace(found, used=spread * (after < (1 - LEAST_GAIN) * before))


def _network(points: Any, layers: list[Any]) -> Any:
    """Two gated layers, which make products and kinks easily. It runs on arrays, and on tensors while it trains."""
    width, inputs = points.shape[-1], points
    first = inputs @ layers[0]
    first = first[..., :WIDTH] * first[..., WIDTH:].clip(0, 3)
    second = inputs @ layers[1][:, :width] + first @ layers[1][:, width:]
    second = second[..., :WIDTH] * second[..., WIDTH:].clip(0, 1)
    last = layers[2]
    return inputs @ last[:, :width] + first @ last[:, width : width + WIDTH] + second @ last[:, width + WIDTH :]


def _with_constant(points: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((*points.shape[:-1], 1)), points], axis=-1)


def _products(points: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.asarray(points[..., terms[:, 0]] * points[..., terms[:, 1]])
