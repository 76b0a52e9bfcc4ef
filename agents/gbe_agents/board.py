"""Logging to TensorBoard, without torch."""

import io
import itertools
import math
import time
from pathlib import Path
from typing import Any

from gbe_agents.callbacks import BaseCallback
from gbe_agents.report import Report
from gbe_gym._files import PathLike

PICTURE_EVERY = 10  # calls


class Board:
    """Events go into `log_dir` itself, or into `run_2`, `run_3`, ... below it if it already holds a run."""

    def __init__(self, log_dir: PathLike) -> None:
        self.root = Path(log_dir)
        self.folder: Path | None = None
        self._writer: Any = None

    def scalars(self, values: dict[str, float], step: int) -> None:
        self._write([{"tag": tag, "simple_value": value} for tag, value in values.items()], step)

    def figure(self, tag: str, figure: Any, step: int) -> None:
        png, (width, height) = io.BytesIO(), (figure.get_size_inches() * 80).astype(int).tolist()
        figure.savefig(png, format="png", dpi=80)
        image = {"width": width, "height": height, "colorspace": 4, "encoded_image_string": png.getvalue()}
        self._write([{"tag": tag, "image": image}], step)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _write(self, values: list[dict[str, Any]], step: int) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        if self.folder is None:
            folders = itertools.chain([self.root], (self.root / f"run_{n}" for n in itertools.count(2)))
            self.folder = next(folder for folder in folders if not any(folder.glob("events.out.*")))
        if self._writer is None:
            self._writer = EventFileWriter(str(self.folder))
        self._writer.add_event(Event(wall_time=time.time(), step=step, summary={"value": values}))
        self._writer.flush()


def report_scalars(report: Report) -> dict[str, float]:
    low, high = report.interval or (None, None)
    values = {
        "estimate/value": report.value,
        "estimate/low": low,
        "estimate/high": high,
        "estimate/true_value": report.true_value,
        "estimate/warnings": len(report.warnings),
        "error/value": report.error,
        "trace/bound": report.bound,
    }
    return {tag: float(value) for tag, value in values.items() if value is not None and math.isfinite(value)}


class TensorBoardCallback(BaseCallback):
    """Log the estimate, its error, the trace and a picture of the value function.

    `GBEAgent(tensorboard_log=...)` is its shorthand. docs/api.md lists the tags.
    """

    def __init__(self, log_dir: PathLike, freq: int | None = None) -> None:
        super().__init__(freq)
        self._board = Board(log_dir)

    def _on_step(self) -> bool:
        self._log(self.model, self.num_timesteps == self.total_timesteps or self.n_calls % PICTURE_EVERY == 0)
        return True

    def _on_training_end(self) -> None:
        self._board.close()

    def _log(self, agent: Any, with_picture: bool) -> None:
        from gbe_agents.plots import value_figure

        answer, step = agent._answer(), agent.num_timesteps
        scalars = agent._trace_statistics()
        if answer.has_value:  # under a discount of 1 there is none until an episode has terminated
            scalars |= report_scalars(answer.report())
        self._board.scalars(scalars, step)
        if with_picture:
            functions = {"true": answer.task.true_values} if answer.truth else {}
            figure = value_figure(functions | {"estimate": answer.value}, answer.run.sample.observations)
            if figure is not None:
                self._board.figure("estimate/value_function", figure, step)
