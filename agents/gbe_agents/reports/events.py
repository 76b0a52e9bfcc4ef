"""Writing TensorBoard's event files, without torch."""

import io
import itertools
import os
import time
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gbe_gym.data.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TensorBoardWriter:
    """Events go into `log_dir`. If that holds a run and this does not continue it, into `run_2`, ... below it."""

    def __init__(self, log_dir: PathLike, continues: bool = False) -> None:
        self.root = Path(log_dir)
        self.folder = self.root if continues else None
        self._file: Path | None = None

    def scalars(self, values: dict[str, float], step: int) -> None:
        self._write(_scalar_event(values, step))

    def curve(self, tag: str, steps: list[int], values: list[float]) -> None:
        events = [_scalar_event({tag: value}, step) for step, value in zip(steps, values, strict=True)]
        self._write(*events)

    def hyperparameters(self, settings: dict[str, Any]) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        summary = hparams_pb(settings, trial_id=f"{self.root.name}_{uuid.uuid4().hex[:8]}")  # or namesakes share a row
        self._write(_event(list(summary.value), step=0))

    def figure(self, tag: str, figure: "Figure", step: int) -> None:
        png = io.BytesIO()
        width, height = (figure.get_size_inches() * 80).astype(int).tolist()
        figure.savefig(png, format="png", dpi=80)
        image = {"width": width, "height": height, "colorspace": 4, "encoded_image_string": png.getvalue()}
        self._write(_event([{"tag": tag, "image": image}], step))

    def close(self) -> None:
        """End the file. Any later events start a new one."""
        self._file = None

    def _write(self, *events: dict[str, Any]) -> None:
        """Append events, each given by its fields."""
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        if self._file is None:
            self._file = self._new_file()
            events = ({"file_version": "brain.Event:2"}, *events)
        self._file.parent.mkdir(parents=True, exist_ok=True)
        with self._file.open("ab") as file:
            records = RecordWriter(file)
            for fields in events:
                event = Event(wall_time=time.time(), **fields)
                records.write(event.SerializeToString())

    def _new_file(self) -> Path:
        """Return a path that sorts after the folder's earlier files, since TensorBoard reads them by name.

        Its own `EventFileWriter` numbers the files of one second, so that the tenth is read before the ninth.
        """
        if self.folder is None:
            folders = itertools.chain([self.root], (self.root / f"run_{n}" for n in itertools.count(2)))
            self.folder = next(folder for folder in folders if not any(folder.glob("events.out.*")))
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        return self.folder / f"events.out.tfevents.{seconds:010d}.{nanoseconds:09d}.{os.getpid()}"


def _event(values: list[Any], step: int) -> dict[str, Any]:
    return {"step": step, "summary": {"value": values}}


def _scalar_event(values: dict[str, float], step: int) -> dict[str, Any]:
    return _event([{"tag": tag, "simple_value": value} for tag, value in values.items()], step)
