"""`gbe evaluate`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any, Literal

import gymnasium as gym
import typer

import gbe_gym
from gbe_agents import evaluation
from gbe_agents.cli import options
from gbe_agents.cli.outputs import Outputs
from gbe_agents.inputs import open_data, with_asked
from gbe_agents.reports.report import Report
from gbe_agents.td.agent import GBEAgent
from gbe_agents.td.method import LinearMethod
from gbe_gym.collection.runners import policy_for_spaces
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import batches
from gbe_gym.data.transitions import columns, unchecked
from gbe_gym.policies.base import PolicyLike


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
    bound: options.Bound = None,
    trace: options.Trace = None,
    values: Literal["state", "action"] = "state",
    start: options.Start = "episodes",
    normalize: options.Normalize = None,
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
    as_json: options.Json = False,
) -> None:
    """Estimate a policy's value in an environment or from logs, and say how far to trust it."""
    outputs = Outputs(as_json, plot, html, logdir)
    details = options.load_details(outcomes, by, quantiles)
    loading = options.model_settings(normalize, deterministic, target, behavior, features)
    with redirect_stdout(sys.stderr):  # whatever a user's module prints stays out of the result
        settings = {
            "gamma": gamma,
            "features": options.load_features(features, loading["normalize"]),
            "trace": options.load_trace(bound, trace),
            "method": options.load_method(method, model),
            "values": values,
            "seed": seed,
            "tensorboard_log": logdir,
        }
        question: dict[str, Any] = {"start": start, "horizon": horizon, "level": level, "device": device} | details
        question |= {"average": average, "reward_function": options.load_function(reward_function)}
        question |= {"sequential": sequential, "tensorboard_step": tensorboard_step}
        if len(sources) == 1 and not _is_log(sources[0]):
            _refuse(
                "log files",
                column=column,
                ends=ends,
                outcomes=outcomes,
                by=by,
                actions=actions,
                workers=workers,
                scheduler=scheduler,
            )
            with options.make_env(sources[0]) as env:
                settings["target"] = options.load_policy(target, "target", env, scores, **loading)
                acting = options.load_policy(behavior, "behavior", env, normalize=loading["normalize"])
                report = _in_environment(env, options.step_count(steps, env), acting, settings, question)
        else:
            _refuse("environments", steps=steps, behavior=behavior)
            data = open_data(
                sources,
                with_asked(options.load_columns(column), details["outcomes"], by, [options.from_column(target)]),
                ends,
                workers,
                scheduler,
                sys.stderr.isatty(),
                is_stream=average,
            )
            settings["target"] = options.load_policy(target, "target", data, scores, **loading)
            report = evaluation.evaluate(data, actions=actions, **settings, **question)
    outputs.write(report)


def _in_environment(
    env: gym.Env, steps: int, behavior: PolicyLike | None, settings: dict[str, Any], question: dict[str, Any]
) -> Report:
    """The agent learns as it acts, in constant memory. What it cannot answer is collected first."""
    target = settings["target"]
    if target is not None:
        first = batches.stack([env.reset(seed=settings["seed"])[0]], env.observation_space)
        target = settings["target"] = policy_for_spaces(
            target, "target", env.observation_space, env.action_space, first
        )
    if (
        (target is None or target.has_ratio)
        and question["horizon"] is None
        and question["tensorboard_step"] is None
        and question["level"] == 0.95
        and not (question["quantiles"] or question["average"] or question["reward_function"] or question["sequential"])
        and isinstance(settings["method"], LinearMethod | None)
    ):
        agent = GBEAgent(env, behavior=behavior, **settings)
        return agent.learn(steps, progress_bar=sys.stderr.isatty()).report(question["start"])
    data = gbe_gym.collect(env, steps, behavior=behavior, seed=settings["seed"])
    if settings["gamma"] is not None:
        data = unchecked(columns(data) | {"discounts": None}, data.source)
    settings["target"] = InspectedEnv(env).policy("target", target)
    return evaluation.evaluate(data, **settings, **question)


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
