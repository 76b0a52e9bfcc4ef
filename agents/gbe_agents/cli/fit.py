"""`gbe fit`."""

from pathlib import Path
from typing import Annotated

import typer

from gbe_agents.cli import options
from gbe_agents.neural.model.method import ModelBased
from gbe_gym.data.files import check_writable


def fit(
    files: options.Files,
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The file to save the model to.")],
    updates: Annotated[int | None, typer.Option(min=1, help="By default, as many as the fit needs to settle.")] = None,
    horizon: Annotated[int | None, typer.Option(min=1, help="The longest that you will ask about.")] = None,
    actions: options.Actions = None,
    column: options.Column = None,
    ends: options.Ends = None,
    seed: options.Seed = 0,
    device: options.Device = "cpu",
    logdir: options.Logdir = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Learn a model from a log and save it, for evaluate --model and rank --model."""
    options.refuse_to_overwrite(model, overwrite)
    check_writable("MODEL", model)
    check_writable("--logdir", logdir, is_folder=True)
    learned = ModelBased(updates=updates).fit(
        files,
        horizon=horizon,
        columns=options.load_columns(column),
        ends=ends,
        actions=actions,
        seed=seed,
        device=device,
        tensorboard_log=logdir,
    )
    learned.save(model)
    print(f"{learned}\nSaved to {model}")
