"""`gbe rank`."""

import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from gbe_agents import evaluation
from gbe_agents.cli import options
from gbe_agents.cli.gate import check_gate, gate_of
from gbe_agents.cli.outputs import Outputs
from gbe_agents.inputs import open_data, with_asked


def rank(
    files: options.Files,
    target: Annotated[
        list[str], typer.Option(help=f"Repeat for each candidate, perhaps as NAME=... {options.POLICY_FORMS}")
    ],
    baseline: Annotated[str | None, typer.Option(metavar="NAME", help="The candidate that lifts are against.")] = None,
    gamma: options.Gamma = None,
    horizon: options.Horizon = None,
    average: options.Average = False,
    reward_function: options.RewardFunction = None,
    level: options.Level = 0.95,
    sequential: options.Sequential = False,
    outcomes: options.Outcomes = None,
    by: options.By = None,
    quantiles: options.Quantiles = None,
    method: options.MethodName = None,
    model: options.Model = None,
    features: options.Features = None,
    bound: options.Bound = None,
    trace: options.Trace = None,
    start: options.Start = "episodes",
    normalize: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="An SB3 model's VecNormalize file, or 'none': once, or for each --target."),
    ] = None,
    deterministic: options.Deterministic = False,
    scores: options.Scores = None,
    actions: options.Actions = None,
    column: options.Column = None,
    ends: options.Ends = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    seed: options.Seed = 0,
    device: options.Device = "cpu",
    logdir: options.Logdir = None,
    tensorboard_step: options.TensorboardStep = None,
    plot: options.Plot = None,
    html: options.Html = None,
    markdown: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a summary for a pull request.")] = None,
    gate: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Exit 0 if its lift is clearly above -margin, 3 if clearly below, else 4."),
    ] = None,
    margin: Annotated[float | None, typer.Option(help="The loss that --gate puts up with. By default 0.")] = None,
    as_json: options.Json = False,
) -> None:
    """Rank several policies from one log, with intervals on their values and on their differences."""
    outputs = Outputs(as_json, plot, html, logdir, markdown)
    details = options.load_details(outcomes, by, quantiles)
    named = dict(map(_with_name, target))
    if len(named) < len(target):
        raise ValueError("Two of the --target options have the same name. Write NAME=... to tell them apart.")
    check_gate(gate, margin, named)
    if normalize and len(normalize) not in (1, len(target)):
        raise ValueError(f"Give --normalize once, or once for each of the {len(target)} targets.")
    statistics = [normalize[n % len(normalize)] if normalize else None for n in range(len(target))]
    models = [options.model_settings(one, deterministic, *target, features) for one in statistics]
    with redirect_stdout(sys.stderr):
        data = open_data(
            files,
            with_asked(options.load_columns(column), details["outcomes"], by, map(options.from_column, named.values())),
            ends,
            workers,
            scheduler,
            sys.stderr.isatty(),
            is_stream=average,
        )
        found = evaluation.rank(
            data,
            {
                n: options.load_policy(text, "target", data, scores, **m)
                for (n, text), m in zip(named.items(), models, strict=True)
            },
            baseline=baseline,
            gamma=gamma,
            horizon=horizon,
            average=average,
            reward_function=options.load_function(reward_function),
            level=level,
            sequential=sequential,
            **details,
            method=options.load_method(method, model),
            features=options.load_features(features, models[0]["normalize"]),
            trace=options.load_trace(bound, trace),
            actions=actions,
            start=start,
            seed=seed,
            device=device,
            tensorboard_log=logdir,
            tensorboard_step=tensorboard_step,
        )
    outcome = None if gate is None else gate_of(found, gate, margin or 0.0)
    outputs.write(found, outcome)
    if outcome is not None:
        raise typer.Exit(outcome.status)


def _with_name(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"([^=/\\]+)=(.+)", text)
    return (match[1], match[2]) if match and not Path(text).exists() else (text, text)
