"""`gbe sweep`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import typer

from gbe_agents.cli import options
from gbe_agents.cli.outputs import check_picture
from gbe_agents.sweeps import sweeping
from gbe_agents.sweeps.grid import fields_grid
from gbe_agents.td.gradient.methods import ETD, TDRC
from gbe_gym.data.files import check_writable, replacing

USUAL_STEPS = {"GBECollision-v0": 20_000}  # as the field runs it. Its other tasks have 50,000.


def sweep(
    env_id: options.EnvId,
    steps: Annotated[
        int | None, typer.Option(help="Of each run. By default 20,000 for Collision, and else 50,000.")
    ] = None,
    runs: Annotated[int, typer.Option(help="How many runs every setting sees.")] = 10,
    gamma: options.Gamma = None,
    target: options.Target = None,
    behavior: options.Behavior = None,
    features: options.Features = None,
    true_values: Annotated[
        str | None, typer.Option(metavar="MODULE:NAME", help="A function of the observations, to measure errors by.")
    ] = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    plot: Annotated[Path, typer.Option(help="Where to save the picture.")] = Path("sweep.png"),
    csv: Annotated[Path | None, typer.Option(help="A file for every setting's errors.")] = None,
    tensorboard_log: Annotated[Path | None, typer.Option(help="A folder with a run for each setting.")] = None,
) -> None:
    """Run the field's grid of eleven algorithms beside our defaults; print the best of each and save a plot."""
    check_picture(plot)
    check_writable("--csv", csv)
    with options.make_env(env_id) as env:
        target_policy = options.load_policy(target, "target", env)
        behavior_policy = options.load_policy(behavior, "behavior", env)
    settings: dict[Any, Any] = {**fields_grid(), "ETD()": (ETD(), None), "TDRC()": (TDRC(), None)}
    study = sweeping.sweep(
        partial(env_of_run, env_id, seed),
        settings,
        steps=USUAL_STEPS.get(env_id, 50_000) if steps is None else steps,
        runs=runs,
        features=options.load_features(features),
        target=target_policy,
        behavior=behavior_policy,
        gamma=gamma,
        true_values=options.load_function(true_values),
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        tensorboard_log=tensorboard_log,
    )
    print(study)
    if csv is not None:
        with replacing(csv) as file:
            study.to_frame().write_csv(file)
    study.plot(plot)
    print(f"Saved {plot}", file=sys.stderr)


def env_of_run(env_id: str, seed: int, run: int) -> gym.Env:
    """Collision draws new features for each run."""
    return gym.make(env_id, feature_seed=seed + run) if env_id == "GBECollision-v0" else options.make_env(env_id)
