"""Section 4.2.1: LSTD on the toy chain. Bounds against constant lambdas, the limits, and Retrace."""

import numpy as np

from gbe_agents import Bounded, Constant, GBEAgent, Retrace
from gbe_agents.theory import Problem
from gbe_gym import collect
from scripts.paper.common import TOY, Study, panels, toy_distance

BOUNDS, LAMBDAS, EVERY_LAMBDA = np.arange(10, 101, 10), np.linspace(0.9, 1, 6), np.linspace(0, 1, 51)


def run(study: Study) -> None:
    problem = Problem(TOY)

    def quality(theta: np.ndarray) -> tuple[float, float]:
        return toy_distance(theta), problem.error(theta) / problem.error(np.zeros(5))

    rules = [*map(Bounded, BOUNDS.tolist()), *map(Constant, LAMBDAS.tolist()), Retrace()]
    runs = (collect(TOY, study.steps(300_000), seed=seed) for seed in study.seeds("toy_lstd"))
    found = np.array([[quality(GBEAgent(TOY, trace=rule).update(data).theta) for rule in rules] for data in runs])
    means, deviations = found[:, :, 0].mean(axis=0), found[:, :, 0].std(axis=0, ddof=1)
    limits = np.array([quality(problem.operator(Constant(lam)).lstd_limit()) for lam in EVERY_LAMBDA])
    retrace = found[:, -1].mean(axis=0)

    figure, (bounded, constant) = panels(1, 2, 5, sharey=True)
    bounded.errorbar(BOUNDS, means[:10], deviations[:10], capsize=3)
    bounded.set(xlabel="bound", ylabel="distance to TD(1)'s weights")
    constant.errorbar(LAMBDAS, means[10:16], deviations[10:16], capsize=3, label="LSTD")
    constant.plot(EVERY_LAMBDA[45:], limits[45:, 0], "r-.", label="its limit")
    constant.set(xlabel="lambda")
    constant.legend()
    study.save(figure, "toy_lstd")
    figure, both = panels(1, 2, 5)
    for column, label in enumerate(["distance to TD(1)'s weights", "relative approximation error"]):
        both[column].plot(EVERY_LAMBDA, limits[:, column], label="limit of LSTD(lambda)")
        both[column].axhline(retrace[column], color="gray", linestyle=":", label="Retrace")
        both[column].set(xlabel="lambda", ylabel=label)
    both[0].legend()
    study.save(figure, "toy_limits")
    study.record("distance, bounds 10 to 100", means[:10])
    study.record("distance, lambda 0.9 to 1", means[10:16])
    study.record("deviation, bound 50 and lambda 1", deviations[[4, 15]])
    study.record("distance and error of the limits at lambda 0, 0.5, 0.9, 0.96, 1", limits[[0, 25, 45, 48, 50]])
    study.record("Retrace: distance, error", retrace)


if __name__ == "__main__":
    run(Study())
