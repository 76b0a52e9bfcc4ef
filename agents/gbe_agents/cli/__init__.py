"""The `gbe` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import gymnasium
import typer

import gbe_gym
from gbe_agents.cli.collect import collect
from gbe_agents.cli.compare import compare
from gbe_agents.cli.evaluate import evaluate
from gbe_agents.cli.fit import fit
from gbe_agents.cli.improve import improve
from gbe_agents.cli.inspect import inspect
from gbe_agents.cli.rank import rank
from gbe_agents.cli.sweep import sweep
from gbe_agents.reports.wording import printable

MISTAKES = (ValueError, TypeError, OSError, ImportError, ArithmeticError, MemoryError, gymnasium.error.Error)

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (inspect, evaluate, rank, improve, fit, compare, sweep, collect):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gbe-gym {gbe_gym.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version, and stop.")
    ] = False,
) -> None:
    """What is a policy worth, judged from data that another policy produced?"""


def main(arguments: Sequence[str] | None = None) -> int:
    """A user's mistake gets one line on standard error and status 2. GBE_TRACEBACK=1 shows where it arose."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", str(message))
            return app(list(arguments) or ["--help"], prog_name="gbe", standalone_mode=False) or 0
    except typer.Abort:
        return 130
    except Exception as error:
        if os.environ.get("GBE_TRACEBACK"):
            raise
        if hasattr(error, "format_message"):
            _say("error", f"{error.format_message()} See gbe --help.")
        elif isinstance(error, MISTAKES):
            _say("error", str(error))
        else:  # most likely from a function of the user's
            _say("error", f"{type(error).__name__}: {error}. Set GBE_TRACEBACK=1 to see where.")
        return 2


def _say(kind: str, text: str) -> None:
    print(f"gbe: {kind}: {printable(' '.join(text.split()))}", file=sys.stderr)
