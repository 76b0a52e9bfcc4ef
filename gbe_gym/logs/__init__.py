"""Transitions from and to files: CSV, JSON Lines, Parquet and npz, and from Minari datasets."""

from gbe_gym.logs.reader import read, stream
from gbe_gym.logs.recorder import Recorder
from gbe_gym.logs.writer import write

__all__ = ["Recorder", "read", "stream", "write"]
