"""`gbe collect`."""

from pathlib import Path
from typing import Annotated

import typer

import gbe_gym
from gbe_agents.cli import options
from gbe_gym.data.files import check_writable


def collect(
    env_id: options.EnvId,
    output: Annotated[Path, typer.Argument(metavar="FILE", help="Ending in .csv, .jsonl, .parquet or .npz.")],
    steps: options.Steps = None,
    target: options.Target = None,
    behavior: options.Behavior = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Act in an environment with the behavior policy, and write a log."""
    from gbe_gym.logs.writer import writable_format, write

    writable_format(output)
    options.refuse_to_overwrite(output, overwrite)
    check_writable("FILE", output)
    with options.make_env(env_id) as env:
        data = gbe_gym.collect(
            env,
            options.step_count(steps, env),
            target=options.load_policy(target, "target", env),
            behavior=options.load_policy(behavior, "behavior", env),
            seed=seed,
        )
    write(data, output)
    print(f"Wrote {len(data):,} steps to {output}")
