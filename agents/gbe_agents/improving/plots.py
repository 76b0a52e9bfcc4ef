"""The lift against the budget."""

import numpy as np

from gbe_agents.reports.plots import Picture
from gbe_agents.reports.report import Report


def budget_figure(report: Report, name: str, path: list[tuple[float, float]]) -> Picture:
    """`path` has what each policy on the way spends, and its value."""
    assert report.lift is not None and report.behavior is not None
    figure = Picture(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    spent, values = np.array(path).T
    axes.plot(
        spent, values - report.behavior.value, ".-", color="0.6", label="by the fit's own account, which flatters"
    )
    outcome = report.outcomes[name]
    lift, (low, high) = report.lift
    label = f"the policy, on unseen rows ({report._percent} interval)"
    axes.errorbar(outcome.value, lift, [[lift - low], [high - lift]], fmt="o", capsize=4, label=label)
    axes.plot(outcome.behavior.value, 0, "ks", label="today's policy")
    axes.set(xlabel=f"{name} {report._per}", ylabel="lift")
    axes.legend(frameon=False, fontsize="small")
    return figure
