"""Progress bars, on standard error."""

import sys
from collections.abc import Callable, Iterator
from typing import Any


def progress_bar(show: bool = True) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    return Progress(
        console=Console(stderr=True, quiet=not show), disable=not show, redirect_stdout=False, transient=True
    )


def wanted(setting: bool | None) -> bool:
    """By default a bar is shown on a terminal."""
    return bool(sys.stderr and sys.stderr.isatty()) if setting is None else setting


def following(items: Callable[[Callable[[float], None]], Iterator[Any]], what: str, show: bool) -> Iterator[Any]:
    """Yield from `items`, which is given a function to tell the share done. The first item raises no bar."""
    bar = progress_bar(show)
    job = bar.add_task(what, total=1)
    try:
        for number, item in enumerate(items(lambda share: bar.update(job, completed=share))):
            if number == 1:
                bar.start()
            yield item
    finally:
        bar.stop()
