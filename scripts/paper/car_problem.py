"""Section 4.2.2: Mountain Car's true costs, the weights of its error, and a discretized model of it."""

import numpy as np

from gbe_agents import Constant
from gbe_gym import Transitions
from gbe_gym.features import TileCoding
from scripts.paper.common import Study, car_data, car_error, car_grid, car_values, draw_costs, panels

CELLS = 17  # a side; the two tilings together cut each coordinate into 16 or 17 parts


def discretized(data: Transitions) -> np.ndarray:
    """The values of the grid's points, in a model that counts the weighted moves between cells."""
    points, grid = car_grid()[0], TileCoding.even([-1.2, -0.07], [0.5, 0.07], CELLS, tilings=1)
    cells, following = grid.active(data.observations)[:, 0], grid.active(data.next_observations)[:, 0]
    ratios = np.divide(data.target_probs, data.behavior_probs)  # type: ignore[arg-type]
    moves, mass = np.zeros((CELLS**2, CELLS**2)), np.maximum(np.bincount(cells, ratios, CELLS**2), 1e-12)
    np.add.at(moves, (cells, following), ratios * ~data.terminated)
    rewards = np.bincount(cells, ratios * data.rewards, CELLS**2) / mass
    return np.linalg.lstsq(np.eye(CELLS**2) - moves / mass[:, None], rewards)[0][grid.active(points)[:, 0]]


def run(study: Study) -> None:
    _, weights, truth = car_grid()
    logs = (car_data(study.steps(600_000), seed) for seed in study.seeds("car_problem"))
    runs = [(discretized(data), car_values(data, Constant(0))) for data in logs]
    figure, axes = panels(1, 3, 4.4)
    figure.colorbar(draw_costs(axes[0], truth, "true costs"))
    figure.colorbar(draw_costs(axes[1], -weights, "weights", top=float(np.percentile(weights, 99.8))))
    figure.colorbar(draw_costs(axes[2], runs[0][0], "costs in the discretized model"))
    study.save(figure, "car_problem")
    study.record("norm of the true values", car_error(0 * truth))
    study.record("error of the model, and of LSTD(0)", np.mean([list(map(car_error, both)) for both in runs], axis=0))


if __name__ == "__main__":
    run(Study())
