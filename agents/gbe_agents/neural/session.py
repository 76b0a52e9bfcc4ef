"""What surrounds one fit: its device, its random numbers, its progress bar and its TensorBoard log."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from enum import IntEnum, auto
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from gbe_agents.core.question import Question
from gbe_agents.reports.events import TensorBoardWriter
from gbe_agents.reports.progress import progress_bar
from gbe_agents.reports.wording import printable
from gbe_gym.data.randomness import random_state_kept

if TYPE_CHECKING:
    from rich.progress import Progress

Result = TypeVar("Result")


class Stream(IntEnum):
    """Each use of random numbers has a stream of its own, so that no use changes another."""

    DYNAMICS_WEIGHTS = auto()
    DYNAMICS_ROWS = auto()
    OUTCOME_WEIGHTS = auto()
    REWARD_ROWS = auto()
    ENDING_ROWS = auto()
    COVERAGE_QUERIES = 7  # a stream keeps its number, so that a saved model answers as it did
    STARTS = auto()
    UNLOGGED_ACTIONS = auto()
    KERNEL_ACTIONS = 11
    CRITIC_WEIGHTS = auto()
    CRITIC_ROWS = auto()
    ROLLOUT_NOISE = auto()
    ROLLOUT_ACTIONS = auto()
    REPLAY = auto()


class Session:
    def __init__(self, question: Question, bar: "Progress", writer: TensorBoardWriter | None) -> None:
        try:
            self.device = torch.device(question.device)
            torch.zeros(1, device=self.device).item()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f'device={question.device!r} cannot be used ({cause}). Try "cpu".') from None
        self.seed, self.writer, self._bar = question.seed or 0, writer, bar
        self.policy_lock = threading.Lock()  # a user's policy need not be safe to call from two threads
        self._writing = threading.Lock()
        self._interrupted = threading.Event()

    def rng(self, stream: Stream, part: int = 0) -> np.random.Generator:
        """The same numbers for the same stream, so that no candidate's estimate depends on the others."""
        return np.random.default_rng([self.seed, stream, part])

    def generator(self, stream: Stream) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.rng(stream).integers(2**62)))

    def tensor(self, values: np.ndarray) -> torch.Tensor:
        return as_tensor(values, self.device)

    def track(self, what: str, total: int) -> Iterator[int]:
        """Count up to `total`, with a progress bar."""
        job = self._bar.add_task(printable(what), total=total)
        try:
            for count in range(total):
                if self._interrupted.is_set():
                    raise KeyboardInterrupt
                yield count
                self._bar.advance(job)
        finally:
            self._bar.remove_task(job)

    def log(self, tag: str, value: float, step: int) -> None:
        if self.writer is not None:
            with self._writing:
                self.writer.scalars({tag: value}, step)

    def side_by_side(self, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
        """Give each job one of torch's cores. Networks this small gain more so than by sharing each product."""
        cores = torch.get_num_threads()
        if cores == 1 or len(jobs) == 1 or self.device.type != "cpu":
            return [job() for job in jobs]
        torch.set_num_threads(1)
        try:
            with ThreadPoolExecutor(cores) as pool:
                try:
                    return list(pool.map(lambda job: job(), jobs))
                except BaseException:
                    self._interrupted.set()  # or the pool would wait for the other jobs to finish
                    raise
        finally:
            torch.set_num_threads(cores)


def as_tensor(values: np.ndarray, device: torch.device) -> torch.Tensor:
    """Floats become float32, whatever torch's default type is."""
    kind = np.float32 if values.dtype.kind == "f" else values.dtype
    return torch.as_tensor(np.require(values, kind, ["C", "W"]), device=device)


@contextmanager
def open_session(question: Question) -> Iterator[Session]:
    """Undo the caller's torch modes. NumPy's idle threads would spin against torch's, so it gets one."""
    writer = question.writer
    with ExitStack() as stack:
        stack.enter_context(random_state_kept())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(ThreadpoolController().select(internal_api="openblas").limit(limits=1))
        if writer is not None:
            stack.callback(writer.close)
        session = Session(question, stack.enter_context(progress_bar(question.progress_bar)), writer)
        stack.enter_context(torch.autocast(session.device.type, enabled=False))
        yield session
