"""Leaving the caller's random numbers alone."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np


@contextmanager
def random_state_kept() -> Iterator[None]:
    """Restore the global generators of Python, NumPy and, if someone has loaded it, torch.

    A GPU that nobody has used yet is left alone, since reading its state would start CUDA.
    """
    python = random.getstate()
    numpy = np.random.get_state()
    torch = sys.modules.get("torch")
    gpus = range(torch.cuda.device_count() if torch and torch.cuda.is_initialized() else 0)
    try:
        with torch.random.fork_rng(devices=gpus) if torch else nullcontext():
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


@contextmanager
def globals_seeded_from(rng: np.random.Generator) -> Iterator[None]:
    """Make code that draws from the global generators repeat for a seed, and then restore them."""
    seed = int(rng.integers(2**32))
    with random_state_kept():
        random.seed(seed)
        np.random.seed(seed)
        if torch := sys.modules.get("torch"):
            torch.default_generator.manual_seed(seed)
        yield
