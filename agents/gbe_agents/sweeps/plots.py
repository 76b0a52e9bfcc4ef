"""Learning curves, and sensitivity to the step size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

MOST_CURVES = 14
COLOURS = [*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20"](range(1, 20, 2))]


def study_figure(steps: np.ndarray, families: Sequence[Any]) -> Figure:
    """Draw a study's families. One with no step size is a dashed line in both panels."""
    figure = Figure(figsize=(11.5, 4.2), layout="constrained")
    curves, sensitivity = figure.subplots(1, 2, sharey=True)
    shown = [family for family in families if np.isfinite(family.errors).all()][:MOST_CURVES]
    for family, colour in zip(shown, COLOURS, strict=False):
        mean = family.errors.mean(axis=0)
        noise = family.errors.std(axis=0) / np.sqrt(len(family.errors))
        style = "-" if family.by_step_size else "--"
        curves.plot(steps, mean, style, color=colour, label=f"{family.name}: {mean.mean():.3g}")
        curves.fill_between(steps, mean - noise, mean + noise, color=colour, alpha=0.15, linewidth=0)
        if family.by_step_size:
            sensitivity.plot(*zip(*family.by_step_size.items(), strict=True), ".-", color=colour)
        else:
            sensitivity.axhline(mean.mean(), linestyle="--", color=colour)
    highest = max((float(family.errors.mean(axis=0).max()) for family in shown), default=1.0)
    curves.set(xlabel="steps", ylabel="root mean squared error", title="At the best setting", ylim=(0, 1.05 * highest))
    sensitivity.set(xlabel="step size", title="Mean over a run, at the best other settings")
    sensitivity.set_xscale("log", base=2)
    for axes in (curves, sensitivity):
        axes.spines[["top", "right"]].set_visible(False)
    if shown:
        figure.legend(loc="outside right center", frameon=False, fontsize=9, title="mean error")
    return figure
