"""A generalized Bellman operator, and what follows from it for TD (the paper's section 3 and appendix B)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_agents.td.lstd.inverse import CUTOFF, Inverse


@dataclass(frozen=True, eq=False)
class Operator:
    """A generalized Bellman operator, T v = rewards + matrix @ v. `Problem.operator` makes one.

    Args:
        matrix: P, of shape (states, states).
        rewards: r, one for each state.
        exact: False if any row was estimated by simulation.
        features: Phi, with a row for each state.
        weights: The diagonal of D: the behavior's distribution times the interest.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import Constant
        >>> from gbe_agents.theory import Problem
        >>> Problem(gym.make("GBEBaird-v0")).operator(Constant(0)).td_is_stable()
        False
    """

    matrix: np.ndarray
    rewards: np.ndarray
    exact: bool
    features: np.ndarray
    weights: np.ndarray

    def __call__(self, values: Any) -> np.ndarray:
        return self.rewards + self.matrix @ values

    def td_matrix(self) -> np.ndarray:
        """Phi^T D (P - I) Phi. The mean update of plain TD is this times theta, plus a constant."""
        return self._tests() @ (self.matrix @ self.features - self.features)

    def lstd_limit(self) -> np.ndarray:
        """The weights that LSTD converges to; the shortest, if there are many."""
        return Inverse(-self.td_matrix()).solve(self._tests() @ self.rewards)

    def projection(self, weights: Any = None) -> np.ndarray:
        """The orthogonal projection onto the features' span.

        Args:
            weights: The weight of each state in the norm; by default D.
        """
        root = np.sqrt(self.weights if weights is None else weights)
        return self.features @ np.linalg.pinv(root[:, None] * self.features, CUTOFF) * root

    def projected_error(self, theta: Any) -> float:
        """The root projected Bellman error |Pi (T v - v)| of v = Phi theta, in the norm of D.

        Args:
            theta: One weight for each feature.
        """
        values = self.features @ np.asarray(theta, dtype=np.float64)
        return float(np.sqrt(self.weights @ (self.projection() @ (self(values) - values)) ** 2))

    def oblique_projection(self) -> np.ndarray:
        """The matrix that takes the true values to TD's solution, whatever the rewards."""
        basis = self.features @ self._directions()
        tests = (basis.T * self.weights) @ (np.eye(len(self.matrix)) - self.matrix)
        if np.linalg.cond(tests @ basis) > 1 / CUTOFF:
            raise ValueError("The projected Bellman equation has no unique solution, so it is no projection.")
        return basis @ np.linalg.solve(tests @ basis, tests)

    def kappa(self, weights: Any = None) -> float:
        """The least k with |v_TD - Pi v| <= k |v - Pi v| for all true values v.

        Args:
            weights: The weight of each state in the norm; by default D.
        """
        weights = self.weights if weights is None else np.asarray(weights, dtype=np.float64)
        gap = self.oblique_projection() - self.projection(weights)
        seen = weights > 0
        if np.abs(gap[np.ix_(seen, ~seen)]).max(initial=0) > 1e-8:
            return float("inf")  # the solution depends on values that the norm does not see
        root = np.sqrt(weights[seen])
        return float(np.linalg.norm(root[:, None] * gap[np.ix_(seen, seen)] / root, 2))

    def td_is_stable(self) -> bool:
        """Whether plain TD converges at small step sizes: the TD matrix's eigenvalues have negative real parts."""
        directions = self._directions()
        return bool(np.linalg.eigvals(directions.T @ self.td_matrix() @ directions).real.max() < 0)

    def _tests(self) -> np.ndarray:
        return self.features.T * self.weights

    def _directions(self) -> np.ndarray:
        """An orthonormal basis of the weights that matter. The rest change no visited state's value."""
        _, singular, right = np.linalg.svd(self.features[self.weights > 0], full_matrices=False)
        return right[singular > CUTOFF * singular[0]].T
