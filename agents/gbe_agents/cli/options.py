"""The options that the commands share, and the objects that their text stands for."""

import importlib
import json
import os
import sys
from functools import reduce
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import typer

from gbe_agents.traces import rules
from gbe_gym import _policy
from gbe_gym.policies import Fixed

POLICY_FORMS = "A table (.csv, .json, .npy), module:name, an SB3 model.zip, or 'uniform'."
RULES = {
    "auto": rules.Auto,
    "bound": rules.Bounded,
    "lambda": rules.Constant,
    "retrace": rules.Retrace,
    "tree-backup": rules.TreeBackup,
    "abq": rules.ABQ,
}
RULE_FORMS = "auto, bound:C[,BETA], lambda:L, retrace[:BETA,K,C], tree-backup[:L] or abq:PSI"
DEFAULT_STEPS, OWN_STEPS = 50_000, 300_000

EnvId = Annotated[str, typer.Argument(metavar="ENV_ID", help="A Gymnasium id, such as GBEToy-v0.")]
Steps = Annotated[
    int | None,
    typer.Option(min=1, help=f"Steps to act for. By default {OWN_STEPS:,} in GBE problems, else {DEFAULT_STEPS:,}."),
]
Target = Annotated[str | None, typer.Option(help=f"The policy to evaluate. {POLICY_FORMS}")]
Behavior = Annotated[str | None, typer.Option(help="The policy that acts, in the same forms.")]
Gamma = Annotated[float | None, typer.Option(min=0, max=1, help="The discount.")]
Features = Annotated[str | None, typer.Option(help="module:name of a feature function, or an SB3 model.zip.")]
Seed = Annotated[int, typer.Option(min=0, help="For the environment, the actions and the default features.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
Plot = Annotated[Path | None, typer.Option(help="Save a picture to this file.")]


def make_env(env_id: str) -> Any:
    _import_from_here()
    return gym.make(env_id)


def step_count(steps: int | None, env: Any) -> int:
    return steps or (OWN_STEPS if hasattr(env.unwrapped, "error_weights") else DEFAULT_STEPS)


def load_rule(text: str) -> rules.Rule:
    name, _, settings = text.lower().partition(":")
    try:
        numbers = [float(number) for number in settings.split(",") if number]
        make: Any = RULES[name]
    except (KeyError, ValueError):
        raise ValueError(f"{text!r} is no trace rule. Write {RULE_FORMS}.") from None
    try:
        return make(*numbers)
    except TypeError:
        raise ValueError(f"{text!r} has the wrong number of settings. Write {RULE_FORMS}.") from None


def load_features(text: str | None) -> Any:
    if text is not None and text.endswith(".zip"):
        return importlib.import_module("gbe_agents.sb3").hidden_features(text)
    return None if text is None else _named(text)


def load_policy(text: str | None, name: str, env: Any = None) -> Any:
    if text is None:
        return None
    if text == "uniform":
        if env is None or not isinstance(env.action_space, gym.spaces.Discrete):
            raise ValueError(f"--{name} uniform needs an environment with discrete actions.")
        return Fixed(np.full(env.action_space.n, 1 / env.action_space.n))
    path = Path(text)
    if not path.is_file():
        if ":" not in text:
            raise FileNotFoundError(f"--{name} {text}: there is no such file. {POLICY_FORMS}")
        return _named(text)
    if path.suffix.lower() == ".zip":
        return importlib.import_module("gbe_agents.sb3").SB3Policy(path)
    try:
        return _policy.checked(_table(path), name)
    except (ValueError, EOFError) as error:
        raise ValueError(str(error) if str(error).startswith(text) else f"{text}: {error}") from None


def _table(path: Path) -> Any:
    if path.suffix.lower() == ".npy":
        return np.load(path, allow_pickle=False)
    if path.suffix.lower() == ".json":
        return json.loads(path.read_bytes())
    from gbe_gym.logs.table import read_table

    return read_table(path)


def _named(text: str) -> Any:
    module, _, name = text.rpartition(":")
    if not module or not name:
        raise ValueError(f"{text!r} must have the form module:name.")
    _import_from_here()
    try:
        return reduce(getattr, name.split("."), importlib.import_module(module.removesuffix(".py")))
    except AttributeError as error:
        raise ValueError(f"{text}: {error}.") from None


def _import_from_here() -> None:
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
