"""`gbe compare`."""

import json
import sys
from contextlib import redirect_stdout
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gbe_gym
from gbe_agents.cli import options
from gbe_agents.cli.outputs import check_picture
from gbe_agents.reports.report import Report
from gbe_agents.reports.wording import wrapped
from gbe_agents.td.agent import GBEAgent
from gbe_gym.data.transitions import Transitions, columns, unchecked

DEFAULT_RULES = ["auto", "bound:50", "retrace", "lambda:0", "lambda:1"]
POINTS = 20  # on each curve


def compare(
    env_id: options.EnvId,
    rule: Annotated[
        list[str] | None,
        typer.Option(help="Repeat for each rule: auto, bound:50, lambda:0.9, retrace, tree-backup, abq:2."),
    ] = None,
    steps: options.Steps = None,
    gamma: options.Gamma = None,
    target: options.Target = None,
    behavior: options.Behavior = None,
    features: options.Features = None,
    seed: options.Seed = 0,
    plot: Annotated[Path, typer.Option(help="Where to save the picture.")] = Path("compare.png"),
    as_json: options.Json = False,
) -> None:
    """Run LSTD under several trace rules on one trajectory; print a table and save a plot."""
    from gbe_agents.reports.learning_plots import curves_figure
    from gbe_agents.reports.plots import saved

    check_picture(plot)
    rules = {text: options.load_rule(text) for text in rule or DEFAULT_RULES}
    with redirect_stdout(sys.stderr), options.make_env(env_id) as env:
        policies = {
            "target": options.load_policy(target, "target", env),
            "behavior": options.load_policy(behavior, "behavior", env),
        }
        data = gbe_gym.collect(env, options.step_count(steps, env), **policies, seed=seed)
        if gamma is not None:
            data = unchecked(columns(data) | {"discounts": None}, data.source)
        settings = {"gamma": gamma, "features": options.load_features(features), "seed": seed, **policies}
        results = {name: _curve(GBEAgent(env, trace=trace, **settings), data) for name, trace in rules.items()}
    finals = {name: reports[-1] for name, reports in results.items() if isinstance(reports, list)}
    failures = {name: text for name, text in results.items() if isinstance(text, str)}
    if as_json:
        print(
            json.dumps(
                {name: finals[name].to_dict() if name in finals else {"failed": failures[name]} for name in rules}
            )
        )
    else:
        print(_table(finals, failures))
    if finals:
        known = all(report.error is not None for report in finals.values())
        curves = {name: [(r.steps, r.error if known else r.value) for r in results[name]] for name in finals}  # type: ignore[union-attr]
        saved(curves_figure(curves, env_id, "approximation error" if known else "estimated value", known), plot)
        print(f"Saved {plot}", file=sys.stderr)


def _curve(agent: GBEAgent, data: Transitions) -> list[Report] | str:
    """Reports along the way, or why the rule failed."""
    edges = np.unique(np.linspace(0, len(data), POINTS + 1).astype(int))
    reports = []
    try:
        for first, stop in pairwise(edges):
            agent.update(data[first:stop])
            if stop == len(data) or agent._values().has_value:
                reports.append(agent.report())
    except ArithmeticError as error:
        return str(error)
    return reports


def _table(reports: dict[str, Report], failures: dict[str, str]) -> str:
    def number(value: Any) -> str:
        return "-" if value is None else f"{value:.4g}"

    rows = [("rule", "value", "95% interval", "error")]
    rows += [
        (name, number(r.value), " to ".join(map(number, r.interval or ())), number(r.error))
        for name, r in reports.items()
    ]
    truth = next((r.true_value for r in reports.values() if r.true_value is not None), None)
    if truth is not None:
        rows.append(("true value", number(truth), "", ""))
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    lines = ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    remarks = [f"Note: {note}" for report in reports.values() for note in report.notes]
    remarks += [f"Warning ({name}): {text}" for name, report in reports.items() for text in report.warnings]
    remarks += [f"Failed ({name}): {text}" for name, text in failures.items()]
    return "\n".join(lines + [wrapped(remark) for remark in dict.fromkeys(remarks)])
