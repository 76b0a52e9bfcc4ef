"""Figures of results, drawn without pyplot so that they need no screen and touch no global state."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from gbe_agents.inference.evidence import Replay, Rung, Week
from gbe_agents.reports.contents import Contents
from gbe_agents.reports.wording import BASELINE_NAMES, printable
from gbe_gym.data.files import PathLike, replacing

BLUE, ORANGE = "#1f6fb2", "#e07b00"
REPLAY_HEIGHT = 3.6  # inches
LONGEST_NAME = 40


class Picture(Figure):
    """A figure that Jupyter shows, even where pyplot was never imported."""

    def _repr_png_(self, dpi: int = 100) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png", dpi=dpi)
        return png.getvalue()


def saved(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        name = Path(path) if Path(path).suffix else Path(f"{path}.png")
        with replacing(name) as file:
            figure.savefig(file, format=name.suffix[1:], dpi=110)
    return figure


def replay_of(reports: Mapping[str, Contents]) -> Replay | None:
    return next((report._replay for report in reports.values() if report._replay is not None), None)


def report_figure(report: Contents, replay: Replay | None = None) -> Picture:
    figure, top = _with_replay(9.5, 4.2, replay)
    ladder, others = top.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    low, high = report.interval or (report.value, report.value)
    reach = max(high - low if np.isfinite(high - low) else 0, 0.1 * abs(report.value)) or 1.0
    marks = [report.value, report.true_value, *report.baselines.values(), *(rung.value for rung in report.ladder)]
    shown = [mark for mark in marks if mark is not None and abs(mark - report.value) < 6 * reach]
    bottom = min(*shown, report.value - reach) - reach / 4
    ceiling = max(*shown, report.value + reach) + reach / 4
    for axes in (ladder, others):
        if report.interval:
            axes.axhspan(
                max(low, bottom), min(high, ceiling), color=BLUE, alpha=0.12, label=f"{report._percent} interval"
            )
        axes.axhline(report.value, color=BLUE, linewidth=1)
        if report.true_value is not None:
            axes.axhline(report.true_value, color="black", linestyle="--", linewidth=1, label="true value")
    ladder.set(ylabel="value", ylim=(bottom, ceiling))
    _draw_ladder(ladder, report, 100 * reach)
    _draw_baselines(others, report.baselines, bottom + reach / 8, ceiling - reach / 8)
    return figure


def ranking_figure(reports: Mapping[str, Contents], replay: Replay | None = None) -> Picture:
    figure, top = _with_replay(7 if replay is None else 9.5, 1.4 + 0.35 * len(reports), replay)
    axes = top.subplots()
    best = next(iter(reports.values()))
    for place, report in enumerate(reports.values()):
        low, high = report.interval or (report.value, report.value)
        colour, label = (ORANGE, "with a warning") if report.warnings else (BLUE, f"value and {best._percent} interval")
        reach = [[report.value - low], [high - report.value]] if np.isfinite(high - low) else None
        axes.errorbar(report.value, place, xerr=reach, fmt="o", color=colour, capsize=3, label=label)
    if "behavior" in best.baselines:
        axes.axvline(
            best.baselines["behavior"], color="0.4", linestyle="--", linewidth=1, label="behavior's own return"
        )
    axes.set_yticks(range(len(reports)), [_short(name) for name in reports], parse_math=False)
    axes.set(xlabel="value", ylim=(len(reports) - 0.5, -0.5))
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    axes.legend(once.values(), once, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize=8, frameon=False)
    return figure


def replay_figure(replay: Replay) -> Picture:
    figure = Picture(figsize=(9.5, REPLAY_HEIGHT), layout="constrained")
    _draw_replay(figure, replay)
    return figure


def week_figure(week: Week) -> Picture:
    figure = Picture(figsize=(9.5, 0.6 + 1.4 * len(week)), layout="constrained")
    for axes, (name, (logged, own)) in zip(figure.subplots(len(week), sharex=True), week.items(), strict=True):
        axes.plot(logged, color="0.6", linewidth=1, label="as logged")
        axes.plot(own, color=BLUE, linewidth=1.2, label="under the candidate")
        axes.set_ylabel(_short(name), parse_math=False)
    axes.set_xlabel("steps")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def _with_replay(width: float, height: float, replay: Replay | None) -> tuple[Picture, FigureBase]:
    """A figure, and the part of it that is still free."""
    if replay is None:
        figure = Picture(figsize=(width, height), layout="constrained")
        return figure, figure
    figure = Picture(figsize=(width, height + REPLAY_HEIGHT), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, REPLAY_HEIGHT])[:, 0]
    _draw_replay(bottom, replay)
    return figure, top


def _draw_ladder(axes: Axes, report: Contents, longest: float) -> None:
    rungs = report.ladder or [Rung(report.bound or 0, report.value, *(report.interval or (report.value,) * 2))]
    bounds, values, lows, highs = np.array(rungs).T
    errors = np.clip([values - lows, highs - values], 0, longest)
    axes.errorbar(range(len(rungs)), values, errors, fmt="o-", color=BLUE, capsize=3, label="estimate and its noise")
    chosen = int(np.argmax(bounds == report.bound))
    axes.plot(chosen, report.value, "o", color=ORANGE, markersize=11, zorder=3, label="reported")
    if report.bound is None:
        axes.set_xticks([chosen], [report.method], parse_math=False)
    else:
        axes.set_xticks(range(len(rungs)), [f"{bound:.4g}" for bound in bounds])
        axes.set_xlabel("bound on the trace")
    axes.set_title(f"Estimate: {report.value:.4g}" + (" (see the warnings)" if report.warnings else ""))
    axes.legend(fontsize=8)


def _draw_baselines(axes: Axes, baselines: Mapping[str, float], low: float, high: float) -> None:
    """One that lies out of sight is an arrow at the edge."""
    for place, value in enumerate(baselines.values()):
        inside = float(np.clip(value, low, high))
        arrow = "^" if value > inside else "v"
        axes.plot(place, inside, "s" if inside == value else arrow, color="0.3")
        axes.annotate(f" {value:.3g}", (place, inside), (3, 2), textcoords="offset points", fontsize=8, va="bottom")
    names = [BASELINE_NAMES.get(name, name) for name in baselines]
    axes.set_xticks(range(len(names)), names, rotation=30, ha="right", fontsize=8, parse_math=False)
    axes.set(title="Baselines", xlim=(-0.5, max(len(names), 1) - 0.1))


def _draw_replay(figure: FigureBase, replay: Replay) -> None:
    grid = figure.add_gridspec(2, 3, width_ratios=[2, 2, 3])
    count = len(replay.names)
    for column, name in enumerate(replay.names):
        axes = figure.add_subplot(
            grid[divmod(column, 2)] if count > 2 else grid[column if count > 1 else slice(None), :2]
        )
        paths = zip(replay.logged_paths[..., column], replay.predicted_paths[..., column], strict=True)
        for stretch, (logged, predicted) in enumerate(paths):
            steps = np.arange(1, len(logged) + 1)
            axes.plot(steps, logged, color=f"C{stretch}", linewidth=2.5, alpha=0.35)
            axes.plot(steps, predicted, "--", color=f"C{stretch}", linewidth=1.2)
        axes.set_title(_short(name), fontsize=9, parse_math=False)
        axes.tick_params(labelsize=8)
        if column >= count - 2:
            axes.set_xlabel("steps", fontsize=8)
    axes = figure.add_subplot(grid[:, 2])
    axes.plot(replay.logged_returns, replay.predicted_returns, ".", color=BLUE, alpha=0.5)
    middle = float(replay.logged_returns.mean())
    axes.axline((middle, middle), slope=1, color="0.4", linewidth=1)
    axes.set(xlabel="logged", ylabel="predicted")
    axes.set_title(f"Sum of up to {replay.steps} rewards", fontsize=9)
    figure.suptitle("The model (dashed) against held-out episodes (solid), fed the same actions", fontsize=10)


def _short(name: object) -> str:
    text = printable(name)
    return text if len(text) <= LONGEST_NAME else f"...{text[3 - LONGEST_NAME :]}"
