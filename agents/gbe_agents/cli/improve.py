"""`gbe improve`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from gbe_agents.cli import options
from gbe_agents.cli.outputs import Outputs
from gbe_agents.improving import improvement
from gbe_gym.data.files import check_writable, replacing


def improve(
    files: options.Files,
    depth: Annotated[int | None, typer.Option(min=1, help="Learn a small tree, which prints as rules.")] = None,
    allowed: Annotated[str | None, typer.Option(metavar="MODULE:NAME", help="Who may get which action.")] = None,
    budget: Annotated[list[str] | None, typer.Option(metavar="COLUMN=MOST", help="Limit a column's sum.")] = None,
    gamma: options.Gamma = None,
    horizon: options.Horizon = None,
    reward_function: options.RewardFunction = None,
    level: options.Level = 0.95,
    outcomes: options.Outcomes = None,
    by: options.By = None,
    quantiles: options.Quantiles = None,
    actions: options.Actions = None,
    column: options.Column = None,
    ends: options.Ends = None,
    seed: options.Seed = 0,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the policy, as FILE.policy.")] = None,
    sql: Annotated[Path | None, typer.Option(metavar="FILE", help="Save it as a CASE expression.")] = None,
    plot: options.Plot = None,
    html: options.Html = None,
    as_json: options.Json = False,
) -> None:
    """Learn a better policy from a table, and judge it on rows that it did not learn from."""
    outputs = Outputs(as_json, plot, html, None)
    check_writable("--save", save)
    check_writable("--sql", sql)
    if sql is not None and allowed is not None:
        raise ValueError("--allowed is a Python function, which --sql cannot hold. Leave one of them out.")
    with redirect_stdout(sys.stderr):
        found = improvement.improve(
            files,
            depth=depth,
            allowed=options.load_function(allowed),
            budget=dict(map(_limit, budget or [])),
            gamma=gamma,
            horizon=horizon,
            reward_function=options.load_function(reward_function),
            level=level,
            **options.load_details(outcomes, by, quantiles),
            actions=actions,
            columns=options.load_columns(column),
            ends=ends,
            seed=seed,
        )
    if save is not None:
        found.policy.save(save)
    if sql is not None:
        with replacing(sql) as file:
            file.write(f"{found.policy.to_sql()}\n".encode())
    outputs.write(found)


def _limit(text: str) -> tuple[str, float]:
    name, _, most = text.rpartition("=")
    try:
        return name, float(most if name else "")
    except ValueError:
        raise ValueError(f"--budget {text}: write COLUMN=MOST, such as calls=0.5.") from None
