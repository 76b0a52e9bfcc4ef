"""Section 4.1.2: under bound 50, the trace's distribution in each state converges, from any start."""

import numpy as np

from gbe_agents import Bounded, eligibility_traces
from gbe_gym import collect
from scripts.paper.common import TOY, Study, panels

STATES = {0: "centre", 3: "north-east middle", 6: "south-east first"}
POINTS = 100  # on each curve


def characteristic(traces: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers of visits, and the empirical characteristic function at the probes after each."""
    parts = np.array_split(traces, POINTS)
    visits = np.cumsum([len(part) for part in parts])
    return visits, np.cumsum([np.exp(1j * part @ probes).sum(axis=0) for part in parts], axis=0) / visits[:, None]


def run(study: Study) -> None:
    def traces_by_state(seed: int, skip: int, initial: np.ndarray | None) -> dict[int, np.ndarray]:
        data = collect(TOY, study.steps(800_000) + skip, seed=seed)[skip:]
        traces = eligibility_traces(data, Bounded(50), TOY.unwrapped.features, 0.9, initial)
        return {state: traces[data.observations == state] for state in STATES}

    traces, other = traces_by_state(0, 0, None), traces_by_state(1, 2, np.full(5, 20.0))
    probes = np.random.default_rng(0).normal(0, 200, (5, 500))
    curves = {state: characteristic(traces[state], probes) for state in STATES}

    figure, axes = panels(2, 4, 3.4, 2.8)
    for place, (state, name) in enumerate(STATES.items()):
        axes[place].hist(traces[state][:, 0], bins=80, density=True, log=True)
        axes[place].set(title=name, xlabel="first entry of the trace")
        visits, values = curves[state]
        gaps = np.abs(values - values[-1]).max(axis=1)
        axes[4 + place].plot(visits, gaps)
        axes[4 + place].set(xlabel="visits", ylabel="gap to the final function")
        study.record(f"{name}: gap after 1% and 50% of the run", gaps[[0, POINTS // 2]])
    axes[3].remove()
    visits, values = curves[6]
    for label, final in {
        "another run": characteristic(other[6], probes)[1][-1],
        "another state": curves[3][1][-1],
    }.items():
        gaps = np.abs(values - final).max(axis=1)
        axes[7].plot(visits, gaps, label=label)
    axes[7].set(xlabel="visits", ylabel="gap", title=STATES[6], ylim=(0, None))
    axes[7].legend()
    study.save(figure, "toy_ergodicity")
    finals = np.array(
        [
            characteristic(traces_by_state(seed + 1, 2, np.full(5, 20.0))[6], probes)[1][-1]
            for seed in study.seeds("runs")
        ]
    )
    for label, rival in {"another run": values[-1], "another state": curves[3][1][-1]}.items():
        study.record(f"final gap to {label}", np.abs(finals - rival).max(axis=1).mean())


if __name__ == "__main__":
    run(Study())
