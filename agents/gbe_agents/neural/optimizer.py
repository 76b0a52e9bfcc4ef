"""The optimizer of the networks."""

import math

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.9, 0.99
REFRESH_EVERY = 40  # updates between new eigenvectors
WIDEST_ROTATED = 512  # a wider side of a layer is left to plain Adam
WARM_UP = 0.03  # of the updates


class Soap:
    """Adam in the eigenbasis of each layer's gradient covariance (SOAP; Vyas et al. 2024).

    A rollout needs a model that is right to several digits, which plain Adam takes many times as long to reach.
    """

    def __init__(self, layers: list[Tensor]) -> None:
        self.parameters = layers
        self.layers = [_RotatedLayer(layer.detach().flatten(end_dim=-3)) for layer in layers]
        self.count = 0

    def step(self, loss: Tensor, rate: float, decay: float = 0.0) -> None:
        gradients = torch.autograd.grad(loss, self.parameters)
        self.count += 1
        with torch.no_grad():
            for layer, gradient in zip(self.layers, gradients, strict=True):
                layer.step(gradient.flatten(end_dim=-3), self.count, rate, decay)


class _RotatedLayer:
    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self.mean = torch.zeros_like(weights)
        self.square = torch.zeros_like(weights)
        members, *sides = weights.shape
        self.covariances = {
            axis: weights.new_zeros(members, side, side) for axis, side in enumerate(sides) if side <= WIDEST_ROTATED
        }
        self.bases: dict[int, Tensor] = {}
        self.typical: Tensor | None = None

    def step(self, gradient: Tensor, count: int, rate: float, decay: float) -> None:
        norm = torch.linalg.vector_norm(gradient, dim=(1, 2), keepdim=True) + 1e-20
        clipped = norm if self.typical is None else torch.minimum(norm, 3 * self.typical + 1e-6)
        self.typical = clipped if self.typical is None else self.typical.lerp(clipped, 0.05)
        gradient = gradient * (clipped / norm)
        if count < REFRESH_EVERY or count % 2:
            for axis, covariance in self.covariances.items():
                side = gradient.mT if axis else gradient
                covariance.baddbmm_(side, side.mT, beta=0.97, alpha=0.03)
        if count in (1, 5, 15) or count % REFRESH_EVERY == 0:
            self._refresh()
        rotated = self._rotate(gradient)
        self.mean.lerp_(rotated, 1 - MOMENTUM)
        self.square.mul_(MEMORY).addcmul_(rotated, rotated, value=1 - MEMORY)
        step = self._rotate(self.mean / self.square.sqrt().add_(1e-12), back=True)
        if decay:
            self.weights.mul_(1 - rate * decay)
        self.weights.sub_(step, alpha=rate * math.sqrt(1 - MEMORY**count) / (1 - MOMENTUM**count))

    def _rotate(self, values: Tensor, back: bool = False) -> Tensor:
        for axis, basis in self.bases.items():
            basis = basis.mT if back else basis
            values = values @ basis if axis else basis.mT @ values
        return values

    def _refresh(self) -> None:
        """One round of orthogonal iteration. The moments are carried over into the new basis."""
        for axis, covariance in self.covariances.items():
            identity = torch.eye(covariance.shape[1], dtype=covariance.dtype, device=covariance.device).expand_as(
                covariance
            )
            old = self.bases.get(axis, identity)
            scaled = covariance / (covariance.amax(dim=(1, 2), keepdim=True) + 1e-30) + 1e-7 * identity
            image = scaled @ old
            order = (image * old).sum(dim=1, keepdim=True).argsort(dim=2, descending=True, stable=True)
            self.bases[axis] = torch.linalg.qr(image.gather(2, order.expand_as(image)))[0].contiguous()
            turn = old.mT @ self.bases[axis]
            if axis:
                self.mean = self.mean @ turn
                self.square = self.square @ turn.square()
            else:
                self.mean = turn.mT @ self.mean
                self.square = turn.mT.square() @ self.square


def schedule(update: int, updates: int) -> float:
    """The share of the full learning rate: a short rise, and a straight fall to 0."""
    return min((update + 1) / (WARM_UP * updates + 1), (updates - update) / updates)
