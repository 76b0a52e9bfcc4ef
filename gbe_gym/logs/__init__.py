"""Transitions from and to files: CSV, JSON Lines, Parquet and npz; and from HDF5, workbooks, frames and Minari."""

from gbe_gym.logs.reader import read, stream
from gbe_gym.logs.recorder import Recorder
from gbe_gym.logs.writer import write

__all__ = ["Recorder", "read", "stream", "write"]
