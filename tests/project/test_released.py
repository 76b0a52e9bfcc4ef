"""A program written against a release keeps working: each name is there, and takes its arguments as it did."""

import json
import pkgutil
from inspect import Parameter, signature
from pathlib import Path

import numpy as np
import pytest
import typer

from gbe_agents import evaluate
from gbe_agents.cli import app
from gbe_agents.core.method import Method
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.groups import by_group, centred, positions_of
from gbe_agents.inference.intervals import GROUPS
from tests.support import own_log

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


class MeanReward(Method):
    """As the manual of an earlier release taught."""

    _name = "mean"

    def _estimate(self, data, question):
        log = data.whole()
        groups, terms = data.grouping.groups(log, positions_of(log)), log.rewards / len(log) / (1 - question.gamma)
        parts = centred(by_group(groups, terms), by_group(groups, np.ones(len(log))))
        one = Estimate(method=self._name, value=terms.sum(), contributions={GROUPS: parts}, steps=len(log))
        return dict.fromkeys(question.targets, one)


def test_a_method_that_gives_estimates_still_answers():
    data = own_log("GBEToy-v0", 1000)
    report = evaluate(data, gamma=0.9, method=MeanReward())
    assert (report.method, report.steps, report.value) == ("mean", 1000, pytest.approx(10 * data.rewards.mean()))
    assert report.interval[0] < report.value < report.interval[1] and report.lift is not None
