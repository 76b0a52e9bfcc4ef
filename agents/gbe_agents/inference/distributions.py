"""Quantiles and worst shares of a distribution of returns, with what each group of the log contributed to them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gbe_agents.inference.allowances import Allowance, Allowances, Reason, Z
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.groups import by_group, centred
from gbe_agents.inference.intervals import GROUPS


class Risk(NamedTuple):
    """Some quantiles of a return by their shares, the mean return below each, and the mean of all."""

    quantiles: dict[float, Estimate]
    worst: dict[float, Estimate]
    mean: float = 0.0

    def allowing(self, more: Allowances) -> "Risk":
        quantiles = {share: one.allowing(more) for share, one in self.quantiles.items()}
        worst = {share: one.allowing(more) for share, one in self.worst.items()}
        return Risk(quantiles, worst, self.mean)


class Distribution(NamedTuple):
    """Returns in rising order, with their chances. An estimate's chances may be slightly negative."""

    returns: np.ndarray
    chances: np.ndarray

    def quantile(self, share: float) -> float:
        below = np.sort(np.cumsum(self.chances))
        return float(self.returns[min(np.searchsorted(below, np.clip(share, 1e-4, 1 - 1e-4) - 1e-7), len(below) - 1)])

    def risk(self, shares: Sequence[float], noise: Callable[[np.ndarray], np.ndarray]) -> Risk:
        """`noise` gives the groups' contributions to the means of some functions of the return, one in each column."""
        points = np.array([self.quantile(share) for share in shares])
        gaps = points - self.returns[:, None]
        below, short = np.split(noise(np.hstack([1.0 * (gaps >= 0), np.maximum(gaps, 0)])).T, 2)
        quantiles = {}
        worst = {}
        ends = (float(self.returns[0]), float(self.returns[-1]))
        for place, (share, point) in enumerate(zip(shares, points.tolist(), strict=True)):
            # Woodruff's (1952) interval: the quantiles at the ends of the interval on the share. It needs no density.
            reach = Z * float(np.linalg.norm(below[place]))
            low = self.quantile(share - reach)
            high = self.quantile(share + reach)
            quantiles[share] = Estimate(
                value=point,
                contributions={GROUPS: -below[place] * (high - low) / (2 * reach or 1)},
                allowances={Reason.STEPS: Allowance(lean=(low + high) / 2 - point)},
            )
            mean = point - float(self.chances @ np.maximum(gaps[:, place], 0)) / share
            worst[share] = Estimate(value=min(max(mean, ends[0]), point), contributions={GROUPS: -short[place] / share})
        return Risk(quantiles, worst, float(self.chances @ self.returns))


def risk_of_sample(returns: np.ndarray, weights: np.ndarray, groups: np.ndarray, shares: Sequence[float]) -> Risk:
    order = np.argsort(returns, kind="stable")
    chances = weights[order] / weights.sum()
    groups = groups[order]

    def noise(functions: np.ndarray) -> np.ndarray:
        sizes = by_group(groups, chances)
        return np.column_stack([centred(by_group(groups, chances * one), sizes) for one in functions.T])

    return Distribution(returns[order], chances).risk(shares, noise)
