"""The options that the commands share, and the objects that their text stands for."""

import importlib
import os
import sys
from functools import reduce
from pathlib import Path
from typing import Annotated, Any, Literal

import gymnasium as gym
import numpy as np
import typer

from gbe_agents.choice import METHODS
from gbe_agents.core.action_kinds import discrete_reading
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.method import Method
from gbe_agents.improving.policy import TreePolicy
from gbe_agents.neural.model.learned import LearnedModel
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.traces import rules
from gbe_gym.data.transitions import is_discrete
from gbe_gym.policies import Fixed, FromColumn, Greedy, Softmax, as_policy
from gbe_gym.policies.base import PolicyLike

POLICY_FORMS = (
    "A table (.csv, .json, .npy), a saved .policy, module:name, an SB3 model.zip, a TorchScript or ONNX file, "
    "'uniform', 'logged' "
    "for the log's own target_actions, or column:NAME, probs:NAME or logp:NAME for another of its columns."
)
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
Horizon = Annotated[int | None, typer.Option(min=1, help="Report the return over an episode's first so many steps.")]
Level = Annotated[float, typer.Option(help="Of every interval.")]
Sequential = Annotated[bool, typer.Option("--sequential", help="Intervals that hold at every look at a growing log.")]
Average = Annotated[bool, typer.Option("--average", help="The mean reward for a step, in place of a discount.")]
RewardFunction = Annotated[str | None, typer.Option(metavar="MODULE:NAME", help="A formula for the reward.")]
Outcomes = Annotated[
    list[str] | None, typer.Option("--outcomes", "--outcome", metavar="A,B", help="Other columns to sum.")
]
By = Annotated[str | None, typer.Option(metavar="COLUMN", help="Give the lift in each segment of this column.")]
Quantiles = Annotated[
    list[str] | None, typer.Option("--quantiles", "--quantile", metavar="0.1,0.5", help="Of an episode's return.")
]
MethodName = Annotated[str | None, typer.Option(help=f"{', '.join(METHODS)}. By default one is chosen.")]
Bound = Annotated[float | None, typer.Option(min=0, help="A fixed bound, in place of the automatic one.")]
Trace = Annotated[str | None, typer.Option(help="Any trace rule, as for compare --rule.")]
Start = Annotated[Literal["episodes", "visited"], typer.Option(help="The states to average over.")]
Files = Annotated[list[str], typer.Argument(metavar="FILE...", help="Log files, in order, or a Minari dataset.")]
Column = Annotated[list[str] | None, typer.Option(metavar="NAME=THEIRS", help="A log's own name for a field.")]
Ends = Annotated[
    Literal["step", "terminal", "limit"] | None,
    typer.Option(help="With no end flags: each row is an episode, each id's last row terminates, or all are cut off."),
]
Workers = Annotated[int | None, typer.Option(min=1, help="Processes for many files; one a core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Sum the files on a Dask cluster.")]
Normalize = Annotated[
    str | None, typer.Option(metavar="FILE", help="The VecNormalize file of an SB3 model, or 'none'.")
]
Deterministic = Annotated[bool, typer.Option("--deterministic", help="An SB3 target takes its most likely action.")]
Scores = Annotated[
    Literal["softmax", "greedy"] | None,
    typer.Option(help="For a target that returns scores, such as logits: draw by their softmax, or take the best."),
]
Actions = Annotated[
    Literal["discrete", "continuous"] | None,
    typer.Option(help="For actions in whole numbers: whether they are labels, or amounts such as doses."),
]
Device = Annotated[str, typer.Option(help="Where networks are fitted.")]
Logdir = Annotated[Path | None, typer.Option(help="Log to this folder for TensorBoard.")]
TensorboardStep = Annotated[int | None, typer.Option(min=0, help="Add a point at this step to --logdir's curves.")]
Html = Annotated[Path | None, typer.Option(metavar="FILE", help="Save a self-contained page to this file.")]
Model = Annotated[Path | None, typer.Option(help="A model that gbe fit saved, which answers with no new fit.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")]
Plot = Annotated[Path | None, typer.Option(help="Save a picture to this file.")]


def make_env(env_id: str) -> gym.Env:
    _import_from_here()
    return gym.make(env_id)


def step_count(steps: int | None, env: gym.Env) -> int:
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


def load_trace(bound: float | None, trace: str | None) -> rules.Rule | None:
    if bound is not None and trace is not None:
        raise ValueError("Give --bound or --trace, not both.")
    if bound is not None:
        return rules.Bounded(bound)
    return load_rule(trace) if trace else None


def refuse_to_overwrite(path: Path, asked: bool) -> None:
    if path.exists() and not asked:
        raise FileExistsError(f"{path} exists. Name another file, or pass --overwrite to replace it.")


def load_method(text: str | None, model: Path | None = None) -> Method | LinearMethod | None:
    if model is not None:
        if text not in (None, "model"):
            raise ValueError("Give --model or --method, not both.")
        return LearnedModel.load(model)
    if text is not None and text.lower() not in METHODS:
        raise ValueError(f"--method {text}: there is no such method. Choose from {', '.join(METHODS)}.")
    return None if text is None else METHODS[text.lower()]()


def load_details(outcomes: list[str] | None, by: str | None, quantiles: list[str] | None) -> dict[str, Any]:
    """A flag may be repeated, or hold a list with commas."""
    names, shares = (
        [part.strip() for text in texts or [] for part in text.split(",")] for texts in (outcomes, quantiles)
    )
    try:
        return {"outcomes": names, "by": by, "quantiles": [float(share) for share in shares]}
    except ValueError:
        raise ValueError(f"--quantiles takes numbers such as 0.1,0.5; got {','.join(shares)!r}.") from None


def load_columns(pairs: list[str] | None) -> dict[str, str]:
    for pair in pairs or []:
        if "=" not in pair:
            raise ValueError(f"--column {pair}: write NAME=THEIRS, such as rewards=r.")
    return {name.strip(): theirs for name, _, theirs in (pair.partition("=") for pair in pairs or [])}


def model_settings(normalize: str | None, deterministic: bool, *texts: str | None) -> dict[str, Any]:
    """The keywords of `SB3Policy`, for the options `texts` that name a model."""
    if (normalize or deterministic) and not any(text and text.lower().endswith(".zip") for text in texts):
        raise ValueError("--normalize and --deterministic are for an SB3 model.zip, and none is given.")
    return {"normalize": False if normalize == "none" else normalize, "deterministic": deterministic}


def load_features(text: str | None, normalize: Any = None) -> Any:
    if text is not None and text.endswith(".zip"):
        return importlib.import_module("gbe_agents.sb3").hidden_features(text, normalize=normalize)
    return load_function(text)


def load_function(text: str | None) -> Any:
    return None if text is None else _named(text)


def from_column(text: str | None) -> FromColumn | None:
    kind, _, name = (text or "").partition(":")
    keyword = {"column": "actions", "probs": "probs", "logp": "logp"}.get(kind)
    return FromColumn(**{keyword: name}) if keyword and name and not Path(f"{kind}.py").exists() else None


def load_policy(
    text: str | None, name: str, setting: Dataset | gym.Env | None = None, scores: str | None = None, **model: Any
) -> PolicyLike | None:
    """`setting` is the environment or the data that the policy is for, and `model` the keywords of `SB3Policy`."""
    if text is None or text == "logged":
        return None
    if text == "uniform":
        return _uniform(setting, name)
    if (column := from_column(text)) is not None:
        return column
    path = Path(text)
    if path.is_file() and path.suffix.lower() == ".policy":
        return TreePolicy.load(path)
    if path.is_file() and path.suffix.lower() == ".zip":
        return importlib.import_module("gbe_agents.sb3").SB3Policy(path, **model)
    if not path.is_file() and ":" not in text:
        raise FileNotFoundError(f"--{name} {text}: there is no such file. {POLICY_FORMS}")
    policy: Any = as_policy(path, None, name).given if path.is_file() else _named(text)
    if scores is not None and callable(policy):
        return Softmax(policy) if scores == "softmax" else Greedy(policy)
    return policy


def _uniform(setting: Dataset | gym.Env | None, name: str) -> PolicyLike:
    """Over an environment's actions, or those that occur in a log; and under an action mask, over the legal ones."""
    if isinstance(setting, gym.Env) and isinstance(setting.action_space, gym.spaces.Discrete):
        return Fixed(np.full(setting.action_space.n, 1 / setting.action_space.n))
    if not isinstance(setting, Dataset):
        raise ValueError(f"--{name} uniform needs discrete actions.")
    first = setting.first
    if isinstance(first.observations, dict) and "action_mask" in first.observations:
        return lambda seen: seen["action_mask"] / seen["action_mask"].sum(axis=1, keepdims=True)
    if (reading := discrete_reading(setting, setting.first_rows(), required=False)) is not None:
        setting.convert(reading)
    if not is_discrete(setting.first.actions):
        raise ValueError(f"--{name} uniform needs discrete actions.")
    labels = setting.first.source.action_labels
    actions = reduce(np.union1d, (np.unique(chunk.actions) for chunk in setting))
    if labels is not None:
        return Fixed(np.isin(np.arange(len(labels)), actions) / len(actions))
    return Fixed(dict.fromkeys(actions.tolist(), 1 / len(actions)))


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
