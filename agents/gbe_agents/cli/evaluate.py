"""`gbe evaluate`."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from gbe_agents.agent import GBEAgent
from gbe_agents.board import Board, report_scalars
from gbe_agents.cli import options
from gbe_agents.evaluation import evaluate_logs
from gbe_agents.methods.gradient import TD, TDRC, GTDa, GTDb
from gbe_agents.methods.lstd import LSTD
from gbe_agents.report import Report
from gbe_agents.traces.rules import Bounded

METHODS: dict[str, Any] = {"lstd": LSTD, "gtda": GTDa, "gtdb": GTDb, "tdrc": TDRC, "td": TD}


def evaluate(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="ENV_ID|FILE...", help="A Gymnasium id, log files, or a Minari dataset."),
    ],
    steps: options.Steps = None,
    gamma: options.Gamma = None,
    target: options.Target = None,
    behavior: options.Behavior = None,
    features: options.Features = None,
    bound: Annotated[float | None, typer.Option(min=0, help="A fixed bound, in place of the automatic one.")] = None,
    trace: Annotated[str | None, typer.Option(help="Any trace rule, as for compare --rule.")] = None,
    method: Annotated[Literal["lstd", "gtda", "gtdb", "tdrc", "td"], typer.Option(case_sensitive=False)] = "lstd",
    values: Literal["state", "action"] = "state",
    start: Annotated[Literal["episodes", "visited"], typer.Option(help="The states to average over.")] = "episodes",
    column: Annotated[
        list[str] | None, typer.Option(metavar="NAME=THEIRS", help="A log's own name for a field.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes for many files; one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Sum the files on a Dask cluster.")] = None,
    seed: options.Seed = 0,
    logdir: Annotated[Path | None, typer.Option(help="Log to this folder for TensorBoard.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Estimate a policy's value in an environment or from logs, and say how far to trust it."""
    if bound is not None and trace is not None:
        raise ValueError("Give --bound or --trace, not both.")
    with redirect_stdout(sys.stderr):  # whatever a user's module prints stays out of the result
        settings = {
            "gamma": gamma,
            "features": options.load_features(features),
            "trace": Bounded(bound) if bound is not None else options.load_rule(trace) if trace else None,
            "method": METHODS[method](),
            "values": values,
            "seed": seed,
        }
        if len(sources) == 1 and not _is_log(sources[0]):
            _refuse("log files", column=column, workers=workers, scheduler=scheduler)
            with options.make_env(sources[0]) as env:
                policies = {
                    name: options.load_policy(text, name, env)
                    for name, text in (("target", target), ("behavior", behavior))
                }
                agent = GBEAgent(env, **settings, **policies, tensorboard_log=logdir)
                report = agent.learn(options.step_count(steps, env), progress_bar=sys.stderr.isatty()).report(start)
        else:
            _refuse("environments", steps=steps, behavior=behavior)
            report = evaluate_logs(
                sources,
                **settings,
                target=options.load_policy(target, "target"),
                start=start,
                columns=_columns(column or []),
                workers=workers,
                scheduler=scheduler,
                progress_bar=sys.stderr.isatty(),
            )
            if logdir is not None:
                _log(report, logdir)
    print(json.dumps(report.to_dict()) if as_json else report)
    if plot is not None:
        report.plot(plot)


def _is_log(source: str) -> bool:
    """Environment ids end in a version, or at least have no file's ending."""
    name = source.rpartition(":")[2]
    return (
        Path(source).exists()
        or source.startswith("minari:")
        or (bool(Path(name).suffix) and "-v" not in Path(name).suffix)
    )


def _refuse(kind: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"--{name} is for {kind} only.")


def _columns(pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise ValueError(f"--column {pair}: write NAME=THEIRS, such as rewards=r.")
    return {name.strip(): theirs for name, _, theirs in (pair.partition("=") for pair in pairs)}


def _log(report: Report, logdir: Path) -> None:
    board = Board(logdir)
    board.scalars(report_scalars(report), report.steps)
    board.figure("estimate/ladder", report.plot(), report.steps)
    board.close()
