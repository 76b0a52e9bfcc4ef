"""Leaving the caller's random numbers alone."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np


@contextmanager
def random_state_kept() -> Iterator[None]:
    """Restore the global generators of Python, NumPy and, if someone has loaded it, torch."""
    python, numpy, torch = random.getstate(), np.random.get_state(), sys.modules.get("torch")
    try:
        with torch.random.fork_rng(devices=range(torch.cuda.device_count())) if torch else nullcontext():
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
