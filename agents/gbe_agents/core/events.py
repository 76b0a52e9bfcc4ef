"""Writing TensorBoard's event files, without torch."""

import io
import itertools
import time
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
        self._writer: Any = None

    def scalars(self, values: dict[str, float], step: int) -> None:
        self._write([{"tag": tag, "simple_value": value} for tag, value in values.items()], step)

    def curve(self, tag: str, steps: list[int], values: list[float]) -> None:
        for step, value in zip(steps, values, strict=True):
            self._write([{"tag": tag, "simple_value": value}], step, flush=False)

    def hyperparameters(self, settings: dict[str, Any]) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        self._write(list(hparams_pb(settings, trial_id=self.root.name).value), 0)

    def figure(self, tag: str, figure: "Figure", step: int) -> None:
        png = io.BytesIO()
        width, height = (figure.get_size_inches() * 80).astype(int).tolist()
        figure.savefig(png, format="png", dpi=80)
        image = {"width": width, "height": height, "colorspace": 4, "encoded_image_string": png.getvalue()}
        self._write([{"tag": tag, "image": image}], step)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _write(self, values: list[Any], step: int, flush: bool = True) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        if self.folder is None:
            folders = itertools.chain([self.root], (self.root / f"run_{n}" for n in itertools.count(2)))
            self.folder = next(folder for folder in folders if not any(folder.glob("events.out.*")))
        if self._writer is None:
            self._writer = EventFileWriter(str(self.folder))
        self._writer.add_event(Event(wall_time=time.time(), step=step, summary={"value": values}))
        if flush:
            self._writer.flush()
