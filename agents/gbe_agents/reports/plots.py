"""Figures, drawn without pyplot so that they need no screen and touch no global state."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gbe_gym.data.files import PathLike

BLUE, ORANGE = "#1f6fb2", "#e07b00"


def saved(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    return figure


def report_figure(report: Any, baselines: dict[str, float]) -> Figure:
    figure = Figure(figsize=(9.5, 4.2), layout="constrained")
    ladder, others = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    low, high = report.interval or (report.value, report.value)
    rungs = report.ladder or [(report.bound, report.value, low, high)]
    values, lows, highs = np.array([rung[1:] for rung in rungs]).T
    reach = max(high - low if np.isfinite(high - low) else 0, 0.1 * abs(report.value)) or 1.0
    marks = [report.value, report.true_value, *baselines.values(), *values]
    shown = [mark for mark in marks if mark is not None and abs(mark - report.value) < 6 * reach]
    bottom, top = min(*shown, report.value - reach) - reach / 4, max(*shown, report.value + reach) + reach / 4
    for axes in (ladder, others):
        if report.interval:
            axes.axhspan(max(low, bottom), min(high, top), color=BLUE, alpha=0.12, label="95% interval")
        axes.axhline(report.value, color=BLUE, linewidth=1)
        if report.true_value is not None:
            axes.axhline(report.true_value, color="black", linestyle="--", linewidth=1, label="true value")
    errors = np.minimum([values - lows, highs - values], 100 * reach)
    ladder.errorbar(range(len(rungs)), values, errors, fmt="o-", color=BLUE, capsize=3, label="estimate and its noise")
    chosen = [rung[0] for rung in rungs].index(report.bound)
    names = [report.method if rung[0] is None else f"{rung[0]:.4g}" for rung in rungs]
    ladder.plot(chosen, report.value, "o", color=ORANGE, markersize=11, zorder=3, label="reported")
    ladder.set_xticks(range(len(rungs)), names)
    ladder.set(xlabel="" if report.bound is None else "bound on the trace", ylabel="value", ylim=(bottom, top))
    ladder.set_title(f"Estimate: {report.value:.4g}" + " (see the warnings)" * bool(report.warnings))
    ladder.legend(fontsize=8)
    for place, value in enumerate(baselines.values()):
        inside = float(np.clip(value, bottom + reach / 8, top - reach / 8))
        others.plot(place, inside, "s" if inside == value else "^" if value > inside else "v", color="0.3")
        others.annotate(
            f" {value:.3g}",
            (place, inside),
            fontsize=8,
            va="bottom",
            xytext=(3, 2),
            textcoords="offset points",
        )
    others.set_xticks(range(len(baselines)), list(baselines), rotation=30, ha="right", fontsize=8)
    others.set(title="Baselines", xlim=(-0.5, max(len(baselines), 1) - 0.1))
    return figure


def ranking_figure(reports: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(7, 1.4 + 0.35 * len(reports)), layout="constrained")
    axes, labels = figure.subplots(), set()
    for place, report in enumerate(reports.values()):
        low, high = report.interval or (report.value, report.value)
        colour, label = (ORANGE, "with a warning") if report.warnings else (BLUE, "value and 95% interval")
        reach = [[report.value - low], [high - report.value]] if np.isfinite(high - low) else None
        axes.errorbar(
            report.value, place, xerr=reach, fmt="o", color=colour, capsize=3, label=label * (label not in labels)
        )
        labels.add(label)
    if "behavior" in report.baselines:
        axes.axvline(
            report.baselines["behavior"], color="0.4", linestyle="--", linewidth=1, label="behavior's own return"
        )
    axes.set_yticks(range(len(reports)), [str(name) for name in reports])
    axes.set(xlabel=f"value, by {report.method}", ylim=(len(reports) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=3, fontsize=8, frameon=False)
    return figure


def value_figure(functions: dict[str, Callable[[Any], np.ndarray]], seen: Any) -> Figure | None:
    """Value functions over the range of the observations `seen`, if those have one or two coordinates."""
    if not isinstance(seen, np.ndarray) or seen[0].size > 2:
        return None
    points = np.unique(seen.reshape(len(seen), -1), axis=0)
    whole, size = bool((points % 1 == 0).all()), 80
    if not whole:
        sides = np.linspace(points.min(axis=0), points.max(axis=0), size).T
        points = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, len(sides)).astype(seen.dtype)
    curves = {name: function(points.reshape(-1, *seen.shape[1:])) for name, function in functions.items()}
    if points.shape[1] == 1:
        figure = Figure(figsize=(6, 3.5), layout="constrained")
        axes = figure.subplots()
        for name, values in curves.items():
            axes.plot(points[:, 0], values, "o-" if whole else "-", markersize=3, label=name)
        axes.set(xlabel="observation", ylabel="value")
        axes.legend()
        return figure
    figure = Figure(figsize=(3.6 * len(curves) + 1, 3.4), layout="constrained")
    panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
    low, high = np.percentile(next(iter(curves.values())), [0, 100])
    for axes, (name, values) in zip(panels, curves.items(), strict=True):
        if whole:
            image = axes.scatter(*points.T, c=values, vmin=low, vmax=high, marker="s")
        else:
            image = axes.pcolormesh(*sides, values.reshape(size, size), vmin=low, vmax=high)
        axes.set(title=name, xlabel="observation[0]")
    panels[0].set_ylabel("observation[1]")
    figure.colorbar(image, ax=panels, label="value")
    return figure


def curves_figure(curves: dict[str, Any], title: str, label: str, logarithmic: bool) -> Figure:
    """One line for each list of (steps, value)."""
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.plot(*np.array(points).T, label=name)
    positive = all(value > 0 for points in curves.values() for _, value in points)
    axes.set(title=title, xlabel="steps", ylabel=label, yscale="log" if logarithmic and positive else "linear")
    axes.legend()
    return figure
