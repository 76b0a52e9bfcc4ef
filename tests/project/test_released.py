"""A program written against a release keeps working: each name is there, and takes its arguments as it did."""

import json
import pkgutil
from inspect import Parameter, signature
from pathlib import Path

import pytest
import typer

from gbe_agents.cli import app

RELEASED = json.loads((Path(__file__).parents[1] / "data" / "released.json").read_text())


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_released_call_still_binds(name):
    (positional, keywords, required), now = RELEASED["calls"][name], signature(pkgutil.resolve_name(name))
    names = [p.name for p in now.parameters.values() if p.kind is Parameter.POSITIONAL_OR_KEYWORD]
    assert names[: len(positional)] == positional
    now.bind(**dict.fromkeys(positional + keywords))
    now.bind(**dict.fromkeys(required))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_keeps_its_flags(command):
    options = typer.main.get_command(app).commands[command].params
    assert set(RELEASED["flags"][command]) <= {flag for option in options for flag in option.opts}
