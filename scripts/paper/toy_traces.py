"""Section 4.1.1: TD(1)'s traces on the toy chain. Their norms, their tail, and their excursions."""

import numpy as np

from gbe_agents import Constant, eligibility_traces
from gbe_gym import collect
from scripts.paper.common import TOY, Study, panels


def norms_of(study: Study, seed: int) -> np.ndarray:
    data = collect(TOY, study.steps(800_000), seed=seed)
    return np.linalg.norm(eligibility_traces(data, Constant(1), TOY.unwrapped.features, 0.9), axis=1)


def excursion_lengths(norms: np.ndarray) -> np.ndarray:
    edges = np.flatnonzero(np.diff(np.concatenate([[0], norms > 100, [0]])))
    return edges[1::2] - edges[::2]


def run(study: Study) -> None:
    runs = [norms_of(study, seed) for seed in study.seeds("toy_traces")]
    norms, lengths = runs[0], excursion_lengths(runs[0])
    levels = np.geomspace(1, norms.max(), 100)[:-1]

    figure, (series, tail, excursions) = panels(1, 3)
    series.plot(np.arange(len(norms)) / 1000, norms, linewidth=0.5)
    series.set(xlabel="thousands of steps", ylabel="norm of the trace")
    tail.loglog(levels, [(norms > level).mean() for level in levels], label="measured")
    tail.loglog(levels, 1 / levels, ":", label="1 / x")
    tail.set(xlabel="x", ylabel="share of norms above x")
    tail.legend()
    excursions.hist(lengths[lengths > 10], bins=np.arange(10.5, lengths.max(initial=11) + 1))
    excursions.set(xlabel="length of an excursion above 100", ylabel="count")
    study.save(figure, "toy_traces")
    study.record("median and largest norm", np.mean([(np.median(one), one.max()) for one in runs], axis=0))
    study.record("share above 10, 100, 1000", [np.mean(np.array(runs) > level) for level in (10, 100, 1000)])
    counts = [((one > 10).sum(), one.max(initial=0)) for one in map(excursion_lengths, runs)]
    study.record("excursions longer than 10, and the longest", np.mean(counts, axis=0))


if __name__ == "__main__":
    run(Study())
