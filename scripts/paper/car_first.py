"""Section 4.2.2, first experiment: bounds, Retrace and the composite schemes on Mountain Car."""

from typing import Any

from gbe_agents import Bounded, Retrace
from scripts.paper import common

SCHEMES: dict[str, tuple[Any, ...]] = {
    "Retrace": (Retrace(),),
    **{f"C={bound}": (Bounded(bound),) for bound in (0, 5, 25, 50, 75, 125, 200, 300)},
    **{f"C:{pair}": (common.composite(*pair),) for pair in [(125, 0), (125, 25), (200, 25), (300, 50)]},
}
PICTURES = ["C=0", "C=5", "Retrace", "C=25", "C=125", "C:(125, 25)", "C=200", "C=300", "C:(300, 50)"]


def run(study: common.Study) -> None:
    data = common.car_data(study.steps(600_000), seed=0)
    figure, axes = common.panels(3, 3, 3.6, 2.7, sharex=True, sharey=True)
    for panel, label in zip(axes, PICTURES, strict=True):
        image = common.draw_costs(panel, common.car_values(data, *SCHEMES[label]), label)
        panel.label_outer()
    figure.colorbar(image, ax=axes, label="cost", shrink=0.6)
    study.save(figure, "car_first_values")

    common.final_errors(study, SCHEMES, "car_first_errors")
    for name, groups in {
        "car_first_time": [["C=5", "C=25"], ["C=125", "C=200", "C=300"]],
        "car_first_composite": [["C:(125, 0)"], ["C:(125, 25)"], ["C:(300, 50)"]],
    }.items():
        chosen = [{label: SCHEMES[label] for label in ["Retrace", *group]} for group in groups]
        common.error_curves(study, chosen, 600_000, name)


if __name__ == "__main__":
    run(common.Study())
