"""The base of feature maps that turn on a fixed number of columns."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np


class Binary(ABC):
    @property
    @abstractmethod
    def n_features(self) -> int: ...

    @abstractmethod
    def active(self, observations: Any) -> np.ndarray:
        """The columns that are 1, shape (T, k)."""

    def __call__(self, observations: Any) -> Any:
        from scipy import sparse

        active = self.active(observations)
        starts = np.arange(len(active) + 1) * active.shape[1]
        shape = (len(active), self.n_features)
        return sparse.csr_array((np.ones(active.size), active.ravel().astype(np.int64), starts), shape=shape)
